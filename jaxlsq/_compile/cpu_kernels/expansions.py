"""Operations that XLA would give to a library, written out so that they can go into a kernel."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import vary_like
from jaxlsq._compile.cpu_kernels.calls import stored

# This many taps of a filter are added in one pass over its result, without a loop.
_TAPS_AT_ONCE = 16
# Below this, 1 − erfc would cancel. The series of erf reaches float64's precision in these terms.
_SMALL_FOR_ERF = 0.5
_TERMS_OF_ERF = 13


def is_written_out(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "erf":
        return bool(equation.outvars[0].aval.dtype == np.float64)
    return name in ("conv_general_dilated", "cumsum")


def written_out(equation: Any, args: list[Any]) -> Array:
    name, params, result = equation.primitive.name, equation.params, equation.outvars[0].aval
    first, *others = (jnp.asarray(arg, result.dtype) for arg in args)
    if name == "cumsum":
        return _running_sum(first, params["axis"], params["reverse"])
    return _erf(first) if name == "erf" else _convolution(first, others[0], params, result)


def is_plain_convolution(equation: Any) -> bool:
    """Whether it has no groups or strides, and so is what `_convolution` computes."""
    params = equation.params
    steps = params["feature_group_count"], params["batch_group_count"], *params["window_strides"]
    is_empty = any(atom.aval.size == 0 for atom in (*equation.invars, *equation.outvars))
    return set(steps) == {1} and not is_empty


def taps_of(equation: Any) -> int:
    """How many terms go into each entry of a convolution."""
    filters = equation.invars[1].aval.shape
    return math.prod(filters[axis] for axis in equation.params["dimension_numbers"].rhs_spec[1:])


def _convolution(signal: Array, filters: Array, params: Any, result: Any) -> Array:
    """A sum of shifted copies of the signal, one for each tap of the filters."""
    layout = params["dimension_numbers"]
    signal, filters = signal.transpose(layout.lhs_spec), filters.transpose(layout.rhs_spec)
    shape = tuple(result.shape[axis] for axis in layout.out_spec)
    padded = stored(signal)
    for axis, (ends, spacing) in enumerate(
        zip(params["padding"], params["lhs_dilation"], strict=True), 2
    ):
        padded = stored(_padded(padded, axis, ends, spacing))
    # The input channels count as one more axis of the taps.
    shifts = np.array(list(np.ndindex(filters.shape[1:]))) * (1, *params["rhs_dilation"])
    weights = filters.reshape(len(filters), -1).T.reshape(
        -1, 1, len(filters), *[1] * len(shape[2:])
    )

    def add_tap(total: Array, tap: tuple[Array, Array]) -> tuple[Array, None]:
        shift, weight = tap
        starts, sizes = (np.int32(0), *shift), (shape[0], 1, *shape[2:])
        if isinstance(shift, np.ndarray):
            # Under `vmap` a dynamic slice is a gather, even from a place that is known.
            window = lax.slice(padded, starts, np.add(starts, sizes))
        else:
            window = lax.dynamic_slice(padded, starts, sizes, allow_negative_indices=False)
        return total + weight * window, None

    total = vary_like((signal, filters), jnp.zeros(shape, signal.dtype))
    taps = shifts.astype(np.int32), weights
    if len(shifts) <= _TAPS_AT_ONCE:
        for tap in zip(*taps, strict=True):
            total, _ = add_tap(total, tap)
    else:
        total, _ = lax.scan(add_tap, total, taps, unroll=_TAPS_AT_ONCE // 2)
    return stored(total).transpose(np.argsort(layout.out_spec))


def _padded(array: Array, axis: int, ends: tuple[int, int], spacing: int) -> Array:
    """Joining zeros on is a copy, where `lax.pad` tests the place of each entry."""
    if spacing > 1 or min(ends) < 0:
        padding = [(*ends, spacing - 1) if i == axis else (0, 0, 0) for i in range(array.ndim)]
        return lax.pad(array, np.zeros((), array.dtype), padding)
    shapes = ((*array.shape[:axis], length, *array.shape[axis + 1 :]) for length in ends)
    before, after = (jnp.zeros(shape, array.dtype) for shape in shapes)
    return jnp.concatenate([before, array, after], axis)


def _running_sum(array: Array, axis: int, reverse: bool) -> Array:
    rows = jnp.moveaxis(array, axis, 0)
    zero = vary_like(rows, jnp.zeros(rows.shape[1:], rows.dtype))
    _, sums = lax.scan(lambda total, row: (total + row, total + row), zero, rows, reverse=reverse)
    return jnp.moveaxis(sums, 0, axis)


def _erf(x: Array) -> Array:
    """XLA vectorises erfc, but in float64 it calls erf for each entry, three times as slowly."""
    series, size = jnp.zeros_like(x), jnp.abs(x)
    for k in reversed(range(_TERMS_OF_ERF)):
        series = 2 / math.sqrt(math.pi) / (math.factorial(k) * (2 * k + 1)) - x * x * series
    return jnp.where(size < _SMALL_FOR_ERF, x * series, jnp.sign(x) * (1 - lax.erfc(size)))
