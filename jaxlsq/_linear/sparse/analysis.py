"""What the pattern of J decides: the products that give J, and the order of elimination."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from jaxlsq._tracing.sources import NotSparse

# Each colour costs a product with J. Past this many, conjugate gradients make a step from fewer.
MOST_COLOURS = 500
# A column with more neighbours than this times √n is eliminated last, as in AMD. The minimum degree
# ordering would take quadratic time over it.
_DENSE_COLUMN = 10
# A factor of more entries than this takes gigabytes.
_MOST_FILL = 2**26


class Analysis(NamedTuple):
    """The entries of J, row by row, and a figure for each column."""

    rows: np.ndarray
    columns: np.ndarray
    colours: np.ndarray  # columns of one colour share no row, so one product gives them all
    positions: np.ndarray  # in the order of elimination
    work: float  # the multiplications in one factorisation


def check_rows(pattern: sparse.csr_array) -> None:
    """Each row of J makes a dense block of JᵀJ, and needs a colour for each of its entries."""
    widths = np.diff(pattern.indptr).astype(float)
    if not pattern.nnz or widths.max() > MOST_COLOURS or widths @ widths > 8 * _MOST_FILL:
        raise NotSparse


def analyse(pattern: sparse.csr_array, most_work: float) -> Analysis:
    check_rows(pattern)
    identity = sparse.eye_array(pattern.shape[1], dtype=bool)
    graph = sparse.csr_array(pattern.T @ pattern + identity)
    order = _elimination_order(graph)
    graph, positions = graph[order][:, order], np.argsort(order)
    later = sparse.triu(graph, 1, format="csr")
    neighbours = [row.tolist() for row in np.split(later.indices, later.indptr[1:-1])]
    work = _factorisation_work(neighbours, most_work)
    rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
    return Analysis(rows, pattern.indices, _colours(neighbours)[positions], positions, work)


def _elimination_order(graph: sparse.csr_array) -> np.ndarray:
    """Minimum degree. SciPy gives it only with a factor, so this asks for one that drops it all."""
    is_dense = np.diff(graph.indptr) > _DENSE_COLUMN * graph.shape[0] ** 0.5
    rest = np.flatnonzero(~is_dense)
    if len(rest):
        dominant = graph[rest][:, rest].astype(float) + len(rest) * sparse.eye_array(len(rest))
        factor = spilu(
            sparse.csc_array(dominant),
            drop_tol=1.0,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        rest = rest[np.argsort(factor.perm_c)]
    return np.concatenate([rest, np.flatnonzero(is_dense)])


def _factorisation_work(neighbours: list[list[int]], most_work: float) -> float:
    """The sum of the squared lengths of the factor's columns, found before any is computed.

    A column has its own later neighbours, and those of its children in the elimination tree.
    """
    inherited: dict[int, set[int]] = {}
    work = fill = 0
    for column, own in enumerate(neighbours):
        below = inherited.pop(column, set())
        below.update(own)
        below.discard(column)
        work, fill = work + len(below) ** 2, fill + len(below)
        if work > most_work or fill > _MOST_FILL:
            raise NotSparse
        if below and (siblings := inherited.setdefault(min(below), below)) is not below:
            siblings.update(below)
    return float(work)


def _colours(neighbours: list[list[int]]) -> np.ndarray:
    """A greedy colouring, as Curtis, Powell and Reid's. The best connected columns go first."""
    colours = [0] * len(neighbours)
    for column in reversed(range(len(neighbours))):
        taken = {colours[other] for other in neighbours[column]}
        colours[column] = next(c for c in range(len(taken) + 1) if c not in taken)
    if max(colours) >= MOST_COLOURS:
        raise NotSparse
    return np.array(colours)
