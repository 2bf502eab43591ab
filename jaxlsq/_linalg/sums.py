"""Several long sums in one pass over the data."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import shard_count, vary_like

T = TypeVar("T")

# A running sum of this many terms keeps five digits in float32. Longer ones go in blocks, which
# also lets the cores share the work.
LONGEST_RUN = 4095
# Partial sums of shorter blocks would take a noticeable share of the data's memory.
_SHORTEST_BLOCK = 200


def in_blocks(vectors: T) -> T:
    """A pytree of vectors of one length, each cut into the rows of a matrix if it is long.

    Padding is with zeros. Cutting the factors of many terms, and not each term, keeps the
    expression within the size that XLA will fuse.
    """
    first = jax.tree.leaves(vectors)[0]
    length, shards = len(first), shard_count(first)
    if length % shards:
        shards = 1
    if first.ndim > 1 or (length <= LONGEST_RUN and shards == 1):
        return vectors
    block = _block_length(length // shards, may_pad=shards == 1)
    padded = lambda vector: jnp.pad(vector, (0, -length % block)) if length % block else vector
    return jax.tree.map(lambda vector: padded(vector).reshape(-1, block), vectors)


def fused_sums(terms: Sequence[Array]) -> list[Array]:
    """The sum of each of `terms`, which all have one shape.

    XLA fuses one variadic reduction with the arithmetic that makes its terms, so the terms are
    never stored. Separate sums would each store or recompute what they share.
    """
    sums = sums_of_rows(in_blocks(terms))
    return list(jnp.sum(jnp.stack(sums), axis=1)) if sums[0].ndim else sums


def _block_length(rows: int, may_pad: bool) -> int:
    """A divisor of the rows on each device, so that no block straddles two devices."""
    divisors = (size for size in range(LONGEST_RUN, _SHORTEST_BLOCK, -1) if rows % size == 0)
    return next(divisors, LONGEST_RUN if may_pad else rows)


def sums_of_rows(terms: Sequence[Array]) -> list[Array]:
    """As `fused_sums`, along the last axis alone."""
    terms = vary_like(terms, tuple(terms))
    zeros = tuple(np.zeros((), term.dtype) for term in terms)

    def reduce_by(add: Callable[[Array, Array], Array]) -> Callable[..., list[Array]]:
        each = lambda left, right: tuple(map(add, left, right))
        return lambda *terms: list(lax.reduce(terms, zeros, each, (terms[0].ndim - 1,)))

    return lax.platform_dependent(
        *terms, cpu=reduce_by(reorderable_add), default=reduce_by(lax.add)
    )


@jax.jit
def reorderable_add(a: Array, b: Array) -> Array:
    """a + b, in a form that lets a CPU vectorise the running sum that it belongs to.

    XLA allows an addition to be reordered only if it is the whole of a reduction's step. So each
    addition of a variadic sum is made a reduction of its own, over two terms. The compiler then
    removes all of it but that licence, which does not extend to the arithmetic of the terms.
    """
    if not jnp.issubdtype(a.dtype, jnp.floating):
        return lax.add(a, b)
    both = lax.select(lax.iota(np.int32, 2) == 0, lax.broadcast(a, (2,)), lax.broadcast(b, (2,)))
    # Only the zero with a minus sign changes nothing that it is added to.
    return lax.reduce(both, np.array(-0.0, a.dtype), lambda p, q: lax.add(p, q), (0,))
