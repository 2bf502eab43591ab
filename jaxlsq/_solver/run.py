"""What a minimisation carries from one iteration to the next, and how it moves to a new point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import choose, positive_or_one, take, vary_like
from jaxlsq._linalg.box import projected_slope
from jaxlsq._linear.interface import Step
from jaxlsq._linear.point import Point
from jaxlsq._solver.convergence import Trail, material_gain
from jaxlsq._solver.history import History, empty_history, print_row, with_row
from jaxlsq._solver.kinks import Kinks
from jaxlsq._solver.status import Phase
from jaxlsq._solver.task import Damping, Task


class Trial(NamedTuple):
    """The next point to evaluate."""

    x: Array
    predicted: Array  # the gain that the model promises; infinite for a start, which is always kept
    corrections: Array  # made to the step since that promise

    @classmethod
    def at(cls, x: Array, predicted: Array | float = jnp.inf) -> "Trial":
        return cls(x, jnp.asarray(predicted, x.dtype), jnp.int32(0))


class Run(NamedTuple):
    point: Point  # the last one accepted
    model: Any  # the linear solver's, at that point
    trial: Trial
    step: Any  # as much of the trial's `Step` as the linear solver asks to have kept
    damping: Damping
    kinks: Kinks | None
    trail: Trail
    idle: Array  # iterations since the last material gain
    mark: Array  # the cost then
    iterations: Array
    status: Array  # a `Status`, or a `Phase` while the run goes on
    history: History | None
    best: tuple[Array, Array] | None  # the lowest point and its cost, for a method that may climb


def begin(task: Task) -> Run:
    """A run that has evaluated nothing yet."""
    x, none = task.start, jnp.int32(0)
    zeros, zero, unknown = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.full((), jnp.inf, x.dtype)
    finds_kinks = task.strategy.damped and task.strategy.structure is None and not task.light
    run = Run(
        point=Point(x, unknown, zeros, zeros),
        model=task.system.blank(x),
        trial=Trial.at(x),
        step=task.system.kept(Step(zeros, zero, zero, zero + 1, jnp.array(False))),
        damping=Damping(zero + task.strategy.first_damping, zeros, zeros, zero, none),
        kinks=Kinks.none(x) if finds_kinks else None,
        trail=Trail(zeros, zeros, zeros, unknown),
        idle=none,
        mark=unknown,
        iterations=none,
        status=jnp.int32(Phase.DESCENDING),
        history=empty_history(task.control.history_rows, x),
        best=None if task.strategy.descends and task.strategy.optimiser is None else (x, unknown),
    )
    return vary_like(x, run)


def material(task: Task, run: Run) -> Array:
    return material_gain(run.point, run.trail, task.objective.is_least_squares)


def moved(task: Task, run: Run, trial: Point, accepted: Array, counts: Array | bool = True) -> Run:
    """The run after a trial. One that does not count, such as a probe, leaves no record."""
    old, trail = run.point, run.trail
    step, is_first = jnp.abs(trial.x - old.x), trail.first_cost == jnp.inf
    has_moved = jnp.any(step > 0) & counts
    larger = positive_or_one(jnp.maximum(trial.diagonal, old.diagonal))
    change = jnp.abs(trial.diagonal - old.diagonal) / larger
    onward = Trail(step, change, jnp.maximum(trail.peak, old.diagonal), trail.first_cost)
    trail = choose(accepted & has_moved, onward, trail)
    # A step too short to change x has still been tried, but a second look at a point is no step.
    is_step = has_moved | (~accepted & counts & (run.status == Phase.DESCENDING))
    best = run.best
    if best is not None:
        best = choose(accepted & counts & (trial.cost <= best[1]), (trial.x, trial.cost), best)
    return run._replace(
        point=choose(accepted, trial, old),
        trail=trail._replace(first_cost=jnp.where(is_first, trial.cost, trail.first_cost)),
        iterations=jnp.minimum(run.iterations + is_step, task.control.max_iterations),
        best=best,
    )


def reported(task: Task, before: Run, run: Run, damping: Array) -> Run:
    """Print the row of a new iteration, and add it to the history, if those were asked for."""
    if run.history is None and not task.control.verbose:
        return run
    point, index = run.point, run.iterations
    slope = projected_slope(task.objective.box, point.x, point.gradient)
    row = History(point.x, point.cost, slope, damping)
    is_new = (index > before.iterations) | (before.trail.first_cost == jnp.inf)
    if task.control.verbose:
        jax.debug.callback(print_row, is_new & (before.status < 0), index, *row[1:])
    if run.history is None:
        return run
    if run.best is None:
        # Rounding can raise the cost a little. The path shows the best point so far, to its end.
        previous = jax.tree.map(lambda rows: take(rows, jnp.maximum(index - 1, 0)), run.history)
        has_risen = (previous.cost < point.cost) & (run.status < 0)
        row = choose(has_risen, previous._replace(damping=damping), row)
    return run._replace(history=with_row(run.history, index, row, is_new | (run.status == 0)))
