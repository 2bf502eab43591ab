"""The search proper: trial after trial, until the best cost has stood for long enough.

A trial draws a group of candidates, scores them, and gives the best a short descent. Some trials
draw every parameter. The others keep a good point and draw one component of it again, which finds
several peaks one after another. The last few look for a plainer form of the best point.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import epsilon, put, take
from jaxlsq._compile.schedule import each_fit
from jaxlsq._driver.answer import group_size
from jaxlsq._problem.problem import Problem
from jaxlsq._search.draws import Move, Sampler
from jaxlsq._search.projection import projected
from jaxlsq._search.roles import Role
from jaxlsq._search.uniforms import Uniforms, one_of, uniform

# Scoring a group of this size takes about as long as the descent that follows.
_GROUP = 48
# A loop or a callback costs far more than a formula, and its candidates have less room.
_COSTLY_GROUP = 12
# The search ends after a number of trials with no gain: this many for any fit, one for each pair of
# nonlinear parameters, and more for each frequency that the data resolve, as each is a minimum.
_PATIENCE = 18
_PER_CYCLE = 0.1
_PER_BLIND = 12
# However the gains go on, it ends at this multiple of the patience for a few hundred points.
_LONGEST = 5
# The first trials draw every parameter, and so does this share of the rest.
_FIRST_FRESH = 3
_FRESH = 0.3
# The share of the others that stay near their parent,
_LOCAL = 0.45
# and the share that do so after one component has been copied onto a like one.
_COPY = 0.3
# The best of a whole group tends to lead to the same minimum. So once that has been reached this
# many times, this share of the trials are fresh, and pass over the candidates near it.
_CONFIRMED = 3
_BOLD = 0.5


class Log(NamedTuple):
    """Where each descent ended. Rows that were not used have an infinite norm."""

    x: Array
    norms: Array  # of the residuals
    is_regular: Array  # it is a certified minimum
    descents: Array
    best: Array  # the plainest form of the lowest point
    norm: Array  # there
    rounding: Array  # norms that differ by less than this may be equal
    sizes: Array  # of the first trial's start
    trials: Array
    idle: Array  # those since the last gain


def norm_of(cost: Array) -> Array:
    return jnp.where(cost < np.inf, jnp.sqrt(2 * jnp.maximum(cost, 0)), np.inf)


def margin(norm: Array, log: Log) -> Array:
    """Within this of a norm, another is taken for the same. A descent's last digits are unsure."""
    return jnp.where(norm < np.inf, max(1e-6, 100 * epsilon(norm)) * norm, 0) + log.rounding


