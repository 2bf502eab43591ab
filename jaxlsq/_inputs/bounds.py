"""Checking and flattening `bounds` and `fixed`."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlsq._arrays import is_traced
from jaxlsq._inputs.conversion import spread_over
from jaxlsq._inputs.messages import warn
from jaxlsq._layout import Layout, is_scalar
from jaxlsq._linalg.box import Box

_NONE = (-np.inf, np.inf)


class Sides(NamedTuple):
    """Bounds that have only one reading, under the names that SciPy's `Bounds` has for them."""

    lb: Any
    ub: Any


def box_of(bounds: Any, layout: Layout, dtype: np.dtype, is_least_squares: bool) -> Box | None:
    sides = []
    given = _sides_of(bounds, layout, is_least_squares)
    for side, name, none in zip(given, ("lower", "upper"), _NONE, strict=True):
        if type(side) in (list, tuple) or getattr(side, "dtype", None) == np.dtype(object):
            side = _filled(side, none)
        side = side.reshape(()) if getattr(side, "shape", None) == (1,) else side
        leaves = spread_over(side, layout, f"The {name} side of bounds", "x0", none)
        for leaf, is_complex in zip(leaves, layout.complex, strict=True):
            if leaf.dtype.kind == "c" or (
                is_complex and not is_traced(leaf) and np.any(leaf != none)
            ):
                raise TypeError("bounds cannot apply to a complex parameter. Use ineq instead.")
        sides.append(layout.for_each_entry(leaves, dtype))
    lower, upper = sides
    if not is_traced(sides):
        wrong = np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))
        if wrong.size:
            raise ValueError(
                f"bounds must have lower <= upper, but flat parameter {wrong[0]} has "
                f"lower {lower[wrong[0]]} and upper {upper[wrong[0]]}."
            )
        if np.all(np.isinf(sides)):
            return None
    return Box(lower, upper)


def _filled(side: Any, none: float) -> Any:
    entries = [none if entry is None else entry for entry in side]
    return tuple(entries) if type(side) is tuple else entries


def _length(value: Any) -> int | None:
    is_sequence = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    return len(value) if is_sequence else None


def _sides_of(bounds: Any, layout: Layout, is_least_squares: bool) -> Any:
    """The lower and the upper side, from any form that `bounds` may take."""
    if isinstance(bounds, dict):
        return [_side_of_dict(bounds, index) for index in (0, 1)]
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    length = _length(bounds)
    is_vector = jax.tree_util.treedef_is_leaf(layout.structure) and len(layout.shapes[0]) <= 1
    if is_vector and length == layout.size and all(map(_is_interval, bounds)):
        if length != 2 or _means_pairs(bounds, is_least_squares):
            return list(zip(*bounds, strict=True)) if layout.shapes[0] else bounds[0]
    if length != 2:
        raise ValueError(
            "bounds must be a pair (lower, upper), each a number or shaped like x0; a pair "
            f"(low, high) for each of the {layout.size} entries of a vector x0; or, where x0 is a "
            "dict, a dict of such pairs."
        )
    return bounds


def _is_interval(pair: Any) -> bool:
    return _length(pair) == 2 and all(end is None or is_scalar(end) for end in pair)


def _side_of_dict(bounds: dict[Any, Any], index: int) -> dict[Any, Any]:
    side: dict[Any, Any] = {}
    for key, pair in bounds.items():
        if isinstance(pair, dict):
            side[key] = _side_of_dict(pair, index)
        elif _length(pair) == 2:
            side[key] = pair[index]
        elif pair is not None:
            raise ValueError(f"bounds[{key!r}] must be a pair (low, high), not {pair!r}.")
    return side


def _means_pairs(bounds: Any, is_least_squares: bool) -> bool:
    """Whether four numbers are a pair for each of two variables, and not (lower, upper).

    They are (lower, upper) unless that is impossible or leaves nothing to solve for. There is a
    warning where the way that they are written suggests the reading that was not taken.
    """
    if is_traced(bounds):
        return False
    rows = [list(row) for row in bounds]
    as_sides, as_pairs = (
        np.array([_filled(side, none) for side, none in zip(sides, _NONE, strict=True)])
        for sides in (rows, zip(*rows, strict=True))
    )
    is_valid = lambda box: bool(np.all(box[0] <= box[1]))
    if not is_valid(as_pairs) or np.array_equal(as_sides, as_pairs):
        return False
    if not is_valid(as_sides):
        return True
    fixes = as_sides[0] == as_sides[1]
    has_tuples = all(isinstance(row, tuple) for row in bounds)
    looks_like_sides = isinstance(bounds, tuple) and not has_tuples
    looks_like_pairs = not looks_like_sides and (
        fixes.any() or not is_least_squares or (has_tuples and isinstance(bounds, list))
    )
    if fixes.all() and looks_like_sides:
        _warn_of_readings("a pair for each variable", as_pairs, "(lower, upper)", as_sides)
    elif not fixes.all() and looks_like_pairs and np.all(as_pairs[0] < as_pairs[1]):
        _warn_of_readings("(lower, upper)", as_sides, "a pair for each variable", as_pairs)
    return bool(fixes.all())


def _warn_of_readings(taken: str, box: np.ndarray, other: str, other_box: np.ndarray) -> None:
    def spelt(box: np.ndarray) -> str:
        return " and ".join(f"{low:g} <= x[{i}] <= {high:g}" for i, (low, high) in enumerate(box.T))

    warn(
        f"bounds has two readings. It is taken as {taken}: {spelt(box)}. As {other} it would mean "
        f"{spelt(other_box)}. Pass scipy.optimize.Bounds(lower, upper) to say which."
    )


def fixed_fields(fixed: Any, x0: Any, layout: Layout) -> dict[str, Any]:
    """The fields of a `Problem` that hold these parameters still."""
    if fixed is None:
        return {}
    flags = flags_of(fixed, "fixed", x0, layout)
    if is_traced(flags):
        return {"held": flags}
    return {"removed": flags.tobytes()} if flags.any() else {}


def flags_of(choice: Any, name: str, x0: Any, layout: Layout) -> Any:
    """A flag for each flat parameter, from booleans shaped like `x0` or a list of its keys."""
    keys = [choice] if isinstance(choice, str) else choice
    if isinstance(keys, list | tuple | set | frozenset) and (isinstance(x0, dict) or not keys):
        if unknown := [key for key in keys if key not in x0]:
            raise ValueError(f"{name} names {unknown}, but the keys of x0 are {list(x0)}.")
        if not keys:
            return np.zeros(layout.size, bool)
        choice = type(x0)({key: jax.tree.map(lambda _, k=key: k in keys, x0[key]) for key in x0})
    leaves = spread_over(choice, layout, name, "x0", False)
    if any(leaf.dtype != bool for leaf in leaves):
        raise TypeError(
            f"{name} must hold booleans shaped like x0 or, for a dict, a list of its keys."
        )
    return layout.for_each_entry(leaves, bool)
