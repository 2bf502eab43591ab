"""One descent from start to answer: quick steps, Newton's polish, and care for what is left."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import epsilon, first_match, take, while_loop
from jaxlsq._compile.schedule import each_fit
from jaxlsq._linalg.box import projected_slope
from jaxlsq._linear.dense import Dense
from jaxlsq._linear.interface import System
from jaxlsq._linear.iterative import Iterative
from jaxlsq._solver.careful import Careful
from jaxlsq._solver.convergence import has_grown, has_plunged
from jaxlsq._solver.first_order import FirstOrder
from jaxlsq._solver.history import History, with_row
from jaxlsq._solver.loop import Stage, iterate
from jaxlsq._solver.polish import Polish
from jaxlsq._solver.quick import Quick
from jaxlsq._solver.state import Run, begin
from jaxlsq._solver.status import Phase, Status
from jaxlsq._solver.steps import Stepper
from jaxlsq._solver.task import LONG_DESCENT, Task


class Descent(NamedTuple):
    x: Array
    cost: Array
    gradient: Array
    status: Array
    iterations: Array
    history: History | None
    named: Array


def descend(task: Task) -> Descent:
    """Minimise the task's objective."""
    return _finish(task, run_stages(task))


def run_stages(task: Task, wanted: Array | bool = True, enough: Array | None = None) -> Run:
    """Iterate until the run has a status. One that is not `wanted` costs no iterations.

    A caller that needs only a cost below `enough`, and no minimum, is spared the hard stage once
    the others have reached it.
    """
    rule = task.rule
    stages: list[Stage] = []
    if rule.optimiser is not None:
        stages = [FirstOrder(task)]
    elif task.has_quick_stage:
        stages = [Quick(task), Polish(task)]
    last: Stage = Careful(task, Stepper(task, _system(task)))

    phase = (stages or [last])[0].phases[0]
    run = begin(task.start, first_match([(wanted, phase)], Status.STALLED), task.control)
    if not stages:
        return iterate(last, run)
    for stage in stages:
        run = iterate(stage, run)
    if enough is not None:
        run = run._replace(status=jnp.where(run.best_cost < enough, Status.CONVERGED, run.status))
    if task.light:
        return run
    run = run._replace(trial=jnp.where(run.status == Phase.CAREFUL, run.point.x, run.trial))
    # Few fits come this far, so even where a CPU takes a group together, these go one by one.
    finish = lambda run: each_fit(lambda: iterate(last, run))
    if not task.in_groups:
        return finish(run)
    # A loop that runs once or never spares the visits to a group in which no fit needs one.
    return while_loop(lambda run: run.status == Phase.CAREFUL, finish, run)


def _system(task: Task) -> System:
    rule, objective = task.rule, task.objective
    if task.operators is not None:
        operators = dataclasses.replace(task.operators, objective=objective)
        if rule.structure is not None:
            return rule.structure.system(operators, task.start)
        return Iterative(operators, rule.exact)
    return Dense(
        objective, rule.linear_solver == "qr", rule.exact, rule.exact and not rule.descends
    )


def final_status(task: Task, run: Run) -> Array:
    """The run's status, with a failure far out named as divergence."""
    status = run.status
    ended = status == Status.STALLED
    # A run that stops at a lower limit says nothing about where it was heading.
    ended |= (status == Status.MAX_ITERATIONS) & (run.iterations >= 2 * LONG_DESCENT)
    gone = jnp.any(has_grown(run.best_x, task.start, epsilon(task.start) ** -0.5))
    gone |= has_plunged(run.best_cost, run.trail.first_cost, 0.5)
    return first_match([(ended & gone, Status.DIVERGED)], status)


def _finish(task: Task, run: Run) -> Descent:
    """Evaluate the answer, so that the cost and gradient reported are its own and no forecast."""
    point, converged = run.point, run.status == Status.CONVERGED
    # A method that may climb stalls only at a saddle or a maximum, and that point is its answer.
    stationary = (run.status == Status.STALLED) & (not task.rule.descends)
    if task.evaluates_answer:
        x, cost, gradient = point.x, point.cost, point.gradient
    else:
        x = jnp.where(converged | stationary, run.trial, run.best_x)
        cost, gradient, *_ = task.objective.sums(x)
    # The last step was never tried. It is tiny, but may still cross the edge of the domain.
    allowance = task.noise(point) + task.control.tol**0.5 * jnp.abs(point.cost)
    worse = converged & ~(cost <= point.cost + allowance)
    x, cost = jnp.where(worse, point.x, x), jnp.where(worse, point.cost, cost)
    # Where autodiff gives NaN at the answer, the stage's patched gradient is the best there is.
    gradient = jnp.where(worse | (converged & ~jnp.isfinite(gradient)), point.gradient, gradient)
    stepped = converged & jnp.any(x != point.x)
    iterations = jnp.minimum(run.iterations + stepped, task.control.max_iterations)
    history = run.history
    if history is not None:
        optimality = projected_slope(task.objective.box, x, gradient)
        row = History(x, cost, optimality, take(history.damping, run.iterations))
        history = with_row(history, iterations, row, converged)
    status = final_status(task, run)
    # A failure that no probes led to is laid to the parameters that were still moving, or to those
    # that are not finite.
    blamed = run.trail.step > task.control.tol**0.5 * jnp.abs(x)
    blamed = jnp.where(status == Status.NON_FINITE, ~jnp.isfinite(x), blamed)
    named = run.named | (blamed & ~converged & ~jnp.any(run.named))
    return Descent(x, cost, gradient, status, iterations, history, named)
