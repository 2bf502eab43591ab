"""Reading `args`: tables, quantities and other holders of data, turned into what JAX takes."""

import datetime
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxlsq._inputs import conversion


@jax.tree_util.register_pytree_node_class
class Columns(dict[Any, Any]):
    """The columns of a DataFrame or a structured array, by key or by attribute."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"The table has no column {name!r}; it has {list(self)}.")
        return self[name]

    def tree_flatten(self) -> tuple[Any, Any]:
        return tuple(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: Any, columns: Any) -> "Columns":
        return cls(zip(names, columns, strict=True))


def as_tuple(args: Any) -> tuple[Any, ...]:
    is_one = not isinstance(args, tuple | list) or hasattr(args, "_fields")
    return (args,) if is_one else tuple(args)


def clean_args(args: tuple[Any, ...], names: tuple[str, ...]) -> tuple[Any, ...]:
    """Whatever can only be meant as an array of numbers becomes a plain one."""

    def clean(leaf: Any, name: str) -> Any:
        if isinstance(leaf, jax.Array) or conversion.is_plain(leaf):
            return leaf
        if conversion.is_number_list(leaf):
            try:
                return np.asarray(leaf)
            except ValueError:  # ragged, and so a pytree
                return [clean(item, name) for item in leaf]
        if not _is_array(leaf):
            return leaf
        if conversion.has_unit(leaf) and leaf.dimensionless:
            leaf = leaf.m_as("")
        if conversion.has_unit(leaf) or not hasattr(leaf, "__array__"):
            raise conversion.not_numbers(leaf, name)
        array = conversion.as_array(leaf)
        if array.dtype.names:
            return _columns_of({key: array[key] for key in array.dtype.names})
        if array.dtype.kind in "mM":
            raise conversion.not_numbers(array, name)
        return leaf if isinstance(leaf, np.generic) else array

    return tuple(
        jax.tree.map(
            lambda leaf, name=name: clean(leaf, name), arg, is_leaf=conversion.is_number_list
        )
        for arg, name in zip(args, names, strict=True)
    )


def _is_array(leaf: Any) -> bool:
    if isinstance(leaf, type | types.ModuleType) or hasattr(leaf, "__jax_array__"):
        return False
    return hasattr(leaf, "shape") and hasattr(leaf, "dtype") and not _is_table(leaf)


def _is_table(leaf: Any) -> bool:
    return hasattr(type(leaf), "columns") and hasattr(type(leaf), "to_numpy")


def _columns_of(table: Any) -> Columns:
    """A column that does not hold numbers is left out of the trace, since it may never be read."""
    columns = Columns()
    for key in table if isinstance(table, dict) else table.columns:
        try:
            columns[key] = conversion.as_numbers(table[key], str(key))
        except TypeError:
            array = np.asarray(table[key])
            columns[key] = array.astype(object) if array.dtype.kind in "mM" else array
    return columns


def opened(args: tuple[Any, ...]) -> tuple[Any, ...] | None:
    """`args` with tables as columns and arrays of objects as numbers; None if there are none.

    A function may unpack these itself, so they reach it untouched unless it then fails.
    """

    def convert(leaf: Any) -> Any:
        if _is_table(leaf):
            return _columns_of(leaf)
        if isinstance(leaf, np.ndarray) and leaf.dtype == object:
            numbers = conversion.numbers_among(leaf)
            return leaf if numbers is None else numbers
        return leaf

    leaves, structure = jax.tree.flatten(args)
    converted = list(map(convert, leaves))
    same = all(new is old for new, old in zip(converted, leaves, strict=True))
    return None if same else jax.tree.unflatten(structure, converted)


def doubts(args: tuple[Any, ...], names: tuple[str, ...]) -> Iterator[str]:
    """Advice on each argument that JAX cannot compute with, for a function that has failed."""
    for arg, name in zip(args, names, strict=True):
        for leaf in jax.tree.leaves(arg):
            if _is_table(leaf):
                yield (
                    f"{name} is a DataFrame. Read its numeric columns by name, or pass "
                    "frame.to_numpy(float) or the columns themselves."
                )
            elif (
                conversion.has_unit(leaf)
                or isinstance(leaf, datetime.date | datetime.timedelta)
                or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "OSU")
            ):
                yield str(conversion.not_numbers(leaf, name))
