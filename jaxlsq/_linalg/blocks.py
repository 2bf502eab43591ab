"""A Jacobian in which each row touches one block of each table of parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import Function, epsilon, finite_or_zero, largest, positive_or_one, vary_like
from jaxlsq._linalg.dense import add_diagonal, diagonal, invert_positive, restrict, times
from jaxlsq._linalg.iterative import scattered


class Part(NamedTuple):
    """J's entries for one table."""

    values: Array  # a row for each residual, a column for each of the table's
    owners: Array  # the block that each residual touches


class Tables(NamedTuple):
    """Indices into a vector of length `size`. The index `size` stands for a fixed parameter."""

    indices: Sequence[np.ndarray]
    size: int

    def split(self, vector: Array) -> list[Array]:
        padded = jnp.concatenate([vector, jnp.zeros(1, vector.dtype)])
        return [padded[table] for table in self.indices]

    def join(self, parts: Sequence[Array]) -> Array:
        order = np.argsort(np.concatenate([table.ravel() for table in self.indices]))
        return jnp.concatenate([part.ravel() for part in parts])[order[: self.size]]

    def capture(self, push: Function, like: Array) -> tuple[list[Part], Array]:
        """Read J off a few of its products, and say whether it has the form that this assumes.

        Moving one column of every block at once gives each row's entry for that column. Moving
        each block in proportion to its number then shows which block the row belongs to.
        """
        widths = [table.shape[1] for table in self.indices]
        ends = np.cumsum(widths)
        grids: list[np.ndarray] = [np.indices(table.shape) for table in self.indices]
        column = self.join(
            [jnp.asarray(g[1] + end - g.shape[2]) for g, end in zip(grids, ends, strict=True)]
        )
        group = self.join([jnp.full(table.shape, i) for i, table in enumerate(self.indices)])
        number = self.join([jnp.asarray(g[0] + 1, like.dtype) for g in grids])
        mix, probe = 2 + scattered(ends[-1], like.dtype), scattered(self.size, like.dtype, 1)

        def product(index: Array) -> Array:
            numbered = jnp.where(group == index - ends[-1], number * mix[column], 0)
            seed = jnp.where(index < ends[-1] + len(widths), numbered + (column == index), probe)
            return push(vary_like(like, seed))

        images = lax.map(product, jnp.arange(ends[-1] + len(widths) + 1))
        parts = []
        for i, (table, end) in enumerate(zip(self.indices, ends, strict=True)):
            own = slice(end - table.shape[1], end)
            values = images[own].T
            mixed = _row_sums(values * mix[own])
            owners = jnp.round(finite_or_zero(images[ends[-1] + i] / mixed)) - 1
            parts.append(Part(values, jnp.clip(owners, 0, len(table) - 1).astype(jnp.int32)))
        errors = jnp.abs(self.push(parts, probe) - images[-1])
        return parts, jnp.all(errors <= epsilon(like) ** 0.5 * largest(images[-1]))

    def push(self, parts: Sequence[Part], vector: Array) -> Array:
        """J vector."""
        images = [
            _row_sums(
                part.values
                * block.at[part.owners].get(mode="promise_in_bounds", wrap_negative_indices=False)
            )
            for part, block in zip(parts, self.split(vector), strict=True)
        ]
        return sum(images[1:], images[0])

    def pull(self, parts: Sequence[Part], weights: Array) -> Array:
        """Jᵀ weights."""
        return self.join(
            [_gather_up(*pair, weights) for pair in zip(parts, self.indices, strict=True)]
        )

    def gram_blocks(self, parts: Sequence[Part]) -> list[Array]:
        """The diagonal blocks of JᵀJ."""
        return [
            lax.map(
                lambda column, p=part, t=table: _gather_up(p, t, column), part.values.T
            ).swapaxes(0, 1)
            for part, table in zip(parts, self.indices, strict=True)
        ]

    def diagonal_blocks(self, vector: Array) -> list[Array]:
        return [jax.vmap(jnp.diag)(part) for part in self.split(vector)]

    def diagonal(self, blocks: Sequence[Array]) -> Array:
        return self.join([jax.vmap(diagonal)(block) for block in blocks])

    def inverse(self, blocks: Sequence[Array], shift: Array, free: Array) -> Function:
        """Multiplication by (blocks + diag shift)⁻¹, on the free coordinates."""

        def invert(block: Array, shift: Array, free: Array) -> Array:
            # A singular block, such as that of a point seen once, must not swamp the others.
            scale = positive_or_one(diagonal(block) + shift)
            shift += epsilon(block) ** 0.6 * scale
            return invert_positive(restrict(add_diagonal(block, shift), free))[0]

        inverses = list(map(jax.vmap(invert), blocks, self.split(shift), self.split(free)))
        return lambda vector: self.join(list(map(jax.vmap(times), inverses, self.split(vector))))


def _row_sums(matrix: Array) -> Array:
    """Short rows, summed in a form that fuses with the gather before it."""
    return sum((matrix[:, k] for k in range(1, matrix.shape[1])), matrix[:, 0])


def _gather_up(part: Part, table: np.ndarray, weights: Array) -> Array:
    totals = jnp.zeros(table.shape, weights.dtype).at[part.owners]
    return totals.add(
        part.values * weights[:, None], mode="promise_in_bounds", wrap_negative_indices=False
    )
