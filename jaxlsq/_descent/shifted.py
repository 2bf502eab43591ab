"""Systems in the curvature plus a diagonal, solved by conjugate gradients."""

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import Function, epsilon
from jaxlsq._linalg.iterative import Iterate, Limits, conjugate_gradients
from jaxlsq._problem.operators import Operators, Sketch

# A derivative is worth ten times the iterations of a solver's tightest step.
_DERIVATIVE_ITERATIONS = 30_000


def solve_shifted(
    operators: Operators,
    apply: Function,
    x: Array,
    sketch: Sketch,
    shift: Array,
    free: Array | None,
    right: Array,
    limits: Limits,
) -> Iterate:
    """Solve (A + diag shift) s = right on the free coordinates."""
    free = jnp.ones(x.shape, bool) if free is None else free
    precondition = operators.preconditioner(x, sketch, shift, free)
    shifted = lambda vector: jnp.where(free, apply(vector) + shift * vector, 0)
    return conjugate_gradients(shifted, precondition, jnp.where(free, right, 0), limits)


def least_shift(diagonal: Array) -> Array:
    """Enough to keep rounding from making a singular matrix indefinite."""
    return 32 * epsilon(diagonal) * diagonal


def solve_hessian(
    operators: Operators, x: Array, free: Array, right: Array, wanted: Array
) -> Array:
    """H⁻¹ right, for the derivative of a solution. NaN if the iteration does not get there."""
    eps, sketch = epsilon(x), operators.sketch(x)[2]
    right = jnp.where(wanted, right, 0)
    limits = Limits(eps**0.75, 0.0, 0.0, _DERIVATIVE_ITERATIONS)
    shift = least_shift(sketch.diagonal)
    result = solve_shifted(operators, operators.hessian(x), x, sketch, shift, free, right, limits)
    # In exact arithmetic the gain is half of ‖right‖² in H⁻¹, and no less than it is in the blocks.
    return jnp.where(
        result.solved | (result.size <= eps**0.5 * result.gain), result.solution, jnp.nan
    )
