"""The second stage: full Newton steps on the exact Hessian, which certify a regular minimum.

A vanishing gradient does not tell a minimum from a saddle, and symmetric data or starts lead
straight to saddles. The pass that rules them out also yields a step that squares the error, so the
first stage can stop with half of the digits. Most fits take one pass here.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import first_match
from jaxlsq._linalg.box import free_coordinates, move, step_within
from jaxlsq._linalg.dense import inner, times
from jaxlsq._linear.dense import quadratic_model, solve_by_cholesky
from jaxlsq._linear.point import Point
from jaxlsq._solver.convergence import (
    has_arrived,
    is_stationary,
    loosely_held,
    steady,
    step_tolerance,
)
from jaxlsq._solver.quick import is_well_conditioned
from jaxlsq._solver.state import Proposal, Run
from jaxlsq._solver.status import Phase, Status
from jaxlsq._solver.task import Task

# Near a regular minimum each decrement is a small share of the last. Along an asymptote it is
# 1/e or more, and at a singular minimum, such as that of x⁴, 0.2 or more.
_CONTRACTION = 0.1


class Memory(NamedTuple):
    accepted: Array
    decrement: Array


@dataclasses.dataclass
class Polish:
    task: Task
    phases: tuple[Phase, ...] = (Phase.POLISH,)

    def start(self, run: Run) -> Memory:
        return Memory(jnp.array(True), jnp.full_like(run.point.cost, jnp.inf))

    def evaluate(self, x: Array, probing: Array) -> tuple[Point, Array]:
        return quadratic_model(self.task.objective, x, exact=True)

    def judge(self, run: Run, trial: Point, hessian: Array, memory: Memory) -> tuple[Array, Memory]:
        accepted = trial.usable & (trial.cost <= run.point.cost + self.task.noise(run.point))
        return accepted, memory._replace(accepted=accepted)

    def propose(
        self, run: Run, _: Point, hessian: Array, memory: Memory
    ) -> tuple[Proposal, Memory]:
        point, box = run.point, self.task.objective.box
        solve = lambda free, held: solve_by_cholesky(hessian, point.gradient, free, held)
        step, pivot = step_within(box, point.x, point.gradient, solve)
        decrement = jnp.abs(inner(point.gradient, step))
        tau = step_tolerance(self.task.control.tol)
        regular = memory.accepted & is_well_conditioned(pivot)
        converged = has_arrived(point, run.trail, step, decrement, tau)
        converged &= jnp.all(steady(point, run.trail, box))
        trial = move(box, point.x, step)
        if box is not None:
            # The step may have met a bound that the gradient, after it, pulls away from.
            after = point.gradient + times(hessian, step)
            held = (trial == box.lower) | (trial == box.upper)
            pulled = jnp.where(held & free_coordinates(box, trial, after), after, 0)
            unclaimed = jnp.sum(pulled**2 / jnp.where(pulled != 0, point.diagonal, 1)) / pivot
            converged &= is_stationary(point, unclaimed, tau**2)
            if self.task.probes_bounds:
                regular &= ~(converged & jnp.any(loosely_held(point, box, tau)))
        status = first_match(
            [
                (~regular, Phase.CAREFUL),
                (converged, Status.CONVERGED),
                (~(decrement < _CONTRACTION * memory.decrement), Phase.CAREFUL),
            ],
            Phase.POLISH,
        )
        proposal = Proposal(trial, status, jnp.zeros_like(decrement))
        return proposal, memory._replace(decrement=decrement)
