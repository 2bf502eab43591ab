"""For each linear primitive, the entries of an operand that each entry of the result reads."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from numpy.lib.stride_tricks import sliding_window_view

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


class Operation(NamedTuple):
    """An equation of the linearised function, without its coefficients."""

    name: str
    params: dict[str, Any]
    inputs: tuple[int | None, ...]  # the number of each value; None for a coefficient or an index
    outputs: tuple[int, ...]
    shapes: tuple[Shape, ...]  # of the inputs
    result_shapes: tuple[Shape, ...]


ELEMENTWISE = frozenset(
    """
    add add_any complex conj convert_element_type copy copy_p div imag mul neg pvary real
    reduce_precision select_n sub
    """.split()
)
SCATTERS = frozenset({"scatter", "scatter-add", "scatter-sub", "scatter_add", "scatter_sub"})


def index_operands(name: str) -> slice:
    """The operands that say where a primitive reads or writes."""
    if name == "gather" or name in SCATTERS:
        return slice(1, 2)
    first = {"dynamic_slice": 1, "dynamic_update_slice": 2}.get(name)
    return slice(0, 0) if first is None else slice(first, None)


def links(operation: Operation, place: int, result: int, indices: Indices) -> Links:
    """From one operand to one result."""
    name, shape = operation.name, operation.result_shapes[result]
    if name in SCATTERS or name == "dynamic_update_slice":
        return _written(operation, place, indices)
    entries = _numbered(operation.shapes[place])
    if name in ELEMENTWISE:
        sources = np.broadcast_to(entries, shape)
    elif name in _RULES:
        sources = _RULES[name](_Read(operation, entries, shape, place, result, indices))
    else:
        raise NotSparse
    size = math.prod(shape)
    terms = sources.size // max(size, 1)
    if terms > _LONGEST_SUM and sources.size > _MOST_LINKS:
        raise NotSparse
    targets, sources = np.repeat(np.arange(size, dtype=np.int32), terms), sources.ravel()
    return targets[sources >= 0], sources[sources >= 0]


class _Read(NamedTuple):
    """What a rule is given. It returns entries in the result's shape, with any terms after it."""

    operation: Operation
    entries: np.ndarray
    shape: Shape
    place: int
    result: int
    indices: Indices

    def __call__(self, parameter: str) -> Any:
        return self.operation.params[parameter]


def _numbered(shape: Shape) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def _last(array: np.ndarray, axes: Any) -> np.ndarray:
    return np.moveaxis(array, tuple(axes), tuple(range(-len(axes), 0)))


def _reshape(read: _Read) -> np.ndarray:
    order = read.operation.params.get("dimensions") if read.operation.name == "reshape" else None
    return read.entries if order is None else read.entries.transpose(order)


def _broadcast(read: _Read) -> np.ndarray:
    axes = read("broadcast_dimensions")
    shape = np.ones(len(read.shape), int)
    shape[list(axes)] = read.entries.shape
    return np.broadcast_to(read.entries.transpose(np.argsort(axes)).reshape(shape), read.shape)


def _slice(read: _Read) -> np.ndarray:
    steps = read("strides") or [1] * len(read.shape)
    region: Any = (*map(slice, read("start_indices"), read("limit_indices"), steps), ...)
    return read.entries[region]


def _split(read: _Read) -> np.ndarray:
    axis = read("axis")
    if read.operation.name == "unstack":
        return np.asarray(read.entries.take(read.result, axis))
    return np.split(read.entries, np.cumsum(read("sizes"))[:-1], axis)[read.result]


def _join(read: _Read) -> np.ndarray:
    parts = [np.broadcast_to(np.int32(-1), shape) for shape in read.operation.shapes]
    parts[read.place] = read.entries
    if read.operation.name == "stack":
        return np.stack(parts, read("axis"))
    return np.concatenate(parts, read("dimension"))


def _padded(entries: np.ndarray, config: Any) -> np.ndarray:
    """As `lax.pad` with −1: (before, after, between) on each axis, where an end may be negative."""
    for axis, (before, after, between) in enumerate(config):
        count = entries.shape[axis]
        length = before + after + count + max(count - 1, 0) * between
        places = before + np.arange(count) * (between + 1)
        inside = (places >= 0) & (places < length)
        rows = np.moveaxis(entries, axis, 0)
        wider = np.full((length, *rows.shape[1:]), -1, np.int32)
        wider[places[inside]] = rows[inside]
        entries = np.moveaxis(wider, 0, axis)
    return entries


def _pad(read: _Read) -> np.ndarray:
    padded = _padded(_numbered(read.operation.shapes[0]), read("padding_config"))
    return padded if read.place == 0 else np.where(padded < 0, 0, -1)


def _product(read: _Read) -> np.ndarray:
    summed, batched = (axes[read.place] for axes in read("dimension_numbers"))
    own = [axis for axis in range(read.entries.ndim) if axis not in (*summed, *batched)]
    entries = read.entries.transpose((*batched, *own, *summed))
    # The result has the batch axes, then the left operand's own, then the right one's.
    first = len(batched) + (len(own) if read.place == 0 else 0)
    others = range(first, first + len(read.shape) - len(batched) - len(own))
    entries = np.expand_dims(entries, tuple(others))
    return np.broadcast_to(entries, read.shape + entries.shape[len(read.shape) :])


