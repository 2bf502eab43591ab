"""Sums and products in the forms that can go inside a CPU kernel, and are fast there.

XLA hands any `dot`, and any long reduction of one array, to a library that a kernel cannot call.
It leaves a reduction of several arrays alone, and fuses it with the arithmetic before it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import vary_like
from jaxlsq._compile.cpu_kernels.calls import stored
from jaxlsq._compile.cpu_kernels.expansions import is_plain_convolution, taps_of
from jaxlsq._linalg.sums import LONGEST_RUN, reorderable_add
from jaxlsq._tracing.jaxprs import as_function, terms_of_product

# From this many elements on, a reduction goes to the library.
_LIBRARY_SIZE = 4096
# XLA cuts a longer sum of one array into a tree of stored partial sums, which takes twice as long.
_LONGEST_UNCUT = 32
# Past this many multiplications, the library's matrix product repays leaving the kernel.
_LARGEST_PRODUCT = 2**20
# A sum of so few terms is cheap to write out, and over so many rows that repays the longer code.
_SHORT_SUM = 12
_MANY_ROWS = 256
# A tile of this side has as many running sums as a processor has vector registers for.
_TILE = 4

_COMBINERS: dict[str, tuple[Callable[..., Array], float]] = {
    "reduce_sum": (lax.add, 0),
    "reduce_prod": (lax.mul, 1),
    "reduce_max": (lax.max, -np.inf),
    "reduce_min": (lax.min, np.inf),
}


def rewritten(equation: Any, args: list[Any]) -> list[Array] | None:
    """The results of a reduction or a product, and None for an equation that can stay as it is."""
    name, params, result = equation.primitive.name, equation.params, equation.outvars[0].aval
    if name == "dot_general":
        left, right = map(jnp.asarray, args)
        return [_product(left, right, params["dimension_numbers"], result.dtype)]
    if name == "reduce" and args[0].size >= _LIBRARY_SIZE:
        combine, count = as_function(params["jaxpr"]), len(args) // 2
        return _with_dummy_operand(args[:count], args[count:], combine, params["dimensions"])
    if name in _COMBINERS and jnp.issubdtype(result.dtype, jnp.number):
        return [_reduction(name, jnp.asarray(args[0]), params["axes"])]
    return None


def suits_a_kernel(equation: Any) -> bool:
    """False for a reduction or a product that XLA's own code does faster or more accurately."""
    name, params = equation.primitive.name, equation.params
    if name == "dot_general":
        result, terms = equation.outvars[0].aval, terms_of_product(equation)
        if result.size * terms > _LARGEST_PRODUCT or result.dtype == bool:
            return False
    elif name == "conv_general_dilated":
        result, terms = equation.outvars[0].aval, taps_of(equation)
        if result.size * terms > _LARGEST_PRODUCT or not is_plain_convolution(equation):
            return False
    elif name == "cumsum":
        result = equation.outvars[0].aval
        terms = result.shape[params["axis"]]
    elif name == "reduce" or name in _COMBINERS:
        result = equation.outvars[0].aval
        axes = params["dimensions" if name == "reduce" else "axes"]
        terms = math.prod(equation.invars[0].aval.shape[axis] for axis in axes)
    else:
        return True
    # A running sum in half precision stops growing after a few hundred terms.
    is_narrow = jnp.issubdtype(result.dtype, jnp.floating) and result.dtype.itemsize < 4
    return terms <= LONGEST_RUN and not is_narrow


def is_short_sum(shape: tuple[int, ...], axes: Sequence[int]) -> bool:
    """A sum over a few peaks or coordinates, for each of many rows."""
    if len(axes) != 1 or not 0 < shape[axes[0]] <= _SHORT_SUM:
        return False
    return math.prod(shape) // shape[axes[0]] >= _MANY_ROWS


def sum_of_slices(array: Array, axis: int) -> Array:
    """As plain additions, a short sum fuses with its neighbours and is vectorised."""
    terms = [lax.index_in_dim(array, k, axis, keepdims=False) for k in range(array.shape[axis])]
    return sum(terms[1:], terms[0])


