"""The rows of a report that each sum up an array too long to list."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxlsq._layout import Layout

# An array with more entries than this would fill the screen by itself.
_MOST_ENTRIES = 30


def without_long_leaves(solution: Any) -> Any:
    """The solution with each long array of parameters emptied. The rest keep their names."""
    batch = np.shape(solution.status)
    emptied = lambda leaf: np.zeros((*batch, 0)) if _is_long(leaf, len(batch)) else leaf
    short = lambda tree: jax.tree.map(emptied, tree)
    stats = solution.statistics
    return dataclasses.replace(
        solution,
        x=short(solution.x),
        multipliers=short(solution.multipliers),
        statistics=stats and dataclasses.replace(stats, stderr=short(stats.stderr)),
        intervals=short(solution.intervals),
    )


def rows_for_one(solution: Any) -> Iterator[list[str]]:
    """The range of the values, of their errors and of their limits, and how many are on bounds."""
    stats, limits = solution.statistics, solution.intervals
    trees = [] if stats is None else [stats.stderr]
    trees += [] if limits is None else list(limits)
    for name, (values, below, above, *others) in _long(solution, *solution.multipliers[2:], *trees):
        cells = [_range(other, 4) for other in others]
        if stats is not None:
            cells[0] = cells[0] and f"± {cells[0]}"
        counts = {"lower": np.count_nonzero(below), "upper": np.count_nonzero(above)}
        notes = ", ".join(f"{count} at {side} bound" for side, count in counts.items() if count)
        yield [name, _range(values, 5), *cells, notes]


def rows_for_many(solution: Any) -> Iterator[list[str]]:
    """The ranges of the means and of the spreads, over the fits that converged."""
    success = np.asarray(solution.success)
    for name, (values,) in _long(solution):
        yield [name, _range(values[success].mean(0), 5), _range(values[success].std(0), 4), ""]


def _is_long(leaf: Any, batch_axes: int) -> bool:
    return math.prod(np.shape(leaf)[batch_axes:]) > _MOST_ENTRIES


def _long(solution: Any, *trees: Any) -> Iterator[tuple[str, list[np.ndarray]]]:
    """Each long leaf of x under its name and shape, with the same leaf of the other trees."""
    axes = np.ndim(solution.status)
    stems = Layout.of(jax.tree.map(lambda _: 0.0, solution.x)).names()
    for stem, *leaves in zip(stems, *map(jax.tree.leaves, (solution.x, *trees)), strict=True):
        if _is_long(leaves[0], axes):
            shape = " × ".join(map(str, np.shape(leaves[0])[axes:]))
            modulus = np.iscomplexobj(leaves[0])
            arrays = [np.abs(leaf) if modulus else leaf for leaf in map(np.asarray, leaves)]
            yield f"|{stem}| ({shape})" if modulus else f"{stem} ({shape})", arrays


def _range(values: np.ndarray, digits: int) -> str:
    """Of the entries that are known. An error that was not asked for is NaN."""
    known = values[~np.isnan(values)]
    return f"{known.min():.{digits}g} to {known.max():.{digits}g}" if known.size else ""
