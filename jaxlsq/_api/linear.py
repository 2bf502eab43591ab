"""`linear_least_squares`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlsq._arrays import finished, first_match, largest, own_arithmetic
from jaxlsq._inputs import conversion, precision
from jaxlsq._linalg.pseudoinverse import solve_linear
from jaxlsq._results.solution import Multipliers, Solution
from jaxlsq._solver.checks import check_choice
from jaxlsq._solver.status import Status


def linear_least_squares(A: Any, b: Any, *, method: str = "qr") -> Solution:
    """Minimise ½‖A x − b‖² directly.

    Where `A` lacks full rank, every method returns the solution of least norm. The decision on
    rank does not depend on the units of the columns.

    Args:
        A: A matrix of shape (m, n), real or complex.
        b: A vector of length m, or a matrix of shape (m, k) for k problems with one total cost.
        method: `"qr"`, `"cholesky"` on the normal equations, or `"svd"`. The first two fall back to
            the SVD for a matrix that is too ill-conditioned for them.

    Returns:
        A `Solution`. If the data are not finite its status is `NON_FINITE`, and `x` is zero.
    """
    check_choice("method", method, ("qr", "cholesky", "svd"))
    A, b = conversion.as_numbers(A, "A"), conversion.as_numbers(b, "b")
    if A.ndim != 2 or not A.size or b.ndim not in (1, 2) or b.shape[0] != A.shape[0]:
        raise ValueError(
            f"A must have shape (m, n), not empty, and b shape (m,) or (m, k); got {A.shape} and "
            f"{b.shape}. Use jax.vmap for a stack of problems."
        )
    real = precision.working_dtype(precision.float_types((A, b)))
    A, b = map(precision.without_wide_integers, (A, b))
    precision.warn_if_rounded((A, b))
    return finished(_solve(A, b, method, real))


@jax.jit(static_argnames=("method", "real"))
def _solve(A: Array, b: Array, method: str, real: Any) -> Solution:
    with own_arithmetic():
        dtype = jnp.result_type(real, 1j) if jnp.iscomplexobj(A) or jnp.iscomplexobj(b) else real
        finite = jnp.all(jnp.isfinite(A)) & jnp.all(jnp.isfinite(b))
        # Finite substitutes keep NaN out of the derivatives that this fit shares with others.
        A = jnp.where(finite, A, jnp.eye(len(A), A.shape[1], dtype=dtype)).astype(dtype)
        b = jnp.where(finite, b, 0).astype(dtype)
        x = solve_linear(A, b.reshape(len(b), -1), method).reshape(A.shape[1:] + b.shape[1:])
        residuals = A @ x - b
        cost = jnp.where(finite, jnp.sum(jnp.real(residuals * residuals.conj())) / 2, jnp.nan)
        success, zeros = jnp.isfinite(cost), jnp.zeros_like(x)
        return Solution(
            x=x,
            cost=cost,
            success=success,
            status=first_match([(success, Status.CONVERGED)], Status.NON_FINITE),
            iterations=success.astype(jnp.int32),
            optimality=jnp.where(
                success, largest(lax.stop_gradient(A.conj().T @ residuals)), jnp.nan
            ),
            violation=jnp.zeros_like(cost),
            multipliers=Multipliers(None, None, zeros, zeros),
        )
