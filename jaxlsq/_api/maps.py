"""One fit at each position of a map, from arrays whose fitted axes are last."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlsq._api.batch import batch
from jaxlsq._arrays import is_being_staged, is_traced
from jaxlsq._layout import namespace
from jaxlsq._results.report import NOT_FITTED
from jaxlsq._results.solution import Solution


def is_solution(node: Any) -> bool:
    return isinstance(node, Solution)


def checked_where(where: Any, shape: tuple[int, ...]) -> np.ndarray:
    if is_traced(where):
        raise TypeError("where sets the number of fits, so it cannot be traced.")
    flags = np.asarray(np.ma.filled(True if where is None else where, False))
    if flags.dtype != bool and not np.isin(flags, (0, 1)).all():
        raise TypeError("where must hold booleans, true at the positions to fit.")
    try:
        return np.broadcast_to(flags.astype(bool), shape)
    except ValueError as error:
        raise ValueError(
            f"where must be shaped like the map, {shape}, not {flags.shape}. To leave out samples "
            "within a fit, use its mask=."
        ) from error


class _Rows:
    """Some positions of a cube as rows, gathered only as `batch` asks for them."""

    def __init__(self, cube: np.ndarray, axes: int, places: np.ndarray) -> None:
        self._cube, self._map, self._places = cube, cube.shape[:axes], places
        self.shape, self.dtype = (len(places), *cube.shape[axes:]), cube.dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._cube[np.unravel_index(self._places[index], self._map)]


def fit_map(
    fit: Callable[..., Any],
    arrays: Sequence[Any],
    cores: Sequence[int],
    where: np.ndarray,
    options: dict[str, Any],
    fewest: int = 0,
) -> Any:
    """The results, shaped like `where`, and blank where that is false.

    Each array has `cores` last axes that a fit gets. Any axes before them broadcast to the map, and
    an array that has none is shared. The batch is padded to `fewest` fits, if there are any.
    """
    shape, places = where.shape, np.flatnonzero(where)
    if 0 < len(places) < fewest:
        places = np.resize(places, fewest)
    is_whole = where.all() and len(places) == where.size

    def rows(array: Any, core: int) -> Any:
        own, xp = array.shape[array.ndim - core :], namespace(array)
        cube = xp.broadcast_to(array, (*(shape or (1,)), *own))
        if xp is jnp:
            return cube.reshape(math.prod(shape), *own)[places]
        if is_whole and cube.flags.c_contiguous:
            return cube.reshape(len(places), *own)
        return _Rows(cube, len(shape) or 1, places)

    axes = [
        0 if np.ndim(a) > core or not shape else None for a, core in zip(arrays, cores, strict=True)
    ]
    given = [
        array if axis is None else rows(array, core)
        for array, core, axis in zip(arrays, cores, axes, strict=True)
    ]
    if is_traced(given) or is_being_staged():
        given = [part[:] if isinstance(part, _Rows) else part for part in given]
    results = batch(fit, tuple(axes), **options)(*given)
    if is_whole:
        laid_out = lambda leaf: namespace(leaf).asarray(leaf).reshape(shape + leaf.shape[1:])
        return jax.tree.map(laid_out, results)

    def spread(leaf: Any, blank: np.ndarray) -> Any:
        whole: Any = np.full((where.size, *leaf.shape[1:]), blank)
        if is_traced(leaf):
            whole = jnp.asarray(whole).at[places].set(leaf)
        else:
            whole[places] = leaf
        return whole.reshape(shape + leaf.shape[1:])

    return jax.tree.map(spread, results, jax.tree.map(_blank, results, is_leaf=is_solution))


def _blank(node: Any) -> Any:
    """The value that stands for no fit: NaN for floats, and zero or false for the rest."""
    if not is_solution(node):
        value = np.nan if jnp.issubdtype(node.dtype, jnp.inexact) else 0
        return np.asarray(value, node.dtype)
    blank = jax.tree.map(_blank, node)
    # A multiplier that is not zero would say that a bound was met.
    multipliers = jax.tree.map(np.zeros_like, blank.multipliers)
    return dataclasses.replace(blank, status=blank.status + NOT_FITTED, multipliers=multipliers)
