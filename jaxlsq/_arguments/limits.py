"""Checking and flattening `bounds` and `fixed`."""

from typing import Any

import jax
import numpy as np

from jaxlsq._arguments.inputs import spread_over
from jaxlsq._arrays import is_traced
from jaxlsq._linalg.box import Box
from jaxlsq._problem.layout import Layout


def box_of(bounds: Any, layout: Layout, dtype: np.dtype) -> Box | None:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = (bounds.lb, bounds.ub)
    if not hasattr(bounds, "__len__") or isinstance(bounds, dict | str) or len(bounds) != 2:
        raise ValueError("bounds must be a pair (lower, upper), each a number or shaped like x0.")
    sides = []
    for side, name, none in zip(bounds, ("lower", "upper"), (-np.inf, np.inf), strict=True):
        if type(side) in (list, tuple):
            side = type(side)(none if entry is None else entry for entry in side)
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


def fixed_fields(fixed: Any, x0: Any, layout: Layout) -> dict[str, Any]:
    """The fields of a `Problem` that hold these parameters still."""
    if fixed is None:
        return {}
    keys = [fixed] if isinstance(fixed, str) else fixed
    if isinstance(keys, list | tuple | set | frozenset) and (isinstance(x0, dict) or not keys):
        if unknown := [key for key in keys if key not in x0]:
            raise ValueError(f"fixed names {unknown}, but the keys of x0 are {list(x0)}.")
        if not keys:
            return {}
        fixed = type(x0)({key: jax.tree.map(lambda _, k=key: k in keys, x0[key]) for key in x0})
    leaves = spread_over(fixed, layout, "fixed", "x0", False)
    if any(leaf.dtype != bool for leaf in leaves):
        raise TypeError(
            "fixed must hold booleans shaped like x0 or, for a dict, a list of its keys."
        )
    flags = layout.for_each_entry(leaves, bool)
    if is_traced(flags):
        return {"held": flags}
    return {"removed": flags.tobytes()} if flags.any() else {}
