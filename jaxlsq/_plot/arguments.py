"""From what the user passes to the numbers to draw."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxlsq._inputs import conversion
from jaxlsq._inputs.names import listed
from jaxlsq._layout import Layout
from jaxlsq._results.report import STATUS_NAMES
from jaxlsq._results.solution import Solution
from jaxlsq._solver.history import History


def checked_points(x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    x, y = conversion.as_array(x), conversion.as_array(y)
    if np.iscomplexobj(x) or np.iscomplexobj(y):
        raise TypeError("x and y must be real. Draw one part, such as the modulus, at a time.")
    x, y = np.asarray(x, float), np.asarray(y, float)
    if x.ndim != 1 or x.shape != y.shape:
        raise ValueError(
            f"x and y must be vectors of one length; got shapes {x.shape} and {y.shape}."
        )
    return x, y


def checked_circle(circle: Any, name: str) -> np.ndarray:
    if isinstance(circle, Solution):
        check_single(circle, name)
        circle = circle.x
    try:
        values = [circle[key] for key in ("r", "cx", "cy")] if isinstance(circle, dict) else circle
        return np.asarray(values, float).reshape(3)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be (r, cx, cy), a dict with those keys, or a Solution that holds either; "
            f"got {circle!r}."
        ) from error


def check_single(solution: Any, name: str) -> None:
    if not isinstance(solution, Solution):
        raise TypeError(f"{name} must be a Solution, not {type(solution).__name__}.")
    if np.ndim(solution.cost):
        raise ValueError(f"{name} holds a batch of fits. Take one with solutions[i].")


def by_label(solutions: Any, name: str, label: str) -> Mapping[str, Solution]:
    if isinstance(solutions, Solution):
        return {label: solutions}
    if not isinstance(solutions, Mapping) or not solutions:
        raise TypeError(f"{name} must be a Solution, or a dict of one or more of them by label.")
    return solutions


def label_with_status(label: str, solution: Any) -> str:
    """The label, with the status of a failure, so that no picture passes one off as a result."""
    if not isinstance(solution, Solution) or solution.success:
        return str(label)
    return f"{label} ({STATUS_NAMES[int(solution.status)]})"


def history_of(solution: Solution, name: str) -> History:
    """The rows of the history that were filled."""
    check_single(solution, name)
    if solution.history is None:
        raise ValueError(f"{name} has no history. Solve with history=True.")
    filled = ~np.isnan(solution.history.cost)
    return jax.tree.map(lambda rows: np.asarray(rows)[filled], solution.history)


def track_of(solution: Solution, name: str, names: list[str]) -> np.ndarray:
    rows, own = table_of(history_of(solution, name).x)
    if own != names:
        raise ValueError(f"{name} has the parameters {listed(own)}, but x has {listed(names)}.")
    return rows


def flattened(parameters: Any) -> np.ndarray:
    return Layout.of(parameters).flatten(jax.tree.leaves(parameters), float)


def table_of(stack: Any) -> tuple[np.ndarray, list[str]]:
    """Parameters with a leading axis, as a row for each entry and a name for each column."""
    layout = Layout.of(stack, batch_axes=1)
    columns = []
    for leaf, is_complex in zip(jax.tree.leaves(stack), layout.complex, strict=True):
        leaf = leaf.reshape(len(leaf), math.prod(leaf.shape[1:]))
        columns += [leaf.real, leaf.imag] if is_complex else [leaf]
    return np.concatenate(columns, axis=1, dtype=float), list(layout.names())


def checked_spans(given: Any, shape: tuple[int, ...], advice: str) -> np.ndarray:
    message = f"{advice}, finite and with low < high; got {given!r}."
    try:
        spans = np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise ValueError(message) from error
    if spans.shape != shape or not np.all(np.isfinite(spans)) or np.any(np.diff(spans) <= 0):
        raise ValueError(message)
    return spans
