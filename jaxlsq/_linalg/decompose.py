"""The SVD, the symmetric eigenproblem and QR.

Large matrices go to the library. Small ones are done in plain loops, because a library call would
split the solver's one kernel into many, and take longer than the arithmetic.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxlsq._arrays import epsilon, positive_or_one, put, take, vary_like, while_loop
from jaxlsq._linalg.dense import LARGEST_INLINE, times

# Jacobi's method converges quadratically, and needs under ten sweeps at these sizes.
_MOST_SWEEPS = 30


def singular_vectors(matrix: Array) -> tuple[Array, Array]:
    """The orthogonal V for which `matrix @ V` has orthogonal columns, after that product."""
    rows, size = matrix.shape
    if size > LARGEST_INLINE:
        left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
        return left * values[None, :], right.T
    table = jnp.concatenate([matrix.T, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    if size > 1:
        table = _orthogonalise_rows(table, rows)
    return table[:, :rows].T, table[:, rows:].T


def _orthogonalise_rows(table: Array, width: int) -> Array:
    """One-sided Jacobi: rotate pairs of rows until their first `width` entries are orthogonal."""
    pairs = np.array(list(itertools.combinations(range(len(table)), 2)), np.int32)
    count, eps = len(pairs), epsilon(table)

    def rotate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, step, last_change = state
        first, second = take(jnp.asarray(pairs), lax.rem(step, jnp.int32(count)))
        a, b = take(table, first), take(table, second)
        aa, bb, ab = (jnp.sum(u[:width] * v[:width]) for u, v in ((a, a), (b, b), (a, b)))
        # A row below eps² is zero, and rotating it would only chase its rounding.
        skewed = jnp.abs(ab) > 2 * eps * jnp.sqrt(aa) * jnp.sqrt(bb) + eps**4
        angle = jnp.where(
            skewed, jnp.arctan2(jnp.where(bb < aa, -ab, ab), jnp.abs(bb - aa) / 2) / 2, 0
        )
        cosine, sine = jnp.cos(angle), jnp.sin(angle)
        table = put(put(table, first, cosine * a - sine * b), second, sine * a + cosine * b)
        return table, step + 1, jnp.where(skewed, step + 1, last_change)

    unfinished = lambda state: (state[1] < state[2] + count) & (state[1] < _MOST_SWEEPS * count)
    return while_loop(unfinished, rotate, (table, jnp.int32(0), jnp.int32(0)))[0]


def eigenvectors(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix, in no order, and the eigenvectors as columns."""
    size = len(matrix)
    if size > LARGEST_INLINE:
        return jnp.linalg.eigh(matrix, symmetrize_input=False)
    # Once it is shifted to be positive definite, its singular vectors are its eigenvectors.
    norm = positive_or_one(jnp.sum(jnp.abs(matrix)))
    _, vectors = singular_vectors(matrix / norm + 1.5 * jnp.eye(size, dtype=matrix.dtype))
    return jnp.sum(vectors * (matrix @ vectors), axis=0), vectors


def inverse_factor(matrix: Array, target: Array) -> tuple[Array, Array]:
    """R⁻¹ and Qᵀ target, where `matrix` = QR has full column rank."""
    rows, size = matrix.shape
    identity, augmented = jnp.eye(size, dtype=matrix.dtype), jnp.column_stack([matrix, target])
    if size > LARGEST_INLINE:
        upper = jnp.linalg.qr(augmented, mode="r")[:size]
        return solve_triangular(upper[:, :size], identity), upper[:, size]

    # Modified Gram–Schmidt, which is backward stable for least squares when the target goes through
    # it as a last column. The identity beside the columns records the operations, and becomes R⁻¹.
    def eliminate(table: Array, index: Array) -> tuple[Array, Array]:
        row = take(table, index)
        overlaps = times(table[:, :rows], row[:rows])
        length = jnp.sqrt(take(overlaps, index))
        later = jnp.where(np.arange(size + 1, dtype=np.int32) > index, overlaps / length, 0)
        row /= length
        return put(table - later[:, None] * row[None, :], index, row), later[size]

    table = jnp.concatenate([augmented.T, jnp.eye(size + 1, size, dtype=matrix.dtype)], axis=1)
    table, projection = lax.scan(
        eliminate, vary_like(matrix, table), jnp.arange(size, dtype=np.int32)
    )
    return table[:size, rows:].T, projection
