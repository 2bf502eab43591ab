"""Warning of a column that meets a vector, which makes m × m residuals out of m."""

from collections.abc import Callable
from typing import Any

import jax

from jaxlsq._inputs.inputs import warn
from jaxlsq._tracing.inlining import ELEMENTWISE, Inlined, Step, inline
from jaxlsq._tracing.traced import Program, once_per_program


def warn_if_crossed(program: Program, trace_again: Callable[[], Any]) -> None:
    length = _accidental_grid(program)
    if length is None:
        return
    # A row written out as `x[None, :]` traces just as a vector that JAX has promoted to a row.
    try:
        with jax.numpy_rank_promotion("raise"):
            trace_again()
    except ValueError:
        warn(
            f"fun combines a column of shape ({length}, 1) with a vector of shape ({length},), "
            f"which pairs every point with every other, in shape ({length}, {length}). Flatten "
            "the column with .ravel(). If a grid is meant, write the vector as x[None, :]."
        )


@once_per_program
def _accidental_grid(program: Program) -> int | None:
    """The side of a square that comes of broadcasting alone, and that the cost sums over.

    A grid is taken as meant if the function makes the column itself, as by `x[:, None]`, if there
    are data for each of its cells, or if only one of its axes is summed.
    """
    function = inline(program.closed)
    shapes: list[Any] = [getattr(kind, "shape", ()) for kind in function.types]
    made: set[int] = set()  # columns that the function makes of vectors
    promoted: set[int] = set()  # and rows
    for step in function.steps:
        given = [shapes[value] for value in step.inputs]
        if not step.outputs or len(shape := shapes[step.outputs[0]]) != 2:
            continue
        if step.name in ("broadcast_in_dim", "reshape") and len(given[0]) == 1:
            (made if shape[1] == 1 else promoted).update(step.outputs)
        elif step.name not in ELEMENTWISE:
            continue
        elif shape[0] != shape[1]:
            made.update(step.outputs if made.intersection(step.inputs) else ())
        elif (side := shape[0]) > 1:
            column = any(shapes[v] == (side, 1) and v not in made for v in step.inputs)
            vector = any(shapes[v] == (1, side) and v in promoted for v in step.inputs)
            if column and vector and _is_summed_whole(function, step):
                moving = function.depending_on(range(program.parameter_count))
                cells = (v for v, kind in enumerate(function.types) if _covers(kind, side))
                if moving.issuperset(cells):
                    return side
    return None


def _covers(kind: Any, side: int) -> bool:
    shape = getattr(kind, "shape", ())
    return shape.count(side) > 1 or side * side in shape


def _is_summed_whole(function: Inlined, first: Step) -> bool:
    grids = set(first.outputs)
    side = function.types[first.outputs[0]].shape[0]
    for step in function.steps:
        if not grids.isdisjoint(step.inputs):
            if step.name == "reduce_sum" and not function.types[step.outputs[0]].shape:
                return True
            grids.update(value for value in step.outputs if _covers(function.types[value], side))
    return not grids.isdisjoint(function.outputs)
