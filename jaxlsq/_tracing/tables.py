"""Guessing, from their shapes, how the parameters group into blocks.

Large models keep their parameters in tables, with a row for each camera, point or subject. Each
row is a block. The guess costs nothing and needs no concrete data, and it is checked at run time.
"""

import collections

import numpy as np

from jaxlsq._layout import Layout
from jaxlsq._linalg.dense import LARGEST_INLINE
from jaxlsq._tracing.parameters import parameter_views
from jaxlsq._tracing.traced import Program

# Each column of the tables costs one pass, and one stored number a residual.
MOST_COLUMNS = 48


def guess_tables(program: Program, layout: Layout) -> list[np.ndarray]:
    """Tables of flat indices that hold each parameter once, or none if there is no sign of any."""
    if any(layout.complex):
        return []
    views = parameter_views(program.graph, program.parameter_count).values()
    taken = np.zeros(layout.size, bool)
    by_length = collections.defaultdict(list)
    # Matrices first. A vector then joins the table of its length, as a focal length does a pose.
    for view in sorted(views, key=lambda view: view.ndim < 2):
        if view.size < 2 or taken[view].any() or (view.ndim < 2 and len(view) not in by_length):
            continue
        table = view.reshape(len(view), -1)
        table = table.T if table.shape[1] > LARGEST_INLINE else table
        if table.shape[1] <= LARGEST_INLINE and (view.ndim < 2 or min(table.shape) > 1):
            by_length[len(table)].append(table)
            taken[view] = True
    tables: list[np.ndarray] = []
    for parts in by_length.values():
        joined = np.hstack(parts)
        tables += [joined] if joined.shape[1] <= LARGEST_INLINE else parts
    rest = np.flatnonzero(~taken)
    if tables and rest.size:
        tables.append(rest[None, :] if rest.size <= LARGEST_INLINE else rest[:, None])
    return tables if sum(table.shape[1] for table in tables) <= MOST_COLUMNS else []
