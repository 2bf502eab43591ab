"""The tests that end a descent. None of them has a unit.

Success takes three things: Newton's step promises next to nothing (`is_stationary`), the model is
good over that step in every parameter (`is_settled`), and the Hessian is positive. The first alone
passes on any plateau.
"""

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import epsilon
from jaxlsq._descent.state import Point, Trail
from jaxlsq._linalg.box import Box, free_coordinates

# Steps have contracted when they are this share of the longest. On an asymptote they stay within
# the 350 e-foldings that it takes the cost to underflow.
CONTRACTED = 1e-3
# A long sum is off by tens of epsilon.
_SUM_ROUNDING = 32
# Residuals this many times their rounding noise have two digits that can be believed.
_CLEAR_OF_NOISE = 100
# At a singular minimum each step is half of the last or more, and at a regular one far less.
_SLOW_SHRINKING = 0.1


def default_tolerance(like: Array) -> float:
    """2e-12 in float64 and 6e-6 in float32: near what rounding allows a well-posed fit."""
    return epsilon(like) ** 0.75


def step_tolerance(tol: Array, exact: Array | bool = True) -> Array:
    """How small the last step must be. Newton's step squares the error, so √tol suffices."""
    tol = jnp.maximum(tol, epsilon(tol))
    return jnp.where(exact, jnp.sqrt(tol), tol)


def scaled_norm(point: Point, vector: Array) -> Array:
    """The length of a vector of parameters, in units of the residuals."""
    return jnp.sqrt(jnp.sum((jnp.sqrt(point.diagonal) * vector) ** 2))


def residual_norm(point: Point) -> Array:
    return jnp.sqrt(2 * jnp.abs(point.cost))


def residual_noise(point: Point) -> Array:
    """The change in the residuals that rounding them, and the parameters, can make."""
    return 2 * epsilon(point.x) * (scaled_norm(point, point.x) + residual_norm(point))


def is_above_rounding(point: Point) -> Array:
    """Whether the residuals are more than their own rounding noise."""
    return residual_norm(point) > 2 * residual_noise(point)


def distance_come(point: Point, trail: Trail) -> Array:
    """The length of the longest steps, in units of the residuals.

    It sets the scale where the answer is zero. A parameter may have gained vastly in influence
    since its longest step, so none counts for more than the whole descent has changed.
    """
    height = jnp.maximum(jnp.abs(trail.first_cost), jnp.abs(trail.first_cost - point.cost))
    return jnp.sqrt(jnp.sum(jnp.minimum(point.diagonal * trail.longest**2, 2 * height)))


def extent(point: Point, trail: Trail) -> Array:
    """The size of the parameters in units of the residuals, even where they are near zero."""
    return jnp.maximum(scaled_norm(point, point.x), distance_come(point, trail))


def cost_noise(point: Point, is_least_squares: bool) -> Array:
    """A change in the cost below this means nothing."""
    size = scaled_norm(point, point.x)
    # A scalar may be a small difference of terms as large as its curvature times x².
    partner = residual_norm(point) + 4 * epsilon(size) * size if is_least_squares else size
    return epsilon(size) * (_SUM_ROUNDING * jnp.abs(point.cost) + 4 * partner * size)


def actual_gain(old: Point, new: Point, noise: Array) -> Array:
    """The fall in cost. Where rounding hides it, the trapezoid rule on the gradients shows it."""
    direct = old.cost - new.cost
    smooth = -jnp.sum((old.gradient + new.gradient) * (new.x - old.x)) / 2
    return jnp.where(jnp.abs(direct - smooth) <= noise, smooth, direct)


def is_stationary(point: Point, decrement: Array, tau: Array | float) -> Array:
    """`decrement` is gᵀH⁻¹g. Its root over ‖F‖ is the cosine between F and the range of J."""
    return jnp.sqrt(decrement) <= tau * residual_norm(point) + residual_noise(point)


def loosely_held(point: Point, box: Box | None, tau: Array) -> Array:
    """For each parameter, whether a slope too small to count is all that keeps it on its bound.

    A saddle can hide behind such a bound, unless the residuals are zero.
    """
    assert box is not None
    held = ~free_coordinates(box, point.x, point.gradient) & (box.lower < box.upper)
    held &= is_above_rounding(point)
    return held & is_stationary(point, point.gradient**2 / point.diagonal, tau)


