"""Skipping the trace of a function that cannot have changed saves most of a small fit's time."""

import collections
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxlsq._arrays import is_eager
from jaxlsq._tracing.snapshot import Unrecordable, is_free_array, snapshot
from jaxlsq._tracing.traced import Program, Traced, is_data, trace

# Enough for the few models and lengths that a loop goes round. Each keeps some small arrays.
_REMEMBERED_CALLS = 64

_calls: collections.OrderedDict[Hashable, tuple[weakref.ref[Program], tuple[Any, ...]]]
_calls = collections.OrderedDict()
_lock = threading.Lock()


def trace_if_changed(
    fun: Callable[..., Any], name: str, parameters: Any, args: tuple[Any, ...]
) -> Traced:
    """The result of `trace`, from memory if a plain call has just had the same one."""
    key = _key_of(fun, parameters, args) if is_eager() else None
    if key is None:
        return trace(fun, name, parameters, args)
    data = list(filter(is_data, jax.tree.leaves(args)))
    known = _calls.get(key)
    if known is not None and (program := known[0]()) is not None:
        return Traced(program, (*known[1], *data))
    traced = trace(fun, name, parameters, args)
    constants = traced.operands[: len(traced.operands) - len(data)]
    # A function that changes what it reads has to be called every time.
    if all(map(is_free_array, constants)) and key == _key_of(fun, parameters, args):
        with _lock:
            # The constants are copied, since they may be the caller's own arrays.
            _calls[key] = weakref.ref(traced.program), tuple(map(np.array, constants))
            if len(_calls) > _REMEMBERED_CALLS:
                _calls.popitem(last=False)
    return traced


def _key_of(fun: Callable[..., Any], parameters: Any, args: tuple[Any, ...]) -> Hashable:
    """All that a trace depends on, or None where that cannot be known."""
    types: list[Hashable] = []

    def outline(value: Any) -> Any:
        if type(value) in (tuple, list):
            return type(value)(map(outline, value))
        if type(value) is dict:
            return {key: outline(item) for key, item in value.items()}
        if isinstance(value, jax.ShapeDtypeStruct):
            types.append((value.shape, value.dtype))
        elif isinstance(value, jax.Array | np.ndarray | np.generic | float) and is_data(value):
            types.append(jax.typeof(value))
        else:
            types.append(None)
            return value
        return None

    settings = tuple(jax.config.values.values()), jax.sharding.get_abstract_mesh()
    try:
        hash(settings)
        record = snapshot((fun, outline(parameters), outline(args)))
    except (Unrecordable, TypeError):  # the second, for a setting or an array that has no key
        return None
    return record, tuple(types), settings
