"""W, the part of a symmetric matrix that joins many small groups to the parameters they share.

It has two forms with the same methods. Either every group may touch every shared parameter, as in
a global fit, or each touches a few blocks of them, as a point does the cameras that see it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlsq._arrays import vary_like, while_loop
from jaxlsq._linalg.blocks import Part

# The products of a batch of pairs have about this many entries, so that they stay in the cache.
_BATCH_ENTRIES = 2**16


def block_times(matrices: Array, vectors: Array) -> Array:
    """Each small matrix times its vector, in a form that fuses with a gather before it."""
    terms = [matrices[:, :, j] * vectors[:, None, j] for j in range(vectors.shape[1])]
    return sum(terms[1:], terms[0])


def block_product(left: Array, right: Array) -> Array:
    """Each small matrix times its partner, likewise."""
    terms = [left[:, :, j, None] * right[:, None, j, :] for j in range(left.shape[2])]
    return sum(terms[1:], terms[0])


class Full(NamedTuple):
    """Every entry of W, with axes for the group, its parameter and the shared parameter."""

    values: Array

    def premultiplied(self, blocks: Array) -> "Full":
        """The block-diagonal matrix times W."""
        return Full(block_product(blocks, self.values))

    def times(self, shared: Array, count: int) -> Array:
        """W shared, with a row for each of the `count` groups."""
        return self.values @ shared.ravel()

    def transposed_times(self, own: Array, shape: tuple[int, ...]) -> Array:
        """Wᵀ own, in the `shape` of the table of shared parameters."""
        return jnp.tensordot(own, self.values, 2).reshape(shape)

    def gram(self, shape: tuple[int, ...]) -> Array:
        """WᵀW."""
        return jnp.tensordot(self.values, self.values, ((0, 1), (0, 1)))

    def around(self, matrix: Array, count: int, shape: tuple[int, ...]) -> Array:
        """The diagonal blocks of W matrix Wᵀ, for a symmetric matrix."""
        return jnp.einsum("gar,gbr->gab", self.values @ matrix, self.values)


class Linked(NamedTuple):
    """W as a sum over links, each a residual's entries for one group times those for one block."""

    own: Part
    shared: Part

    def premultiplied(self, blocks: Array) -> "Linked":
        values = block_times(_rows(blocks, self.own.owners), self.own.values)
        return self._replace(own=self.own._replace(values=values))

    def times(self, shared: Array, count: int) -> Array:
        return _carried(self.shared, shared, self.own, count)

    def transposed_times(self, own: Array, shape: tuple[int, ...]) -> Array:
        return _carried(self.own, own, self.shared, shape[0])

    def gram(self, shape: tuple[int, ...]) -> Array:
        count, width = shape

        def add(total: Array, first: Part, second: Part, _: Array) -> Array:
            products = block_product(first.values.swapaxes(1, 2), second.values)
            return _added(total, first.owners * count + second.owners, products)

        half = self._over_pairs(add, jnp.zeros((count**2, width, width), self.own.values.dtype))
        half = as_matrix(half)
        return half + half.T

    def around(self, matrix: Array, count: int, shape: tuple[int, ...]) -> Array:
        blocks, width = shape
        tiles = matrix.reshape(blocks, width, blocks, width).swapaxes(1, 2)
        tiles, size = tiles.reshape(-1, width, width), self.own.values.shape[1]

        def add(total: Array, first: Part, second: Part, groups: Array) -> Array:
            left = first.values @ _rows(tiles, first.owners * blocks + second.owners)
            return _added(total, groups, left @ second.values.swapaxes(1, 2))

        half = self._over_pairs(add, jnp.zeros((count, size, size), matrix.dtype))
        return half + half.swapaxes(1, 2)

    def _over_pairs(self, add: Callable[[Array, Part, Part, Array], Array], total: Array) -> Array:
        """Sum over the unordered pairs of W's blocks in each group. A pair of twins counts half.

        How many there are depends on the data, so a loop takes them a batch at a time.
        """
        values, groups, blocks, partners = self._merged()
        ends = jnp.cumsum(partners, dtype=jnp.int32)
        batch = min(_BATCH_ENTRIES // max(values.shape[1:]) ** 2, len(ends))
        places = jnp.arange(batch, dtype=jnp.int32)
        # Every block is its own partner, so a batch of pairs spans no more blocks than pairs.
        padded = jnp.concatenate([ends, jnp.full(batch, ends[-1])])

        def visit(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            done, lowest, total = state
            steps = lax.dynamic_slice_in_dim(padded, lowest, batch) - done
            passed = jnp.zeros(batch, jnp.int32).at[steps].add(1, mode="drop")
            first = jnp.minimum(lowest + jnp.cumsum(passed, dtype=jnp.int32), len(ends) - 1)
            real = done + places < ends[-1]
            second = jnp.where(real, first + _rows(ends, first) - 1 - done - places, first)
            weight = jnp.where(real, jnp.where(first == second, 0.5, 1), 0).astype(values.dtype)
            left = Part(weight[:, None, None] * _rows(values, first), _rows(blocks, first))
            right = Part(_rows(values, second), _rows(blocks, second))
            return done + batch, first[-1], add(total, left, right, _rows(groups, first))

        start = vary_like(values, (jnp.int32(0), jnp.int32(0), total))
        return while_loop(lambda state: state[0] < ends[-1], visit, start)[2]

    def _merged(self) -> tuple[Array, Array, Array, Array]:
        """W's blocks in the order of their groups, with their places and their partners to come.

        Neighbouring links with the same two ends, such as a pixel's coordinates, make one block.
        """
        # A residual that misses one side joins nothing. All those are merged into one empty block.
        joins = jnp.any(self.own.values != 0, axis=1) & jnp.any(self.shared.values != 0, axis=1)
        groups, blocks = (jnp.where(joins, part.owners, 0) for part in self)
        places = vary_like(groups, jnp.arange(len(groups), dtype=jnp.int32))
        in_order = jnp.all(groups[1:] >= groups[:-1])
        sort = lambda: lax.sort((groups, blocks, places), num_keys=2)[2]
        order = lax.cond(in_order, lambda: places, sort)
        groups, blocks = _rows(groups, order), _rows(blocks, order)
        differs = (groups[1:] != groups[:-1]) | (blocks[1:] != blocks[:-1])
        merged = jnp.cumsum(jnp.pad(differs, (1, 0)), dtype=jnp.int32)
        own, shared = (_rows(part.values, order) for part in self)
        values = jnp.zeros((*own.shape, shared.shape[1]), own.dtype)
        values = with_products(values, merged, own, shared)
        groups, blocks = (jnp.zeros_like(a).at[merged].set(a) for a in (groups, blocks))
        real = places <= merged[-1]
        closes = (places == merged[-1]) | (groups != jnp.roll(groups, -1))
        last = lax.cummin(jnp.where(closes, places, len(places)), reverse=True)
        return values, groups, blocks, jnp.where(real, last + 1 - places, 0)


def with_products(totals: Array, places: Array, left: Array, right: Array) -> Array:
    """`totals` with the outer product of each row of `left` and `right` added at its place."""
    batch = min(_BATCH_ENTRIES // (left.shape[1] * right.shape[1]), len(places))

    def in_batches(array: Array) -> Array:
        padding = [(0, -len(array) % batch)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding).reshape(-1, batch, *array.shape[1:])

    def add(totals: Array, rows: tuple[Array, ...]) -> tuple[Array, None]:
        places, left, right = rows
        return _added(totals, places, left[:, :, None] * right[:, None, :]), None

    batches = tuple(map(in_batches, (places, left, right)))
    return lax.scan(add, vary_like(batches, totals), batches)[0]


def _added(totals: Array, places: Array, values: Array) -> Array:
    """`totals` with each of the values added at its place, which is known to be in range."""
    return totals.at[places].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def as_matrix(tiles: Array) -> Array:
    """The square matrix whose tiles, row by row, are given."""
    count, width = math.isqrt(len(tiles)), tiles.shape[1]
    return tiles.reshape(count, count, width, width).swapaxes(1, 2).reshape(count * width, -1)


def _rows(array: Array, places: Array) -> Array:
    return array.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _carried(source: Part, vector: Array, target: Part, count: int) -> Array:
    along = block_times(source.values[:, None, :], _rows(vector, source.owners))
    totals = jnp.zeros((count, target.values.shape[1]), vector.dtype)
    return _added(totals, target.owners, along * target.values)
