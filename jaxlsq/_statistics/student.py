"""Quantiles of Student's t distribution, for traced degrees of freedom."""

import statistics

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import stdtrit

# From here on the series below is good to ten digits. Fewer degrees of freedom are looked up.
_MANY = 200


def normal_quantile(level: float) -> float:
    """The z for which |Z| < z has probability `level`."""
    return -statistics.NormalDist().inv_cdf((1 - level) / 2)


def two_sided_quantile(level: float, dof: Array, dtype: jnp.dtype) -> Array:
    """The t for which |T| < t has probability `level`. `dof` is a whole number, at least one."""
    z = normal_quantile(level)
    # Fisher's expansion in 1/dof.
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    series = z + sum(term / dof.astype(dtype) ** (power + 1) for power, term in enumerate(terms))
    table = jnp.asarray(-stdtrit(np.arange(1, _MANY + 1), (1 - level) / 2).astype(dtype))
    return jnp.where(dof >= _MANY, series, table[jnp.minimum(dof, _MANY) - 1])
