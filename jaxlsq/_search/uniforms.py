"""Random numbers from plain integer arithmetic, which a CPU kernel can hold."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._search.settings import MOST_PARAMETERS

_PRIMES = [
    p for p in range(2, 6 * MOST_PARAMETERS) if all(p % d for d in range(2, math.isqrt(p) + 1))
]


class Uniforms(NamedTuple):
    """Uniform numbers in (0, 1), with a row for each parameter and a column for each candidate."""

    size: Array  # spread evenly, from one trial to the next, so that no frequency is passed over
    sign: Array
    source: Array
    kind: Array
    row: Array
    other_row: Array
    reach: Array

    @classmethod
    def of(cls, seed: Array, trial: Array, shape: tuple[int, int], dtype: Any) -> "Uniforms":
        # The multiples of an irrational number fill an interval evenly, and the roots of primes
        # do so independently.
        strides = (np.sqrt(_PRIMES[: shape[0]]) % 1 * 2**32).astype(np.uint32)
        even = _share(strides[:, None] * _counter(seed, trial, shape[1]), dtype)
        others = uniform(seed, trial, (len(cls._fields) - 1, *shape), dtype)
        return cls(lax.optimization_barrier(even), *others)


def uniform(seed: Array, trial: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Each shape has its own stream."""
    bits = _counter(seed + np.uint32(math.prod(shape)), trial, math.prod(shape))
    # Each round spreads the high bits downward and the low ones upward, as MurmurHash3's do.
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return lax.optimization_barrier(_share(bits, dtype).reshape(shape))


def _counter(seed: Array, trial: Array, count: int) -> Array:
    """Consecutive integers. The golden ratio of 2³² sets the runs of near seeds far apart."""
    first = (seed + np.uint32(1)) * np.uint32(0x9E3779B9) + trial.astype(np.uint32) * np.uint32(
        count
    )
    return first + lax.iota(np.uint32, count)


def _share(bits: Array, dtype: Any) -> Array:
    """From the highest 23 bits, which float32 holds exactly."""
    return ((bits >> 9).astype(np.int32).astype(dtype) + 0.5) / 2**23


def between(low: Any, high: Any, share: Any) -> Array:
    return low + (high - low) * share


def log_between(low: Any, high: Any, share: Array) -> Array:
    log = lambda end: math.log(end) if isinstance(end, float | int) else jnp.log(end)
    return jnp.exp(between(log(low), log(high), share))


def one_of(count: Any, share: Array) -> Array:
    return (share * count).astype(np.int32)
