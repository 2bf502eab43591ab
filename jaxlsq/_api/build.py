"""From the user's arguments to a flat problem, with a clear error for each mistake."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlsq._api import inputs
from jaxlsq._arrays import is_traced, vary_along, varying_axes
from jaxlsq._linalg.box import Box
from jaxlsq._methods.checks import check_choice
from jaxlsq._problem.layout import Layout, is_scalar, namespace
from jaxlsq._problem.losses import LOSSES
from jaxlsq._problem.problem import Problem
from jaxlsq._problem.traced import Traced, trace
from jaxlsq._problem.weights import Weights


def build_problem(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    *,
    is_least_squares: bool = True,
    bounds: Any = None,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    fixed: Any = None,
    sigma: Any = None,
    mask: Any = None,
    loss: Any = "linear",
    f_scale: Any = 1.0,
    preconditioner: Callable[..., Any] | None = None,
    dtype: Any = None,
    start_name: str = "x0",
) -> Problem:
    functions = {"fun": fun, "eq": eq, "ineq": ineq}
    for name, function in functions.items():
        if not callable(function) and (function is not None or name == "fun"):
            raise TypeError(f"{name} must be a function of (x, *args), not {function!r}.")
    firm_start = inputs.float_types(x0)
    gaps = [leaf for leaf in jax.tree.leaves(args) if np.ma.is_masked(leaf)]
    x0, args = inputs.clean_parameters(x0, start_name), inputs.clean_args(args)
    layout = Layout.of(x0)
    if not layout.size:
        raise ValueError(f"{start_name} holds no parameters. Give a number, an array or a pytree.")

    def trace_all(dtype: np.dtype, axes: frozenset[Any]) -> dict[str, Traced]:
        like = _stand_in(layout, dtype, axes)
        return {name: trace(f, name, like, args) for name, f in functions.items() if f is not None}

    firm = firm_start + inputs.float_types(args)
    first = np.dtype(dtype or inputs.working_dtype(firm))
    axes = varying_axes((x0, args, bounds, fixed, sigma, mask, f_scale))
    traced = trace_all(first, axes)
    # What the functions close over is known only now. It may settle the dtype, or vary by device.
    dtype = np.dtype(dtype or inputs.working_dtype(firm or inputs.float_types(traced)))
    if dtype != first or not varying_axes(traced) <= axes:
        axes |= varying_axes(traced)
        traced = trace_all(dtype, axes)
    inputs.warn_if_rounded((args, [inputs.captured_by(f) for f in functions.values()]))
    _check_outputs(traced, is_least_squares)

    problem = Problem(
        traced["fun"],
        vary_along(axes, layout.flatten(jax.tree.leaves(x0), dtype)),
        layout,
        is_least_squares,
        eq=traced.get("eq"),
        ineq=traced.get("ineq"),
        bounds=None if bounds is None else _box(bounds, layout, dtype),
        weights=_weights(sigma, mask, gaps, traced["fun"].program.output, dtype),
        **_fixed(fixed, x0, layout),
    )
    if preconditioner is not None:
        like = _stand_in(layout, dtype, axes)
        call = lambda parts, *args: preconditioner(*parts, *args)
        given = trace(call, "preconditioner", (like, like, like), args)
        if given.program.output != layout:
            raise ValueError("preconditioner must return a vector shaped like the parameters.")
        problem = dataclasses.replace(problem, preconditioner=given)
    return _with_loss(problem, loss, f_scale, axes)


def _stand_in(layout: Layout, dtype: np.dtype, axes: frozenset[Any]) -> Any:
    """Something of the parameters' shape and type to trace with."""
    pairs = zip(layout.shapes, layout.complex, strict=True)
    types = [
        (shape, np.result_type(dtype, 1j) if is_complex else dtype) for shape, is_complex in pairs
    ]
    if axes:
        leaves: list[Any] = [vary_along(axes, jnp.zeros(*kind)) for kind in types]
    else:
        leaves = [jax.ShapeDtypeStruct(*kind) for kind in types]
    return jax.tree.unflatten(layout.structure, leaves)