def settled(point: Point, trail: Trail, step: Array, tau: Array | float) -> Array:
    """For each parameter: the step is small beside it, or the curvature is steady over the step.

    The second form serves a parameter whose answer is zero.
    """
    size = jnp.abs(step)
    steady = (trail.last > 0) & (trail.change * size <= tau * trail.last)
    return (size <= tau * jnp.abs(point.x)) | steady


def is_settled(point: Point, trail: Trail, step: Array, tau: Array | float) -> Array:
    return jnp.all(settled(point, trail, step, tau))


def is_slow(trail: Trail, step: Array) -> Array:
    """For each parameter, whether its steps shrink as slowly as they do at a singular minimum.

    That tells it from a parameter that is on its way, fast, to a value that happens to be tiny.
    """
    return jnp.abs(step) >= _SLOW_SHRINKING * trail.last


def has_faded(point: Point, trail: Trail) -> Array:
    """For each parameter, whether it has lost nearly all of the influence that it once had."""
    return point.diagonal < epsilon(point.x) ** 0.5 * trail.peak


def may_ignore_slopes(point: Point, trail: Trail) -> Array:
    """Whether a scalar objective's slope where it is flat is rounding, up to `residual_noise`.

    So it is for a quadratic, and where the cost has vanished it can hide nothing. Elsewhere so
    large a slope is more likely real, under a curvature that is too small to see.
    """
    eps = epsilon(point.x)
    rounding = _SUM_ROUNDING * eps
    constant = (trail.change <= rounding) & (trail.peak <= (1 + rounding) * point.diagonal)
    # The curvature of x⁶ sinks out of sight at a residual norm of about eps^¾.
    return jnp.all(constant) | (residual_norm(point) <= eps**0.7 * extent(point, trail))


def has_collapsed(point: Point, trail: Trail, step: Array, at_zero: Array | bool = True) -> Array:
    """Whether every step is below rounding, or has dwindled beyond any plausible scale.

    At a singular minimum at zero, such as that of x⁴, nothing else ever becomes relatively small.
    `at_zero` is false if the minimum is known to lie elsewhere.
    """
    eps, size = epsilon(step), jnp.abs(step)
    dwindled = size <= eps**1.5 * trail.longest
    singular = at_zero & jnp.any(dwindled & is_slow(trail, step) & has_faded(point, trail))
    return jnp.all((size <= 2 * eps * jnp.abs(point.x)) | (dwindled & singular))


def is_creeping(point: Point, trail: Trail, step: Array, box: Box | None) -> Array:
    """Whether a parameter is still striding along an asymptote, where the cost no longer shows it.

    The other tests can pass there once the cost underflows or the model saturates.
    """
    eps, stride = epsilon(step), jnp.maximum(trail.last, jnp.abs(step))
    height = jnp.abs(trail.first_cost)
    striding = stride > CONTRACTED * trail.longest + eps**0.5 * jnp.abs(point.x)
    # Such a step would once have mattered, so it is not the rounding noise of a settled parameter.
    striding &= jnp.sqrt(trail.peak) * stride > eps**0.25 * jnp.sqrt(height)
    # A stride that shows in residuals well clear of rounding, and leaves a far shorter one to be
    # made, was the arrival at a regular minimum.
    norm = residual_norm(point)
    shows = (jnp.sqrt(point.diagonal) * stride > eps**0.5 * norm) & (point.gradient != 0)
    striding &= ~shows | is_slow(trail, step) | (norm < _CLEAR_OF_NOISE * residual_noise(point))
    if box is not None:
        # A bound that stops a stride which still pays has made a true minimum.
        pays = jnp.abs(point.gradient) * stride > _SUM_ROUNDING * eps * jnp.abs(point.cost)
        striding &= free_coordinates(box, point.x, point.gradient) | ~pays
    unseen = jnp.abs(trail.last_cost - point.cost) <= _SUM_ROUNDING * eps * height
    return unseen & jnp.any(striding & has_faded(point, trail))


def has_run_away(x: Array, start: Array, power: float = 0.5) -> Array:
    """Whether a parameter has outgrown its start by 1/eps^power. This only names a failure."""
    return jnp.any(jnp.abs(x) * epsilon(x) ** power > jnp.maximum(jnp.abs(start), 1))


def has_plunged(cost: Array, first_cost: Array, power: float = 0.5) -> Array:
    """The same for a scalar objective that has fallen far below zero."""
    return cost * epsilon(cost) ** power < -jnp.maximum(jnp.abs(first_cost), 1)
