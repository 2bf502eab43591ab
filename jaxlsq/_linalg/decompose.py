"""The SVD, the symmetric eigenproblem and QR.

Large matrices go to the library. Small ones are done in plain loops, because a library call would
split the solver's one kernel into many, and take longer than the arithmetic.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxlsq._arrays import epsilon, positive_or_one, put, take, vary_like, while_loop
from jaxlsq._linalg.dense import LARGEST_IN_A_LOOP, times
from jaxlsq._linalg.sums import sums_of_rows

# Jacobi's method converges quadratically, and needs under ten sweeps at these sizes.
_MOST_SWEEPS = 30


def singular_vectors(matrix: Array) -> tuple[Array, Array]:
    """The orthogonal V for which `matrix @ V` has orthogonal columns, after that product."""
    rows, size = matrix.shape
    if size > LARGEST_IN_A_LOOP:
        left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
        return left * values[None, :], right.T
    table = jnp.concatenate([matrix.T, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    table = _orthogonalise_rows(table, rows)
    return table[:, :rows].T, table[:, rows:].T


def _orthogonalise_rows(table: Array, width: int) -> Array:
    """One-sided Jacobi: rotate pairs of rows until their first `width` entries are orthogonal.

    The rows meet as in a round-robin tournament, so a round rotates all of them at once.
    """
    size, eps = len(table), epsilon(table)
    half = (size + 1) // 2
    rounds = 2 * half - 1

    def play(state: tuple[Array, ...]) -> tuple[Array, ...]:
        a, b, played, last_change = state
        aa, bb, ab = sums_of_rows([(u * v)[:, :width] for u, v in ((a, a), (b, b), (a, b))])
        # Rotating rows this short would only chase their rounding, and their products underflow.
        is_skewed = jnp.abs(ab) > 2 * eps * jnp.sqrt(aa) * jnp.sqrt(bb) + eps**2.5
        gap = (bb - aa) / 2
        tangent = jnp.where(gap < 0, -ab, ab) / (jnp.abs(gap) + jnp.sqrt(gap**2 + ab**2))
        tangent = jnp.where(is_skewed, tangent, 0)[:, None]
        cosine = 1 / jnp.sqrt(1 + tangent**2)
        a, b = cosine * (a - tangent * b), cosine * (b + tangent * a)
        if half > 1:
            a, b = jnp.concatenate([a[:1], b[:1], a[1:-1]]), jnp.concatenate([b[1:], a[-1:]])
        return a, b, played + 1, jnp.where(jnp.any(is_skewed), played + 1, last_change)

    def unfinished(state: tuple[Array, ...]) -> Array:
        """After a whole number of tournaments every row is back in its place."""
        _, _, played, last_change = state
        is_active = (played < last_change + rounds) & (played < _MOST_SWEEPS * rounds)
        return is_active | (lax.rem(played, jnp.int32(rounds)) > 0)

    table = jnp.pad(table, ((0, size % 2), (0, 0)))
    start: tuple[Array, ...] = table[:half], table[half:], jnp.int32(0), jnp.int32(0)
    a, b, *_ = while_loop(unfinished, play, start)
    return jnp.concatenate([a, b])[:size]


def eigenvectors(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix, in no order, and the eigenvectors as columns."""
    size = len(matrix)
    if size > LARGEST_IN_A_LOOP:
        return jnp.linalg.eigh(matrix, symmetrize_input=False)
    # Once it is shifted to be positive definite, its singular vectors are its eigenvectors.
    norm = positive_or_one(jnp.sum(jnp.abs(matrix)))
    _, vectors = singular_vectors(matrix / norm + 1.5 * jnp.eye(size, dtype=matrix.dtype))
    return jnp.sum(vectors * (matrix @ vectors), axis=0), vectors


def inverse_factor(matrix: Array, target: Array) -> tuple[Array, Array]:
    """R⁻¹ and Qᵀ target, where `matrix` = QR has full column rank."""
    rows, size = matrix.shape
    identity, augmented = jnp.eye(size, dtype=matrix.dtype), jnp.column_stack([matrix, target])
    if size > LARGEST_IN_A_LOOP:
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