def _check_outputs(traced: dict[str, Traced], is_least_squares: bool) -> None:
    output = traced["fun"].program.output
    if is_least_squares and not output.size:
        raise ValueError("fun returned no residuals. Check that the data are not empty.")
    if not is_least_squares and output.size != 1:
        raise ValueError(
            f"fun must return one real number for minimize, not shapes {list(output.shapes)}. "
            "For a vector of residuals use least_squares."
        )
    if "ineq" in traced and any(traced["ineq"].program.output.complex):
        raise TypeError("ineq must return real values.")
    for name, function in traced.items():
        if any(kind.dtype == bool for kind in function.program.closed.out_avals):
            raise TypeError(f"{name} returned booleans. Return a difference: a - b for a <= b.")


def spread_over(value: Any, layout: Layout, name: str, of: str, default: Any = None) -> list[Any]:
    """One array for each leaf of `layout`, from a scalar or from something shaped like it.

    Where there is a `default`, it fills in for None and for keys that a dict leaves out.
    """
    template = jax.tree.unflatten(layout.structure, range(len(layout.shapes)))
    if isinstance(template, dict) and isinstance(value, dict) and default is not None:
        if unknown := [key for key in value if key not in template]:
            raise ValueError(f"{name} names {unknown}, but the keys of {of} are {list(template)}.")
        value = dict.fromkeys(template, default) | value
    whole = value is None or is_scalar(value) or jax.tree_util.treedef_is_leaf(layout.structure)
    try:
        given = [value] * len(layout.shapes) if whole else layout.structure.flatten_up_to(value)
        arrays = [inputs.as_array(default if part is None else part) for part in given]
        if any(array.dtype.kind in "OSU" for array in arrays):
            raise TypeError("it holds something other than numbers")
        pairs = zip(arrays, layout.shapes, strict=True)
        return [namespace(array).broadcast_to(array, shape) for array, shape in pairs]
    except (TypeError, ValueError) as error:
        shapes = jax.tree.unflatten(layout.structure, map(str, layout.shapes))
        found = f"shape {np.shape(value)}" if hasattr(value, "shape") else repr(value)[:200]
        raise ValueError(
            f"{name} must be a scalar or shaped like {of}, {shapes}; got {found}."
        ) from error


def _box(bounds: Any, layout: Layout, dtype: np.dtype) -> Box | None:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = (bounds.lb, bounds.ub)
    if not hasattr(bounds, "__len__") or isinstance(bounds, dict | str) or len(bounds) != 2:
        raise ValueError("bounds must be a pair (lower, upper), each a number or shaped like x0.")
    sides = []
    for side, name, none in zip(bounds, ("lower", "upper"), (-np.inf, np.inf), strict=True):
        if type(side) in (list, tuple):
            side = type(side)(none if entry is None else entry for entry in side)
        side = side.reshape(()) if getattr(side, "shape", None) == (1,) else side
        leaves = spread_over(side, layout, f"The {name} side of bounds", "x0", none)
        for leaf, is_complex in zip(leaves, layout.complex, strict=True):
            if leaf.dtype.kind == "c" or (
                is_complex and not is_traced(leaf) and np.any(leaf != none)
            ):
                raise TypeError("bounds cannot apply to a complex parameter. Use ineq instead.")
        sides.append(layout.for_each_entry(leaves, dtype))
    lower, upper = sides
    if not is_traced(sides):
        wrong = np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))
        if wrong.size:
            raise ValueError(
                f"bounds must have lower <= upper, but flat parameter {wrong[0]} has "
                f"lower {lower[wrong[0]]} and upper {upper[wrong[0]]}."
            )
        if np.all(np.isinf(sides)):
            return None
    return Box(lower, upper)


def _fixed(fixed: Any, x0: Any, layout: Layout) -> dict[str, Any]:
    if fixed is None:
        return {}
    keys = [fixed] if isinstance(fixed, str) else fixed
    if isinstance(keys, list | tuple | set | frozenset) and (isinstance(x0, dict) or not keys):
        if unknown := [key for key in keys if key not in x0]:
            raise ValueError(f"fixed names {unknown}, but the keys of x0 are {list(x0)}.")
        if not keys:
            return {}
        fixed = type(x0)({key: jax.tree.map(lambda _, k=key: k in keys, x0[key]) for key in x0})
    leaves = spread_over(fixed, layout, "fixed", "x0", False)
    if any(leaf.dtype != bool for leaf in leaves):
        raise TypeError(
            "fixed must hold booleans shaped like x0 or, for a dict, a list of its keys."
        )
    flags = layout.for_each_entry(leaves, bool)
    if is_traced(flags):
        return {"held": flags}
    return {"removed": flags.tobytes()} if flags.any() else {}


