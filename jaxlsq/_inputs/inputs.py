"""Data as people hold them, turned into what JAX takes, and the dtype that they call for."""

import contextlib
import dataclasses
import datetime
import functools
import inspect
import numbers
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlsq._arrays import is_traced
from jaxlsq._layout import Layout, is_scalar, namespace, vector_if_sequence

# Data have not survived rounding if it moved them by this share of their typical spacing,
_SPACING_SHARE = 0.01
# which only matters where their whole range is this small beside their size. Elsewhere float32
# still resolves one part in ten thousand of the range, however densely it is sampled.
_NARROW_RANGE = 1e-3
# A matrix with no more columns than this is a table, whose columns may differ in size and unit.
_MOST_TABLE_COLUMNS = 16
# What JAX, NumPy and pandas raise when a function meets an argument of a kind that it cannot use.
CALL_FAILURES = (TypeError, IndexError, AttributeError, ValueError)
_PLAIN_TYPES = frozenset(map(np.dtype, "? i1 i2 i4 i8 u1 u2 u4 u8 f2 f4 f8 c8 c16".split()))


def is_plain(value: Any) -> bool:
    """Whether this is a NumPy array that JAX takes as it is."""
    return type(value) is np.ndarray and value.dtype in _PLAIN_TYPES


def as_array(value: Any) -> Any:
    """A JAX array as it is; anything else as a native NumPy array with NaN for masked entries."""
    if is_plain(value) or isinstance(value, jax.Array):
        return value
    if isinstance(value, list | tuple) and is_traced(value):
        return jnp.asarray(value)
    if np.ma.isMaskedArray(value):
        if np.ma.is_masked(value):
            value = np.ma.filled(value if value.dtype.kind in "fc" else value.astype(float), np.nan)
        value = np.ma.getdata(value)
    array = np.asarray(value)
    if array.dtype.type in (np.longdouble, np.clongdouble):
        return array.astype(complex if array.dtype.kind == "c" else float)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def as_numbers(value: Any, name: str) -> Any:
    """`as_array` for what has to hold plain numbers, with an error that gives the cure."""
    array = as_array(value)
    found = numbers_among(array) if array.dtype == object else array
    if found is None or not _is_number_type(found.dtype):
        raise not_numbers(array if array.ndim else value, name)
    return found


def has_unit(value: Any) -> bool:
    """Whether this is a quantity of pint's."""
    return hasattr(type(value), "m_as")


def numbers_among(objects: np.ndarray) -> np.ndarray | None:
    """An array of objects as numbers, with NaN for a missing one; None if they are not numbers."""
    is_missing = lambda item: item is None or type(item).__name__ == "NAType"
    items = [np.nan if is_missing(item) else item for item in objects.flat]
    is_number = lambda item: isinstance(item, numbers.Number | np.bool_)
    if all(map(is_missing, objects.flat)) or not all(map(is_number, items)):
        return None
    array = np.array(items).reshape(objects.shape)
    array = array.astype(float) if array.dtype == object else array
    return array if _is_number_type(array.dtype) else None


def not_numbers(value: Any, name: str) -> TypeError:
    item = value
    if isinstance(value, np.ndarray):
        item = next((v for v in value.flat if not isinstance(v, float | int | None)), None)
    if has_unit(item):
        what, cure = f"a quantity in {item.units}", f"Pass its magnitude: q.m_as('{item.units}')."
    elif isinstance(item, np.timedelta64 | datetime.timedelta):
        what, cure = "durations", "Divide them by a unit, as in t / np.timedelta64(1, 's')."
    elif isinstance(item, np.datetime64 | datetime.date):
        what = "dates"
        cure = "Pass the time since a start, as in (t - t.min()) / np.timedelta64(1, 'D')."
    else:
        what = f"{type(item).__name__} objects"
        cure = cure_for_container(item) or "Convert it to a dense array of floats."
    return TypeError(f"{name} must hold numbers, not {what}. {cure}")


def cure_for_container(leaf: Any) -> str | None:
    """What to do with a holder of named values that JAX takes for one leaf, if this is one."""
    if isinstance(leaf, Mapping):
        return "Pass a plain dict of numbers, such as dict(p), or p.valuesdict() for lmfit's."
    if dataclasses.is_dataclass(leaf):
        return "Register the class with jax.tree_util.register_dataclass, or use a dict."
    return None


def _is_number_type(dtype: Any) -> bool:
    # NumPy counts durations among the integers.
    kind = getattr(dtype, "kind", "")
    return kind in ("b", "i", "u", "f", "c") or (kind != "m" and jnp.issubdtype(dtype, jnp.number))


def is_numeric(leaf: Any) -> bool:
    """Whether a leaf is meant as numbers, though it may hold them in a form that is refused."""
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return _is_number_type(leaf.dtype) or getattr(leaf.dtype, "kind", "") in ("O", "m", "M")
    is_array = hasattr(type(leaf), "__array__") or has_unit(leaf)
    return is_array or isinstance(leaf, numbers.Number | range)


def is_number_list(value: Any) -> bool:
    if type(value) is not list or not value:
        return False
    number = lambda item: isinstance(item, numbers.Number) and not isinstance(item, bool)
    return all(number(item) or is_number_list(item) for item in value)


def clean_parameters(x0: Any, name: str) -> Any:
    """A pytree whose leaves are Python numbers or arrays."""

    def clean(leaf: Any) -> Any:
        return leaf if type(leaf) in (int, float, complex, bool) else as_numbers(leaf, name)

    nested = lambda value: value is x0 and is_number_list(value)
    try:
        return jax.tree.map(clean, vector_if_sequence(x0), is_leaf=nested)
    except ValueError as error:
        raise ValueError(f"{name} is a ragged list. Use a tuple or a dict of arrays.") from error


