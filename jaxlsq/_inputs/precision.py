"""The dtype that the inputs call for, and a warning of data that do not survive it."""

import contextlib
import functools
import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlsq._inputs.messages import warn

# Data have not survived rounding if it moved them by this share of their typical spacing,
_SPACING_SHARE = 0.01
# which only matters where their whole range is this small beside their size. Elsewhere float32
# still resolves one part in ten thousand of the range, however densely it is sampled.
_NARROW_RANGE = 1e-3
# A matrix with no more columns than this is a table, whose columns may differ in size and unit.
_MOST_TABLE_COLUMNS = 16


def float_types(tree: Any) -> list[np.dtype]:
    """The floating-point dtypes of the arrays in a pytree. Python numbers have none."""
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


def would_be_rounded(tree: Any) -> bool:
    """Whether it holds float64 data, such as time stamps, that lose their meaning in float32."""
    is_wide = lambda leaf: isinstance(leaf, np.ndarray) and leaf.dtype == np.float64
    leaves = jax.tree.leaves(tree) if working_dtype([]) == np.float32 else []
    return any(_is_ruined(np.asarray(leaf)) for leaf in leaves if is_wide(leaf))


def warn_if_rounded(tree: Any) -> None:
    if would_be_rounded(tree):
        warn(
            "Data are being rounded to float32, which cannot tell their values apart, because "
            "JAX's 64-bit mode is off. Call jax.config.update('jax_enable_x64', True) at start-up, "
            "or subtract an offset and rescale the data."
        )


def captured_by(function: Any) -> list[Any]:
    """What a function closes over or reads from its module. Tracing rounds these silently."""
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
