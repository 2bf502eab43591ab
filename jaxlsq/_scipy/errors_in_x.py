"""A curve fit with errors in `xdata`, posed as plain least squares: orthogonal distance regression.

The true place of each point is x + σₓu, with u a further unknown and a further residual. In those
units a σₓ of zero needs no special case: the model ignores that u, which therefore stays zero.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlsq._arrays import is_traced
from jaxlsq._inputs import conversion
from jaxlsq._inputs.bounds import Sides
from jaxlsq._inputs.build import build_problem
from jaxlsq._layout import namespace
from jaxlsq._problem.problem import Problem
from jaxlsq._scipy.curve_data import as_floats
from jaxlsq._solver.methods import may_use_structure
from jaxlsq._tracing.groups import find_groups

# Block elimination takes seconds longer to compile than dense steps do. One fit repays that from
# about this many unknowns, and a batch, or a fit that is compiled to be used again, from far fewer.
_FEWEST_FOR_ONE_FIT = 300
_FEWEST_FOR_MANY = 32


def deviations_of(sigma_x: Any, x: Any, y: Any, sigma: Any, mask: Any) -> Any:
    """`sigma_x` in the shape of `xdata`."""
    if not isinstance(x, np.ndarray | jax.Array) or x.dtype.kind not in "biuf":
        raise TypeError("With sigma_x, xdata must be an array of real numbers.")
    if y.dtype.kind == "c":
        raise TypeError("With sigma_x, ydata must be real. Stack its real and imaginary parts.")
    if np.ndim(sigma) == 2 and sigma.shape != y.shape:
        raise ValueError("With sigma_x, sigma must hold standard deviations, not a covariance.")
    values = conversion.as_numbers(sigma_x, "sigma_x")
    try:
        values = namespace(values).broadcast_to(values, x.shape)
    except ValueError:
        raise ValueError(
            f"sigma_x of shape {values.shape} does not broadcast to xdata, of shape {x.shape}."
        ) from None
    if not is_traced(values):
        known = np.asarray(values)
        # A point that is left out may have no sigma_x.
        void = ~np.isfinite(known) if mask is None else np.isinf(known)
        if known.dtype.kind == "c" or np.any(void | (known < 0)):
            raise ValueError(
                "sigma_x must be finite, and zero or more. Zero means that x is exact."
            )
    return values


def problem_of(
    misfit: Callable[..., Any], start: Any, x: Any, y: Any, sigma_x: Any, options: dict[str, Any]
) -> Problem:
    """`misfit(p, x, y)` and the `options` are those of the fit with exact x."""
    count, options = len(start), dict(options)
    (sigma_x,) = as_floats((sigma_x,), options["dtype"])

    def extended(values: Any, filler: Any, name: str) -> Any:
        values = conversion.as_array(values)
        if values.shape not in ((), (1,), (count,)):
            raise ValueError(f"{name} must have an entry for each of the {count} parameters.")
        xp = namespace(values)
        return xp.concatenate([xp.broadcast_to(values, (count,)), np.full(x.size, filler)])

    def residuals(unknowns: Any, x: Any, y: Any, sigma_x: Any) -> Any:
        shifts = unknowns[count:].reshape(x.shape)
        return misfit(unknowns[:count], x + sigma_x * shifts, y), shifts

    if (sides := options.get("bounds")) is not None:
        lower, upper = sides
        options["bounds"] = Sides(
            extended(lower, -np.inf, "bounds"), extended(upper, np.inf, "bounds")
        )
    if options.get("fixed") is not None:
        options["fixed"] = extended(options["fixed"], False, "fixed")
    if np.ma.is_masked(sigma := options["sigma"]):
        present, mask = ~np.ma.getmaskarray(sigma), options.get("mask")
        options["mask"] = present if mask is None else mask & present
        options["sigma"] = np.ma.filled(sigma, 1)
    for key, neutral in (("sigma", 1.0), ("mask", True)):
        if (values := options.get(key)) is not None:
            options[key] = (
                values.reshape(y.shape) if values.size == y.size > 1 else values,
                neutral,
            )
    for key in ("eq", "ineq"):
        if options.get(key) is not None:
            options[key] = lambda z, *args, given=options[key]: given(z[:count], *args)
    names = {"start_name": "p0", "arg_names": ("xdata", "ydata", "sigma_x")}
    unknowns = extended(start, np.zeros((), start.dtype), "p0")
    return build_problem(residuals, unknowns, (x, y, sigma_x), **names, **options)


def method_for(problem: Problem, method: Any, count: int) -> Any:
    """The method, set to eliminate the shifts where that pays. `count` parameters precede them."""
    if not may_use_structure(method) or problem.is_constrained:
        return method
    fewest = _FEWEST_FOR_MANY if is_traced(problem) else _FEWEST_FOR_ONE_FIT
    if method.linear_solver != "auto" or problem.size < fewest:
        return method
    if getattr(method, "preconditioner", None):
        return method
    groups = find_groups(problem.fun.program, problem.layout, insist=False)
    if groups is None or groups.own.min() < count:
        return method
    return dataclasses.replace(method, linear_solver="schur")
