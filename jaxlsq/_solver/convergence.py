"""What the local model can certify. None of these tests has a unit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import epsilon
from jaxlsq._linalg.box import Box, free_coordinates
from jaxlsq._linear.point import SUM_ROUNDING, Point

# A gain of this share of the cost is worth having. Even among a million residuals, a smaller one
# moves no parameter by a third of its error bar.
_MATERIAL = 1e-7
# Along an asymptote, and toward an inflection or a singular minimum, each of Newton's steps changes
# the curvature by half or more. Toward a regular minimum the change dies away.
_STEADY = 0.25
# A damping below this holds back only the weakest directions.
LIGHT_DAMPING = 1e-4


class Trail(NamedTuple):
    """The last accepted step, which shows how fast the local model changes."""

    step: Array  # its size, for each parameter
    change: Array  # the relative change in `Point.diagonal` over it
    peak: Array  # the largest that the diagonal has ever been
    first_cost: Array


def default_tolerance(like: Array) -> float:
    """2e-12 in float64 and 6e-6 in float32: near what rounding allows a well-posed fit."""
    return epsilon(like) ** 0.75


def step_tolerance(tol: Array) -> Array:
    """How small the last step must be. Newton's step squares the error, so √tol suffices."""
    return jnp.sqrt(jnp.maximum(tol, epsilon(tol)))


def loose_tolerance(tol: Array) -> Array:
    """What a noisy function allows: progress that is lost in a noise of √eps leaves eps^¼.

    In float32 that would leave a gain that shows, so it is held to one of about 10⁻⁵ of the cost.
    """
    return jnp.maximum(step_tolerance(tol), min(epsilon(tol) ** 0.25, 4e-3))


def height(point: Point, trail: Trail) -> Array:
    """The size of the cost, against which gains are weighed. A constant in it does not count."""
    return jnp.minimum(jnp.abs(point.cost), jnp.abs(trail.first_cost - point.cost))


def material_gain(point: Point, trail: Trail, is_least_squares: bool) -> Array:
    """The least fall in the cost that counts as one."""
    return point.cost_noise(is_least_squares) + _MATERIAL * height(point, trail)


def extent(point: Point, trail: Trail) -> Array:
    """The size of the terms that cancel in the residuals at a root."""
    return jnp.minimum(point.scaled_norm(point.x), jnp.sqrt(2 * jnp.abs(trail.first_cost)))


def is_zero(point: Point, trail: Trail) -> Array:
    """Whether the residuals are nothing but rounding."""
    rounding = SUM_ROUNDING * epsilon(point.x) * extent(point, trail)
    return point.residual_norm <= 2 * point.residual_noise + rounding


def is_stationary(point: Point, decrement: Array, tau: Array | float) -> Array:
    """`decrement` is gᵀH⁻¹g. Its root over ‖F‖ is the cosine between F and the range of J."""
    return jnp.sqrt(decrement) <= tau * point.residual_norm + point.residual_noise


def settled(point: Point, trail: Trail, step: Array, tau: Array | float) -> Array:
    """For each parameter, whether the model holds over Newton's step, as Kantorovich requires.

    It does if the curvature, changing at its latest rate, changes by under τ. A step that is under
    τ of the parameter itself passes too, since at rounding level no rate can be measured.
    """
    size = jnp.abs(step)
    holds = (trail.step > 0) & ((trail.change + epsilon(step)) * size <= tau * trail.step)
    return holds | (size <= tau * jnp.abs(point.x))


def has_arrived(point: Point, trail: Trail, step: Array, decrement: Array, tau: Array) -> Array:
    """Whether Newton's step promises next to nothing, and can be believed."""
    return is_stationary(point, decrement, tau) & jnp.all(settled(point, trail, step, tau))


def column_collapsed(point: Point, trail: Trail) -> Array:
    """For each parameter, whether it has lost nearly all of the influence that it once had."""
    return point.diagonal < default_tolerance(point.x) * trail.peak


def steady(point: Point, trail: Trail, box: Box | None) -> Array:
    """For each parameter, whether the last step left its curvature much as it was.

    One whose column has collapsed never counts, since rounding may hide its change.
    """
    unchanged = (trail.change < _STEADY) & ~column_collapsed(point, trail)
    return unchanged | ~free_coordinates(box, point.x, point.gradient)


def loosely_held(point: Point, box: Box | None, tau: Array) -> Array:
    """For each parameter, whether a slope too small to count is all that keeps it on its bound.

    A saddle can hide behind such a bound, unless the residuals are zero.
    """
    if box is None:
        return jnp.zeros(point.x.shape, bool)
    held = ~free_coordinates(box, point.x, point.gradient) & (box.lower < box.upper)
    held &= point.residual_norm > 2 * point.residual_noise
    return held & is_stationary(point, point.gradient**2 / point.diagonal, tau)


def has_grown(x: Array, start: Array, factor: float = 10) -> Array:
    """For each entry, whether it is that many times its start: by default, another order."""
    return jnp.abs(x) / factor > jnp.where(start == 0, 1, jnp.abs(start))


def has_plunged(point: Point, trail: Trail, power: float) -> Array:
    """Whether a scalar objective has fallen 1/eps^power times its first size below zero."""
    return point.cost * epsilon(point.x) ** power < -jnp.maximum(jnp.abs(trail.first_cost), 1)