def _mixed(entries: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Each entry reads all of those that differ from it only along these axes."""
    terms = np.expand_dims(_last(entries, axes), axes)
    return np.broadcast_to(terms, entries.shape + terms.shape[entries.ndim :])


def _triangular_solve(read: _Read) -> np.ndarray:
    if read.place == 0:
        raise NotSparse
    return _mixed(read.entries, (len(read.shape) - 1 - read("left_side"),))


def _windows(entries: np.ndarray, config: Any, sizes: Any, gaps: Any, strides: Any) -> np.ndarray:
    """The windows over a padded array, with the places within a window as further axes."""
    spans = [(size - 1) * gap + 1 for size, gap in zip(sizes, gaps, strict=True)]
    view = sliding_window_view(_padded(entries, config), tuple(spans))
    return view[tuple(slice(None, None, step) for step in (*strides, *gaps))]


def _window_sum(read: _Read) -> np.ndarray:
    pairs = zip(read("padding"), read("base_dilation"), strict=True)
    config = [(*ends, gap - 1) for ends, gap in pairs]
    window = read("window_dimensions"), read("window_dilation"), read("window_strides")
    return _windows(read.entries, config, *window)


def _convolution(read: _Read) -> np.ndarray:
    """Each channel of the result is taken to read every channel of the operand."""
    given, kernel, made = read("dimension_numbers")
    if read.place != 0 or read("batch_group_count") != 1:
        raise NotSparse
    entries = read.entries.transpose(given)
    pairs = zip(read("padding"), read("lhs_dilation"), strict=True)
    config = [(0, 0, 0)] * 2 + [(*ends, gap - 1) for ends, gap in pairs]
    sizes = [1, entries.shape[1], *(read.operation.shapes[1][axis] for axis in kernel[2:])]
    gaps, strides = (1, 1, *read("rhs_dilation")), (1, 1, *read("window_strides"))
    view = np.moveaxis(_windows(entries, config, sizes, gaps, strides), range(len(made)), made)
    return np.broadcast_to(view, read.shape + view.shape[len(made) :])


def _region(shape: Shape, sizes: Shape, starts: Indices) -> np.ndarray:
    """The entries of a window, whose start is moved in as far as it must be to fit."""
    given: Any = starts if isinstance(starts, list) else 0
    first = np.clip(given, 0, np.subtract(shape, sizes))
    region: Any = (*map(slice, first, first + sizes), ...)
    return _numbered(shape)[region]


def _gathered(
    shape: Shape, sizes: Shape, index_shape: Shape, indices: Any, numbers: Any, mode: Any
) -> np.ndarray:
    """The flat places that XLA's gather reads, with −1 for a window that is dropped."""
    window_axes, collapsed, indexed, batched, index_batched = numbers
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    last = np.array([shape[axis] - sizes[axis] for axis in indexed], np.int64)
    if isinstance(indices, np.random.Generator):
        given = indices.integers(0, last + 1, index_shape)
    else:
        given = indices[0].astype(np.int64)
    moved = np.clip(given, 0, last)
    starts = np.asarray(moved @ np.array([strides[axis] for axis in indexed], np.int64))
    grid = np.indices(starts.shape, sparse=True)
    for axis, along in zip(batched, index_batched, strict=True):
        starts = starts + strides[axis] * grid[along]
    kept = [axis for axis in range(len(shape)) if axis not in (*collapsed, *batched)]
    within = np.indices([sizes[axis] for axis in kept], sparse=True)
    offsets = sum((strides[a] * i for a, i in zip(kept, within, strict=True)), np.int64(0))
    places = np.add.outer(starts, offsets)
    if mode == lax.GatherScatterMode.FILL_OR_DROP:
        outside = np.any(moved != given, axis=-1)
        places = np.where(np.reshape(outside, starts.shape + (1,) * len(kept)), -1, places)
    return np.moveaxis(np.asarray(places), range(starts.ndim, np.ndim(places)), window_axes)


def _gather(read: _Read) -> np.ndarray:
    shape, index_shape = read.operation.shapes
    sizes, numbers = read("slice_sizes"), read("dimension_numbers")
    return _gathered(shape, sizes, index_shape, read.indices, numbers, read("mode"))


def _written(operation: Operation, place: int, indices: Indices) -> Links:
    """A scatter writes each update to the place that the matching gather would read."""
    shape, params = operation.shapes[0], operation.params
    if operation.name == "dynamic_update_slice":
        targets = _region(shape, operation.shapes[1], indices).ravel()
    else:
        numbers, (index_shape, updates) = params["dimension_numbers"], operation.shapes[1:]
        window_axes, inserted, _, batched, _ = numbers
        window = iter(updates[axis] for axis in window_axes)
        sizes = tuple(1 if a in (*inserted, *batched) else next(window) for a in range(len(shape)))
        targets = _gathered(shape, sizes, index_shape, indices, numbers, params["mode"]).ravel()
    inside = np.flatnonzero(targets >= 0)
    if place > 0:
        return targets[inside], inside
    kept = _numbered(shape).ravel()
    if operation.name in ("scatter", "dynamic_update_slice") and isinstance(indices, list):
        kept = np.delete(kept, targets[inside])
    return kept, kept


_RULES: dict[str, Callable[[_Read], np.ndarray]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": _join,
    "conv_general_dilated": _convolution,
    "cumsum": lambda read: _mixed(read.entries, (read("axis"),)),
    "dot_general": _product,
    "dynamic_slice": lambda read: _region(read.entries.shape, read.shape, read.indices),
    "gather": _gather,
    "pad": _pad,
    "reduce_sum": lambda read: _last(read.entries, read("axes")),
    "reduce_window_sum": _window_sum,
    "reshape": _reshape,
    "rev": lambda read: np.flip(read.entries, read("dimensions")),
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "stack": _join,
    "tile": lambda read: np.tile(read.entries, read("reps")),
    "transpose": lambda read: read.entries.transpose(read("permutation")),
    "triangular_solve": _triangular_solve,
    "unstack": _split,
}
