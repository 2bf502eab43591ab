"""The steps that only copy entries, done by NumPy.

On arrays of indices these tell where each entry of a result comes from. They compile nothing, and
so may run inside a trace or a callback.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxlsq._tracing.graph import Step


def moved(step: Step, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The results of a step that has the trait `MOVE`."""
    found = _MOVES[step.name](step, *arrays)
    parts = found if isinstance(found, list) else [found]
    pairs = zip(parts, step.result_types, strict=True)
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


def _broadcast(step: Step, array: np.ndarray) -> np.ndarray:
    axes, shape = step.params["broadcast_dimensions"], np.ones(len(step.shape), int)
    shape[list(axes)] = array.shape
    return np.broadcast_to(array.transpose(np.argsort(axes)).reshape(shape), step.shape)


def _reshape(step: Step, array: np.ndarray) -> np.ndarray:
    order = step.params["dimensions"]
    return array if order is None else array.transpose(order)


def _slice(step: Step, array: np.ndarray) -> np.ndarray:
    params = step.params
    strides = params["strides"] or [1] * array.ndim
    return array[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _split(step: Step, array: np.ndarray) -> list[np.ndarray]:
    return np.split(array, np.cumsum(step.params["sizes"])[:-1], step.params["axis"])


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda step, *arrays: np.concatenate(arrays, step.params["dimension"]),
    "pad": lambda step, array, value: padded(array, value, step.params["padding_config"]),
    "reshape": _reshape,
    "rev": lambda step, array: np.flip(array, step.params["dimensions"]),
    "slice": _slice,
    "split": _split,
    "squeeze": lambda step, array: array,
    "stack": lambda step, *arrays: np.stack(arrays, step.params["axis"]),
    "tile": lambda step, array: np.tile(array, step.params["reps"]),
    "transpose": lambda step, array: array.transpose(step.params["permutation"]),
    "unstack": lambda step, array: list(np.moveaxis(array, step.params["axis"], 0)),
}
