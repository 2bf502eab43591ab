"""Block elimination for a symmetric matrix [[V, W], [Wᵀ, U]] in which V is block diagonal.

With RᵀR = V⁻¹ and Y = RW, eliminating the blocks leaves the Schur complement S = U − YᵀY, which is
only as large as U. The work is linear in the number of blocks. Vectors are split by a `Tables` of
two: a row for each group, and the shared parameters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxlsq._arrays import Function, epsilon, positive_or_one, vary_like
from jaxlsq._linalg.blocks import Part, Tables
from jaxlsq._linalg.coupling import Full, Linked, as_matrix, block_times, with_products
from jaxlsq._linalg.dense import add_diagonal, diagonal, restrict
from jaxlsq._linalg.iterative import scattered


class Arrow(NamedTuple):
    blocks: Array  # V
    coupling: Full | Linked  # W
    corner: Array  # U

    def diagonal(self, tables: Tables) -> Array:
        return tables.join([jax.vmap(diagonal)(self.blocks), diagonal(self.corner)])

    def times(self, tables: Tables, vector: Array) -> Array:
        own, shared = tables.split(vector)
        upper = block_times(self.blocks, own) + self.coupling.times(shared, len(own))
        lower = self.coupling.transposed_times(own, shared.shape).ravel()
        return tables.join([upper, lower + self.corner @ shared.ravel()])

    def matches(self, tables: Tables, apply: Function) -> Array:
        """Whether this is the matrix that `apply` multiplies by, judged by a scattered vector.

        Each parameter is taken in its own scale, so that no choice of units can hide an entry.
        """
        scale = jnp.sqrt(jnp.abs(self.diagonal(tables)))
        probe = scattered(tables.size, scale.dtype, 1) / positive_or_one(scale)
        image = apply(probe)
        error = jnp.abs(self.times(tables, probe) - image)
        return jnp.all(error <= epsilon(scale) ** 0.5 * (scale + jnp.abs(image)))


class Factors(NamedTuple):
    whitener: Array  # R, which is zero for the parameters that are not free
    coupling: Full | Linked  # Y
    root: Array  # the Cholesky factor of S

    @property
    def is_definite(self) -> Array:
        return jnp.all(jnp.isfinite(self.whitener)) & jnp.all(diagonal(self.root) > 0)

    def solve(self, tables: Tables, free: Array, right: Array) -> Array:
        def reduced(vector: Array) -> Array:
            vector = jnp.where(tables.split(free)[1].ravel(), vector, 0)
            return cho_solve((self.root, True), vector)

        return substitute(tables, self.whitener, self.coupling, reduced, right)


def substitute(
    tables: Tables, whitener: Array, coupling: Full | Linked, reduced: Function, right: Array
) -> Array:
    """Solve the whole system, given R, Y and multiplication by S⁻¹."""
    own, shared = tables.split(right)
    own = block_times(whitener, own)
    left = shared - coupling.transposed_times(own, shared.shape)
    shared = reduced(left.ravel()).reshape(shared.shape)
    own = block_times(whitener.swapaxes(1, 2), own - coupling.times(shared, len(own)))
    return tables.join([own, shared])


def factorise(arrow: Arrow, tables: Tables, shift: Array, free: Array) -> Factors:
    """The factors of the matrix plus diag shift, on the free coordinates."""
    (own_shift, shared_shift), (own_free, shared_free) = tables.split(shift), tables.split(free)
    blocks = jax.vmap(restrict)(jax.vmap(add_diagonal)(arrow.blocks, own_shift), own_free)
    whitener = jnp.where(own_free[:, None, :], inverse_roots(blocks), 0)
    coupling = arrow.coupling.premultiplied(whitener)
    reduced = add_diagonal(arrow.corner, shared_shift.ravel()) - coupling.gram(shared_free.shape)
    root = lax.linalg.cholesky(restrict(reduced, shared_free.ravel()), symmetrize_input=False)
    return Factors(whitener, coupling, root)


def inverse_roots(blocks: Array) -> Array:
    """The inverse of each block's Cholesky factor, which is not finite if it has none.

    Going through this, and not the inverse of the block, halves the digits that S loses.
    """
    size = blocks.shape[1]
    rows = np.arange(size, dtype=np.int32)

    def clear_below(table: Array, column: Array) -> tuple[Array, None]:
        row = lax.dynamic_index_in_dim(table, column, 0, allow_negative_indices=False)
        entries = lax.dynamic_index_in_dim(table, column, 1, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, column, 1, allow_negative_indices=False)
        return table - jnp.where(rows[:, None, None] > column, entries / pivot, 0) * row, None

    # With the blocks along the last axis, each operation runs over all of them at once.
    identity = jnp.broadcast_to(jnp.eye(size, dtype=blocks.dtype), blocks.shape)
    table = jnp.concatenate([blocks, identity], axis=2).transpose(1, 2, 0)
    table, _ = lax.scan(clear_below, table, jnp.asarray(rows))
    return (table[:, size:] / jnp.sqrt(table[rows, rows])[:, None]).transpose(2, 0, 1)


def column_numbers(tables: Tables) -> tuple[np.ndarray, Array]:
    """A number for each column of the groups and each shared parameter, and each coordinate's."""
    (count, width), shared = tables.indices[0].shape, tables.indices[1].size
    columns = np.arange(width + shared, dtype=np.int32)
    return columns, tables.join([jnp.tile(columns[:width], count), jnp.asarray(columns[width:])])


def from_products(tables: Tables, apply: Function, like: Array) -> Arrow:
    """Read the matrix off one product for each column of the groups and each shared parameter.

    No two groups meet, so moving one column of them all gives that column of every block.
    """
    width, (columns, column) = tables.indices[0].shape[1], column_numbers(tables)
    product = lambda index: tables.split(
        apply(vary_like(like, (column == index).astype(like.dtype)))
    )
    own, corner = lax.map(product, jnp.asarray(columns))
    own = own.transpose(1, 2, 0)
    return Arrow(own[:, :, :width], Full(own[:, :, width:]), corner[width:, 0])


def from_rows(tables: Tables, parts: Sequence[Part], counts: Sequence[int]) -> Arrow:
    """JᵀJ, from J's entries for the groups and then for each table of shared blocks.

    Those tables have `counts` rows, and lie one below another in the second of `tables`.
    """
    own, *others = parts
    (count, size), (blocks, width) = (table.shape for table in tables.indices)
    zeros = lambda *shape: jnp.zeros(shape, own.values.dtype)
    others = [
        Part(jnp.pad(values, ((0, 0), (0, width - values.shape[1]))), owners + int(offset))
        for (values, owners), offset in zip(others, np.cumsum([0, *counts[:-1]]), strict=True)
    ]
    tiles = zeros(blocks**2, width, width)
    for first in others:
        for second in others:
            places = first.owners * blocks + second.owners
            tiles = with_products(tiles, places, first.values, second.values)
    joined = lambda parts: Part(*map(jnp.concatenate, zip(*parts, strict=True)))
    return Arrow(
        with_products(zeros(count, size, size), own.owners, own.values, own.values),
        Linked(joined([own] * len(others)), joined(others)),
        as_matrix(tiles),
    )
