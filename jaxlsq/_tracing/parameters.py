"""Which parameters a function reads, and which enter it linearly.

Each function here takes a graph whose first `count` arguments are the leaves of the parameters, and
numbers their entries in order, with one number for a complex entry.
"""

from typing import Any

import numpy as np

from jaxlsq._tracing.graph import Graph, Operation, forward
from jaxlsq._tracing.moves import moved
from jaxlsq._tracing.traits import Trait


def parameter_views(graph: Graph, count: int) -> dict[int, np.ndarray]:
    """The numbers of the entries in each leaf, and in each slice or reshaping of one."""
    views, start = {}, 0
    for value, kind in enumerate(graph.types[:count]):
        views[value] = np.arange(start, start + kind.size).reshape(kind.shape)
        start += kind.size
    for op in graph.ops:
        if Trait.VIEW in op.traits and op.inputs[0] in views:
            views.update(zip(op.outputs, moved(op, [views[op.inputs[0]]]), strict=True))
    return views


def parameters_read(graph: Graph, count: int) -> np.ndarray:
    """Flags that are false only where a parameter is surely unread.

    An unused parameter has a zero column in J, as does one that is stranded on a plateau. The first
    leaves a perfectly good fit and the second does not, and only the program can tell them apart.
    """
    views, read = parameter_views(graph, count), np.zeros(_size(graph, count), bool)
    operands = (v for op in graph.ops if Trait.VIEW not in op.traits for v in op.inputs)
    for value in views.keys() & {*operands, *graph.outputs}:
        read[views[value]] = True
    return read


def linear_parameters(graph: Graph, count: int, free: np.ndarray) -> np.ndarray:
    """Flags `free` parameters in which the function is jointly linear, with the rest held.

    These are amplitudes and offsets. Of two that multiply each other, the first is taken.
    """
    views, size = parameter_views(graph, count), _size(graph, count)
    # A model of `curve_fit` gets its parameters one by one, and may gather them in an array again.
    for op in graph.ops:
        is_move = Trait.MOVE in op.traits and views.keys() >= {*op.inputs}
        if is_move and op.result_types[0].size <= size:
            views.update(zip(op.outputs, moved(op, [views[v] for v in op.inputs]), strict=True))
    coupled = np.zeros((size, size), bool)  # the pairs that may have a second derivative
    # The fact of a value flags the parameters that it depends on.
    flags_of = lambda value: np.isin(np.arange(size), views[value])

    def view(op: Operation, reads: list[Any]) -> Any:
        return list(map(flags_of, op.outputs)) if op.outputs[0] in views else linear(op, reads)

    def linear(op: Operation, reads: list[Any]) -> list[Any]:
        known = [flags for flags in reads if flags is not None]
        return [np.any(known, axis=0) if known else None] * len(op.outputs)

    def couple(first: Any, second: Any) -> None:
        if first is not None and second is not None:
            coupled[np.ix_(first, second)] = coupled[np.ix_(second, first)] = True

    def product(op: Operation, reads: list[Any]) -> list[Any]:
        couple(*reads)
        return linear(op, reads)

    def quotient(op: Operation, reads: list[Any]) -> list[Any]:
        couple(reads[1], reads[1])
        return product(op, reads)

    def nonlinear(op: Operation, reads: list[Any]) -> list[Any]:
        results = linear(op, reads)
        for flags in results[:1]:
            couple(flags, flags)
        return results

    rules: Any = {Trait.MOVE: view, Trait.LINEAR: linear, Trait.BILINEAR: product, "div": quotient}
    forward(graph, {value: flags_of(value) for value in range(count)}, rules, nonlinear)
    chosen = np.zeros(size, bool)
    for index in np.flatnonzero(free & ~np.diagonal(coupled)):
        chosen[index] = not coupled[index, chosen].any()
    return chosen


def index_out_of_range(graph: Graph, count: int) -> tuple[int, int] | None:
    """A constant index past the end of a leaf, and the length of that axis.

    JAX reads the nearest entry instead, so a start that is too short would fit another model.
    """
    # JAX writes such an index k as `select_n(k < 0, k, k + length)`.
    comparisons = {s.outputs[0]: s.inputs for s in graph.ops if s.name == "lt"}
    written = {
        op.outputs[0]: graph.constants[op.inputs[1]]
        for op in graph.ops
        if op.name == "select_n"
        and graph.constants.keys() >= {*comparisons.get(op.inputs[0], [-1]), op.inputs[1]}
    }
    for op in graph.ops:
        if op.name == "dynamic_slice" and op.inputs[0] < count:
            for start, length in zip(op.inputs[1:], op.operand_shapes[0], strict=True):
                if start in written and not -length <= int(written[start]) < length:
                    return int(written[start]), length
    return None


def _size(graph: Graph, count: int) -> int:
    return sum(kind.size for kind in graph.types[:count])
