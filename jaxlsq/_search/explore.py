"""The search proper: trial after trial, until the best cost has stood for long enough.

A trial draws a group of candidates, scores them, and gives the best a short descent. Some trials
draw every parameter. The others keep a good point and draw one component of it again, which finds
several peaks one after another. The last few look for a plainer form of the best point.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import epsilon, put, take, vary_like, while_loop
from jaxlsq._driver.answer import group_size
from jaxlsq._linalg.box import clip
from jaxlsq._linalg.dense import add_diagonal, diagonal, solve_positive
from jaxlsq._problem.problem import Problem
from jaxlsq._search.draws import Drawer, uniform
from jaxlsq._search.projection import projected
from jaxlsq._search.settings import Search

# Scoring a group of this size takes about as long as the descent that follows.
_GROUP = 48
# A loop or a callback costs far more than a formula, and its candidates have less room.
_COSTLY_GROUP = 12
_ITERATIONS = 25
# The search ends after this many trials with no gain: some for any fit, more for each nonlinear
# parameter, and more for each frequency that the data resolve, since each is a minimum of its own.
_PATIENCE = 2
_PER_PARAMETER = 4
_PER_CYCLE = 0.1
# However the gains go on, it ends at this multiple of the patience for a few hundred points.
_LONGEST = 6
# The first trials draw every parameter, and so does this share of the rest.
_FIRST_FRESH = 3
_FRESH = 0.3


class Log(NamedTuple):
    """Where each descent ended. Rows that were not used have an infinite norm."""

    x: Array
    norms: Array  # of the residuals
    is_regular: Array  # J has full rank there
    descents: Array
    best: Array  # the plainest form of the lowest point
    rounding: Array  # norms that differ by less than this may be equal


class _State(NamedTuple):
    log: Log
    trial: Array
    idle: Array  # the trials since the last gain
    norm: Array  # at the best point


def norm_of(cost: Array) -> Array:
    return jnp.where(cost < np.inf, jnp.sqrt(2 * jnp.maximum(cost, 0)), np.inf)


def margin(norm: Array, rounding: Array) -> Array:
    """Within this of a norm, another is taken for the same. A descent's last digits are unsure."""
    return jnp.where(norm < np.inf, max(1e-6, 100 * epsilon(norm)) * norm, 0) + rounding


def explore(problem: Problem, search: Search, drawer: Drawer) -> Log:
    start, count = drawer.start, _COSTLY_GROUP if problem.fun.program.calls_out else _GROUP
    usual = _PATIENCE + _PER_PARAMETER * int(drawer.drawn.sum())
    patience = jnp.ceil(search.effort * (usual + _PER_CYCLE * drawer.cycles))
    rows = math.ceil(search.effort * _LONGEST * (usual + 8 * drawer.has_frequency))
    score = lambda x: projected(problem, drawer.linear, x)
    score_all = jax.vmap(score) if group_size(problem) > 1 else lambda xs: lax.map(score, xs)

    def run_trial(state: _State) -> _State:
        log, trial, idle, norm = state
        is_tidying = (idle >= patience) | (log.descents >= rows)
        parent, redrawn, is_fresh = _choose_parent(state, drawer, is_tidying)
        group, excess = drawer.group(
            parent, redrawn, is_fresh, is_tidying, drawer.chance(trial, count)
        )
        group, costs, unfitted = score_all(group)
        norms = norm_of(costs)
        is_equal = norms <= norm + margin(norm, log.rounding)
        strangeness = jnp.where(is_equal, jax.vmap(drawer.strangeness)(group) + excess, np.inf)
        chosen = jnp.argmin(jnp.where(is_tidying, strangeness, norms))
        x, cost, pivot = _descend(problem, drawer, take(group, chosen))
        found = norm_of(cost)

        # The first finite cost shows how large the numbers are that cancel in a residual.
        size = epsilon(x) ** 0.8 * norm_of(take(unfitted, chosen))
        rounding = jnp.where((log.rounding == 0) & (size < np.inf), size, log.rounding)
        gains = found < norm - margin(norm, rounding)
        # A descent that only carries the best a little further along its valley is no news.
        is_news = gains & (found < 0.999 * norm)
        least = jnp.min(strangeness)
        is_plainer = is_tidying & (least < np.inf)
        goes_on = is_plainer & (least < jnp.max(jnp.where(is_equal, strangeness, 0)))
        at = jnp.minimum(log.descents, rows)
        log = Log(
            put(log.x, at, x),
            put(log.norms, at, jnp.where(is_tidying, np.inf, found)),
            put(log.is_regular, at, pivot > epsilon(x) ** 0.5),
            log.descents + ~is_tidying,
            jnp.where(gains | is_plainer, x, log.best),
            rounding,
        )
        idle = jnp.where(
            is_tidying, jnp.maximum(idle, patience) + ~goes_on, jnp.where(is_news, 0, idle + 1)
        )
        return _State(log, trial + 1, idle, jnp.where(gains, found, norm))

    # Each tidying trial mends one component, or exchanges two.
    most_tidying = 2 + 2 * int(drawer.drawn.sum())
    is_running = lambda state: (
        (state.idle <= patience) & (state.trial < state.log.descents + most_tidying)
    )
    zero, none = jnp.zeros((), start.dtype), jnp.int32(0)
    empty = jnp.full(rows + 1, np.inf, start.dtype)
    log = Log(jnp.tile(start, (rows + 1, 1)), empty, empty < 0, none, start, zero)
    state = vary_like(problem, _State(log, none, zero, zero + np.inf))
    return while_loop(is_running, run_trial, state).log


