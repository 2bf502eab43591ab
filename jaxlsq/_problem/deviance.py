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
from jax import Array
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
    expected = jnp.where((expected >= 0) & (counts >= 0), expected + floor, jnp.nan)
    return _chained(_residual, _slope)(expected, counts)


def _factors(m: Array, y: Array) -> tuple[Array, Array, Array]:
    """Whether m is near y, and two factors of the root, of which the second is positive."""
    v, is_empty = (m - y) / (m + y), y == 0
    near = jnp.abs(v) < _NEAR
    # Since ln(m/y) = 2 artanh v, half the deviance is v²(m + y − 2yv(1/3 + v²/5 + …)).
    series = jnp.zeros_like(v)
    for term in reversed(range(_TERMS)):
        series = series * v**2 + 1 / (2 * term + 3)
    closed = m - y - y * jnp.log(m / jnp.where(is_empty, 1, y))
    closed = jnp.where(is_empty, closed + EMPTY_BIN_OFFSET / 2, closed)
    root = jnp.sqrt(2 * jnp.where(near, m + y - 2 * y * v * series, closed))
    return near, jnp.where(near, v, jnp.where(m < y, -1, 1)), root


def _residual(m: Array, y: Array) -> Array:
    _, factor, root = _factors(m, y)
    return factor * root


def _slope(m: Array, y: Array) -> Array:
    """∂r/∂m = (1 − y/m)/r, with the common zero at m = y divided out."""
    near, factor, root = _factors(m, y)
    return jnp.where(near, 1 + y / m, factor * (1 - y / m)) / root


@functools.cache
def _chained(function: Elementwise, by_expectation: Elementwise | None = None) -> Elementwise:
    """The function, with each derivative formed once for a bin and then applied to the tangent.

    Plain autodiff would carry the tangent of every parameter through all of its operations.
    """
    chained = jax.custom_jvp(function)
    partials = by_expectation or _partial(function, 0), _partial(function, 1)

    @functools.partial(chained.defjvp, symbolic_zeros=True)
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        changes = [
            _chained(partial)(*primals) * tangent
            for partial, tangent in zip(partials, tangents, strict=True)
            if not isinstance(tangent, SymbolicZero)
        ]
        return chained(*primals), functools.reduce(jnp.add, changes)

    return chained


def _partial(function: Elementwise, place: int) -> Elementwise:
    def derivative(m: Array, y: Array) -> Array:
        along = (lambda y: function(m, y)) if place else (lambda m: function(m, y))
        point = y if place else m
        return jax.jvp(along, (point,), (jnp.ones_like(point),))[1]

    return derivative
