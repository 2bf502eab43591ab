"""Finding many small groups of parameters, no two of which meet in a residual.

The shapes that the function gives its parameters suggest the candidates, and a trial on made-up
data sifts them. That needs none of the user's values, so it is done once for each trace. It is
still a guess: the solver checks it against the true derivatives at every point.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlsq._layout import Layout
from jaxlsq._linalg.dense import LARGEST_INLINE
from jaxlsq._tracing.parameters import parameter_views
from jaxlsq._tracing.tables import MOST_COLUMNS
from jaxlsq._tracing.traced import Program, Traced, once_per_program

# The reduced system is dense, and at this size its factorisation takes a tenth of a second.
_MOST_SHARED = 2000
# Forming it takes each pair of a group's links. Past this many links to a group, that is more work
# than the conjugate gradients that it saves.
_MOST_LINKS = 32
# Each candidate costs a few passes over the data, and the small ones are of no use.
_MOST_CANDIDATES = 6


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Groups:
    """Tables of flat indices that between them hold each parameter once."""

    own: np.ndarray  # a row for each group
    shared: tuple[np.ndarray, ...]  # a residual touches at most one row of each
    # If the residuals go to the groups in turn, this many at a time. Otherwise zero.
    run: int = 0

    @property
    def is_linked(self) -> bool:
        """Whether the shared parameters are in blocks too, as cameras are."""
        return any(len(table) > 1 for table in self.shared)

    def __repr__(self) -> str:
        return f"Groups({self.own.shape}, {[table.shape for table in self.shared]})"


@once_per_program
def find_groups(program: Program, layout: Layout, insist: bool) -> Groups | None:
    """With `insist`, the likeliest candidate stands even if all of them fail the trial."""
    candidates = [] if any(layout.complex) else _candidates(program, layout)
    runs = list(map(_trial(program, layout), candidates)) if candidates else []
    passed = [table for table, run in zip(candidates, runs, strict=True) if run is not None]
    groups = _arranged(passed, layout.size, program.output.size, insist)
    if groups is None and insist:
        groups = _arranged(candidates, layout.size, program.output.size, insist)
    if groups is None:
        return None
    run = next(run for table, run in zip(candidates, runs, strict=True) if table is groups.own)
    return dataclasses.replace(groups, run=run or 0)


def _candidates(program: Program, layout: Layout) -> list[np.ndarray]:
    """For each length, the arrays of parameters that have an axis of it, side by side."""
    by_length: dict[int, list[np.ndarray]] = {}
    for view in parameter_views(program.graph, program.parameter_count).values():
        for axis, length in enumerate(view.shape):
            if length > 1 and 0 < view.size <= LARGEST_INLINE * length:
                table = np.moveaxis(view, axis, 0).reshape(length, -1)
                by_length.setdefault(length, []).append(table)
    candidates = []
    # One long vector with no sign of groups is a chain or a grid far more often than not.
    by_length.pop(layout.size, None)
    for tables in by_length.values():
        taken, parts = np.zeros(layout.size, bool), []
        for table in sorted(tables, key=lambda table: -table.shape[1]):
            if not taken[table].any():
                taken[table] = True
                parts.append(table)
        joined = np.hstack(parts)
        candidates += [joined] if joined.shape[1] <= LARGEST_INLINE else []
        # Two arrays may have one length by chance, as with as many cameras as points.
        candidates += [part for part in parts if len(parts) > 1 and part.shape[1] > 1]
    return sorted(candidates, key=lambda table: (-table.size, -len(table)))[:_MOST_CANDIDATES]


def _arranged(tables: list[np.ndarray], size: int, rows: int, insist: bool) -> Groups | None:
    """Eliminate the first of the tables that leaves little enough behind."""
    for own in tables:
        left = np.ones(size, bool)
        left[own] = False
        shared = []
        if own.shape[1] + left.sum() > MOST_COLUMNS:
            if left.sum() > _MOST_SHARED or (rows > _MOST_LINKS * len(own) and not insist):
                continue
            for table in tables:
                if left[table].all() and table.size > LARGEST_INLINE:
                    left[table] = False
                    shared.append(table)
            if left.sum() > LARGEST_INLINE:
                continue
        if left.any():
            shared.append(np.flatnonzero(left)[None, :])
        if sum(table.shape[1] for table in (own, *shared)) <= MOST_COLUMNS:
            return Groups(own, tuple(shared))
    return None


def _trial(program: Program, layout: Layout) -> Callable[[np.ndarray], int | None]:
    """Gives None if a residual responds to both halves of a table's rows, and else the `run`."""
    types = program.closed.in_avals
    # On made-up data a loop might never end, and a callback might do anything.
    unsafe = program.calls_out
    plain = all(isinstance(kind.dtype, np.dtype) and kind.sharding.mesh.empty for kind in types)
    if unsafe or not plain or program.closed.effects or not program.modes.forward:
        return lambda table: 0
    random, count = np.random.default_rng(0), program.parameter_count
    # Indices of 0 and 1 are in range for any table, and small positive numbers suit most models.
    made_up = lambda kind: random.uniform(0.1, 0.9, kind.shape) + 0.5 * (kind.dtype.kind in "biu")
    inputs = [
        (made_up(kind) // 1 if kind.dtype.kind == "b" else made_up(kind)).astype(kind.dtype)
        for kind in types
    ]

    @functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
    def push(inputs: list[Any], seed: Any) -> list[Any]:
        function = Traced(program, tuple(inputs[count:]))
        return jax.jvp(function, (inputs[:count],), (layout.leaves(seed),))[1]

    def responding(indices: np.ndarray) -> np.ndarray:
        seed = np.zeros(layout.size, types[0].dtype)
        seed[indices] = random.uniform(1, 2, indices.shape)
        with jax.core.eval_context(), jax.debug_nans(False), jax.debug_infs(False):
            images = [np.asarray(image).ravel() for image in push(inputs, seed)]
        moved = np.concatenate([image for image in images if image.dtype != jax.dtypes.float0])
        return np.isfinite(moved) & (moved != 0)

    def run_of(table: np.ndarray) -> int | None:
        half = random.random(len(table)) < 0.5
        half[:2] = True, False
        first, second = responding(table[half]), responding(table[~half])
        if np.any(first & second):
            return None
        # Most residuals must have answered, or the pattern of the few may be chance.
        if len(first) % len(table) or np.mean(first | second) < 0.5:
            return 0
        for run in (len(first) // len(table), 1):
            expected = np.resize(np.repeat(half, run), len(first))
            if not np.any(np.where(expected, second, first)):
                return run
        return 0

    return run_of