def _choose_parent(state: _State, drawer: Drawer, is_tidying: Array) -> tuple[Array, Array, Array]:
    """The point that a trial starts from, the parameters to draw again, and whether that is all."""
    log, size = state.log, len(drawer.start)
    chance = uniform(~drawer.seed, state.trial, (3 + size + len(log.norms),), log.norms.dtype)
    is_fresh = (state.trial < _FIRST_FRESH) | (chance[0] < _FRESH) | (state.norm == np.inf)
    is_fresh &= ~is_tidying
    # A third of the parents are other good minima, which may lie nearer the answer than the best.
    is_other = log.norms > state.norm + margin(state.norm, log.rounding)
    ranks = jnp.where(is_other, (log.norms - state.norm) / chance[3 + size :], np.inf)
    takes_other = (chance[1] < 1 / 3) & (jnp.min(ranks) < np.inf) & ~is_tidying
    parent = jnp.where(takes_other, take(log.x, jnp.argmin(ranks)), log.best)
    # One parameter is drawn for certain, about two of its kin, and now and then another.
    leaders = np.flatnonzero(drawer.drawn) if drawer.drawn.any() else np.arange(1)
    kin = drawer.kin[leaders]
    odds = np.where(
        kin, np.minimum(0.7, 2 / np.maximum(kin.sum(1, keepdims=True), 1)), 0.5 / len(kin)
    )
    odds[np.arange(len(kin)), leaders] = 1
    own = take(jnp.asarray(odds, chance.dtype), (chance[2] * len(kin)).astype(np.int32))
    redrawn = (is_fresh | (chance[3 : 3 + size] < own)) & drawer.drawn
    return jnp.where(is_fresh, drawer.start, parent), redrawn, is_fresh


def _descend(problem: Problem, drawer: Drawer, x: Array) -> tuple[Array, Array, Array]:
    """A short descent: the point, its cost, and the least pivot of the scaled JᵀJ."""
    objective = dataclasses.replace(problem.objective, box=drawer.box)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        trial, x, cost, gradient, gram, damping, count, _ = state
        new = objective.sums(trial, gram=True)
        good = new.cost < cost
        x, cost, gradient, gram = (
            jnp.where(good, a, b)
            for a, b in zip((trial, *new[:3]), (x, cost, gradient, gram), strict=True)
        )
        damping *= jnp.where(good, 0.2, 8)
        shift = diagonal(gram) * jnp.where(drawer.linear, 1e-13, damping)
        move = solve_positive(add_diagonal(gram, jnp.where(shift > 0, shift, 1)), -gradient)[0]
        more = -jnp.sum(move * gradient) > 1e-8 * cost
        return (
            clip(drawer.box, jnp.where(more, x + move, x)),
            x,
            cost,
            gradient,
            gram,
            damping,
            count + 1,
            more,
        )

    zero = jnp.zeros((), x.dtype)
    state = x, x, zero + np.inf, 0 * x, jnp.outer(x, x), zero + 0.01, jnp.int32(0), jnp.array(True)
    _, x, cost, gradient, gram, *_ = while_loop(lambda s: s[7] & (s[6] < _ITERATIONS), step, state)
    return x, cost, solve_positive(gram, gradient, written_out=False)[1]
