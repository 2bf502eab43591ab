"""Several long sums in one pass over the data."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import shard_count, vary_like

# A running sum of this many terms keeps five digits in float32. Longer ones go in blocks, which
# also lets the cores share the work.
_LONGEST_RUN = 4096
# Partial sums of shorter blocks would take a noticeable share of the data's memory.
_SHORTEST_BLOCK = 200


def fused_sums(terms: Sequence[Array]) -> list[Array]:
    """The sum of each vector in `terms`, which all have one length.

    XLA fuses one variadic reduction with the arithmetic that makes its terms, so the terms are
    never stored. Separate sums would each store or recompute what they share.
    """
    length, shards = terms[0].shape[0], shard_count(terms[0])
    if length % shards:
        shards = 1
    if length <= _LONGEST_RUN and shards == 1:
        return _reduce_last_axis(terms)
    block = _block_length(length // shards, may_pad=shards == 1)
    if length % block:
        terms = [jnp.pad(term, (0, -length % block)) for term in terms]
    partial = _reduce_last_axis([term.reshape(-1, block) for term in terms])
    return list(jnp.sum(jnp.stack(partial), axis=1))


def _block_length(rows: int, may_pad: bool) -> int:
    """A divisor of the rows on each device, so that no block straddles two devices."""
    divisors = (size for size in range(_LONGEST_RUN, _SHORTEST_BLOCK, -1) if rows % size == 0)
    return next(divisors, _LONGEST_RUN if may_pad else rows)


def _reduce_last_axis(terms: Sequence[Array]) -> list[Array]:
    terms = vary_like(terms, tuple(terms))
    zeros = tuple(np.zeros((), term.dtype) for term in terms)

    def add(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(lax.add(a, b) for a, b in zip(left, right, strict=True))

    return list(lax.reduce(terms, zeros, add, (terms[0].ndim - 1,)))
