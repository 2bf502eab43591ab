"""Dense symmetric systems, in forms that stay fast under `vmap`."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxlsq._arrays import epsilon, positive_or_one

# Up to this size plain arithmetic is as fast as a library call, or faster (ten times at n = 3), and
# a product of two matrices is still small enough to stay inside the solver's kernel.
LARGEST_INLINE = 15
# Written out, a solve is three times as fast as a loop over columns, but its code grows as n³.
_LARGEST_WRITTEN_OUT = 6
# Up to here a loop over columns costs less than leaving the kernel for the library.
LARGEST_IN_A_LOOP = 32


def times(matrix: Array, vector: Array) -> Array:
    """A matrix-vector product that fuses with its neighbours, which a batched `dot` does not."""
    return jnp.sum(matrix * vector[None, :], axis=1)


def product(left: Array, right: Array) -> Array:
    if max(*left.shape, *right.shape) > LARGEST_INLINE:
        return left @ right
    return jnp.sum(left[:, :, None] * right[None, :, :], axis=1)


def inner(a: Array, b: Array) -> Array:
    return jnp.sum(a * b)


def diagonal(matrix: Array) -> Array:
    size = matrix.shape[0]
    return matrix.reshape(-1)[:: size + 1]


def add_diagonal(matrix: Array, values: Array) -> Array:
    return jnp.where(np.eye(len(values), dtype=bool), matrix + values[None, :], matrix)


def rescaled(matrix: Array, scale: Array) -> Array:
    """A quadratic form in the coordinates `scale * x`."""
    return matrix / scale[:, None] / scale[None, :]


def restrict(matrix: Array, free: Array | None) -> Array:
    """The matrix on the free coordinates, and the identity on the others."""
    if free is None:
        return matrix
    return jnp.where(free[:, None] & free[None, :], matrix, np.eye(len(free), dtype=matrix.dtype))


def rank_tolerance(like: Array) -> float:
    """Singular values below this, for unit columns, are rounding error.

    A Jacobian is computed through many operations, so its error is well above one epsilon:
    the bound is 3e-13 in float64 and 3e-6 in float32.
    """
    return epsilon(like) ** 0.8


def gram_floor(gram: Array) -> float:
    """Eigenvalues below this, of a Gram matrix with a unit diagonal, are rounding error."""
    # Each entry carries the rounding of a long sum: some tens of epsilon.
    return 32 * len(gram) * epsilon(gram)


def solve_positive(matrix: Array, vector: Array, written_out: bool = True) -> tuple[Array, Array]:
    """Solve a symmetric system by Cholesky elimination.

    Also returns the smallest pivot as a share of its diagonal entry. That has no unit, is
    positive exactly when the matrix is positive definite, and bounds the reciprocal of the
    scaled condition number from above. A solve that is not `written_out` compiles sooner.
    """
    if written_out and len(matrix) <= _LARGEST_WRITTEN_OUT:
        solution, pivots = _solve_written_out(matrix, vector)
    else:
        solution, pivots = _solve_columns(matrix, vector[:, None])
    return solution.reshape(-1), _least_share(pivots, matrix)


def invert_positive(matrix: Array) -> tuple[Array, Array]:
    """The inverse, and the pivot that `solve_positive` describes."""
    inverse, pivots = _solve_columns(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))
    return inverse, _least_share(pivots, matrix)


def _least_share(pivots: Array, matrix: Array) -> Array:
    shares = pivots / positive_or_one(diagonal(matrix))
    return jnp.min(jnp.where(shares > 0, shares, 0))


def _solve_columns(matrix: Array, columns: Array) -> tuple[Array, Array]:
    if len(matrix) <= LARGEST_IN_A_LOOP:
        return _eliminate(matrix, columns)
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return cho_solve((factor, True), columns), diagonal(factor) ** 2


def _solve_written_out(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """LDLᵀ as straight-line arithmetic on single numbers, which stay in registers."""
    size = len(matrix)
    rows = [[matrix[i, j] for j in range(i + 1)] for i in range(size)]
    right, reciprocals = list(vector), []
    for k in range(size):
        reciprocals.append(1 / rows[k][k])
        for i in reversed(range(k + 1, size)):
            factor = rows[i][k] * reciprocals[k]
            right[i] -= factor * right[k]
            for j in range(k + 1, i + 1):
                rows[i][j] -= factor * rows[j][k]
    for k in reversed(range(size)):
        right[k] *= reciprocals[k]
        for j in range(k):
            right[j] -= rows[k][j] * right[k]
    pivots = jnp.stack([row[-1] for row in rows])
    # The reciprocal of a larger pivot is flushed to zero, and a zero step would pass for arrival.
    return jnp.stack(right), jnp.where(pivots < 1 / jnp.finfo(pivots.dtype).tiny, pivots, 0)


def _eliminate(matrix: Array, columns: Array) -> tuple[Array, Array]:
    """The square-root-free form of Cholesky's method, clearing above each pivot as well as below.

    That leaves a diagonal system and needs no substitution, so one small kernel serves every
    column and runs across the whole batch.
    """
    size = len(matrix)
    rows = np.arange(size, dtype=np.int32)[:, None]

    def clear_column(table: Array, column: Array) -> tuple[Array, None]:
        row = lax.dynamic_index_in_dim(table, column, 0, allow_negative_indices=False)
        entries = lax.dynamic_index_in_dim(table, column, 1, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, column, 1, allow_negative_indices=False)
        factors = jnp.where(rows == column, 0, entries / pivot)
        # Stored first, these are made once for each row and not for each entry.
        factors, row = lax.optimization_barrier((factors, row))
        return table - factors * row, None

    table = jnp.concatenate([matrix, columns], axis=1)
    table, _ = lax.scan(clear_column, table, jnp.asarray(rows[:, 0]))
    pivots = table.reshape(-1)[:: table.shape[1] + 1]
    return table[:, size:] / pivots[:, None], pivots