class Exploration:
    """The trials, as a source of starts: `propose` gives one, and `record` takes its outcome."""

    def __init__(self, problem: Problem, sampler: Sampler, effort: float, seed: Array) -> None:
        self.problem, self.sampler, self.seed = problem, sampler, seed
        self.size = size = int(sampler.drawn.sum())
        # A blind draw is less often a good one.
        usual = _PATIENCE + size * (size + 1) + _PER_BLIND * int(sampler.is_blind.sum())
        usual //= 3 if problem.fun.program.calls_out else 1
        self.patience = jnp.ceil(effort * (usual + _PER_CYCLE * sampler.cycles))
        self.rows = math.ceil(
            effort * _LONGEST * (usual + 10 * sampler.flags(Role.FREQUENCY).any())
        )

    def begin(self) -> Log:
        start, none = self.sampler.start, jnp.int32(0)
        zero, empty = jnp.zeros((), start.dtype), jnp.full(self.rows + 1, np.inf, start.dtype)
        points = jnp.tile(start, (self.rows + 1, 1))
        return Log(points, empty, empty < 0, none, start, zero + np.inf, zero, start, none, zero)

    def is_running(self, log: Log) -> Array:
        # Each tidying trial mends one component, or exchanges two.
        return (log.idle <= self.patience) & (log.trials - log.descents <= 2 * self.size)

    def _is_tidying(self, log: Log) -> Array:
        return (log.idle >= self.patience) | (log.descents >= self.rows)

    def propose(self, log: Log) -> tuple[Array, Log]:
        problem, sampler, move = self.problem, self.sampler, self._move(log)
        count = _COSTLY_GROUP if problem.fun.program.calls_out else _GROUP
        uniforms = Uniforms.of(self.seed, log.trials, (len(log.best), count), log.best.dtype)
        group, excess = sampler.candidates(move, uniforms)
        score = lambda x: each_fit(
            lambda: projected(problem, sampler.linear, x), group_size(problem)
        )
        group, costs, unfitted = jax.vmap(score)(group)
        norms = norm_of(costs)
        is_equal = norms <= log.norm + margin(log.norm, log)
        strangeness = jnp.where(is_equal, sampler.strangeness(group) + excess, np.inf)
        norms = jnp.where(move.is_bold & self._is_near_best(log, group), np.inf, norms)
        ranks = lax.optimization_barrier(jnp.where(move.is_tidying, strangeness, norms))
        chosen = jnp.argmin(ranks)
        x, rank = take(group, chosen), take(ranks, chosen)
        # The first finite cost shows how large the numbers are that cancel in a residual.
        size = epsilon(x) ** 0.8 * norm_of(take(unfitted, chosen))
        is_plainer = jnp.any((ranks > rank) & (ranks < np.inf))
        return x, log._replace(
            rounding=jnp.where((log.rounding == 0) & (size < np.inf), size, log.rounding),
            sizes=jnp.where(log.trials == 0, abs(x), log.sizes),
            best=jnp.where(move.is_tidying & (rank < np.inf), x, log.best),
            idle=jnp.where(move.is_tidying, self.patience + ~is_plainer, log.idle),
        )

    def _is_near_best(self, log: Log, group: Array) -> Array:
        """Flags those that lie nearer to it than the first does. The parameters take turns."""
        places = np.flatnonzero(self.sampler.drawn) if self.size else np.zeros(1, int)
        turn = lax.rem(log.trials, jnp.int32(len(places)))
        distances = take(abs(abs(group) - abs(log.best)).T[places], turn)
        return distances < distances[0]

    def record(self, log: Log, x: Array, cost: Array, is_regular: Array) -> Log:
        counts, norm = ~self._is_tidying(log), norm_of(cost)
        gains = counts & (norm < log.norm - margin(log.norm, log))
        # A descent that only carries the best a little further along its valley is no news.
        is_news = gains & (norm < 0.999 * log.norm)
        return log._replace(
            x=put(log.x, log.descents, x),
            norms=put(log.norms, log.descents, jnp.where(counts, norm, np.inf)),
            is_regular=put(log.is_regular, log.descents, is_regular),
            descents=log.descents + counts,
            best=jnp.where(gains, x, log.best),
            norm=jnp.where(gains, norm, log.norm),
            trials=log.trials + 1,
            idle=jnp.where(is_news, 0, log.idle + counts),
        )

    def _move(self, log: Log) -> Move:
        sampler, size, is_tidying = self.sampler, len(log.best), self._is_tidying(log)
        uniforms = uniform(~self.seed, log.trials, (5 + size + len(log.norms),), log.norms.dtype)
        is_fresh = (log.trials < _FIRST_FRESH) | (uniforms[0] < _FRESH) | (log.norm == np.inf)
        is_other = log.norms > log.norm + margin(log.norm, log)
        is_bold = (jnp.sum(~is_other) >= _CONFIRMED) & (uniforms[4] < _BOLD)
        is_fresh = (is_fresh | is_bold) & ~is_tidying
        is_local = (uniforms[1] < _LOCAL) & ~is_fresh & ~is_tidying
        # A third of the parents are other good minima, which may lie nearer the answer.
        ranks = jnp.where(is_other, (log.norms - log.norm) / uniforms[5 + size :], np.inf)
        other = jnp.argmin(ranks)
        takes_other = (uniforms[2] < 1 / 3) & take(is_other & (log.norms < np.inf), other)
        parent = jnp.where(takes_other & ~is_tidying, take(log.x, other), log.best)
        sources, odds = _variations(sampler)
        # The variations that copy a component come last, and are for local moves.
        plain = max(self.size, 1)
        choice = one_of(plain, uniforms[3])
        if len(odds) > plain:
            copies = is_local & (uniforms[1] < _COPY)
            choice = jnp.where(copies, plain + one_of(len(odds) - plain, uniforms[3]), choice)
        own_odds = take(jnp.asarray(odds, uniforms.dtype), choice)
        parent = parent[take(jnp.asarray(sources), choice)] if sampler.alike else parent
        redrawn = (is_fresh | (uniforms[5 : 5 + size] < own_odds)) & sampler.drawn
        parent = jnp.where(is_fresh, sampler.start, parent)
        return lax.optimization_barrier(
            Move(parent, redrawn, is_fresh, is_local, is_bold, is_tidying)
        )


def _variations(sampler: Sampler) -> tuple[np.ndarray, np.ndarray]:
    """For each way to vary a parent: the sources of its parameters, and their odds of a draw."""
    places = np.arange(len(sampler.start), dtype=np.int32)
    leaders = np.flatnonzero(sampler.drawn) if sampler.drawn.any() else places[:1]
    sources, odds = [], []
    for leader, coupled in zip(leaders, sampler.coupled[leaders], strict=True):
        # One parameter is drawn for certain, about two coupled ones, and now and then another.
        likely = np.where(coupled, min(0.7, 2 / max(coupled.sum(), 1)), 0.5 / len(leaders))
        sources.append(places)
        odds.append(np.where(places == leader, 1, likely))
    for groups in sampler.alike:
        # One peak may be covering two. Another leaves its own place, and the two share that one's.
        for giver, taker in itertools.permutations(groups, 2):
            sources.append(places.copy())
            sources[-1][taker] = giver
            odds.append(np.isin(places, giver + taker))
    return np.array(sources), np.array(odds, float)
