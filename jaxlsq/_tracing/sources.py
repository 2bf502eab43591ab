"""For each linear primitive, the entries of an operand that each entry of the result reads."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from numpy.lib.stride_tricks import sliding_window_view

from jaxlsq._tracing.graph import Operation
from jaxlsq._tracing.moves import moved, padded
from jaxlsq._tracing.traits import Trait

# A sum of more terms than this makes a dense row of J, unless it makes few of them.
_LONGEST_SUM = 256
_MOST_LINKS = 2**22

Shape = tuple[int, ...]
# The flat places in the result, and beside each a flat place in the operand that it reads.
Links = tuple[np.ndarray, np.ndarray]
# The values of an operation's index operands or, where they are not known, a source of stand-ins.
Indices = list[np.ndarray] | np.random.Generator


class NotSparse(Exception):
    """J has too many entries, or comes from a primitive whose pattern is not known."""


def index_operands(op: Operation) -> slice:
    """The operands that say where an operation reads or writes."""
    if Trait.INDEXED not in op.traits:
        return slice(0)
    windows = {"dynamic_slice": slice(1, None), "dynamic_update_slice": slice(2, None)}
    return windows.get(op.name, slice(1, 2))


def links(op: Operation, place: int, indices: Indices) -> list[Links]:
    """From one operand to each result.

    A rule arranges the operand's numbered entries in the result's shape, with the terms of any sum
    along further axes, and −1 where it reads none.
    """
    entries = _numbered(op.operand_shapes[place])
    if Trait.ELEMENTWISE in op.traits:
        arranged = [np.broadcast_to(entries, op.shape)]
    elif Trait.MOVE in op.traits:
        operands = [np.broadcast_to(np.int32(-1), shape) for shape in op.operand_shapes]
        arranged = moved(op, [*operands[:place], entries, *operands[place + 1 :]])
    elif op.name == "dynamic_slice":
        arranged = [_region(entries.shape, op.shape, indices)]
    elif op.name == "gather":
        sizes, index_shape = op.params["slice_sizes"], op.operand_shapes[1]
        arranged = [_gathered(entries.shape, sizes, index_shape, indices, op.params)]
    elif Trait.INDEXED in op.traits:
        return [_written(op, place, indices)]
    elif op.name in _SUMS:
        arranged = [_SUMS[op.name](op, entries, place)]
    else:
        raise NotSparse
    return [_linked(a, kind.size) for a, kind in zip(arranged, op.result_types, strict=True)]


def _linked(sources: np.ndarray, size: int) -> Links:
    terms = sources.size // max(size, 1)
    if terms > _LONGEST_SUM and sources.size > _MOST_LINKS:
        raise NotSparse
    targets, sources = np.repeat(np.arange(size, dtype=np.int32), terms), sources.ravel()
    return targets[sources >= 0], sources[sources >= 0]


def _numbered(shape: Shape) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def _last(array: np.ndarray, axes: Any) -> np.ndarray:
    return np.moveaxis(array, tuple(axes), tuple(range(-len(axes), 0)))


def _product(op: Operation, entries: np.ndarray, place: int) -> np.ndarray:
    summed, batched = (axes[place] for axes in op.params["dimension_numbers"])
    own = [axis for axis in range(entries.ndim) if axis not in (*summed, *batched)]
    # The result has the batch axes, then the left operand's own, then the right one's.
    first, rank = len(batched) + (len(own) if place == 0 else 0), len(op.shape)
    others = range(first, first + rank - len(batched) - len(own))
    entries = np.expand_dims(entries.transpose((*batched, *own, *summed)), tuple(others))
    return np.broadcast_to(entries, op.shape + entries.shape[rank:])


def _mixed(entries: np.ndarray, axis: int) -> np.ndarray:
    """Each entry reads all of those that differ from it only along this axis."""
    terms = np.expand_dims(_last(entries, [axis]), axis)
    return np.broadcast_to(terms, (*entries.shape, entries.shape[axis]))


def _triangular_solve(op: Operation, entries: np.ndarray, place: int) -> np.ndarray:
    if place == 0:
        raise NotSparse
    return _mixed(entries, entries.ndim - 1 - op.params["left_side"])


def _windows(entries: np.ndarray, config: Any, sizes: Any, gaps: Any, strides: Any) -> np.ndarray:
    """The windows over a padded array, with the places within a window as further axes."""
    spans = [(size - 1) * gap + 1 for size, gap in zip(sizes, gaps, strict=True)]
    view = sliding_window_view(padded(entries, -1, config), tuple(spans))
    return view[tuple(slice(None, None, op) for op in (*strides, *gaps))]


def _window_sum(op: Operation, entries: np.ndarray, place: int) -> np.ndarray:
    params = op.params
    pairs = zip(params["padding"], params["base_dilation"], strict=True)
    window = params["window_dimensions"], params["window_dilation"], params["window_strides"]
    return _windows(entries, [(*ends, gap - 1) for ends, gap in pairs], *window)


def _convolution(op: Operation, entries: np.ndarray, place: int) -> np.ndarray:
    """Each channel of the result is taken to read every channel of the operand."""
    params, (given, kernel, made) = op.params, op.params["dimension_numbers"]
    if place != 0 or params["batch_group_count"] != 1:
        raise NotSparse
    entries = entries.transpose(given)
    pairs = zip(params["padding"], params["lhs_dilation"], strict=True)
    config = [(0, 0, 0)] * 2 + [(*ends, gap - 1) for ends, gap in pairs]
    sizes = [1, entries.shape[1], *(op.operand_shapes[1][axis] for axis in kernel[2:])]
    gaps, strides = (1, 1, *params["rhs_dilation"]), (1, 1, *params["window_strides"])
    view = np.moveaxis(_windows(entries, config, sizes, gaps, strides), range(len(made)), made)
    return np.broadcast_to(view, op.shape + view.shape[len(made) :])


_SUMS: dict[str, Callable[[Operation, np.ndarray, int], np.ndarray]] = {
    "conv_general_dilated": _convolution,
    "cumsum": lambda op, entries, _: _mixed(entries, op.params["axis"]),
    "dot_general": _product,
    "reduce_sum": lambda op, entries, _: _last(entries, op.params["axes"]),
    "reduce_window_sum": _window_sum,
    "triangular_solve": _triangular_solve,
}


def _region(shape: Shape, sizes: Shape, starts: Indices) -> np.ndarray:
    """The entries of a window, whose start is moved in as far as it must be to fit."""
    given: Any = starts if isinstance(starts, list) else 0
    first = np.clip(given, 0, np.subtract(shape, sizes))
    region: Any = (*map(slice, first, first + sizes), ...)
    return _numbered(shape)[region]


def _gathered(
    shape: Shape, sizes: Shape, index_shape: Shape, indices: Any, params: Any
) -> np.ndarray:
    """The flat places that XLA's gather reads, with −1 for a window that is dropped."""
    window_axes, collapsed, indexed, batched, index_batched = params["dimension_numbers"]
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    last = np.array([shape[axis] - sizes[axis] for axis in indexed], np.int64)
    if isinstance(indices, np.random.Generator):
        given = indices.integers(0, last + 1, index_shape)
    else:
        given = indices[0].astype(np.int64)
    clipped = np.clip(given, 0, last)
    starts = np.asarray(clipped @ np.array([strides[axis] for axis in indexed], np.int64))
    grid = np.indices(starts.shape, sparse=True)
    for axis, along in zip(batched, index_batched, strict=True):
        starts = starts + strides[axis] * grid[along]
    kept = [axis for axis in range(len(shape)) if axis not in (*collapsed, *batched)]
    within = np.indices([sizes[axis] for axis in kept], sparse=True)
    offsets = sum((strides[a] * i for a, i in zip(kept, within, strict=True)), np.int64(0))
    places = np.add.outer(starts, offsets)
    if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        outside = np.any(clipped != given, axis=-1)
        places = np.where(np.reshape(outside, starts.shape + (1,) * len(kept)), -1, places)
    return np.moveaxis(np.asarray(places), range(starts.ndim, np.ndim(places)), window_axes)


def _written(op: Operation, place: int, indices: Indices) -> Links:
    """A scatter writes each update to the place that the matching gather would read."""
    shape, params = op.operand_shapes[0], op.params
    if op.name == "dynamic_update_slice":
        targets = _region(shape, op.operand_shapes[1], indices).ravel()
    else:
        numbers, (index_shape, updates) = params["dimension_numbers"], op.operand_shapes[1:]
        window_axes, inserted, _, batched, _ = numbers
        window = iter(updates[axis] for axis in window_axes)
        sizes = tuple(1 if a in (*inserted, *batched) else next(window) for a in range(len(shape)))
        targets = _gathered(shape, sizes, index_shape, indices, params).ravel()
    inside = np.flatnonzero(targets >= 0)
    if place > 0:
        return targets[inside], inside
    kept = _numbered(shape).ravel()
    if op.name in ("scatter", "dynamic_update_slice") and isinstance(indices, list):
        kept = np.delete(kept, targets[inside])
    return kept, kept
