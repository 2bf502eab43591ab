"""Standard deviations, covariances and masks."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular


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
