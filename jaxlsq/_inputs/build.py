"""From the user's arguments to a flat problem, with a clear error for each mistake."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlsq._arrays import is_traced, vary_along, varying_axes
from jaxlsq._inputs import data, inputs, start
from jaxlsq._inputs.broadcasting import warn_if_crossed
from jaxlsq._inputs.length import check_length
from jaxlsq._inputs.limits import box_of, fixed_fields
from jaxlsq._inputs.overflow import warn_if_wrapped
from jaxlsq._inputs.weighting import counts_of, loss_axis_of, weights_of
from jaxlsq._layout import Layout, is_scalar, namespace
from jaxlsq._problem.losses import LOSSES
from jaxlsq._problem.partition import Partition
from jaxlsq._problem.problem import Problem
from jaxlsq._solver.checks import check_choice
from jaxlsq._tracing.traced import Traced, trace


class _FunctionFailed(Exception):
    """Holds the error that one of the user's functions raised when it was first traced."""


def build_problem(fun: Callable[..., Any], x0: Any, args: Any, **options: Any) -> Problem:
    return read_call(fun, x0, args, **options)[0]


def read_call(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    *,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    arg_names: tuple[str, ...] = (),
    **options: Any,
) -> tuple[Problem, Partition | None]:
    """The problem and, if not all of `x0` is fitted, which of its leaves are.

    The functions first get their arguments as they were given. If they fail, they get tables as
    columns, objects as numbers, and the integers of a module as integers.
    """
    functions = {"fun": fun, "eq": eq, "ineq": ineq}
    for name, function in functions.items():
        if not callable(function) and (function is not None or name == "fun"):
            raise TypeError(f"{name} must be a function of (x, *args), not {function!r}.")
    args = data.as_tuple(args)
    names = arg_names or tuple(f"args[{place}]" for place in range(len(args)))
    gaps = [leaf for leaf in jax.tree.leaves(args) if np.ma.is_masked(leaf)]
    args = data.clean_args(args, names)

    def build(partition: Partition | None, args: tuple[Any, ...]) -> Any:
        if partition is None:
            return _build(functions, x0, args, gaps, **options), None
        parts = {name: start.of_fitted_part(f, partition, x0) for name, f in functions.items()}
        return _build(parts, partition.part(x0), args, gaps, **options), partition

    partition = None if start.holds_only_numbers(x0) else start.partition_of(x0)
    try:
        return build(partition, args)
    except _FunctionFailed as wrapper:
        (failure,) = wrapper.args
    second, opened = start.partition_of(x0), data.opened(args)
    if second != partition or opened is not None:
        try:
            return build(second, opened or args)
        except _FunctionFailed as wrapper:
            (failure,) = wrapper.args
    # JAX reports shapes that do not agree by a ValueError, and pint an array that it cannot use.
    has_unit = any(map(inputs.has_unit, jax.tree.leaves(args)))
    if has_unit or not isinstance(failure, ValueError):
        if advice := next(start.doubts(x0), None) or next(data.doubts(args, names), None):
            summary = inputs.first_sentence(failure)
            raise TypeError(f"{advice} That may be why the call failed: {summary}") from failure
    raise failure


def _build(
    functions: dict[str, Any],
    x0: Any,
    args: tuple[Any, ...],
    gaps: list[Any],
    *,
    is_least_squares: bool = True,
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
    will_be_solved: bool = True,
) -> Problem:
    firm = inputs.float_types((x0, args, counts))
    x0 = inputs.clean_parameters(x0, start_name)
    layout = Layout.of(x0)
    if not layout.size:
        raise ValueError(f"{start_name} holds no parameters. Give a number, an array or a pytree.")

    def trace_one(name: str, dtype: np.dtype, axes: frozenset[Any]) -> Traced:
        return trace(functions[name], name, _stand_in(layout, dtype, axes), args)

    names = [name for name, function in functions.items() if function is not None]
    first = np.dtype(dtype or inputs.working_dtype(firm))
    axes = varying_axes((x0, args, bounds, fixed, sigma, mask, f_scale, counts))
    try:
        traced = {name: trace_one(name, first, axes) for name in names}
    except inputs.CALL_FAILURES as error:
        raise _FunctionFailed(error) from None
    # What the functions close over is known only now. It may settle the dtype, or vary by device.
    dtype = np.dtype(dtype or inputs.working_dtype(firm or inputs.float_types(traced)))
    if dtype != first or not varying_axes(traced) <= axes:
        axes |= varying_axes(traced)
        traced = {name: trace_one(name, dtype, axes) for name in names}
    _check_outputs(traced, is_least_squares)
    output = traced["fun"].program.output
    gaps = gaps + [leaf for leaf in jax.tree.leaves(counts) if np.ma.is_masked(leaf)]

    problem = Problem(
        traced["fun"],
        vary_along(axes, layout.flatten(jax.tree.leaves(x0), dtype)),
        layout,
        is_least_squares,
        eq=traced.get("eq"),
        ineq=traced.get("ineq"),
        bounds=None if bounds is None else box_of(bounds, layout, dtype, is_least_squares),
        weights=weights_of(sigma, mask, gaps, output, dtype),
        loss_axis=loss_axis_of(loss_axis, output),
        **fixed_fields(fixed, x0, layout),
    )
    if counts is not None:
        counts = counts_of(counts, problem.weights.mask, output, dtype)
        problem = dataclasses.replace(problem, counts=counts)
    if will_be_solved:
        check_length(problem)
    if preconditioner is not None:
        like = _stand_in(layout, dtype, axes)
        call = lambda parts, *args: preconditioner(*parts, *args)
        given = trace(call, "preconditioner", (like, like, like), args)
        if given.program.output != layout:
            raise ValueError("preconditioner must return a vector shaped like the parameters.")
        problem = dataclasses.replace(problem, preconditioner=given)
    problem = _with_loss(problem, loss, f_scale, axes)

    inputs.warn_if_rounded((args, [inputs.captured_by(functions[name]) for name in names]))
    for name in names:
        warn_if_wrapped(traced[name], name, functools.partial(trace_one, name, dtype, axes))
    warn_if_crossed(problem.fun.program, functools.partial(trace_one, "fun", dtype, axes))
    return problem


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
