"""The Poisson likelihood as a sum of squares.

For a count y with expectation m, the deviance is 2(m − y − y ln(m/y)). Its signed root is a smooth
function of m, so half the sum of the squared roots is the negative log-likelihood up to a constant,
and the solvers need know nothing of counts.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

Elementwise = Callable[[Array, Array], Array]

# An empty bin has the root √(2m), whose slope is infinite at m = 0. This constant is added under
# the root, and taken off the cost afterwards, which leaves the likelihood as it was. It is small,
# so that JᵀJ stays near the Fisher information, and a power of two, so that its sums are exact.
EMPTY_BIN_OFFSET = 2.0**-10
# With v = (m − y)/(m + y), the closed form loses a factor of 1/(2v²) to cancellation. Below this
# |v| a series replaces it, and this many terms of that reach the precision of float64.
_NEAR = 0.1
_TERMS = 7
# The smallest normal number to this power is added to m. The cube of the sum is still normal, so
# three derivatives are finite where the model underflows.
_FLOOR_POWER = 0.3


def deviance_residuals(expected: Array, counts: Array) -> Array:
    """The signed roots. They are NaN for a negative expectation, or a count that cannot be one."""
    floor = float(jnp.finfo(expected.dtype).tiny) ** _FLOOR_POWER
    raw, y = lax.stop_gradient((expected, counts))
    m = jnp.where((raw >= 0) & (y >= 0), raw + floor, jnp.nan)
    # The barriers have these computed once in a pass, and not again for each column of J.
    scale = lax.optimization_barrier(_scale(m, y))
    slope = lax.optimization_barrier(1 / (jnp.where(y == 0, 1, m) * scale))
    curvature = lax.optimization_barrier(_curvature(m, y, scale, slope))
    known = _excess(m, y) * scale, slope, curvature
    return _chained(_residual, _slope)(expected + floor, counts, known)


def _series(m: Array, y: Array) -> tuple[Array, Array, Array]:
    """Whether m is near y; v; and S = 1/3 + v²/5 + …

    Since ln(m/y) = 2 artanh v, half the deviance is v²(m + y − 2yvS).
    """
    v = (m - y) / (m + y)
    series = jnp.zeros_like(v)
    for term in reversed(range(_TERMS)):
        series = series * v**2 + 1 / (2 * term + 3)
    return jnp.abs(v) < _NEAR, v, series


def _scale(m: Array, y: Array) -> Array:
    """The root over m − y, which is smooth and positive. For an empty bin, the root itself."""
    (near, v, series), is_empty = _series(m, y), y == 0
    closed = m - y - y * jnp.log(m / jnp.where(is_empty, 1, y))
    closed = jnp.where(is_empty, closed + EMPTY_BIN_OFFSET / 2, closed)
    half = jnp.where(near, m + y - 2 * y * v * series, closed)
    return jnp.sqrt(2 * half / jnp.where(near, m + y, _excess(m, y)) ** 2)


def _curvature(m: Array, y: Array, scale: Array, slope: Array) -> Array:
    """∂²r/∂m² = (y/m² − slope²)/r = slope² (y scale² − 1)/r, with the zero at m = y divided out."""
    near, v, series = _series(m, y)
    numerator = jnp.where(near, -1 - (1 - v) ** 2 * series, y * scale**2 - 1)
    return slope**2 * numerator / (scale * jnp.where(near, m + y, _excess(m, y)))


def _excess(m: Array, y: Array) -> Array:
    return jnp.where(y == 0, 1, m - y)


def _residual(m: Array, y: Array) -> Array:
    return _excess(m, y) * _scale(m, y)


def _slope(m: Array, y: Array) -> Array:
    """∂r/∂m = (1 − y/m)/r, with the common zero at m = y divided out."""
    # In an empty bin y/m is zero, but it gives the derivative by that count.
    return jnp.where(y == 0, 1 - y / m, 1) / (jnp.where(y == 0, 1, m) * _scale(m, y))


@functools.cache
def _chained(function: Elementwise, by_expectation: Elementwise | None = None) -> Any:
    """The function, with each derivative formed once for a bin and then applied to the tangent.

    Plain autodiff would carry the tangent of every parameter through all of its operations.
    `known` holds the value, and then the derivatives by m, as far as they are at hand.
    """
    by_m, by_y = by_expectation or _partial(function, 0), _partial(function, 1)

    @jax.custom_jvp
    def chained(m: Array, y: Array, known: tuple[Array, ...]) -> Array:
        return known[0] if known else function(m, y)

    @functools.partial(chained.defjvp, symbolic_zeros=True)
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        m, y, known = primals
        changes = [
            _chained(partial)(m, y, rest) * tangent
            for partial, rest, tangent in ((by_m, known[1:], tangents[0]), (by_y, (), tangents[1]))
            if not isinstance(tangent, SymbolicZero)
        ]
        value = chained(*primals)
        return value, functools.reduce(jnp.add, changes) if changes else jnp.zeros_like(value)

    return chained


def _partial(function: Elementwise, place: int) -> Elementwise:
    def derivative(m: Array, y: Array) -> Array:
        along = (lambda y: function(m, y)) if place else (lambda m: function(m, y))
        point = y if place else m
        return jax.jvp(along, (point,), (jnp.ones_like(point),))[1]

    return derivative
