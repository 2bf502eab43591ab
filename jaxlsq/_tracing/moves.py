"""The operations that only copy entries, done by NumPy.

On arrays of indices these tell where each entry of a result comes from. They compile nothing, and
so may run inside a trace or a callback.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxlsq._tracing.graph import Operation


def moved(op: Operation, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The results of an operation that has the trait `MOVE`."""
    found = _MOVES[op.name](op, *arrays)
    parts = found if isinstance(found, list) else [found]
    pairs = zip(parts, op.result_types, strict=True)
    return [np.asarray(part).reshape(kind.shape) for part, kind in pairs]


def padded(array: np.ndarray, value: Any, config: Any) -> np.ndarray:
    """As `lax.pad`: (before, after, between) on each axis, where an end may be negative."""
    for axis, (before, after, between) in enumerate(config):
        count = array.shape[axis]
        length = before + after + count + max(count - 1, 0) * between
        places = before + np.arange(count) * (between + 1)
        inside = (places >= 0) & (places < length)
        rows = np.moveaxis(array, axis, 0)
        wider = np.full((length, *rows.shape[1:]), value, array.dtype)
        wider[places[inside]] = rows[inside]
        array = np.moveaxis(wider, 0, axis)
    return array


def _broadcast(op: Operation, array: np.ndarray) -> np.ndarray:
    axes, shape = op.params["broadcast_dimensions"], np.ones(len(op.shape), int)
    shape[list(axes)] = array.shape
    return np.broadcast_to(array.transpose(np.argsort(axes)).reshape(shape), op.shape)


def _reshape(op: Operation, array: np.ndarray) -> np.ndarray:
    order = op.params["dimensions"]
    return array if order is None else array.transpose(order)


def _slice(op: Operation, array: np.ndarray) -> np.ndarray:
    params = op.params
    strides = params["strides"] or [1] * array.ndim
    return array[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _split(op: Operation, array: np.ndarray) -> list[np.ndarray]:
    return np.split(array, np.cumsum(op.params["sizes"])[:-1], op.params["axis"])


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda op, *arrays: np.concatenate(arrays, op.params["dimension"]),
    "pad": lambda op, array, value: padded(array, value, op.params["padding_config"]),
    "reshape": _reshape,
    "rev": lambda op, array: np.flip(array, op.params["dimensions"]),
    "slice": _slice,
    "split": _split,
    "squeeze": lambda op, array: array,
    "stack": lambda op, *arrays: np.stack(arrays, op.params["axis"]),
    "tile": lambda op, array: np.tile(array, op.params["reps"]),
    "transpose": lambda op, array: array.transpose(op.params["permutation"]),
    "unstack": lambda op, array: list(np.moveaxis(array, op.params["axis"], 0)),
}
