"""The profile-likelihood contour of two parameters.

It starts from the four points at which either parameter is at a limit, and then halves the widest
gap again and again, by searching along its perpendicular bisector. Unlike rays from the estimate,
that follows a region which bends back on itself. The region is cut off by the bounds and, in case
it is open, by a wide window. Points on the window are no part of the contour, and become NaN.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import choose, epsilon, positive_or_one, vary_like, while_loop
from jaxlsq._driver.answer import Plan
from jaxlsq._linalg.box import Box
from jaxlsq._problem.problem import Problem
from jaxlsq._solver.control import Control
from jaxlsq._statistics.crossing import End, Line, box_of_unknowns, find, position
from jaxlsq._statistics.profile import Minimum, along_axis

# Right, top, left and bottom, which is anticlockwise: the member of the pair, and the sign.
_MEMBERS, _SIGNS = np.array([0, 1, 0, 1]), np.array([1, 1, -1, -1])
EXTREMES = 4
# The window reaches this many times as far as a parameter's further limit. For a limit that was not
# found, the distance that the covariance predicts stands in.
_WINDOW = 10
# A gap counts as turning by at least this many radians, so that a long straight one is checked too.
# One beside a failed search counts no more, since it may well fail again.
_LEAST_TURN = 0.3
# One along a side of the box counts for less still, as points there say little.
_ALONG_A_SIDE = 0.1


class _Tracing(NamedTuple):
    ends: End  # a row for each point, in order around the contour
    box: Box
    number: Array  # of the searches that are done
    is_retry: Array


def contour_points(
    problem: Problem,
    control: Control,
    plan: Plan,
    minimum: Minimum,
    rise: Array,
    pair: Array,
    count: int,
) -> Array:
    """`pair` holds two places among the unknowns."""
    ends, window = _trace(plan, count, *lax.stop_gradient((problem, control, minimum, rise, pair)))
    points = jax.vmap(lambda end: position(problem, control, plan, minimum.cost + rise, end))(ends)
    sides = zip(window, box_of_unknowns(problem), strict=True)
    lower, upper = ((_unknowns(ends) == side) & (side != bound) for side, bound in sides)
    is_real = ends.found & ~jnp.any(lower | upper, axis=1)
    return jnp.where(is_real[:, None], points[:, pair], jnp.nan)


def _trace(
    plan: Plan,
    count: int,
    problem: Problem,
    control: Control,
    minimum: Minimum,
    rise: Array,
    pair: Array,
) -> tuple[End, Box]:
    """The extremes are found twice: within the bounds, which sets the window, and within that.

    All the searches share one loop, so that the solver is compiled once.
    """
    flags = jnp.arange(problem.size) == pair[:, None]
    signs, places = jnp.asarray(_SIGNS, rise.dtype), jnp.arange(count)
    axes = jax.vmap(lambda *side: along_axis(minimum, rise, *side))(flags[_MEMBERS], signs)

    def step(state: _Tracing) -> _Tracing:
        ends, box, number, is_retry = state
        is_extreme, side = number < 2 * EXTREMES, number % EXTREMES
        filled = jnp.maximum(number - EXTREMES, EXTREMES)
        gap, bisector = _widest_gap(ends, filled, box, minimum, rise, pair)
        # From a middle that lies outside, the search goes downhill. If that fails it goes inwards.
        bisector = bisector._replace(may_approach=~is_retry)
        line = choose(is_extreme, jax.tree.map(lambda leaf: leaf[side], axes), bisector)
        boxed = dataclasses.replace(problem, bounds=Box(*map(problem.expand, box)))
        end = find(boxed, control, plan, minimum.cost, rise, line)
        failed = ~end.found & ~is_extreme
        # A search that has failed twice still takes a place, in the middle of its gap.
        end = end._replace(value=jnp.where(failed, line.origin + line.direction, end.value))

        place = jnp.where(is_extreme, side, gap + 1)
        source = places - ((places > place) & ~is_extreme)
        ends = jax.tree.map(lambda old, new: old[source].at[place].set(new), ends, end)
        box = choose(number == EXTREMES - 1, _window(ends, axes, box, minimum.x, pair), box)
        again = failed & ~is_retry
        return choose(again, state, _Tracing(ends, box, number + 1, again))._replace(is_retry=again)

    no, x = jnp.array(False), minimum.x
    blank = End(flags[0], x, x, x, no, no, no)
    ends = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), blank)
    start = vary_like(problem, _Tracing(ends, box_of_unknowns(problem), jnp.int32(0), no))
    return while_loop(lambda state: state.number < count + EXTREMES, step, start)[:2]


def _unknowns(ends: End) -> Array:
    return jnp.where(ends.held, ends.value, ends.x)


def _window(ends: End, axes: Line, box: Box, x: Array, pair: Array) -> Box:
    """The part of the box that is within reach of the estimate."""
    places = pair[_MEMBERS]
    distances = jnp.abs(ends.value[np.arange(EXTREMES), places] - x[places])
    distances = jnp.where(ends.found[:EXTREMES], distances, axes.first)
    # The region of an exact fit is one point, and must not touch the window.
    distances += epsilon(x) * jnp.abs(x[places])
    reach = _WINDOW * jnp.maximum(distances, jnp.roll(distances, 2))
    sides = jnp.clip(
        x[places] + _SIGNS.astype(x.dtype) * reach, box.lower[places], box.upper[places]
    )
    return Box(box.lower.at[pair].set(sides[2:]), box.upper.at[pair].set(sides[:2]))


def _widest_gap(
    ends: End, filled: Array, box: Box, minimum: Minimum, rise: Array, pair: Array
) -> tuple[Array, Line]:
    """The place of the point before it, and its bisector, pointing outwards.

    Lengths and right angles are taken in the coordinates that make the region roughly round. Its
    shape is the covariance's ellipse, plus the scatter of the points, which knows of any bend.
    """
    fits, places = _unknowns(ends), jnp.arange(len(ends.found))
    used, following = places < filled, jnp.where(places + 1 < filled, places + 1, 0)
    offsets = jnp.where(used[:, None], fits[:, pair] - minimum.x[pair], 0)
    units = positive_or_one(jnp.max(jnp.abs(offsets), axis=0))
    offsets /= units
    ellipse = 2 * rise * minimum.covariance[pair][:, pair] / units[:, None] / units
    # Bounds can cut the region to far less than the ellipse, which then says little of its shape.
    shape = ellipse / jnp.maximum(jnp.trace(ellipse), 1)
    shape += offsets.T @ offsets / filled.astype(rise.dtype)
    # The last term keeps the determinant above its own rounding.
    shape += 16 * epsilon(rise) * jnp.eye(2, dtype=rise.dtype)
    chords = offsets[following] - offsets
    normals = jnp.stack([chords[:, 1], -chords[:, 0]], axis=1)
    scale = jnp.sqrt(shape[0, 0] * shape[1, 1] - shape[0, 1] ** 2)
    inner = lambda first, second: jnp.sum(first @ shape * second, axis=1)

    # A chord misses the curve by about its length times the angle through which the curve turns.
    after = normals[following]
    turns = jnp.abs(jnp.arctan2(scale * jnp.sum(chords * after, axis=1), inner(normals, after)))
    before = jnp.where(places > 0, places - 1, filled - 1)
    weights = _LEAST_TURN + jnp.where(ends.found & ends.found[following], turns + turns[before], 0)
    on_side = jnp.concatenate([fits[:, pair] == side[pair] for side in box], axis=1)
    weights = jnp.where(jnp.any(on_side & on_side[following], axis=1), _ALONG_A_SIDE, weights)
    gap = jnp.argmax(jnp.where(used, weights * jnp.sqrt(inner(normals, normals)), -1))

    # A distance of 1 is as long as the chord, and the line starts that far short of its middle.
    outward = shape @ normals[gap] / scale
    zeros = jnp.zeros_like(minimum.x)
    direction, held = zeros.at[pair].set(outward * units), (zeros != 0).at[pair].set(True)
    origin = (fits[gap] + fits[following[gap]]) / 2 - direction
    first, starts_inside = jnp.ones_like(rise), jnp.array(False)
    return gap, Line(held, origin, direction, first, zeros, starts_inside, minimum.converged)
