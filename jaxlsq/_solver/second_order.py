"""Σ Fᵢ∇²Fᵢ, the part of the Hessian that JᵀJ lacks, and the parameters that it alone holds.

A parameter that enters as its square may be best at zero. Its column of J then vanishes, as on a
plateau. But on a plateau the second derivative vanishes with it, and here that stays as it was.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._linalg.dense import diagonal

# A column that gives less than this share of its parameter's curvature says nothing of it.
_NEGLIGIBLE = 0.01
# On a plateau, a column whose square falls to this share leaves about a quarter of the curvature.
_FALL = 1 / 16


class SecondOrder(NamedTuple):
    """As of the last point at which the Hessian was found."""

    matrix: Array
    scales: Array  # `Point.diagonal` there
    # For each parameter, the curvature that stayed while its column fell; zero if none has. It is
    # remembered, since nearer to zero a formula that is 0/0 there has only noise for derivatives.
    lasting: Array

    @classmethod
    def none(cls, x: Array) -> "SecondOrder":
        zeros = jnp.zeros_like(x)
        return cls(jnp.zeros((len(x), len(x)), x.dtype), zeros, zeros)

    def then(self, matrix: Array, scales: Array) -> "SecondOrder":
        own = diagonal(matrix)
        has_stayed = jnp.abs(own - diagonal(self.matrix)) < own / 2
        lasting = jnp.where(has_stayed & (scales < _FALL * self.scales), own, self.lasting)
        still_holds = (scales < _NEGLIGIBLE * lasting) & (jnp.abs(own) > lasting / 2)
        return SecondOrder(matrix, scales, jnp.where(still_holds, lasting, 0))

    @property
    def holds(self) -> Array:
        """Flags the parameters that have a regular minimum though their columns vanish."""
        return self.lasting > 0
