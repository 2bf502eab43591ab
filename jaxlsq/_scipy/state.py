"""Keeping traced values out of whatever a model stores between calls.

A model that is written for SciPy may keep a work array, a cache or its last solution. A trace would
leave a tracer there, which breaks the next call and outlives the fit.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from types import CellType, ModuleType
from typing import Any

import jax

from jaxlsq._scipy.dispatch import DispatchArray

# This reaches a list in an attribute of an object that a helper function closes over.
_DEPTH = 6
# A larger container is data, which would take longer to look through than the fit does.
_LARGEST = 10_000
_ABSENT = object()


def leaving_no_tracers(f: Callable[..., Any]) -> Callable[..., Any]:
    """`f`, after which each variable that it set to a traced value has its old value again."""

    def call(*args: Any) -> Any:
        holders = {id(holder): holder for holder in _holders(f, _DEPTH, set())}
        saved = [(holder, _contents(holder)) for holder in holders.values()]
        try:
            return f(*args)
        finally:
            for holder, before in saved:
                _restore(holder, before)

    return call


def _holders(value: Any, depth: int, seen: set[int]) -> Iterator[Any]:
    """The dicts, lists and closures' cells that can be reached from a value."""
    if not depth or id(value) in seen or isinstance(value, type | ModuleType):
        return
    seen.add(id(value))
    reached: Any = ()
    if isinstance(value, dict | list | CellType):
        if isinstance(value, CellType) or len(value) <= _LARGEST:
            yield value
            reached = _contents(value).values()
    elif inspect.isfunction(value):
        yield value.__globals__
        named = map(value.__globals__.get, value.__code__.co_names)
        reached = [*named, *(value.__closure__ or ()), *(value.__defaults__ or ())]
    elif inspect.ismethod(value):
        reached = value.__self__, value.__func__
    elif isinstance(value, functools.partial):
        reached = value.func, value.keywords, *value.args
    elif hasattr(value, "__dict__"):
        reached = (vars(value),)
    for each in reached:
        yield from _holders(each, depth - 1, seen)


def _contents(holder: Any) -> dict[Any, Any]:
    if not isinstance(holder, CellType):
        return dict(holder if isinstance(holder, dict) else enumerate(holder))
    with contextlib.suppress(ValueError):  # its variable is not bound yet
        return {0: holder.cell_contents}
    return {}


def _restore(holder: Any, before: dict[Any, Any]) -> None:
    now = _contents(holder)
    changed = (key for key in now if now[key] is not before.get(key, _ABSENT))
    for key in reversed([key for key in changed if _holds_tracer(now[key])]):
        if isinstance(holder, CellType):
            holder.cell_contents = before.get(key)
        elif key in before:
            holder[key] = before[key]
        else:
            del holder[key]


def _holds_tracer(value: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        return any(map(_holds_tracer, value.values() if isinstance(value, dict) else value))
    return isinstance(value, jax.core.Tracer | DispatchArray)
