"""Data as people hold them, turned into what JAX takes."""

import dataclasses
import datetime
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlsq._arrays import is_traced
from jaxlsq._layout import Layout, is_scalar, namespace, vector_if_sequence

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
    """`as_array` for what has to hold plain numbers, with an error that says what to do."""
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
