"""Where a profile of the cost crosses a threshold, along a line.

The profile is the least cost with some parameters held. The root of its rise is nearly linear in
them (Bates and Watts call it the profile t), so Newton's method on it needs few fits. The slope of
the profile is the gradient of the cost along the held parameters, which each fit gives for nothing.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import choose, epsilon, finite_or_zero, own_arithmetic, vary_like, while_loop
from jaxlsq._compile.schedule import each_fit
from jaxlsq._driver.answer import Plan, answer, group_size
from jaxlsq._driver.implicit import gated, nonzero_tangents, solve
from jaxlsq._linalg.box import Box, clip
from jaxlsq._problem.problem import Problem
from jaxlsq._solver.control import Control
from jaxlsq._solver.status import Status

# Until the limit is bracketed, the distance grows by at most this factor. Each fit then starts
# near its answer, and a rise that soon falls again is seldom stepped over.
_GROWTH = 4.0
# A model's poles lie at zero or past it, and beyond them the cost may be low again. So the first
# trial goes no more than this share of the way there.
_SHORT_OF_ZERO = 0.95
# Enough to grow by 1/√eps, which takes 13 fits in float64, and then to bisect to the tolerance.
_MOST_FITS = 50


class Line(NamedTuple):
    """The held parameters take the values origin + distance · direction."""

    held: Array  # flags them among the unknowns
    origin: Array
    direction: Array  # zero for the others
    first: Array  # the distance to try first
    drift: Array  # how the fit is expected to move with the distance
    starts_inside: Array  # whether the origin is known to be below the threshold
    wanted: Array
    # Whether a point above the threshold is short of the region if the profile falls there.
    may_approach: Array | bool = False


class End(NamedTuple):
    """Where a line leaves the region in which the profile is below the threshold."""

    held: Array
    direction: Array
    value: Array  # of the held parameters; the edge of the box where nothing stopped the search
    x: Array  # the profile's fit there
    crosses: Array  # whether the profile reaches the threshold there
    found: Array  # whether it does, or was followed up to a bound or a constraint
    pending: Array  # a light program could not finish one of the fits


class _Search(NamedTuple):
    """Distances are along the line."""

    trial: Array
    inside: Array  # the furthest distance known to be short of the crossing
    outside: Array  # the nearest known to be past it
    anchor: Array  # the fit at `inside`
    drift: Array  # how that fit moves with the distance
    entered: Array  # whether any point has been below the threshold
    fits: Array
    done: Array
    end: End


def box_of_unknowns(problem: Problem) -> Box:
    """The box of the unknowns, with infinite sides if there are no bounds."""
    far = jnp.full_like(problem.start, jnp.inf)
    return problem.box or Box(-far, far)


def _edges(problem: Problem, direction: Array) -> Array:
    lower, upper = box_of_unknowns(problem)
    return jnp.where(direction > 0, upper, lower)


def _holding(problem: Problem, held: Array, values: Array, start: Array) -> Problem:
    """The problem with more parameters held, and the others started from `start`."""
    flags = problem.expand(held, jnp.zeros(len(problem.parameters), bool))
    parameters = problem.expand(jnp.where(held, values, start))
    if problem.held is not None:
        parameters = jnp.where(problem.held, problem.parameters, parameters)
        flags |= problem.held
    return dataclasses.replace(problem, parameters=parameters, held=flags)


def _slope(direction: Array, gradient: Array) -> Array:
    return jnp.sum(jnp.where(direction != 0, direction * gradient, 0))


def find(
    problem: Problem, control: Control, plan: Plan, cost: Array, rise: Array, line: Line
) -> End:
    """The point at which the profile has risen by `rise` above `cost`. It has no derivative."""
    given = jax.lax.stop_gradient((problem, control, cost, rise, line))
    return each_fit(lambda: _find(plan, *given), group_size(problem))


def _find(
    plan: Plan, problem: Problem, control: Control, cost: Array, rise: Array, line: Line
) -> End:
    held, origin, direction, first = line[:4]
    eps, edges, moves = epsilon(rise), _edges(problem, direction), direction != 0
    # A last Newton step squares this relative error.
    tolerance = eps ** (1 / 3)
    rooms = jnp.where(moves, (edges - origin) / direction, jnp.inf)
    room = jnp.min(rooms)
    rounding = 4 * eps * jnp.min(jnp.where(moves, jnp.abs(origin / direction), jnp.inf))

    def at(distance: Array) -> Array:
        point = jnp.where(distance >= rooms, edges, origin + distance * direction)
        return clip(problem.box, jnp.where(moves, point, origin))

    def step(search: _Search) -> _Search:
        trial, inside, outside, anchor, drift, entered = search[:6]
        start = anchor + (trial - inside) * drift
        fit = answer(_holding(problem, held, at(trial), start), control, plan)
        height, slope = fit.cost - cost, _slope(direction, fit.gradient)
        # Where other parameters fade or run away, the cost has still settled on the profile's.
        settled = (fit.status == Status.DEGENERATE) | (fit.status == Status.DIVERGED)
        settled |= fit.status == Status.CONVERGED
        settled &= jnp.isfinite(height)
        forbidden = fit.status == Status.INFEASIBLE
        # Just past the edge of the constraints, a fit may fail before it has proved as much.
        forbidden |= ~settled & (fit.violation > 0) & jnp.isfinite(outside)
        # Even a fit that failed bounds the profile from above.
        is_below = (height <= rise) & (settled | (fit.violation == 0)) & ~forbidden
        # A line that starts outside has to pass through the region before it can leave it.
        approaches = line.may_approach & ~entered & settled & (slope < 0)
        is_inside = is_below | approaches
        is_outside = (settled & ~is_inside) | forbidden
        entered |= is_below

        root = jnp.sqrt(jnp.maximum(height, 0))
        newton = trial + 2 * root * (jnp.sqrt(rise) - root) / slope
        newton = jnp.where(settled & (slope > 0) & (root > 0), newton, jnp.nan)
        crosses = settled & ~approaches & (jnp.abs(height - rise) < tolerance * rise)
        polished = jnp.where(jnp.abs(newton - trial) <= tolerance**0.5 * trial, newton, trial)

        moved = is_inside & (trial > inside)
        drift = jnp.where(moved, finite_or_zero((fit.x - anchor) / (trial - inside)), drift)
        anchor, inside = choose(is_inside, (fit.x, trial), (anchor, inside))
        outside = jnp.where(is_outside, trial, jnp.where(inside >= outside, jnp.inf, outside))
        narrow = tolerance * (inside + tolerance * first) + rounding
        closed = is_outside & (outside - inside <= narrow)
        following = _next_trial(newton, inside, outside, narrow, first)
        following = jnp.where(is_inside | is_outside, following, (inside + trial) / 2)
        is_open = is_inside & jnp.isinf(outside) & ((trial >= room) | (trial > first / eps**0.5))
        is_lost = ~is_inside & ~is_outside & (trial - inside <= narrow)

        value = at(jnp.where(crosses, polished, jnp.where(closed, inside, room)))
        found = crosses | (entered & closed) | (is_below & (trial >= room))
        pending, x = fit.status < 0, jnp.where(crosses, fit.x, anchor)
        end = End(held, direction, value, x, crosses | (closed & ~forbidden), found, pending)
        done = crosses | closed | is_open | is_lost | pending | (search.fits >= _MOST_FITS)
        trial = jnp.minimum(following, room)
        return _Search(trial, inside, outside, anchor, drift, entered, search.fits + 1, done, end)

    wanted = line.wanted & jnp.isfinite(rise) & (rise >= 0)
    # Where the model meets the data exactly, the threshold is only rounding, and leaves no room.
    is_exact = wanted & (room > 0) & (first <= rounding)
    found = is_exact | (wanted & (room <= 0))
    value = jnp.where(is_exact, origin, at(room))
    end = End(held, direction, value, origin, is_exact, found, jnp.array(False))
    zero, trial, done = jnp.zeros_like(rise), jnp.minimum(first, room), ~wanted | found
    to_zero = jnp.min(jnp.where(moves & (origin * direction < 0), -origin / direction, jnp.inf))
    stops = line.starts_inside & (jnp.sum(moves) == 1) & (to_zero > tolerance * first)
    trial = jnp.where(stops, jnp.minimum(trial, _SHORT_OF_ZERO * to_zero), trial)
    bracket = trial, zero, zero + jnp.inf
    start = _Search(*bracket, origin, line.drift, line.starts_inside, jnp.int32(1), done, end)
    return while_loop(lambda search: ~search.done, step, vary_like(problem, start)).end


def _next_trial(newton: Array, inside: Array, outside: Array, narrow: Array, first: Array) -> Array:
    """Newton's point if it lies within the bracket, and otherwise one that shrinks or finds it."""
    # The geometric mean suits a bracket that spans orders of magnitude.
    middle = jnp.where(inside > 0, jnp.sqrt(inside) * jnp.sqrt(outside), outside / _GROWTH**2)
    is_open = jnp.isinf(outside)
    furthest = jnp.where(is_open, jnp.maximum(_GROWTH * inside, first), outside)
    trial = jnp.where(
        (newton > inside) & (newton < furthest), newton, jnp.where(is_open, furthest, middle)
    )
    # The outer fit may have started far away and found a poor minimum, so it is made again.
    return jnp.where(outside - inside <= narrow, outside, trial)


def position(problem: Problem, control: Control, plan: Plan, target: Array, end: End) -> Array:
    """The unknowns at an end, which moves along its line with the crossing or with the bound."""
    value = end.value if plan.light else _crossing(plan, problem, control, target, end)
    edges = _edges(problem, end.direction)
    value = jnp.where(~end.crosses & (end.value == edges), edges, value)
    return jnp.where(end.held, value, end.x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _crossing(plan: Plan, problem: Problem, control: Control, target: Array, end: End) -> Array:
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
        at = jnp.where(end.crosses, value, end.x)
        fit = solve(_holding(problem, end.held, at, end.x), control, plan)
        return target - fit.cost, _slope(end.direction, fit.gradient)

    with own_arithmetic():
        point = {place: leaves[place] for place in moving}
        _, change, slope = jax.jvp(shortfall, (point,), (moving,), has_aux=True)
        usable = end.crosses & jnp.isfinite(slope) & (slope != 0)
        return value, end.direction * jnp.where(usable, change, 0) / jnp.where(usable, slope, 1)
