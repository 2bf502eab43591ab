"""From the search's descents to one answer: the whole solver runs from the start and the best."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from jaxlsq._arrays import put, take, vary_like, while_loop
from jaxlsq._driver.answer import Answer, Plan, answer
from jaxlsq._linalg.box import clip
from jaxlsq._problem.problem import Problem
from jaxlsq._search.draws import Drawer
from jaxlsq._search.explore import Log, explore, margin, norm_of
from jaxlsq._search.record import SearchReport
from jaxlsq._search.settings import Search
from jaxlsq._solver.control import Control
from jaxlsq._solver.status import Status

# The user's start; the lowest point; the lowest other that is regular; and the lowest other again.
_FINALISTS = 4
# A proper minimum gives way to a degenerate point only if it is this many times worse, even
# without its worst residual. It then explains too little of the data to be called the answer.
_FAR_WORSE = 2
# A rival is as good as the answer if it lies in the joint confidence region of this level.
_LEVEL = 0.95


class _Finalists(NamedTuple):
    answers: Answer
    trimmed: Array  # each one's cost without its largest residual
    origins: Array  # for each descent, the finalist that stands for it, or −1
    count: Array


def searched(
    search: Search, known_noise: bool, problem: Problem, control: Control, plan: Plan
) -> Answer:
    """The best answer, with a report on the search."""
    problem = dataclasses.replace(problem, weights=problem.weights.prepared())
    start = vary_like(problem, clip(problem.box, problem.start))
    assert control.seed is not None
    drawer = Drawer(problem, search, control.seed, start)
    log = explore(problem, search, drawer)
    finalists = _solve_finalists(problem, control, plan._replace(around=None), log, drawer)

    answers, places = finalists.answers, np.arange(_FINALISTS)
    norms = jnp.where(places < finalists.count, norm_of(answers.cost), np.inf)
    succeeded = (answers.status == Status.CONVERGED) & (norms < np.inf)
    is_proper = succeeded & ~jnp.any(answers.named, axis=1)
    lowest = jnp.min(norms)
    is_fit = is_proper & (norm_of(finalists.trimmed) <= _FAR_WORSE**0.5 * lowest + log.rounding)
    # Whatever the start reached with success, the answer is no worse.
    is_fit &= ~succeeded[0] | (norms <= norms[0] + margin(norms[0], log.rounding))
    ranked = jnp.where(is_fit | ~jnp.any(is_fit), norms, np.inf)
    ties = ranked <= jnp.min(ranked) + margin(jnp.min(ranked), log.rounding)
    winner = jnp.argmax(ties * (1 + succeeded))
    best = jax.tree.map(lambda stack: take(stack, winner), answers)

    norm = take(norms, winner)
    reached = abs(norms - norm) <= margin(norm, log.rounding)
    hits = abs(log.norms - norm) <= margin(norm, log.rounding)
    hits |= jnp.any(reached & (finalists.origins[:, None] == places), axis=1)
    is_same = reached & _are_twins(answers.x, best.x, log, drawer)
    rivals = jnp.where(succeeded & ~is_same & (reached | (norms > norm)), answers.cost, np.inf)
    rival, rival_cost = take(answers.x, jnp.argmin(rivals)), jnp.min(rivals)
    spare = jnp.sum(problem.counted) * (1 + any(problem.fun.program.output.complex)) - len(start)
    variance = (
        1 if known_noise else (norm + log.rounding) ** 2 / jnp.maximum(spare, 1).astype(norm.dtype)
    )
    threshold = float(scipy.special.chdtri(len(start), 1 - _LEVEL)) * variance
    full = jnp.where(rival_cost < np.inf, problem.expand(rival), np.nan)
    report = SearchReport(
        descents=log.descents + 1,
        hits=jnp.sum(hits, dtype=np.int32) + reached[0],
        runner_up_x=problem.layout.unflatten(full),
        runner_up_cost=problem.reported(rival_cost),
        _is_ambiguous=2 * (rival_cost - best.cost) <= threshold,
    )
    return best._replace(search=report)


def _solve_finalists(
    problem: Problem, control: Control, plan: Plan, log: Log, drawer: Drawer
) -> _Finalists:
    """One loop, so that the solver is compiled once."""

    @jax.jit
    def solve(x: Array) -> tuple[Answer, Array]:
        result = answer(dataclasses.replace(problem, parameters=problem.expand(x)), control, plan)
        return result, result.cost - jnp.max(problem.residuals(result.x) ** 2) / 2

    def solve_next(state: _Finalists) -> _Finalists:
        answers, trimmed, origins, count = state
        norms = jnp.where(origins < 0, log.norms, np.inf)
        regular = jnp.where(log.is_regular, norms, np.inf)
        place = jnp.argmin(jnp.where((count == 2) & (jnp.min(regular) < np.inf), regular, norms))
        x = jnp.where(count == 0, drawer.start, jnp.where(count == 1, log.best, take(log.x, place)))
        result, rest = solve(x)
        norm = take(norms, place)
        is_same = (abs(norms - norm) <= margin(norm, log.rounding)) & _are_twins(
            log.x, x, log, drawer
        )
        origins = jnp.where(
            (is_same | (np.arange(len(norms)) == place)) & (count > 0), count, origins
        )
        answers = jax.tree.map(lambda stack, leaf: put(stack, count, leaf), answers, result)
        return _Finalists(answers, put(trimmed, count, rest), origins, count + 1)

    def has_next(state: _Finalists) -> Array:
        is_left = jnp.any((state.origins < 0) & (log.norms < np.inf))
        return (state.count < _FINALISTS) & (is_left | (state.count == 0))

    blank = lambda kind: jnp.zeros((_FINALISTS, *kind.shape), kind.dtype)
    stacks = jax.tree.map(blank, jax.eval_shape(solve, drawer.start))
    state = _Finalists(*stacks, jnp.full(len(log.norms), -1, np.int32), jnp.int32(0))
    return while_loop(has_next, solve_next, vary_like(problem, state))


def _are_twins(points: Array, x: Array, log: Log, drawer: Drawer) -> Array:
    """Flags the points that differ from x only in signs, phases and the order of components."""
    kept = np.flatnonzero(drawer.drawn & ~drawer.is_phase)
    ours, theirs = abs(x[kept]), abs(points[:, kept])
    # A parameter that is zero has no size of its own to be compared by.
    allowed = 0.01 * ours + 1e-6 * jnp.max(abs(log.x[:, kept]), axis=0)
    is_near = abs(theirs[:, None, :] - ours[:, None]) <= allowed[:, None]
    return jnp.all(jnp.any(is_near, axis=2), axis=1)
