"""Profile-likelihood limits.

The profile of a parameter is the least cost with that parameter held. A limit is where the profile
has risen by a threshold. The root of the rise is nearly linear in the parameter (Bates and Watts
call it the profile t), so Newton's method on it needs few fits. The slope of the profile is the
gradient of the cost along the held parameter, which each fit gives for nothing.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlsq._arrays import choose, epsilon, finite_or_zero, own_arithmetic, vary_like, while_loop
from jaxlsq._compile.schedule import each_fit
from jaxlsq._driver.answer import Answer, Plan, answer, group_size
from jaxlsq._driver.implicit import gated, nonzero_tangents, solve
from jaxlsq._linalg.dense import diagonal
from jaxlsq._problem.problem import Problem
from jaxlsq._solver.control import Control
from jaxlsq._solver.status import Status
from jaxlsq._statistics.record import Statistics
from jaxlsq._statistics.robust import mean_curvature
from jaxlsq._statistics.student import normal_quantile, two_sided_quantile

# Until the limit is bracketed, the distance grows by at most this factor. Each fit then starts
# near its answer, and a rise that soon falls again is seldom stepped over.
_GROWTH = 4.0
# Enough to grow by 1/√eps, which takes 13 fits in float64, and then to bisect to the tolerance.
_MOST_FITS = 50


class _End(NamedTuple):
    """One limit of one parameter."""

    held: Array  # flags that parameter among the unknowns
    value: Array
    x: Array  # the profile's fit there
    crosses: Array  # whether the profile reaches the threshold there
    pending: Array  # a light program could not finish one of the fits


class _Search(NamedTuple):
    """Distances are from the estimate, and positive on either side."""

    trial: Array
    inside: Array  # the furthest distance known to be below the threshold
    outside: Array  # the nearest known to be above it
    anchor: Array  # the fit at `inside`
    drift: Array  # how that fit moves with the distance
    fits: Array
    done: Array
    end: _End


def limits(
    problem: Problem, control: Control, plan: Plan, fit: Answer, stats: Statistics, level: float
) -> tuple[Array, Array, Array]:
    """The lower and upper limits of the unknowns, and whether they need the whole program."""
    if not problem.size:
        return fit.x, fit.x, jnp.array(False)
    # A point that is right to half of the digits has a cost that is right to all of them.
    control = Control(jnp.maximum(control.tol, epsilon(fit.x) ** 0.5), control.max_iterations)
    plan = plan._replace(afterwards=None)
    rise = _threshold(problem, fit.x, stats, level)
    covariance = problem.unknowns(problem.unknowns(stats._determined).T)
    undetermined = problem.unknowns(diagonal(stats._null)) > 0
    given = lax.stop_gradient((problem, control, fit, rise, covariance, undetermined))
    signs = jnp.repeat(jnp.array([-1, 1], fit.x.dtype), problem.size)
    held = jnp.tile(jnp.eye(problem.size, dtype=bool), (2, 1))

    def limit(held: Array, sign: Array) -> tuple[Array, Array]:
        end = each_fit(lambda: _find(plan, *given, held, sign), group_size(problem))
        value = end.value
        if not plan.light:
            value = _crossing(plan, problem, control, fit.cost + rise, end)
        edge = _edge(problem, held, sign)
        return jnp.where(~end.crosses & (end.value == edge), edge, value), end.pending

    values, pending = jax.vmap(limit)(held, signs)
    values = gated(fit.differentiable, values)
    return values[: problem.size], values[problem.size :], jnp.any(pending)


def _threshold(problem: Problem, x: Array, stats: Statistics, level: float) -> Array:
    """The rise of the cost at a limit. For noise of unknown size this is the F test."""
    if stats._deviance is not None:
        return jnp.asarray(normal_quantile(level) ** 2 / 2, x.dtype)
    t = two_sided_quantile(level, jnp.maximum(stats.dof, 1), x.dtype)
    # A robust cost curves less than a sum of squares, by the mean of ψ′.
    curvature = 1 if problem.f_scale is None else mean_curvature(problem, x)
    return jnp.where(stats.dof > 0, t**2 / 2 * stats._variance * curvature, jnp.inf)


def _entry(held: Array, vector: Array) -> Array:
    return jnp.sum(jnp.where(held, vector, 0))


def _edge(problem: Problem, held: Array, sign: Array) -> Array:
    if (box := problem.box) is None:
        return sign * jnp.inf
    return _entry(held, jnp.where(sign > 0, box.upper, box.lower))


def _holding(problem: Problem, held: Array, value: Array, start: Array) -> Problem:
    """The problem with one more parameter held, and the others started from `start`."""
    flags = problem.expand(held, jnp.zeros(len(problem.parameters), bool))
    parameters = problem.expand(jnp.where(held, value, start))
    if problem.held is not None:
        parameters = jnp.where(problem.held, problem.parameters, parameters)
        flags |= problem.held
    return dataclasses.replace(problem, parameters=parameters, held=flags)


def _find(
    plan: Plan,
    problem: Problem,
    control: Control,
    fit: Answer,
    rise: Array,
    covariance: Array,
    undetermined: Array,
    held: Array,
    sign: Array,
) -> _End:
    eps, centre, edge = epsilon(rise), _entry(held, fit.x), _edge(problem, held, sign)
    # A last Newton step squares this relative error.
    tolerance = eps ** (1 / 3)
    room, rounding = sign * (edge - centre), 4 * eps * jnp.abs(centre)
    first, drift = _first_step(fit, rise, covariance, held, sign)
    at = lambda distance: jnp.where(distance >= room, edge, centre + sign * distance)

    def step(search: _Search) -> _Search:
        trial, inside, outside, anchor, drift = search[:5]
        start = anchor + (trial - inside) * drift
        found = answer(_holding(problem, held, at(trial), start), control, plan)
        height, slope = found.cost - fit.cost, sign * _entry(held, found.gradient)
        # Where other parameters fade or run away, the cost has still settled on the profile's.
        settled = (found.status == Status.DEGENERATE) | (found.status == Status.DIVERGED)
        settled |= found.status == Status.CONVERGED
        settled &= jnp.isfinite(height)
        forbidden = found.status == Status.INFEASIBLE
        # Just past the edge of the constraints, a fit may fail before it has proved as much.
        forbidden |= ~settled & (found.violation > 0) & jnp.isfinite(outside)
        # Even a fit that failed bounds the profile from above.
        is_inside = (height <= rise) & (settled | (found.violation == 0)) & ~forbidden
        is_outside = (settled & ~is_inside) | forbidden

        root = jnp.sqrt(jnp.maximum(height, 0))
        newton = trial + 2 * root * (jnp.sqrt(rise) - root) / slope
        newton = jnp.where(settled & (slope > 0) & (root > 0), newton, jnp.nan)
        crosses = settled & (jnp.abs(height - rise) < tolerance * rise)
        polished = jnp.where(jnp.abs(newton - trial) <= tolerance**0.5 * trial, newton, trial)

        moved = is_inside & (trial > inside)
        drift = jnp.where(moved, finite_or_zero((found.x - anchor) / (trial - inside)), drift)
        anchor, inside = choose(is_inside, (found.x, trial), (anchor, inside))
        outside = jnp.where(is_outside, trial, jnp.where(inside >= outside, jnp.inf, outside))
        narrow = tolerance * (inside + tolerance * first) + rounding
        closed = is_outside & (outside - inside <= narrow)
        following = _next_trial(newton, inside, outside, narrow)
        following = jnp.where(is_inside | is_outside, following, (inside + trial) / 2)
        is_open = is_inside & jnp.isinf(outside) & ((trial >= room) | (trial > first / eps**0.5))
        is_lost = ~is_inside & ~is_outside & (trial - inside <= narrow)

        value = jnp.where(crosses, at(polished), jnp.where(closed, at(inside), edge))
        pending = found.status < 0
        end = _End(held, value, found.x, crosses | (closed & ~forbidden), pending)
        done = crosses | closed | is_open | is_lost | pending | (search.fits >= _MOST_FITS)
        trial = jnp.minimum(following, room)
        return _Search(trial, inside, outside, anchor, drift, search.fits + 1, done, end)

    wanted = (fit.status == Status.CONVERGED) & jnp.isfinite(rise) & (rise >= 0) & (room > 0)
    # Where the model meets the data exactly, the threshold is only rounding. A determined parameter
    # then has no room to search in, and an undetermined one has no limit that could be trusted.
    wanted &= ~(jnp.any(held & undetermined) & (first <= eps**0.5 * jnp.abs(centre)))
    is_exact = wanted & (first <= rounding)
    no, zero = jnp.array(False), jnp.zeros_like(rise)
    end = _End(held, jnp.where(is_exact, centre, edge), fit.x, is_exact, no)
    trial, done = jnp.minimum(first, room), ~wanted | is_exact
    start = _Search(trial, zero, zero + jnp.inf, fit.x, drift, jnp.int32(1), done, end)
    return while_loop(lambda search: ~search.done, step, vary_like(problem, start)).end


def _first_step(
    fit: Answer, rise: Array, covariance: Array, held: Array, sign: Array
) -> tuple[Array, Array]:
    """The distance to the limit, and the drift of the fit, if the cost were quadratic."""
    column = jnp.sum(jnp.where(held[None, :], covariance, 0), axis=1)
    variance, slope = _entry(held, column), jnp.abs(_entry(held, fit.gradient))
    # A parameter on a bound has a slope and no variance, and an idle one has neither.
    size = jnp.abs(_entry(held, fit.x))
    otherwise = jnp.where(slope > 0, rise / slope, jnp.where(size > 0, size, 1))
    first = jnp.where(variance > 0, jnp.sqrt(2 * rise * variance), otherwise)
    return first, finite_or_zero(sign * column / variance)


def _next_trial(newton: Array, inside: Array, outside: Array, narrow: Array) -> Array:
    """Newton's point if it lies within the bracket, and otherwise one that shrinks or finds it."""
    # The geometric mean suits a bracket that spans orders of magnitude.
    middle = jnp.where(inside > 0, jnp.sqrt(inside) * jnp.sqrt(outside), outside / _GROWTH**2)
    is_open = jnp.isinf(outside)
    furthest = jnp.where(is_open, _GROWTH * inside, outside)
    trial = jnp.where(
        (newton > inside) & (newton < furthest), newton, jnp.where(is_open, furthest, middle)
    )
    # The outer fit may have started far away and found a poor minimum, so it is made again.
    return jnp.where(outside - inside <= narrow, outside, trial)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _crossing(plan: Plan, problem: Problem, control: Control, target: Array, end: _End) -> Array:
    """`end.value`, differentiated as the point at which the profile equals `target`."""
    return end.value


@functools.partial(_crossing.defjvp, symbolic_zeros=True)
def _crossing_jvp(plan: Plan, primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, control, target, end = primals
    value = _crossing(plan, *primals)
    leaves, structure = jax.tree.flatten((problem, target))
    moving = nonzero_tangents((tangents[0], tangents[2]))

    def shortfall(given: dict[int, Array]) -> tuple[Array, Array]:
        filled = (given.get(place, leaf) for place, leaf in enumerate(leaves))
        problem, target = gated(end.crosses, jax.tree.unflatten(structure, filled))
        at = jnp.where(end.crosses, value, _entry(end.held, end.x))
        found = solve(_holding(problem, end.held, at, end.x), control, plan)
        return target - found.cost, _entry(end.held, found.gradient)

    with own_arithmetic():
        point = {place: leaves[place] for place in moving}
        _, change, slope = jax.jvp(shortfall, (point,), (moving,), has_aux=True)
        usable = end.crosses & jnp.isfinite(slope) & (slope != 0)
        return value, jnp.where(usable, change, 0) / jnp.where(usable, slope, 1)
