"""A searched fit: the trials and then the finalists, each a start for the one solver."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import first_match, vary_like, while_loop
from jaxlsq._driver.answer import Answer, Plan, answer
from jaxlsq._linalg.box import Box, clip
from jaxlsq._problem.problem import Problem
from jaxlsq._search.draws import Sampler
from jaxlsq._search.explore import Exploration, Log
from jaxlsq._search.finalists import Finals, Results
from jaxlsq._search.settings import Search, has_start
from jaxlsq._solver import levenberg_marquardt
from jaxlsq._solver.control import Control
from jaxlsq._solver.convergence import default_tolerance
from jaxlsq._solver.status import Phase, Status

# A trial's descent has by then shown where it is going. If that is far, a finalist goes on.
_ITERATIONS = 30
_STRATEGY = levenberg_marquardt.strategy(levenberg_marquardt.LevenbergMarquardt())

# From a start, and the cost at which it is not worth examining, to the answer. A trial never is.
Solve = Callable[[Array, Array], Answer]


def searched(
    search: Search,
    known_noise: bool,
    thinned: Callable[[Problem], Problem],
    problem: Problem,
    control: Control,
    plan: Plan,
) -> Answer:
    """The best answer, with a report on the search. The trials see the `thinned` problem."""
    assert control.seed is not None
    start = vary_like(problem, clip(problem.box, problem.start))
    sample = thinned(problem)
    sampler = Sampler(sample, search, start)
    trials = Exploration(_prepared(sample), sampler, search.effort, control.seed)
    finals = Finals(problem, sampler, has_start(search))
    afterwards, plan = plan.afterwards, plan._replace(around=None, afterwards=None)

    solve, log = _solver(problem, control, plan), vary_like(problem, trials.begin())
    results = finals.begin(log, jax.eval_shape(solve, start, start[0]))
    is_watched = control.verbose or control.history_rows
    is_alike = sample is problem and plan.strategy == _STRATEGY
    if is_alike and not (is_watched or sampler.stays_near_start):
        # One loop takes both kinds of start, so that the solver is compiled once.
        log, results = _run(trials, finals, solve, log, results)
    else:
        if sampler.stays_near_start and sampler.box is not None:
            sample = dataclasses.replace(sample, bounds=Box(*map(sample.expand, sampler.box)))
        quiet = dataclasses.replace(control, verbose=False, history_rows=0)
        descend = _solver(sample, quiet, plan._replace(strategy=_STRATEGY, light=True))
        log, _ = _run(trials, None, descend, log, None)
        log, results = _run(None, finals, solve, log, results)
    best = finals.best(log, results, known_noise)
    if plan.light:
        answers, cutoff = results.answers, finals.cutoff(log, results)
        is_pending = jnp.any((answers.status < 0) & (answers.cost < cutoff))
        best = best._replace(status=first_match([(is_pending, Phase.SURVEYING)], best.status))
    return best._replace(extra=afterwards and afterwards(_prepared(problem), best, None))


def _prepared(problem: Problem) -> Problem:
    problem = dataclasses.replace(problem, weights=problem.weights.prepared())
    return problem.without_masked_nans()


def _solver(problem: Problem, control: Control, plan: Plan) -> Solve:
    @jax.jit
    def solve(x: Array, cutoff: Array) -> Answer:
        is_trial = cutoff == -np.inf
        limits = dataclasses.replace(
            control,
            tol=jnp.where(is_trial, jnp.maximum(control.tol, default_tolerance(x)), control.tol),
            max_iterations=jnp.where(is_trial, _ITERATIONS, control.max_iterations),
            cutoff=cutoff,
        )
        return answer(dataclasses.replace(problem, parameters=problem.expand(x)), limits, plan)

    return solve


def _run(trials: Any, finals: Any, solve: Solve, log: Log, results: Any) -> tuple[Log, Results]:
    """Go through the trials and then the finalists. Either may be None."""

    def take_turn(state: tuple[Log, Results]) -> tuple[Log, Results]:
        log, results = state
        choose = lambda *branches: branches[trials is None]()
        if trials and finals:
            choose = functools.partial(lax.cond, trials.is_running(log))
        x, log, cutoff = choose(
            lambda: (*trials.propose(log), jnp.full_like(log.norm, -np.inf)),
            lambda: (finals.propose(log, results), log, finals.cutoff(log, results)),
        )
        found = solve(x, cutoff)
        outcome = found.x, found.cost, found.status == Status.CONVERGED
        return choose(
            lambda: (trials.record(log, *outcome), results),
            lambda: (log, finals.record(log, results, found)),
        )

    def is_running(state: tuple[Log, Results]) -> Array:
        # The finalists have their first turn to come for as long as the trials go on.
        return finals.is_running(state[1]) if finals else trials.is_running(state[0])

    return while_loop(is_running, take_turn, vary_like(log, (log, results)))
