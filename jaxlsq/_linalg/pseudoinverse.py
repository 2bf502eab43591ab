"""Direct solutions of min ‖A X − B‖, real or complex, with their exact derivatives."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxlsq._arrays import epsilon, own_arithmetic, positive_or_one, while_loop
from jaxlsq._linalg.dense import rank_tolerance


def _adjoint(matrix: Array) -> Array:
    return matrix.conj().T


def _unit_columns(matrix: Array) -> tuple[Array, Array]:
    """Scaling first makes the decision on rank independent of the columns' units."""
    peaks = positive_or_one(jnp.max(jnp.abs(matrix), axis=0))
    lengths = peaks * positive_or_one(jnp.linalg.norm(matrix / peaks, axis=0))
    return matrix / lengths, lengths[:, None]


def _by_svd(matrix: Array) -> tuple[Array, Array]:
    """W and Q with A⁺ = W Qᴴ."""
    (rows, size), (unit, lengths) = matrix.shape, _unit_columns(matrix)
    left, values, right = jnp.linalg.svd(unit, full_matrices=rows < size)
    right, kept = _adjoint(right), values > rank_tolerance(values) * values[0]
    weights = right[:, : len(values)] * jnp.where(kept, 1 / values, 0) / lengths
    # That is the shortest solution in the scaled parameters. Removing its part in the null space
    # makes it the shortest in their own units.
    is_null = jnp.pad(~kept, (0, size - len(values)), constant_values=True)
    null, _ = jnp.linalg.qr(jnp.where(is_null, right / lengths, 0)[:, ::-1])
    null = jnp.where(is_null[::-1], null, 0)
    return weights - null @ (_adjoint(null) @ weights), left


def _by_qr(unit: Array, right: Array) -> tuple[Array, Array]:
    size = unit.shape[1]
    upper = jnp.linalg.qr(jnp.concatenate([unit, right], axis=1), mode="r")[:size]
    inverse = solve_triangular(upper[:, :size], jnp.eye(size, dtype=unit.dtype))
    sound = jnp.linalg.norm(inverse) * size * rank_tolerance(unit) < 1
    return solve_triangular(upper[:, :size], upper[:, size:]), sound


def _by_cholesky(unit: Array, right: Array) -> tuple[Array, Array]:
    factor = (jnp.linalg.cholesky(_adjoint(unit) @ unit), True)
    inverse = cho_solve(factor, jnp.eye(unit.shape[1], dtype=unit.dtype))
    solution = cho_solve(factor, _adjoint(unit) @ right)
    # While AᴴA keeps half of the digits, one correction from the residual restores the rest.
    solution += cho_solve(factor, _adjoint(unit) @ (right - unit @ solution))
    return solution, jnp.linalg.norm(inverse) * epsilon(unit) ** 0.5 < 1


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def solve_linear(matrix: Array, right: Array, method: str) -> Array:
    """A⁺B. QR and Cholesky give way to the SVD where A is too near to lacking rank for them."""

    def by_svd(_: Any = None) -> tuple[Array, Array]:
        weights, left = _by_svd(matrix)
        return weights @ (_adjoint(left) @ right), jnp.array(True)

    if method == "svd" or matrix.shape[0] < matrix.shape[1]:
        return by_svd()[0]
    unit, lengths = _unit_columns(matrix)
    solution, sound = (_by_qr if method == "qr" else _by_cholesky)(unit, right)
    # A loop that runs once or never costs nothing under vmap unless some matrix enters it.
    return while_loop(lambda state: ~state[1], by_svd, (solution / lengths, sound))[0]


@solve_linear.defjvp
def _solve_linear_jvp(method: str, primals: Any, tangents: Any) -> tuple[Array, Array]:
    with own_arithmetic():
        matrix, right = primals
        solution = solve_linear(matrix, right, method)
        return solution, _change(matrix, right, solution, *tangents)


def _change(matrix: Array, right: Array, solution: Array, d_matrix: Array, d_right: Array) -> Array:
    """Golub and Pereyra's derivative of A⁺B at constant rank."""
    inverse, turned = _pseudoinverse(matrix), _adjoint(d_matrix)
    misfit = _adjoint(inverse) @ (turned @ (right - matrix @ solution))
    drift = turned @ (_adjoint(inverse) @ solution)
    return inverse @ (d_right - d_matrix @ solution + misfit - matrix @ drift) + drift


@jax.custom_jvp
def _pseudoinverse(matrix: Array) -> Array:
    weights, left = _by_svd(matrix)
    return weights @ _adjoint(left)


@_pseudoinverse.defjvp
def _pseudoinverse_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The same formula with B = I, ordered so that no m × m matrix is made."""
    (matrix,), (change,) = primals, tangents
    with own_arithmetic():
        inverse, turned = _pseudoinverse(matrix), _adjoint(change)
        misfit = inverse @ _adjoint(inverse) @ (turned - turned @ matrix @ inverse)
        drift = turned @ _adjoint(inverse) @ inverse
        return inverse, misfit - inverse @ change @ inverse + drift - inverse @ matrix @ drift