def _weights(sigma: Any, mask: Any, gaps: list[Any], output: Layout, dtype: np.dtype) -> Weights:
    output = output.as_real()
    if mask is not None:
        leaves = spread_over(mask, output, "mask", "the residuals")
        if any(
            not is_traced(leaf) and leaf.dtype != bool and not np.isin(leaf, (0, 1)).all()
            for leaf in leaves
        ):
            raise TypeError("mask must hold booleans, true for the residuals that count.")
        mask = output.flatten(leaves, bool)
    for array in gaps + [sigma] * np.ma.is_masked(sigma):
        if (array.shape,) == output.shapes:
            present = ~np.ma.getmaskarray(array).ravel()
            mask = present if mask is None else mask & present
        elif mask is None:
            raise ValueError(
                f"A masked array of shape {array.shape} does not line up with the residuals, "
                f"{list(output.shapes)}. Pass mask= to say which residuals count."
            )
    if sigma is None:
        return Weights(mask=mask)
    if not isinstance(sigma, dict) and (len(output.shapes) == 1 or hasattr(sigma, "shape")):
        sigma = inputs.as_array(sigma)
        if sigma.shape == (output.size, output.size) and output.shapes != (sigma.shape,):
            return Weights(covariance_factor=_cholesky(sigma, mask, dtype), mask=mask)
    if getattr(sigma, "shape", None) in ((), (output.size,)):
        sigma = sigma.astype(dtype)
    else:
        sigma = output.flatten(spread_over(sigma, output, "sigma", "the residuals"), dtype)
    if not is_traced(sigma) and not is_traced(mask):
        if np.any(~(np.asarray(sigma) > 0) & (True if mask is None else mask)):
            raise ValueError(
                "sigma must be positive, and not NaN. Use mask= to leave residuals out."
            )
    elif not is_traced(sigma) and sigma.ndim == 0 and not sigma > 0:
        raise ValueError(f"sigma must be positive, not {sigma}.")
    return Weights(sigma=sigma, mask=mask)


def _cholesky(covariance: Any, mask: Any, dtype: np.dtype) -> Any:
    xp = namespace((covariance, mask))
    covariance = xp.asarray(covariance)
    if covariance.dtype.kind == "c":
        dtype = np.result_type(dtype, 1j)
    if mask is not None:
        # What is left is the covariance of the residuals that count.
        covariance = xp.where(
            mask[:, None] & mask[None, :], covariance, np.eye(len(mask), dtype=dtype)
        )
    if xp is jnp:
        return jnp.linalg.cholesky(covariance.astype(dtype))
    message = "sigma is a matrix, so it must be a symmetric, positive definite covariance."
    roots = np.sqrt(np.abs(np.diag(covariance)))
    # Loose enough for a matrix that was made in float32.
    if not np.all(np.abs(covariance - covariance.conj().T) <= 1e-4 * np.outer(roots, roots)):
        raise ValueError(message)
    try:
        return np.linalg.cholesky(covariance).astype(dtype)
    except np.linalg.LinAlgError as error:
        raise ValueError(message) from error


def _with_loss(problem: Problem, loss: Any, f_scale: Any, axes: frozenset[Any]) -> Problem:
    if not callable(loss):
        check_choice("loss", loss, ("linear", *LOSSES))
    if not is_scalar(f_scale) or (not is_traced(f_scale) and not 0 < f_scale < np.inf):
        raise ValueError(f"f_scale must be a positive number, not {f_scale!r}.")
    if loss == "linear":
        return problem
    dtype, size = problem.parameters.dtype, problem.fun.program.output.as_real().size
    f_scale = namespace(f_scale).asarray(f_scale, dtype)
    if not callable(loss):
        return dataclasses.replace(problem, loss=loss, f_scale=f_scale)

    def rho(z: Any) -> Any:
        value = jnp.asarray(loss(z))
        # SciPy's convention is to return ρ with two derivatives, which JAX has no need of.
        value = value[0] if value.shape == (3, size) else value
        if value.shape != (size,):
            raise ValueError(
                f"loss must map z of shape {(size,)} to ρ(z), not to shape {value.shape}."
            )
        return value.astype(dtype)

    like = _stand_in(Layout.of(np.empty(size, bool)), dtype, axes)
    return dataclasses.replace(problem, own_loss=trace(rho, "loss", like, ()), f_scale=f_scale)
