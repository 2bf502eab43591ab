"""The one iteration loop: evaluate the trial, accept or reject it, then stop or propose another."""

import functools
import operator
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import choose, epsilon, first_match, positive_or_one, take, while_loop
from jaxlsq._linalg.box import projected_slope
from jaxlsq._linear.point import Point
from jaxlsq._solver.convergence import Trail, has_grown, has_plunged
from jaxlsq._solver.history import History, with_row
from jaxlsq._solver.state import Proposal, Run
from jaxlsq._solver.status import Phase, Status
from jaxlsq._solver.task import Task


class Stage(Protocol):
    """A way to make local models and steps. Its memory is its own."""

    task: Task
    phases: tuple[Phase, ...]  # a run enters in the first

    def start(self, run: Run) -> Any:
        """The first memory."""

    def evaluate(self, x: Array, probing: Array) -> tuple[Point, Any]:
        """The cost and gradient at x, and whatever else the local model needs."""

    def judge(self, run: Run, trial: Point, model: Any, memory: Any) -> tuple[Array, Any]:
        """Whether to accept the trial, and the memory after that."""

    def propose(self, run: Run, trial: Point, model: Any, memory: Any) -> tuple[Proposal, Any]:
        """What to do next, and the memory."""


def iterate(stage: Stage, run: Run) -> Run:
    """Advance the run for as long as it is in one of this stage's phases."""
    task = stage.task

    def advance(state: tuple[Run, Any, Array]) -> tuple[Run, Any, Array]:
        before, memory, first = state
        trial, model = stage.evaluate(before.trial, before.status == Phase.PROBING)
        accepted, memory = stage.judge(before, trial, model, memory)
        run = _take(before, trial, accepted, first)
        proposal, memory = stage.propose(run, trial, model, memory)
        run = _conclude(task, run, proposal, stage.phases[0])
        return _report(task, before, run, proposal.damping), memory, jnp.array(False)

    def unfinished(state: tuple[Run, Any, Array]) -> Array:
        return functools.reduce(operator.or_, (state[0].status == p for p in stage.phases))

    return while_loop(unfinished, advance, (run, stage.start(run), jnp.array(True)))[0]


def _take(run: Run, trial: Point, accepted: Array, first: Array) -> Run:
    old, first_cost = run.point, run.trail.first_cost
    step = jnp.abs(trial.x - old.x)
    moved = jnp.any(step > 0)
    larger = positive_or_one(jnp.maximum(trial.diagonal, old.diagonal))
    change = jnp.abs(trial.diagonal - old.diagonal) / larger
    onward = Trail(step, change, jnp.maximum(run.trail.peak, old.diagonal), first_cost)
    trail = choose(accepted & moved, onward, run.trail)
    better = accepted & (trial.cost <= run.best_cost)
    # A probe is no step. Nor is a stage's first look at the point that it was handed.
    stepped = (moved | ~first) & (run.status != Phase.PROBING)
    return run._replace(
        point=choose(accepted, trial, old),
        best_x=jnp.where(better, trial.x, run.best_x),
        best_cost=jnp.where(better, trial.cost, run.best_cost),
        trail=trail._replace(first_cost=jnp.where(first_cost == jnp.inf, trial.cost, first_cost)),
        iterations=run.iterations + stepped,
    )


def _conclude(task: Task, run: Run, proposal: Proposal, phase: Phase) -> Run:
    """Apply the stops that every stage shares."""
    point, spent = run.point, run.iterations >= task.control.max_iterations
    # A finite cost with a bad derivative is for the careful stage to judge.
    cases = [(~(jnp.isfinite(point.cost) & jnp.all(jnp.isfinite(point.x))), Status.NON_FINITE)]
    if not task.objective.is_least_squares:
        # Far past the point of doubt, since this ends a descent that is still making progress.
        gone = jnp.any(has_grown(point.x, task.start, epsilon(point.x) ** -2))
        cases.append((gone & has_plunged(point.cost, run.trail.first_cost, 1), Status.DIVERGED))
    cases.append((spent & (proposal.status == phase), Status.MAX_ITERATIONS))
    status = first_match(cases, proposal.status)
    # With no iterations left, a later stage may still verify the point, but not move from it.
    stay = (spent & (status < 0) & (status != Phase.PROBING)) | ~jnp.all(jnp.isfinite(proposal.x))
    named = run.named if proposal.named is None else proposal.named
    return run._replace(trial=jnp.where(stay, point.x, proposal.x), status=status, named=named)


def _report(task: Task, before: Run, run: Run, damping: Array) -> Run:
    if run.history is None and not task.control.verbose:
        return run
    point, index = run.point, run.iterations
    slope = projected_slope(task.objective.box, point.x, point.gradient)
    row = History(point.x, point.cost, slope, damping)
    if task.control.verbose:
        new = (index > before.iterations) | (before.trail.first_cost == jnp.inf)
        jax.debug.callback(print_row, new & (before.status < 0), index, *row[1:])
    if run.history is None:
        return run
    if task.rule.descends and task.rule.optimiser is None:
        previous = jax.tree.map(lambda rows: take(rows, jnp.maximum(index - 1, 0)), run.history)
        row = choose(previous.cost < point.cost, previous._replace(damping=damping), row)
    return run._replace(history=with_row(run.history, index, row))


def print_row(wanted: Any, index: Any, cost: Any, optimality: Any, damping: Any) -> None:
    if not wanted:
        return
    if index == 0:
        print(f"{'iteration':>9}  {'cost':>14}  {'optimality':>10}  {'damping':>9}")
    print(f"{int(index):9d}  {float(cost):14.7e}  {float(optimality):10.2e}  {float(damping):9.2e}")
