"""From the search's descents to one answer: the whole solver runs from the start and the best."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax

from jaxlsq._arrays import put, take
from jaxlsq._driver.answer import Answer
from jaxlsq._problem.problem import Problem
from jaxlsq._search.draws import Drawer
from jaxlsq._search.explore import Log, margin, norm_of
from jaxlsq._search.record import SearchReport
from jaxlsq._search.roles import Role
from jaxlsq._solver.status import Status

# The user's start; the lowest point; the lowest other minimum; and the lowest other point that is
# not known to be one, which may be on its way to a lower.
_FINALISTS = 4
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
    origins: Array  # for each descent, the finalist that stands for it, or zero
    count: Array


class Finals:
    """The finalists, as a source of starts."""

    def __init__(self, problem: Problem, drawer: Drawer, has_start: bool) -> None:
        self.problem, self.drawer, self.has_start = problem, drawer, has_start
        # Points that agree in these are one minimum, and otherwise only mirror each other.
        self.shaping = drawer.drawn & ~drawer.flags(Role.PHASE)

    def begin(self, log: Log, like: Answer) -> Results:
        blank = lambda kind: jnp.zeros((_FINALISTS, *kind.shape), kind.dtype)
        origins = jnp.zeros(len(log.norms), np.int32)
        answers = jax.tree.map(blank, like)._replace(x=jnp.tile(self.drawer.start, (_FINALISTS, 1)))
        return Results(answers, origins, jnp.int32(0))

    def is_running(self, log: Log, results: Results) -> Array:
        is_left = jnp.min(self._ranks(log, results)) < np.inf
        return (results.count == 0) | ((results.count < _FINALISTS) & is_left)

    def _ranks(self, log: Log, results: Results) -> Array:
        is_wanted = (results.count == 1) | (log.is_regular == (results.count == 2))
        # Where there is no other minimum, the turn goes to another point.
        is_last = (results.count == 2) & (log.norms < np.inf)
        ranks = jnp.where(is_wanted, log.norms, jnp.where(is_last, 1e30 * log.norms, np.inf))
        return jnp.where(results.origins == 0, ranks, np.inf)

    def propose(self, log: Log, results: Results) -> tuple[Array, Results]:
        count, place = results.count, jnp.argmin(self._ranks(log, results))
        x = jnp.where(count == 1, log.best, take(log.x, place))
        norm = take(log.norms, place)
        is_same = (abs(log.norms - norm) <= margin(norm, log)) & _are_twins(
            log.x, x, self.shaping, log
        )
        is_same |= np.arange(len(log.norms)) == place
        origins = jnp.where(is_same & (results.origins == 0), count, results.origins)
        return jnp.where(count == 0, self.drawer.start, x), results._replace(origins=origins)

    def record(self, results: Results, answer: Answer) -> Results:
        answers, origins, count = results
        answers = jax.tree.map(lambda stack, leaf: put(stack, count, leaf), answers, answer)
        return Results(answers, origins, count + 1)

    def _winner(self, log: Log, answers: Answer, norms: Array, succeeded: Array) -> Array:
        is_proper = succeeded & ~jnp.any(answers.named, axis=1)
        # A spike that happens to have a minimum is as degenerate as one that shrinks for ever.
        single, whole = self._advantages(answers)
        is_lower = answers.cost[:, None] < answers.cost
        is_proper &= ~jnp.any(is_proper & is_lower & (single > _NEARLY_ALL * whole), axis=1)
        lowest = jnp.argmin(norms)
        rest = norm_of(answers.cost - take(single, lowest))
        is_proper &= rest <= _FAR_WORSE**0.5 * take(norms, lowest) + log.rounding
        # Whatever the start reached with success, the answer is no worse.
        is_proper &= ~succeeded[0] | (norms <= norms[0] + margin(norms[0], log))
        ranks = jnp.where(is_proper | ~jnp.any(is_proper), norms, np.inf)
        ties = ranks <= jnp.min(ranks) + margin(jnp.min(ranks), log)
        yields = (np.arange(_FINALISTS) == 0) & self._start_yields(answers.x, log)
        return jnp.argmax(ties * (2 + 2 * succeeded - yields))

    def _advantages(self, answers: Answer) -> tuple[Array, Array]:
        """What each finalist gains on each other: at one datum that it meets, and at them all."""
        halves = lax.map(self.problem.residuals, answers.x) ** 2 / 2
        gains = jnp.maximum(halves[None, :] - halves[:, None], 0)
        is_met = halves < _MET**2 * answers.cost[:, None] / jnp.sum(self.problem.counted)
        return jnp.max(jnp.where(is_met[:, None], gains, 0), axis=2), jnp.sum(gains, axis=2)

    def _start_yields(self, points: Array, log: Log) -> Array:
        """The start wins a tie, unless its fit has leapt to an alias.

        A start that the user did not choose yields to a plainer form too.
        """
        drawer = self.drawer
        is_frequency, start = drawer.flags(Role.FREQUENCY), drawer.start
        is_alias = ~_are_twins(points[:1], points[1], is_frequency, log)[0]
        if self.has_start:
            return is_alias & jnp.any(is_frequency & (abs(points[0] - start) > abs(start) / 2))
        strangeness = drawer.strangeness(points[:2])
        return is_alias | (strangeness[0] > strangeness[1])

    def best(self, log: Log, results: Results, known_noise: bool) -> Answer:
        """The answer, with the report on the search."""
        problem, answers, places = self.problem, results.answers, np.arange(_FINALISTS)
        norms = jnp.where(places < results.count, norm_of(answers.cost), np.inf)
        succeeded = (answers.status == Status.CONVERGED) & (norms < np.inf)
        winner = self._winner(log, answers, norms, succeeded)
        best = jax.tree.map(lambda stack: take(stack, winner), answers)

        norm = take(norms, winner)
        reached = abs(norms - norm) <= margin(norm, log)
        hits = abs(log.norms - norm) <= margin(norm, log)
        hits |= jnp.any(reached[1:] & (results.origins[:, None] == places[1:]), axis=1)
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
            hits=jnp.sum(hits & (log.norms < np.inf), dtype=np.int32) + reached[0],
            runner_up_x=problem.layout.unflatten(rival),
            runner_up_cost=problem.reported(rival_cost),
            _is_ambiguous=2 * (rival_cost - best.cost) <= threshold,
            _was_confined=jnp.asarray(self.drawer.is_confined),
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
