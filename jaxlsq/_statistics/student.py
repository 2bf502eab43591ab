"""Quantiles of Student's t distribution, for traced degrees of freedom."""

import statistics

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import betainc
from jax.scipy.stats import t as student

# From here on the series below is good to ten digits, and the incomplete beta function is slow.
_MANY = 200
# Newton's steps rise to the quantile from below. For one degree of freedom they only double at
# first, and this many reach a level of 1 − 1e-9.
_NEWTON_STEPS = 40


def two_sided_quantile(level: float, dof: Array, dtype: jnp.dtype) -> Array:
    """The t for which |T| < t has probability `level`. `dof` is at least one."""
    z, dof = statistics.NormalDist().inv_cdf((1 + level) / 2), dof.astype(dtype)
    # Fisher's expansion in 1/dof.
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    series = z + sum(term / dof ** (power + 1) for power, term in enumerate(terms))
    few = jnp.minimum(dof, _MANY)

    def improve(_: int, t: Array) -> Array:
        tails = betainc(few / 2, 0.5, few / (few + t * t))
        return t + (tails - (1 - level)) / (2 * student.pdf(t, few))

    return jnp.where(dof >= _MANY, series, lax.fori_loop(0, _NEWTON_STEPS, improve, z + 0 * few))