def _reduction(name: str, array: Array, axes: Sequence[int]) -> Array:
    if name == "reduce_sum" and is_short_sum(array.shape, axes):
        return sum_of_slices(array, *axes)
    combine, neutral = _COMBINERS[name]
    if math.isinf(neutral) and jnp.issubdtype(array.dtype, jnp.integer):
        neutral = jnp.iinfo(array.dtype).min if neutral < 0 else jnp.iinfo(array.dtype).max
    start = np.asarray(neutral, array.dtype)
    if array.size < _LIBRARY_SIZE and math.prod(array.shape[i] for i in axes) <= _LONGEST_UNCUT:
        return lax.reduce(array, start, combine, axes)
    return _with_dummy_operand([array], [start], lambda a, b: [combine(a, b)], axes)[0]


def _with_dummy_operand(
    arrays: Sequence[Array], starts: Sequence[Any], combine: Callable[..., Any], axes: Sequence[int]
) -> list[Array]:
    """Reduce the arrays along with one of zeros, which LLVM later removes.

    XLA drops the results that nothing reads, and so could be left with one array. Every result
    therefore reads that of the zeros.
    """
    arrays = vary_like(arrays, (*arrays, jnp.zeros(arrays[0].shape, jnp.int32)))
    both = lambda a, b: (*combine(*a[:-1], *b[:-1]), a[-1] | b[-1])
    *results, zero = lax.reduce(arrays, (*starts, np.int32(0)), both, axes)
    return [jnp.where(zero == 0, result, jnp.zeros_like(result)) for result in results]


def _contiguous(array: Array) -> Array:
    """In memory with its last axis contiguous. XLA could otherwise choose any order."""
    return stored(array.reshape(-1)).reshape(array.shape)


def _product(left: Array, right: Array, dimensions: Any, dtype: Any) -> Array:
    contracted, batched = dimensions
    lead, terms = len(batched[0]), math.prod(left.shape[i] for i in contracted[0])

    def arranged(array: Array, side: int) -> Array:
        """Batch axes, then its own, then one axis to sum over."""
        own = [i for i in range(array.ndim) if i not in (*batched[side], *contracted[side])]
        array = jnp.transpose(array, (*batched[side], *own, *contracted[side])).astype(dtype)
        return array.reshape(*array.shape[: lead + len(own)], terms)

    left, right = arranged(left, 0), arranged(right, 1)
    shape = left.shape[:-1] + right.shape[lead:-1]
    rows, columns = (math.prod(side.shape[lead:-1]) for side in (left, right))
    left = left.reshape(*shape[:lead], rows, 1, terms)
    right = right.reshape(*shape[:lead], 1, columns, terms)
    if terms <= _LONGEST_UNCUT:
        return _reduction("reduce_sum", left * right, (lead + 2,)).reshape(shape)
    if min(rows, columns) == 1:
        # Each entry of the shorter side is read many times, so it is not computed anew for each.
        left, right = (left, _contiguous(right)) if rows > 1 else (_contiguous(left), right)
        return _reduction("reduce_sum", left * right, (lead + 2,)).reshape(shape)
    return _in_tiles(left[..., 0, :], right[..., 0, :, :]).reshape(shape)


def _in_tiles(left: Array, right: Array) -> Array:
    """left @ rightᵀ, a tile of the result at a time, so that one load serves several sums."""
    *batch, rows, terms = left.shape
    columns = right.shape[-2]
    height, width = (math.ceil(n / math.ceil(n / _TILE)) for n in (rows, columns))

    def strips(side: Array, size: int) -> list[Array]:
        """The first row of every tile, then the second, and so on."""
        padding = [(0, 0)] * len(batch) + [(0, -side.shape[-2] % size), (0, 0)]
        tiles = _contiguous(jnp.pad(side, padding)).reshape(*batch, -1, size, terms)
        return [tiles[..., k, :] for k in range(size)]

    lefts, rights = strips(left, height), strips(right, width)
    parts = [a[..., :, None, :] * b[..., None, :, :] for a in lefts for b in rights]
    count = len(parts)
    add = lambda *pairs: list(map(reorderable_add, pairs[:count], pairs[count:]))
    sums = _with_dummy_operand(parts, [np.zeros((), left.dtype)] * count, add, (len(batch) + 2,))
    down, across = sums[0].shape[-2:]
    tiles = jnp.stack(sums, axis=-1).reshape(*batch, down, across, height, width)
    whole = jnp.swapaxes(tiles, -3, -2).reshape(*batch, down * height, across * width)
    return whole[..., :rows, :columns]
