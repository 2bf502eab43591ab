"""Solving by JᵀJ + diag shift with SuperLU, in double precision whatever the fit's own."""

import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

T = TypeVar("T")


class Latest(Generic[T]):
    """A function of arrays that keeps its last few results.

    A callback has no state and can return only arrays, so this is how one factorisation serves many
    solves. Arguments are compared in full, and so no result depends on what was kept.
    """

    def __init__(self, function: Callable[..., T], count: int) -> None:
        self._function, self._count, self._lock = function, count, threading.Lock()
        self._kept: list[tuple[list[np.ndarray], T]] = []

    def __call__(self, *arrays: np.ndarray) -> T:
        for key, result in self._kept:
            if all(map(np.array_equal, key, arrays)):
                return result
        result = self._function(*arrays)
        with self._lock:
            self._kept = [([*map(np.array, arrays)], result), *self._kept][: self._count]
        return result


def solve(
    entries: np.ndarray, shift: np.ndarray, starts: np.ndarray, columns: np.ndarray, right: Any
) -> np.ndarray:
    """J is given by rows, with its columns in the order of elimination. NaN if it has no factor."""
    factor = _factor(shift, entries, starts, columns)
    return np.full_like(right, np.nan) if factor is None else factor.solve(right.astype(float))


def _factorise(
    shift: np.ndarray, entries: np.ndarray, starts: np.ndarray, columns: np.ndarray
) -> Any:
    count, shape = starts[-1], (len(starts) - 1, len(shift))
    rows = sparse.csr_array((entries[:count].astype(float), columns[:count], starts), shape=shape)
    matrix = sparse.csc_array(rows.T @ rows + sparse.diags_array(shift.astype(float)).tocsc())
    if not np.isfinite(matrix.data).all():
        return None
    try:
        # A positive definite matrix needs no pivoting, which would spoil the order. The default
        # panels are made for denser matrices, and take half as long again on these.
        return splu(
            matrix,
            permc_spec="NATURAL",
            diag_pivot_thresh=0,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True, "Equil": False},
        )
    except RuntimeError:
        return None


# Two serve fits that run side by side. Any more would hold much memory after they have ended.
_factor = Latest(_factorise, 2)