def spread_over(value: Any, layout: Layout, name: str, of: str, default: Any = None) -> list[Any]:
    """One array for each leaf of `layout`, from a scalar or from something shaped like it.

    A scalar stands for a whole branch. Where there is a `default`, it fills in for None and for
    keys that a dict leaves out.
    """
    template = jax.tree.unflatten(layout.structure, range(len(layout.shapes)))

    def parts(value: Any, branch: Any) -> list[Any]:
        count = len(jax.tree.leaves(branch))
        if not count or value is None or is_scalar(value) or isinstance(branch, int):
            return [value] * count
        if isinstance(branch, dict) and isinstance(value, dict) and default is not None:
            if unknown := [key for key in value if key not in branch]:
                raise KeyError(f"{name} names {unknown}, but the keys of {of} are {list(branch)}.")
            value = branch | dict.fromkeys(branch) | value
        node: Any
        children, node = jax.tree.flatten(branch, is_leaf=lambda child: child is not branch)
        pairs = zip(node.flatten_up_to(value), children, strict=True)
        return [part for pair in pairs for part in parts(*pair)]

    try:
        given = parts(value, template)
        arrays = [as_array(default if part is None else part) for part in given]
        if any(array.dtype.kind in "OSU" for array in arrays):
            raise TypeError("it holds something other than numbers")
        pairs = zip(arrays, layout.shapes, strict=True)
        return [namespace(array).broadcast_to(array, shape) for array, shape in pairs]
    except KeyError as error:
        raise ValueError(*error.args) from None
    except (TypeError, ValueError) as error:
        shapes = jax.tree.unflatten(layout.structure, map(str, layout.shapes))
        found = f"shape {np.shape(value)}" if hasattr(value, "shape") else repr(value)[:200]
        raise ValueError(
            f"{name} must be a scalar or shaped like {of}, {shapes}; got {found}."
        ) from error


def float_types(tree: Any) -> list[np.dtype]:
    """The precisions that the arrays in a pytree insist on. Python numbers insist on none."""
    leaves = (
        leaf
        for leaf in jax.tree.leaves(tree)
        if isinstance(leaf, jax.Array | np.ndarray | np.generic)
    )
    firm = (leaf.dtype for leaf in leaves if not getattr(leaf, "weak_type", False))
    return [jnp.finfo(dtype).dtype for dtype in firm if jnp.issubdtype(dtype, jnp.inexact)]


def working_dtype(types: list[np.dtype]) -> np.dtype:
    """The widest of the types that JAX's settings allow, and at least float32."""
    wide = not types or any(dtype.itemsize > 4 for dtype in types)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32))


def without_wide_integers(array: Any) -> Any:
    """Data that are only ever numbers, as floats if JAX would wrap them into 32 bits."""
    is_wide = isinstance(array, np.ndarray) and array.dtype.kind in "iu" and array.itemsize > 4
    return array.astype(float) if is_wide and working_dtype([]) == np.float32 else array


def warn_if_rounded(tree: Any) -> None:
    """Warn of float64 data, such as time stamps, that lose their meaning in float32."""
    if working_dtype([]) == np.float64:
        return
    for leaf in jax.tree.leaves(tree):
        if (
            isinstance(leaf, np.ndarray)
            and leaf.dtype == np.float64
            and _is_ruined(np.asarray(leaf))
        ):
            warn(
                "Data are being rounded to float32, which cannot tell their values apart, "
                "because JAX's 64-bit mode is off. Call jax.config.update('jax_enable_x64', True) "
                "at start-up, or subtract an offset and rescale the data."
            )
            return


def captured_by(function: Any) -> list[Any]:
    """What a function closes over or reads from its module. Tracing rounds these out of sight."""
    if isinstance(function, functools.partial):
        return [function.args, function.keywords, captured_by(function.func)]
    if not inspect.isfunction(function):
        return []
    inner = captured_by(function.__wrapped__) if hasattr(function, "__wrapped__") else []
    found = [function.__globals__.get(name) for name in function.__code__.co_names]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a variable that is not bound yet
            found.append(cell.cell_contents)
    return inner + [
        value for value in (*found, *(function.__defaults__ or ())) if type(value) is np.ndarray
    ]


def _is_ruined(data: np.ndarray) -> bool:
    if data.size < 2:
        return False
    low, high = np.fmin.reduce(data, axis=None), np.fmax.reduce(data, axis=None)
    size, limits = max(abs(low), abs(high)), np.finfo(np.float32)
    if not np.isfinite(size) or size == 0:
        return False
    if not float(limits.tiny) < size < float(limits.max):
        return True
    if data.ndim == 2 and data.shape[1] < data.shape[0] and data.shape[1] <= _MOST_TABLE_COLUMNS:
        return any(_is_ruined(column) for column in data.T)
    if not 0 < high - low < _NARROW_RANGE * size:
        return False
    values = np.unique(data[np.isfinite(data)])
    error = np.max(np.abs(values - values.astype(np.float32)))
    return bool(error > _SPACING_SHARE * np.median(np.diff(values)))


def first_sentence(error: BaseException) -> str:
    """About a line of an error, to quote in another. JAX's own run to paragraphs."""
    return str(error).partition("\n")[0].partition(". ")[0][:120]


def warn(message: str) -> None:
    """Warn at the first frame outside this package."""
    depth, frame = 2, sys._getframe(1)
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("jaxlsq."):
        depth, frame = depth + 1, frame.f_back
    warnings.warn(message, stacklevel=depth)
