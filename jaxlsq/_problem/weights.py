"""Standard deviations, covariances and masks."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxlsq._arrays import is_inexact


class Weights(NamedTuple):
    sigma: Array | None = None  # a number, or one for each residual
    covariance_factor: Array | None = None  # lower triangular
    mask: Array | None = None
    factors: Array | None = None  # 1/sigma, once `prepared` has made it

    def prepared(self) -> "Weights":
        """The same weights with the division done, so that each pass need not repeat it."""
        if self.sigma is None or self.factors is not None:
            return self
        sigma = self.sigma
        if self.mask is not None and sigma.ndim:
            sigma = jnp.where(self.mask, sigma, 1)
        # A sigma that could not be checked in advance, being traced, fails its own fit here.
        return self._replace(factors=1 / jnp.where(sigma > 0, sigma, jnp.nan))

    def apply(self, residuals: Array) -> Array:
        if self.mask is not None:
            residuals = jnp.where(self.mask, residuals, 0)
        if (factors := self.prepared().factors) is not None:
            residuals = residuals * factors
        if self.covariance_factor is not None:
            factor = self.covariance_factor.astype(residuals.dtype)
            residuals = solve_triangular(factor, residuals, lower=True)
        return residuals

    def counted(self, size: int) -> Array:
        """True for the residuals that carry weight."""
        counted = jnp.ones(size, bool) if self.mask is None else self.mask
        return counted if self.sigma is None else counted & (self.sigma < jnp.inf)


def stand_in_for_masked(
    data: Any, mask: Array, residual_shapes: tuple[tuple[int, ...], ...], whole_rows: bool
) -> Any:
    """`data` with doubtful entries replaced by others of its own, which lie in the model's domain.

    The doubtful ones are those that are not finite or, with `whole_rows`, those that line up with
    masked residuals: padding of zeros is as harmful as NaN to a model that takes its logarithm.
    """
    if not is_inexact(data) or jnp.size(data) <= 1:
        return data
    data = jnp.asarray(data)
    if not whole_rows:
        finite = jnp.isfinite(data)
        return jnp.where(finite, data, data.ravel()[jnp.argmax(finite)])
    if data.size == mask.size:
        return _copy_first_counted(data.ravel(), mask, 0).reshape(data.shape)
    rows = residual_shapes[0][0] if len(residual_shapes) == 1 and residual_shapes[0] else mask.size
    if rows not in data.shape or math.prod(data.shape) == 0:
        return data
    counted = jnp.any(mask.reshape(rows, -1), axis=1)
    return _copy_first_counted(data, counted, data.shape.index(rows))


def _copy_first_counted(data: Array, counted: Array, axis: int) -> Array:
    donor = jnp.take(data, jnp.argmax(counted)[None], axis=axis)
    others = tuple(other for other in range(data.ndim) if other != axis)
    return jnp.where(jnp.expand_dims(counted, others), data, donor)
