"""From the user's arguments to a flat problem, with a clear error for each mistake."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlsq._arrays import is_traced, vary_along, varying_axes
from jaxlsq._inputs import data, diagnostics, precision
from jaxlsq._inputs.bounds import box_of, fixed_fields
from jaxlsq._inputs.functions import Call, trace_functions
from jaxlsq._inputs.noise import counts_of, loss_axis_of, weights_of
from jaxlsq._layout import Layout, is_scalar, namespace
from jaxlsq._problem.losses import LOSSES
from jaxlsq._problem.partition import Partition
from jaxlsq._problem.problem import Problem
from jaxlsq._solver.checks import check_choice
from jaxlsq._tracing.traced import Traced, trace


def build_problem(fun: Callable[..., Any], x0: Any, args: Any, **options: Any) -> Problem:
    return read_call(fun, x0, args, **options)[0]


def read_call(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    *,
    is_least_squares: bool = True,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    bounds: Any = None,
    fixed: Any = None,
    sigma: Any = None,
    mask: Any = None,
    loss: Any = "linear",
    f_scale: Any = 1.0,
    loss_axis: Any = None,
    counts: Any = None,
    preconditioner: Callable[..., Any] | None = None,
    dtype: Any = None,
    start_name: str = "x0",
    arg_names: tuple[str, ...] = (),
    will_be_solved: bool = True,
) -> tuple[Problem, Partition | None]:
    """The problem and, if not all of `x0` is fitted, which of its leaves are."""
    functions = {"fun": fun} | {n: f for n, f in (("eq", eq), ("ineq", ineq)) if f is not None}
    for name, function in functions.items():
        if not callable(function):
            raise TypeError(f"{name} must be a function of (x, *args), not {function!r}.")
    args = data.as_tuple(args)
    arg_names = arg_names or tuple(f"args[{place}]" for place in range(len(args)))
    gaps = [leaf for leaf in jax.tree.leaves((args, counts)) if np.ma.is_masked(leaf)]
    call, traced = trace_functions(
        functions,
        x0,
        data.clean_args(args, arg_names),
        counts=counts,
        axes=varying_axes((bounds, fixed, sigma, mask, f_scale)),
        dtype=dtype,
        start_name=start_name,
        arg_names=arg_names,
    )
    _check_outputs(traced, is_least_squares)

    layout, dtype, output = Layout.of(call.x0), call.dtype, traced["fun"].program.output
    weights = weights_of(sigma, mask, gaps, output, dtype)
    problem = Problem(
        traced["fun"],
        vary_along(call.axes, layout.flatten(jax.tree.leaves(call.x0), dtype)),
        layout,
        is_least_squares=is_least_squares,
        eq=traced.get("eq"),
        ineq=traced.get("ineq"),
        bounds=None if bounds is None else box_of(bounds, layout, dtype, is_least_squares),
        weights=weights,
        counts=None if counts is None else counts_of(counts, weights.mask, output, dtype),
        preconditioner=None if preconditioner is None else _preconditioner(preconditioner, call),
        loss_axis=loss_axis_of(loss_axis, output),
        **_loss_fields(loss, f_scale, output, call),
        **fixed_fields(fixed, call.x0, layout),
    )

    if will_be_solved:
        diagnostics.check_length(traced)
    precision.warn_if_rounded(
        (call.args, list(map(precision.captured_by, call.functions.values())))
    )
    for name, function in traced.items():
        diagnostics.warn_if_wrapped(function, name, functools.partial(call.trace, name))
    diagnostics.warn_if_broadcast_to_grid(problem.fun.program, functools.partial(call.trace, "fun"))
    return problem, call.partition


def _preconditioner(function: Callable[..., Any], call: Call) -> Traced:
    of_triple = lambda parts, *args: function(*parts, *args)
    traced = trace(of_triple, "preconditioner", (call.like(call.x0),) * 3, call.args)
    if traced.program.output != Layout.of(call.x0):
        raise ValueError("preconditioner must return a vector shaped like the parameters.")
    return traced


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


def _loss_fields(loss: Any, f_scale: Any, output: Layout, call: Call) -> dict[str, Any]:
    if not callable(loss):
        check_choice("loss", loss, ("linear", *LOSSES))
    if not is_scalar(f_scale) or (not is_traced(f_scale) and not 0 < f_scale < np.inf):
        raise ValueError(f"f_scale must be a positive number, not {f_scale!r}.")
    if loss == "linear":
        return {}
    dtype, size = call.dtype, output.as_real().size
    f_scale = namespace(f_scale).asarray(f_scale, dtype)
    if not callable(loss):
        return {"loss": loss, "f_scale": f_scale}

    def rho(z: Any) -> Any:
        value = jnp.asarray(loss(z))
        # SciPy's convention is to return ρ with two derivatives, which JAX has no need of.
        value = value[0] if value.shape == (3, size) else value
        if value.shape != (size,):
            raise ValueError(
                f"loss must map z of shape {(size,)} to ρ(z), not to shape {value.shape}."
            )
        return value.astype(dtype)

    return {"own_loss": trace(rho, "loss", call.like(np.empty(size, bool)), ()), "f_scale": f_scale}
