"""`derivatives` and `classify`: looking at a problem at one point."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import (
    epsilon,
    finished,
    finite_or_zero,
    first_match,
    is_traced,
    own_arithmetic,
    positive_or_one,
)
from jaxlsq._compile.remembered import jit_per_model
from jaxlsq._inputs import conversion, precision
from jaxlsq._inputs.build import build_problem
from jaxlsq._problem.problem import Problem
from jaxlsq._results.export import name_for_export


class Derivatives(NamedTuple):
    """A least-squares problem at one point, over the flattened parameters and residuals.

    Attributes:
        residuals: F, of length m.
        jacobian: J, of shape (m, n).
        cost: ½‖F‖².
        gradient: JᵀF.
        gauss_newton: JᵀJ.
        hessian: JᵀJ + Σ Fᵢ∇²Fᵢ. NaN if JAX has no second derivative of the function.
    """

    residuals: Array
    jacobian: Array
    cost: Array
    gradient: Array
    gauss_newton: Array
    hessian: Array


name_for_export(Derivatives)


class PointKind(enum.IntEnum):
    """The kind of a stationary point: `MINIMUM`, `MAXIMUM`, `SADDLE` or `INCONCLUSIVE`."""

    MINIMUM = 0
    MAXIMUM = 1
    SADDLE = 2
    INCONCLUSIVE = 3

    __str__ = enum.Enum.__str__


def derivatives(fun: Callable[..., Any], x: Any, args: Any = ()) -> Derivatives:
    """The residuals `fun(x, *args)` and the exact derivatives of ½‖F‖² at `x`.

    Pytrees are flattened in JAX's order, in which the keys of a dict are sorted.
    """
    problem = build_problem(fun, x, args, start_name="x", will_be_solved=False)
    return finished(_derivatives(problem))


@jit_per_model
def _derivatives(problem: Problem) -> Derivatives:
    with own_arithmetic():
        (term,), x = problem.objective.residuals, problem.start
        value, rows = term.jacobian(x)
        gram = rows @ rows.T
        hessian = gram + term.weighted_hessian(x, value)
        return Derivatives(value, rows.T, value @ value / 2, rows @ value, gram, hessian)


def classify(hessian: Any) -> Any:
    """The kind of a stationary point, from the signs of its Hessian's eigenvalues.

    The answer does not depend on the parameters' units. An eigenvalue within rounding of zero, or
    an entry that is not finite, makes it `INCONCLUSIVE` unless both signs are present.

    Returns:
        A `PointKind`. Under tracing, or for a stack of matrices, an array of their integer codes.
    """
    matrix = conversion.as_numbers(hessian, "hessian")
    matrix = matrix.reshape(1, 1) if matrix.shape in ((), (1,)) else matrix
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or not matrix.shape[-1]:
        raise ValueError(f"hessian must be a square matrix, not of shape {matrix.shape}.")
    kind = finished(
        _classify(matrix.astype(precision.working_dtype(precision.float_types(matrix))))
    )
    return kind if is_traced(kind) or kind.ndim else PointKind(int(kind))


@jax.jit
def _classify(matrix: Array) -> Array:
    scale = positive_or_one(jnp.sqrt(jnp.abs(jnp.diagonal(matrix, axis1=-2, axis2=-1))))
    values = jnp.linalg.eigvalsh(finite_or_zero(matrix / scale[..., :, None] / scale[..., None, :]))
    # The entries come from long sums, and the eigenvalues add a few n epsilon to their error.
    noise = 16 * matrix.shape[-1] * epsilon(matrix) * jnp.max(jnp.abs(values), -1, keepdims=True)
    up, down = values > noise, values < -noise
    cases = [
        (~jnp.all(jnp.isfinite(matrix), axis=(-2, -1)), PointKind.INCONCLUSIVE),
        (jnp.all(up, axis=-1), PointKind.MINIMUM),
        (jnp.all(down, axis=-1), PointKind.MAXIMUM),
        (jnp.any(up, axis=-1) & jnp.any(down, axis=-1), PointKind.SADDLE),
    ]
    return first_match(cases, PointKind.INCONCLUSIVE)
