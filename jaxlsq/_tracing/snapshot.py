"""A record of everything that a Python function can read, made without calling it.

Two functions with equal records do the same thing. Only what is known to hold no hidden state can
be recorded: numbers, text, small arrays, the built-in containers, library functions that are pure,
and plain functions that reach nothing else. There is no record of any other function.
"""

import builtins
import dis
import functools
import math
import types
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np

# Past these sizes a record takes about as long to make as a trace.
_MOST_ITEMS = 200
_MOST_BYTES = 2**16
_ATOMS = frozenset({type(None), type(Ellipsis), bool, int, str, bytes, range})
_ATTRIBUTE_READS = ("LOAD_ATTR", "LOAD_METHOD")
_PURE_BUILTINS = """
    abs all any bool complex dict divmod enumerate float int isinstance len list map max min pow
    range reversed round slice sorted sum tuple zip TypeError ValueError
""".split()
_PURE_NUMPY = "arange array asarray float32 float64 linspace ones zeros".split()
_READ_FILES = ("load", "fromfile")


class Unrecordable(Exception):
    """A value may depend on something that a record would miss."""


@functools.cache
def _pure_functions() -> dict[int, Any]:
    """By identity. Each is kept alive, so that nothing else can take its place."""
    found = [getattr(builtins, name) for name in _PURE_BUILTINS]
    found += [getattr(np, name) for name in _PURE_NUMPY]
    found += [value for value in vars(np).values() if isinstance(value, np.ufunc)]
    found += [value for value in vars(math).values() if type(value) is types.BuiltinFunctionType]
    for module in (jnp, jnp.linalg, jnp.fft, jax.lax, jax.nn, jax.scipy.special):
        found += [
            value
            for name, value in vars(module).items()
            if callable(value)
            and name not in _READ_FILES
            and str(getattr(value, "__module__", "")).startswith("jax.")
        ]
    return {id(value): value for value in (*found, jax.vmap)}


def snapshot(value: Any) -> Hashable:
    """The record of a function, or of any value that one might read.

    Raises:
        Unrecordable: There is none.
    """
    record: list[Any] = []
    pending, pure = [value], _pure_functions()
    while pending:
        value = pending.pop()
        kind = type(value)
        parts: Any = ()
        if kind in _ATOMS:
            detail = value
        elif kind in (float, complex):
            detail = repr(value)  # which tells the zeros apart, and makes NaN equal to itself
        elif id(value) in pure:
            detail = id(value)
        elif kind in (tuple, list, dict):
            detail, parts = len(value), (*value, *value.values()) if kind is dict else value
        elif kind is types.FunctionType:
            detail, parts = value.__code__, _read_by(value)
        elif kind is functools.partial:
            detail, parts = None, (value.func, value.args, value.keywords, vars(value))
        else:
            detail = _contents(value)
        record.append((kind, detail))
        pending += parts
        if len(record) + len(pending) > _MOST_ITEMS:
            raise Unrecordable
    return tuple(record)


def is_free_array(value: Any) -> bool:
    """Whether this is a small array of numbers that a NumPy copy can stand in for."""
    if isinstance(value, jax.Array):
        if isinstance(value, jax.core.Tracer) or value.committed or value.is_deleted():
            return False
    elif not isinstance(value, np.ndarray | np.generic):
        return False
    is_number = getattr(value.dtype, "kind", "") in ("b", "i", "u", "f", "c")
    return is_number and value.nbytes <= _MOST_BYTES and not getattr(value, "weak_type", False)


def _contents(array: Any) -> Hashable:
    # A subclass, such as a masked array, has more to it than its numbers.
    is_subclass = isinstance(array, np.ndarray) and type(array) is not np.ndarray
    if is_subclass or not is_free_array(array):
        raise Unrecordable
    return array.dtype, array.shape, np.asarray(array).tobytes()


def _read_by(function: Any) -> list[Any]:
    code = function.__code__
    if (paths := _paths_of(code)) is None:
        raise Unrecordable
    cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
    found = [function.__defaults__, function.__kwdefaults__, vars(function)]
    for is_global, name, *attributes in paths:
        try:
            if not is_global:
                value = cells[name].cell_contents
            elif name in function.__globals__:
                value = function.__globals__[name]
            else:
                value = function.__builtins__[name]
            # A module is recorded only by what is read from it.
            for attribute in attributes:
                if type(value) is types.ModuleType:
                    value = vars(value)[attribute]
        except (KeyError, ValueError) as error:  # it is not bound yet
            raise Unrecordable from error
        found.append(value)
    return found


# One record holds no more functions than this, so making it never evicts its own entries.
@functools.lru_cache(maxsize=_MOST_ITEMS)
def _paths_of(code: types.CodeType) -> tuple[tuple[Any, ...], ...] | None:
    """Each outside name that the code reads: whether it is global, the name, and its attributes.

    None if the code imports, assigns to a global or an attribute, or reads a private attribute.
    """
    paths: list[list[Any]] = []
    extends = False
    for instruction in dis.get_instructions(code):
        operation, name = instruction.opname, instruction.argval
        if operation in _ATTRIBUTE_READS and not name.startswith("_"):
            if extends:
                paths[-1].append(name)
            continue
        is_global = operation == "LOAD_GLOBAL"
        if instruction.opcode in dis.hasname and not is_global:
            return None
        extends = is_global or (operation == "LOAD_DEREF" and name in code.co_freevars)
        if extends:
            paths.append([is_global, name])
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            if (inner := _paths_of(constant)) is None:
                return None
            paths += [list(path) for path in inner if path[0] or path[1] in code.co_freevars]
    # A variable of the closure that is reached in some other way is recorded whole.
    unseen = set(code.co_freevars) - {path[1] for path in paths if not path[0]}
    return (*dict.fromkeys(map(tuple, paths)), *((False, name) for name in sorted(unseen)))
