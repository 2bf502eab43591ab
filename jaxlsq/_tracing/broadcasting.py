"""Finding a column that meets a vector, which makes m × m residuals out of m."""

from typing import Any

from jaxlsq._tracing.graph import Operation, forward
from jaxlsq._tracing.traced import Program, once_per_program
from jaxlsq._tracing.traits import Trait

# The facts are these, for what the function has made of a vector, and the side of a grid.
_COLUMN, _ROW = "column", "row"


@once_per_program
def accidental_grid(program: Program) -> int | None:
    """The side of a square that comes of broadcasting alone, and that the cost sums over.

    A grid is taken as meant if the function makes the column itself, as by `x[:, None]`, if there
    are data for each of its cells, or if only one of its axes is summed.
    """
    graph = program.graph

    def passed_on(op: Operation, facts: list[Any]) -> list[Any]:
        side = next((fact for fact in facts if isinstance(fact, int)), 0)
        is_total = op.name == "reduce_sum" and not op.shape
        summed.extend([side] if side and is_total else [])
        return [side if side and _covers(kind, side) else None for kind in op.result_types]

    def reshaped(op: Operation, facts: list[Any]) -> list[Any]:
        if len(op.operand_shapes[0]) != 1 or len(op.shape) != 2 or facts[0]:
            return passed_on(op, facts)
        return [_COLUMN if op.shape[1] == 1 else _ROW]

    def elementwise(op: Operation, facts: list[Any]) -> list[Any]:
        side, operands = max(op.shape, default=0), [*zip(op.operand_shapes, facts, strict=True)]
        if side > 1 and ((side, 1), None) in operands and ((1, side), _ROW) in operands:
            return [side]
        return [_COLUMN] if op.shape == (side, 1) and _COLUMN in facts else passed_on(op, facts)

    summed: list[Any] = []
    rules: Any = {"broadcast_in_dim": reshaped, "reshape": reshaped, Trait.ELEMENTWISE: elementwise}
    summed += forward(graph, {}, rules, passed_on)
    moving = graph.depending_on(range(program.parameter_count))
    for side in (fact for fact in summed if isinstance(fact, int)):
        if moving.issuperset(v for v, kind in enumerate(graph.types) if _covers(kind, side)):
            return side
    return None


def _covers(kind: Any, side: int) -> bool:
    shape = getattr(kind, "shape", ())
    return shape.count(side) > 1 or side * side in shape
