"""From the search's descents to one answer: the whole solver runs from the start and the best."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax

from jaxlsq._arrays import put, take
from jaxlsq._driver.answer import Answer
from jaxlsq._problem.objective import stacked
from jaxlsq._problem.problem import Problem
from jaxlsq._search.draws import Sampler
from jaxlsq._search.explore import Log, margin, norm_of
from jaxlsq._search.record import SearchReport
from jaxlsq._search.roles import Role
from jaxlsq._solver.status import Status

# The lowest point; the user's start; the lowest other minimum; and the lowest other point that is
# not known to be one, which may be on its way to a lower.
_FINALISTS = 4
_LOWEST, _START = 0, 1
# A proper minimum gives way to a degenerate point only if its cost is this many times higher, even
# without one datum. It then explains too little of the data to be called the answer.
_FAR_WORSE = 2
# A spike meets one datum, to within this share of its typical residual,
_MET = 0.05
# and owes to that datum this share of all that it gains on a proper minimum.
_NEARLY_ALL = 0.8
# A rival is as good as the answer if it lies in the joint confidence region of this level.
_LEVEL = 0.95


class Results(NamedTuple):
    answers: Answer  # stacked
    origins: Array  # for each descent, the finalist that stands for it, or −1
    turn: Array
    next: Array  # the descent from which the next one comes


class Finals:
    """The finalists, as a source of starts."""

    def __init__(self, problem: Problem, sampler: Sampler, has_start: bool) -> None:
        self.problem, self.sampler, self.has_start = problem, sampler, has_start
        # Points that agree in these are one minimum, and otherwise only mirror or alias each other.
        self.shaping = sampler.drawn & ~sampler.flags(Role.PHASE, Role.FREQUENCY)

    def begin(self, log: Log, like: Answer) -> Results:
        blank = lambda kind: jnp.zeros((_FINALISTS, *kind.shape), kind.dtype)
        origins = jnp.full(len(log.norms), -1, np.int32)
        answers = jax.tree.map(blank, like)._replace(
            x=jnp.tile(self.sampler.start, (_FINALISTS, 1))
        )
        answers = answers._replace(cost=answers.cost + np.inf)
        return Results(answers, origins, jnp.int32(0), jnp.int32(0))

    def is_running(self, results: Results) -> Array:
        return results.turn < _FINALISTS

    def propose(self, log: Log, results: Results) -> Array:
        x = jnp.where(results.turn == _LOWEST, log.best, take(log.x, results.next))
        return jnp.where(results.turn == _START, self.sampler.start, x)

    def cutoff(self, log: Log, results: Results) -> Array:
        """The cost at which a point that is no plain minimum is not worth examining.

        The fit from a start that the user gave is always seen through to its end.
        """
        answers = results.answers
        norm = jnp.min(jnp.where(_is_proper(answers), norm_of(answers.cost), np.inf))
        level = jnp.maximum(norm - margin(norm, log), 0) ** 2 / 2
        return jnp.where(self.has_start & (results.turn == _START), np.inf, level)

    def record(self, log: Log, results: Results, answer: Answer) -> Results:
        """Keep the answer, and choose the next finalist. The finals end if there is none."""
        answers, origins, turn, place = results
        answers = jax.tree.map(lambda stack, leaf: put(stack, turn, leaf), answers, answer)
        norm = jnp.where(turn == _LOWEST, log.norm, take(log.norms, place))
        is_same = abs(log.norms - norm) <= margin(norm, log)
        is_same &= _are_twins(log.x, self.propose(log, results), self.shaping, log)
        origins = jnp.where(is_same & (origins < 0) & (turn != _START), turn, origins)
        # Of points that mirror each other, the plainest goes first.
        ranks = log.norms + margin(log.norms, log) * self.sampler.strangeness(log.x)
        ranks = jnp.where(origins < 0, ranks, np.inf)
        wanted = jnp.where(log.is_regular == (turn == _START), ranks, np.inf)
        # Where there is no other minimum, that turn goes to another point.
        ranks = jnp.where((turn == _START) & (jnp.min(wanted) == np.inf), ranks, wanted)
        turn = jnp.where((turn == _LOWEST) | (jnp.min(ranks) < np.inf), turn + 1, _FINALISTS)
        return Results(answers, origins, turn, jnp.argmin(ranks).astype(np.int32))

    def _winner(self, log: Log, answers: Answer, norms: Array, succeeded: Array) -> Array:
        is_proper = succeeded & _is_proper(answers)
        # A spike that happens to have a minimum is as degenerate as one that shrinks for ever.
        single, whole = self._advantages(answers)
        is_lower = answers.cost[:, None] < answers.cost
        is_proper &= ~jnp.any(is_proper & is_lower & (single > _NEARLY_ALL * whole), axis=1)
        lowest = jnp.argmin(norms)
        rest = norm_of(answers.cost - take(single, lowest))
        is_proper &= rest <= _FAR_WORSE**0.5 * take(norms, lowest) + log.rounding
        # Whatever the start reached with success, the answer is no worse.
        is_proper &= ~succeeded[_START] | (norms <= norms[_START] + margin(norms[_START], log))
        ranks = jnp.where(is_proper | ~jnp.any(is_proper), norms, np.inf)
        ties = ranks <= jnp.min(ranks) + margin(jnp.min(ranks), log)
        has_claim = (np.arange(_FINALISTS) == _START) & ~self._start_yields(answers.x, log)
        return jnp.argmax(ties * (1 + 2 * succeeded + has_claim))

    def _advantages(self, answers: Answer) -> tuple[Array, Array]:
        """What each finalist gains on each other: at one datum that it meets, and at them all."""
        halves = lax.map(stacked(self.problem.objective.residuals), answers.x) ** 2 / 2
        gains = jnp.maximum(halves[None, :] - halves[:, None], 0)
        is_met = halves < _MET**2 * answers.cost[:, None] / jnp.sum(self.problem.counted)
        return jnp.max(jnp.where(is_met[:, None], gains, 0), axis=2), jnp.sum(gains, axis=2)

    def _start_yields(self, points: Array, log: Log) -> Array:
        """Whether the fit from the start gives up a tie to a plainer form.

        It does if the user did not choose it, or if a frequency has leapt, to land by chance.
        """
        sampler = self.sampler
        is_frequency, start = sampler.flags(Role.FREQUENCY), sampler.start
        has_leapt = jnp.any(is_frequency & (abs(points[_START] - start) > abs(start) / 2))
        is_alias = ~_are_twins(points, points[_LOWEST], is_frequency, log)[_START]
        strangeness = sampler.strangeness(points)
        is_stranger = is_alias | (strangeness[_START] > strangeness[_LOWEST])
        return is_stranger & (has_leapt | (not self.has_start))

    def best(self, log: Log, results: Results, known_noise: bool) -> Answer:
        """The answer, with the report on the search."""
        problem, answers, places = self.problem, results.answers, np.arange(_FINALISTS)
        norms = norm_of(answers.cost)
        succeeded = (answers.status == Status.CONVERGED) & (norms < np.inf)
        winner = self._winner(log, answers, norms, succeeded)
        best = jax.tree.map(lambda stack: take(stack, winner), answers)

        norm = take(norms, winner)
        reached = abs(norms - norm) <= margin(norm, log)
        hits = abs(log.norms - norm) <= margin(norm, log)
        hits |= jnp.any(reached & (results.origins[:, None] == places), axis=1)
        is_other = jnp.where(
            reached, ~_are_twins(answers.x, best.x, self.shaping, log), norms > norm
        )
        rivals = jnp.where(succeeded & is_other, answers.cost, np.inf)
        rival, rival_cost = take(answers.x, jnp.argmin(rivals)), jnp.min(rivals)
        counted = jnp.sum(problem.counted, dtype=norm.dtype)
        spare = counted * (1 + any(problem.fun.program.output.complex)) - len(best.x)
        variance = 1 if known_noise else (norm + log.rounding) ** 2 / jnp.maximum(spare, 1)
        threshold = float(scipy.special.chdtri(len(best.x), 1 - _LEVEL)) * variance
        rival = jnp.where(rival_cost < np.inf, problem.expand(rival), np.nan)
        report = SearchReport(
            descents=log.descents + 1,
            hits=jnp.sum(hits & (log.norms < np.inf), dtype=np.int32) + reached[_START],
            runner_up_x=problem.layout.unflatten(rival),
            runner_up_cost=problem.reported(rival_cost),
            _is_ambiguous=2 * (rival_cost - best.cost) <= threshold,
            _stayed_near_start=jnp.asarray(self.sampler.stays_near_start),
        )
        return best._replace(search=report)


def _are_twins(points: Array, x: Array, compared: np.ndarray, log: Log) -> Array:
    """Flags the points whose `compared` parameters are those of x, whatever signs and order."""
    kept = np.flatnonzero(compared)
    ours, theirs = abs(x[kept]), abs(points[:, kept])
    # A parameter that is zero has no size of its own, and is compared with that of its draws.
    allowed = 0.01 * ours + 1e-6 * log.sizes[kept]
    is_near = abs(theirs[:, None, :] - ours[:, None]) <= allowed[:, None]
    return jnp.all(jnp.any(is_near, axis=2), axis=1)


def _is_proper(answers: Answer) -> Array:
    """Flags the minima at which the data determine every parameter."""
    assert answers.named is not None
    return (answers.status == Status.CONVERGED) & ~answers.named.any(axis=1)
