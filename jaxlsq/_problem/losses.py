"""Robust losses, applied by rescaling each residual.

The cost is ½ Σ c² ρ(Fᵢ²/c²), as in SciPy. With rᵢ = Fᵢ √(ρ(z)/z) and z = Fᵢ²/c², that is ½‖r‖², so
the solvers, the exact Hessian and the implicit derivative need know nothing of losses.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import Function, epsilon


def _huber(z: Array) -> Array:
    return jnp.where(z <= 1, 1, (2 * jnp.sqrt(jnp.maximum(z, 1)) - 1) / jnp.maximum(z, 1))


def _soft_l1(z: Array) -> Array:
    return 2 / (jnp.sqrt(1 + z) + 1)


def _tukey(z: Array) -> Array:
    """ρ = (1 − (1 − z)³)/3 up to z = 1, and 1/3 beyond."""
    inside = jnp.minimum(z, 1)
    return jnp.where(z <= 1, 1 - inside + inside**2 / 3, 1 / (3 * jnp.maximum(z, 1)))


def mean_slope(rho: Function) -> Function:
    """ρ(z)/z, smooth down to z = 0, for an elementwise ρ with ρ(0) = 0."""

    def slope_of(function: Function) -> Function:
        return lambda z: jax.jvp(function, (z,), (jnp.ones_like(z),))[1]

    def ratio(z: Array) -> Array:
        # Below this, the quotient loses more to cancellation than three terms of its series omit.
        small = z < epsilon(z) ** 0.25
        zero, safe = jnp.zeros_like(z), jnp.where(small, 1, z)
        first = slope_of(rho)
        second = slope_of(first)
        near = jnp.where(small, z, 0)
        series = first(zero) + near * (second(zero) / 2 + near * slope_of(second)(zero) / 6)
        return jnp.where(small, series, (rho(safe) - rho(zero)) / safe)

    return ratio


# Each entry is ρ(z)/z.
LOSSES: dict[str, Function] = {
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": mean_slope(jnp.log1p),
    "arctan": mean_slope(jnp.arctan),
    "tukey": _tukey,
}
