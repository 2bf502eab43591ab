"""The one iteration loop: evaluate the trial, accept or reject it, then stop or propose another."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import choose, first_match, positive_or_one, take, while_loop
from jaxlsq._descent.state import History, Point, Run, Trail, with_row
from jaxlsq._descent.status import Phase, Status
from jaxlsq._descent.stopping import has_plunged, has_run_away
from jaxlsq._descent.task import Task
from jaxlsq._linalg.box import projected_slope


class Stage(Protocol):
    """A way to make local models and steps. Its memory is its own, and has a `damping`."""

    task: Task
    phase: Phase

    def start(self, run: Run) -> Any:
        """The first memory."""

    def evaluate(self, x: Array, memory: Any) -> tuple[Point, Any]:
        """The cost and gradient at x, and whatever else the local model needs."""

    def judge(self, run: Run, trial: Point, local: Any, memory: Any) -> tuple[Array, Any]:
        """Whether to accept the trial, and the memory after that."""

    def propose(self, run: Run, memory: Any) -> tuple[Array, Array, Any]:
        """The next trial, the status (`phase` to go on) and the memory."""


def iterate(stage: Stage, run: Run) -> Run:
    """Advance the run for as long as it is in this stage's phase."""
    task = stage.task

    def advance(state: tuple[Run, Any, Array]) -> tuple[Run, Any, Array]:
        before, memory, first = state
        trial, local = stage.evaluate(before.trial, memory)
        accepted, memory = stage.judge(before, trial, local, memory)
        run = _take(task, before, trial, accepted, first)
        proposal, status, memory = stage.propose(run, memory)
        run = _conclude(task, run, proposal, status, stage.phase)
        return _report(task, before, run, memory.damping), memory, jnp.array(False)

    unfinished = lambda state: state[0].status == stage.phase
    return while_loop(unfinished, advance, (run, stage.start(run), jnp.array(True)))[0]


def _take(task: Task, run: Run, trial: Point, accepted: Array, first: Array) -> Run:
    old, trail = run.point, run.trail
    step = jnp.abs(trial.x - old.x)
    moved = jnp.any(step > 0)
    larger = positive_or_one(jnp.maximum(trial.diagonal, old.diagonal))
    change = jnp.abs(trial.diagonal - old.diagonal) / larger
    # Steps that climb can be of any length, and so say nothing of a parameter's scale.
    longest = step if task.rule.descends else jnp.minimum(step, jnp.abs(task.start))
    onward = trail._replace(
        last=step,
        longest=jnp.maximum(trail.longest, longest),
        change=change,
        peak=jnp.maximum(trail.peak, old.diagonal),
        last_cost=old.cost,
    )
    # Going back to the start is no step, and what was learnt on the abandoned path is void.
    restarted = jnp.all(trial.x == task.start)
    blank = Trail(*(jnp.zeros_like(step),) * 4, trail.first_cost, trail.first_cost)
    trail = choose(accepted & moved, choose(restarted, blank, onward), trail)
    unstarted = trail.first_cost == jnp.inf
    better = accepted & (trial.cost <= run.best_cost)
    return run._replace(
        point=choose(accepted, trial, old),
        best_x=jnp.where(better, trial.x, run.best_x),
        best_cost=jnp.where(better, trial.cost, run.best_cost),
        trail=trail._replace(first_cost=jnp.where(unstarted, trial.cost, trail.first_cost)),
        # A stage that begins by looking again at the point it was handed has tried nothing new.
        iterations=run.iterations + (moved | ~first),
    )


def _conclude(task: Task, run: Run, proposal: Array, status: Array, phase: Phase) -> Run:
    """Apply the stops that every stage shares."""
    point, spent = run.point, run.iterations >= task.control.max_iterations
    # A finite cost with a bad derivative is for the careful stage to judge.
    cases = [(~(jnp.isfinite(point.cost) & jnp.all(jnp.isfinite(point.x))), Status.NON_FINITE)]
    if not task.objective.is_least_squares:
        # Far past the point of doubt, since this ends a descent that is still making progress.
        gone = has_run_away(point.x, task.start, 2) & has_plunged(
            point.cost, run.trail.first_cost, 1
        )
        cases.append((gone, Status.DIVERGED))
    status = first_match([*cases, (spent & (status == phase), Status.MAX_ITERATIONS)], status)
    # With no iterations left, a later stage may still verify the point, but not move from it.
    stay = (spent & (status < 0)) | ~jnp.all(jnp.isfinite(proposal))
    return run._replace(trial=jnp.where(stay, point.x, proposal), status=status)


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
