"""A first stage whose steps come from an optax optimiser."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import epsilon, first_match, largest
from jaxlsq._linalg.box import clip, free_coordinates
from jaxlsq._linear.point import Point
from jaxlsq._solver.convergence import has_grown, step_tolerance
from jaxlsq._solver.state import Proposal, Run
from jaxlsq._solver.status import Phase, Status
from jaxlsq._solver.task import Task

# A learning-rate schedule may start at zero, and momentum may turn around, so one step that changes
# nothing is no sign of the end. This many in a row are.
_MOST_IDLE = 20


class Memory(NamedTuple):
    state: Any  # the optimiser's own
    first_slope: Array
    idle: Array
    accepted: Array


@dataclasses.dataclass
class FirstOrder:
    """Runs the optimiser until the gradient has all but vanished.

    A gradient cannot tell a minimum from a plateau, so the last stage then checks the point.
    """

    task: Task
    phases: tuple[Phase, ...] = (Phase.QUICK,)

    def start(self, run: Run) -> Memory:
        zero = jnp.zeros((), run.trial.dtype)
        state = self.task.rule.optimiser.init(run.trial)
        return Memory(state, zero, jnp.int32(0), jnp.array(True))

    def evaluate(self, x: Array, probing: Array) -> tuple[Point, None]:
        cost, gradient, *_ = self.task.objective.sums(x)
        return Point(x, cost, gradient, jnp.zeros_like(x)), None

    def judge(self, run: Run, trial: Point, model: None, memory: Memory) -> tuple[Array, Memory]:
        accepted = trial.usable | (run.point.cost == jnp.inf)
        unchanged = jnp.abs(trial.cost - run.point.cost) <= epsilon(trial.x) * jnp.abs(trial.cost)
        idle = jnp.where(unchanged, memory.idle + 1, jnp.where(accepted, 0, memory.idle + 1))
        return accepted, memory._replace(idle=idle, accepted=accepted)

    def propose(self, run: Run, _: Point, model: None, memory: Memory) -> tuple[Proposal, Memory]:
        objective, point = self.task.objective, run.point
        free = free_coordinates(objective.box, point.x, point.gradient)
        gradient = jnp.where(free, point.gradient, 0)
        updates, state = self.task.rule.optimiser.update(
            gradient,
            memory.state,
            point.x,
            value=point.cost,
            grad=gradient,
            value_fn=lambda x: objective.cost(clip(objective.box, x)),
        )
        trial = clip(objective.box, point.x + updates.astype(point.x.dtype))
        # A step out of the function's domain, or across a barrier, is halved until it stays in.
        trial = jnp.where(memory.accepted, trial, (point.x + run.trial) / 2)
        slope = largest(gradient)
        first_slope = jnp.where(run.iterations == 0, slope, memory.first_slope)
        level = slope <= step_tolerance(self.task.control.tol) * first_slope
        climbed = point.cost > run.trail.first_cost
        status = first_match(
            [
                (~point.usable, Status.NON_FINITE),
                (
                    climbed & jnp.any(has_grown(point.x, self.task.start, epsilon(slope) ** -0.5)),
                    Status.DIVERGED,
                ),
                (level, Phase.CAREFUL),
                ((memory.idle >= _MOST_IDLE) & ~memory.accepted, Status.STALLED),
                (memory.idle >= _MOST_IDLE, Phase.CAREFUL),
            ],
            Phase.QUICK,
        )
        memory = memory._replace(state=state, first_slope=first_slope)
        return Proposal(trial, status, jnp.zeros_like(slope)), memory
