"""Data as people hold them, turned into what JAX takes, and the dtype that they call for."""

import contextlib
import functools
import inspect
import numbers
import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlsq._problem.layout import Layout, is_scalar, namespace, vector_if_sequence

# Data have not survived rounding if it moved them by this share of their typical spacing,
_SPACING_SHARE = 0.01
# which only matters where their whole range is this small beside their size. Elsewhere float32
# still resolves one part in ten thousand of the range, however densely it is sampled.
_NARROW_RANGE = 1e-3


def as_array(value: Any) -> Any:
    """A JAX array as it is; anything else as a native NumPy array with NaN for masked entries."""
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, list | tuple) and any(
        isinstance(v, jax.core.Tracer) for v in jax.tree.leaves(value)
    ):
        return jnp.asarray(value)
    if np.ma.isMaskedArray(value):
        if np.ma.is_masked(value):
            value = np.ma.filled(value if value.dtype.kind in "fc" else value.astype(float), np.nan)
        value = np.ma.getdata(value)
    array = np.asarray(value)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _is_number_list(value: Any) -> bool:
    if type(value) is not list or not value:
        return False
    number = lambda item: isinstance(item, numbers.Number) and not isinstance(item, bool)
    return all(number(item) or _is_number_list(item) for item in value)


def clean_args(args: Any) -> tuple[Any, ...]:
    """Lists of numbers, pandas objects and odd NumPy arrays become plain arrays."""
    if not isinstance(args, tuple | list) or hasattr(args, "_fields"):
        args = (args,)

    def clean(leaf: Any) -> Any:
        if _is_number_list(leaf):
            try:
                return np.asarray(leaf)
            except ValueError:  # ragged, and so a pytree
                return [clean(item) for item in leaf]
        is_series = hasattr(leaf, "to_numpy") and getattr(leaf, "ndim", 0) == 1
        return as_array(leaf) if isinstance(leaf, np.ndarray) or is_series else leaf

    return tuple(jax.tree.map(clean, arg, is_leaf=_is_number_list) for arg in args)


def clean_parameters(x0: Any, name: str) -> Any:
    """A pytree whose leaves are Python numbers or arrays."""

    def clean(leaf: Any) -> Any:
        if type(leaf) in (int, float, complex, bool):
            return leaf
        array = as_array(leaf)
        if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
            raise TypeError(f"{name} must hold numbers or arrays of numbers, not {leaf!r}.")
        return array

    nested = lambda value: _is_number_list(value) and value is x0
    try:
        return jax.tree.map(clean, vector_if_sequence(x0), is_leaf=nested)
    except ValueError as error:
        raise ValueError(f"{name} is a ragged list. Use a tuple or a dict of arrays.") from error


def spread_over(value: Any, layout: Layout, name: str, of: str, default: Any = None) -> list[Any]:
    """One array for each leaf of `layout`, from a scalar or from something shaped like it.

    Where there is a `default`, it fills in for None and for keys that a dict leaves out.
    """
    template = jax.tree.unflatten(layout.structure, range(len(layout.shapes)))
    if isinstance(template, dict) and isinstance(value, dict) and default is not None:
        if unknown := [key for key in value if key not in template]:
            raise ValueError(f"{name} names {unknown}, but the keys of {of} are {list(template)}.")
        value = dict.fromkeys(template, default) | value
    whole = value is None or is_scalar(value) or jax.tree_util.treedef_is_leaf(layout.structure)
    try:
        given = [value] * len(layout.shapes) if whole else layout.structure.flatten_up_to(value)
        arrays = [as_array(default if part is None else part) for part in given]
        if any(array.dtype.kind in "OSU" for array in arrays):
            raise TypeError("it holds something other than numbers")
        pairs = zip(arrays, layout.shapes, strict=True)
        return [namespace(array).broadcast_to(array, shape) for array, shape in pairs]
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
            warnings.warn(
                "float64 data are being rounded to float32, which cannot tell their values apart, "
                "because JAX's 64-bit mode is off. Call jax.config.update('jax_enable_x64', True) "
                "at start-up, or subtract an offset and rescale the data.",
                stacklevel=_depth_of_caller(),
            )
            return


def captured_by(function: Any) -> list[Any]:
    """What a function closes over or reads from its module. Tracing rounds these out of sight."""
    if isinstance(function, functools.partial):
        return [function.args, function.keywords, captured_by(function.func)]
    if not inspect.isfunction(function):
        return []
    found = [function.__globals__.get(name) for name in function.__code__.co_names]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a variable that is not bound yet
            found.append(cell.cell_contents)
    return [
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
    if data.ndim == 2 and data.shape[1] < data.shape[0] and data.shape[1] <= 16:
        return any(_is_ruined(column) for column in data.T)
    if not 0 < high - low < _NARROW_RANGE * size:
        return False
    values = np.unique(data[np.isfinite(data)])
    error = np.max(np.abs(values - values.astype(np.float32)))
    return bool(error > _SPACING_SHARE * np.median(np.diff(values)))


def _depth_of_caller() -> int:
    """The `stacklevel` that points a warning at the first frame outside this package."""
    depth, frame = 1, sys._getframe(1)
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("jaxlsq."):
        depth, frame = depth + 1, frame.f_back
    return depth
