"""One minimisation: descend, examine, and go round until there is a verdict."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import choose, first_match, when, while_loop
from jaxlsq._compile.schedule import each_fit
from jaxlsq._solver import examination, optimiser
from jaxlsq._solver.certificate import certify, has_certificate
from jaxlsq._solver.convergence import has_plunged
from jaxlsq._solver.descent import Orders, descend
from jaxlsq._solver.examination import Examination
from jaxlsq._solver.history import History
from jaxlsq._solver.run import Run, Trial, begin
from jaxlsq._solver.second_order import SecondOrder
from jaxlsq._solver.status import Phase, Status
from jaxlsq._solver.task import Task
from jaxlsq._solver.verdict import TOLERABLE_DOUBT


class Minimum(NamedTuple):
    """The answer or, after a failure, the best point seen."""

    x: Array
    cost: Array
    gradient: Array
    status: Array
    iterations: Array
    history: History | None
    named: Array  # as in `Examination`
    gram: Array | None  # JᵀJ there, if the method forms it


class _Round(NamedTuple):
    run: Run
    examination: Examination | None
    second: SecondOrder | None
    going: Array


def minimise(task: Task, wanted: Array | bool = True, enough: Array | None = None) -> Minimum:
    """A minimisation that is not `wanted` costs no iterations.

    A caller that needs only a cost below `enough`, and no minimum, is spared any survey there.
    """
    may_repeat = task.strategy.has_light_form and has_certificate(task) and not task.control.verbose
    if task.light or not (task.light_first and may_repeat):
        return _in_rounds(task, wanted, enough)
    first = _in_rounds(dataclasses.replace(task, light=True), wanted, enough)
    is_pending = lambda found: (found.status < 0) & _is_below_cutoff(task, found.cost)
    # Under `vmap` a whole group comes here for its few pending fits, and the others must cost
    # nothing. XLA would also move a solve that ignored `found` out of its condition.
    again = lambda found: each_fit(lambda: _in_rounds(task, is_pending(found), enough))
    return when(is_pending(first), again, first)


def _is_below_cutoff(task: Task, cost: Array) -> Array | bool:
    return task.control.cutoff is None or cost < task.control.cutoff


def _in_rounds(task: Task, wanted: Array | bool, enough: Array | None) -> Minimum:
    def go_round(state: _Round) -> _Round:
        run, examined, second, _ = state
        phase = run.status
        orders = Orders() if examined is None else examination.orders_for(task, run, examined)
        run = descend(task, _at_best(run), orders)
        if has_certificate(task):
            run, second = certify(task, run, second)
        else:
            surveys = run._replace(status=jnp.int32(Phase.SURVEYING), trial=Trial.at(run.point.x))
            run = choose(run.status == Phase.CERTIFYING, surveys, run)
        if enough is not None:
            is_enough = (run.status == Phase.SURVEYING) & (run.point.cost < enough)
            run = run._replace(status=first_match([(is_enough, Status.CONVERGED)], run.status))
        if examined is None:
            return _Round(run, None, None, (phase < 0) & (run.status >= 0))

        def examine(pair: Any) -> tuple[Run, Examination]:
            survey = lambda pair: examination.after_survey(task, pair[0], pair[1], second)
            pair = when(phase == Phase.SURVEYING, survey, pair)
            probe = lambda pair: examination.after_probe(task, pair[0], pair[1], orders)
            run, examined = when(phase == Phase.PROBING, probe, pair)
            return examination.sent_on(task, run, examined, phase == Phase.PROBING), examined

        is_rare = (phase == Phase.SURVEYING) | (phase == Phase.PROBING)
        is_wanted = (run.status != Phase.SURVEYING) | _is_below_cutoff(task, run.point.cost)
        # A final status leaves one more round, which evaluates the answer.
        going = (phase < 0) & is_wanted
        return _Round(*when(is_rare, examine, (run, examined)), second, going)

    run, x = begin(task), task.start
    if task.strategy.optimiser is not None:
        run = optimiser.optimise(task, run, wanted)
    keeps_second = has_certificate(task) and task.objective.is_least_squares and not task.light
    second = SecondOrder.none(x) if keeps_second else None
    start = _Round(run, None if task.light else Examination.none(run), second, jnp.asarray(wanted))
    run, examined, *_ = while_loop(lambda state: state.going, go_round, start)
    status = first_match([(~jnp.asarray(wanted), Status.STALLED)], run.status)
    return _minimum(task, run._replace(status=status), examined)


def _at_best(run: Run) -> Run:
    """A method that may climb answers a failure with the best point that it saw."""
    if run.best is None:
        return run
    has_failed = (run.status > 0) & (run.trial.predicted == jnp.inf)
    return run._replace(trial=choose(has_failed, Trial.at(run.best[0]), run.trial))


def _minimum(task: Task, run: Run, examined: Examination | None) -> Minimum:
    (x, cost, gradient, _), status = run.point, run.status
    if not task.objective.is_least_squares:
        # Far enough down an endless slope, rounding hides the rest of it.
        is_blurred = (status >= 0) & (task.noise(run.point) > TOLERABLE_DOUBT * jnp.abs(cost))
        gave_up = (status > 0) & (status != Status.NON_FINITE)
        is_unbounded = (gave_up | is_blurred) & has_plunged(run.point, run.trail, 0.5)
        status = first_match([(is_unbounded, Status.DIVERGED)], status)
    # A failure that no probes led to is laid to the parameters that were still moving, or to those
    # that are not finite.
    named = run.trail.step > task.control.tol**0.5 * jnp.abs(x)
    named = jnp.where(status == Status.NON_FINITE, ~jnp.isfinite(x), named) & (status > 0)
    if examined is not None:
        named = jnp.where(jnp.any(examined.named), examined.named, named)
    gram = run.model.matrix if task.strategy.structure is None and not task.strategy.exact else None
    return Minimum(x, cost, gradient, status, run.iterations, run.history, named, gram)
