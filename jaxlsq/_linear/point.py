"""An evaluated point, and how much of what is known there is rounding."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import epsilon

# A long sum is off by tens of epsilon.
SUM_ROUNDING = 32


class Point(NamedTuple):
    x: Array
    cost: Array
    gradient: Array
    diagonal: Array  # of JᵀJ, or the size of the Hessian's: each parameter's squared scale

    @property
    def usable(self) -> Array:
        finite = jnp.isfinite(self.x) & jnp.isfinite(self.gradient) & jnp.isfinite(self.diagonal)
        return jnp.isfinite(self.cost) & jnp.all(finite)

    @property
    def residual_norm(self) -> Array:
        """‖F‖. For a scalar objective, √(2|f|) stands in."""
        return jnp.sqrt(2 * jnp.abs(self.cost))

    def scaled_norm(self, vector: Array) -> Array:
        """The length of a vector of parameters, in units of the residuals."""
        return jnp.sqrt(jnp.sum(self.diagonal * vector * vector))

    @property
    def residual_noise(self) -> Array:
        """The change in the residuals that rounding them, and the parameters, can make."""
        return 2 * epsilon(self.x) * (self.scaled_norm(self.x) + self.residual_norm)

    def cost_noise(self, is_least_squares: bool) -> Array:
        """A change in the cost below this means nothing.

        An error δ in F changes ½‖F‖² by up to ‖F‖δ + ½δ². A scalar objective may be a small
        difference of terms as large as its curvature times x².
        """
        eps, size = epsilon(self.x), self.scaled_norm(self.x)
        partner = self.residual_norm + 4 * eps * size if is_least_squares else size
        return eps * (SUM_ROUNDING * jnp.abs(self.cost) + 4 * partner * size)
