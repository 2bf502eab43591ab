"""Tracing the user's functions, with the start and the arguments in a form that they accept."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlsq._arrays import vary_along, varying_axes
from jaxlsq._inputs import conversion, data, messages, precision, start
from jaxlsq._layout import Layout
from jaxlsq._problem.partition import Partition
from jaxlsq._tracing.traced import Traced, trace


@dataclasses.dataclass(frozen=True)
class Call:
    """The functions, and what they are called with."""

    functions: dict[str, Callable[..., Any]]
    x0: Any  # the fitted part of the start
    partition: Partition | None  # which part that is, unless it is all
    args: tuple[Any, ...]
    dtype: np.dtype
    axes: frozenset[Any]  # of `shard_map`, along which the fit varies

    def trace(self, name: str) -> Traced:
        return trace(self.functions[name], name, self.like(self.x0), self.args)

    def like(self, tree: Any) -> Any:
        """Something to trace with, of this shape and of the fit's type."""

        def abstract(leaf: Any) -> Any:
            dtype = np.result_type(self.dtype, 1j) if np.iscomplexobj(leaf) else self.dtype
            if not self.axes:
                return jax.ShapeDtypeStruct(np.shape(leaf), dtype)
            return vary_along(self.axes, jnp.zeros(np.shape(leaf), dtype))

        return jax.tree.map(abstract, tree)


def trace_functions(
    functions: dict[str, Callable[..., Any]],
    x0: Any,
    args: tuple[Any, ...],
    *,
    counts: Any,
    axes: frozenset[Any],
    dtype: Any,
    start_name: str,
    arg_names: tuple[str, ...],
) -> tuple[Call, dict[str, Traced]]:
    """`axes` are those along which the options vary. A `dtype` of None follows the inputs."""
    for partition, given in _readings(x0, args):
        own, part = functions, x0
        if partition is not None:
            own = {name: start.of_fitted_part(f, partition, x0) for name, f in functions.items()}
            part = partition.part(x0)
        firm = precision.float_types((part, given, counts))
        part = conversion.clean_parameters(part, start_name)
        if not Layout.of(part).size:
            raise ValueError(
                f"{start_name} holds no parameters. Give a number, an array or a pytree."
            )
        varying = axes | varying_axes((part, given, counts))
        call = Call(
            own, part, partition, given, np.dtype(dtype or precision.working_dtype(firm)), varying
        )
        try:
            traced = {name: call.trace(name) for name in functions}
        except messages.CALL_FAILURES as error:
            failure = error
            continue
        # What the functions close over is known only now. It may set the dtype, or vary by device.
        settled = np.dtype(dtype or precision.working_dtype(firm or precision.float_types(traced)))
        if settled != call.dtype or not varying_axes(traced) <= call.axes:
            call = dataclasses.replace(call, dtype=settled, axes=call.axes | varying_axes(traced))
            traced = {name: call.trace(name) for name in functions}
        return call, traced
    # JAX reports shapes that do not agree by a ValueError, and pint an array that it cannot use.
    if any(map(conversion.has_unit, jax.tree.leaves(args))) or not isinstance(failure, ValueError):
        if advice := next(start.doubts(x0), None) or next(data.doubts(args, arg_names), None):
            summary = messages.first_sentence(failure)
            raise TypeError(f"{advice} That may be why the call failed: {summary}") from failure
    raise failure


def _readings(x0: Any, args: tuple[Any, ...]) -> Iterator[tuple[Partition | None, tuple[Any, ...]]]:
    """The functions first get their arguments as they were given.

    If they fail, they get tables as columns, objects as numbers, and the integers of a module as
    integers.
    """
    first = None if start.holds_only_numbers(x0) else start.partition_of(x0)
    yield first, args
    second, opened = start.partition_of(x0), data.opened(args)
    if second != first or opened is not None:
        yield second, opened or args
