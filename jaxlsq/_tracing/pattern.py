"""The pattern of J, from the trace of a product with it.

That trace holds only linear operations, with any custom derivative already applied. It is followed
with a sparse matrix for each value, which flags the parameters that each entry depends on.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import sparse

from jaxlsq._arrays import Function
from jaxlsq._tracing.graph import Graph, Operation, evaluate, forward, inline
from jaxlsq._tracing.sources import Indices, NotSparse, index_operands, links
from jaxlsq._tracing.traits import Trait

# No value along the way may have more entries than this, which take about 300 MB to work on.
_MOST_ENTRIES = 2**25


@dataclasses.dataclass(frozen=True, eq=False)
class Flow:
    """The operations of a product with J. It holds no arrays, so the host can follow it."""

    graph: Graph
    shape: tuple[int, int]

    def pattern(self, indices: Sequence[np.ndarray] | None = None) -> sparse.csr_array:
        """Without the index arrays, random ones stand in, and only the counts mean anything."""
        given, random = iter(indices or ()), np.random.default_rng(0)

        def inherited(op: Operation, operands: list[Any]) -> list[Any]:
            own = op.inputs[index_operands(op)]
            values = random if indices is None else [next(given) for _ in own]
            parts = [
                _passed(op, place, values, flags)
                for place, flags in enumerate(operands)
                if flags is not None
            ]
            return [sum(others, first) for first, *others in zip(*parts, strict=True)]

        identity = sparse.eye_array(self.shape[1], dtype=bool, format="csr")
        return forward(self.graph, {0: identity}, {}, inherited)[0].sorted_indices()


def _passed(op: Operation, place: int, indices: Indices, flags: Any) -> list[Any]:
    """What each result of an operation inherits from one operand."""
    if Trait.ELEMENTWISE in op.traits and op.operand_shapes[place] == op.shape:
        return [flags]
    widths, found = np.diff(flags.indptr), []
    for kind, (targets, sources) in zip(op.result_types, links(op, place, indices), strict=True):
        if op.name == "gather" and isinstance(indices, np.random.Generator) and flags.nnz:
            # True indices may well pass over the constants in a table, so stand-ins must too.
            others = indices.choice(np.flatnonzero(widths), len(sources))
            sources = np.where(widths[sources] > 0, sources, others)
        if widths[sources].sum() > _MOST_ENTRIES:
            raise NotSparse
        entries = np.ones(len(targets), bool), (targets, sources)
        found.append(sparse.csr_array(entries, shape=(kind.size, flags.shape[0])) @ flags)
    return found


def flow_of(push: Function, x: Array) -> tuple[Flow, list[Array]]:
    """The flow of a linear function of a vector, and the index arrays that it reads."""
    graph = inline(jax.make_jaxpr(push)(x), keep_custom_rules=False)
    tangents, (result,) = graph.depending_on([0]), graph.outputs
    ops = [op for op in graph.ops if not tangents.isdisjoint(op.inputs)]
    indices = [value for op in ops for value in op.inputs[index_operands(op)]]
    if result not in tangents or not tangents.isdisjoint(indices):
        raise NotSparse
    flow = Flow(graph._replace(ops=ops, constants={}), (graph.types[result].size, len(x)))
    return flow, evaluate(graph.towards(indices), [x])
