"""The pattern of J, from the trace of a product with it.

That trace holds only linear operations, with any custom derivative already applied. It is followed
with a sparse matrix for each value, which flags the parameters that each entry depends on.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import sparse

from jaxlsq._arrays import Function
from jaxlsq._tracing.jaxprs import bind, called_by, inputs_of, jaxpr_of, read
from jaxlsq._tracing.sources import ELEMENTWISE, NotSparse, Operation, index_operands, links

# No value along the way may have more entries than this, which take about 300 MB to work on.
_MOST_ENTRIES = 2**25


class _Tangent(NamedTuple):
    """A value that depends on the vector that J multiplies, which is itself number zero."""

    number: int


@dataclasses.dataclass(frozen=True, eq=False)
class Flow:
    """The operations of a product with J. It holds no arrays, so the host can follow it."""

    operations: list[Operation]
    result: int
    shape: tuple[int, int]

    def pattern(self, indices: Sequence[np.ndarray] | None = None) -> sparse.csr_array:
        """Without the index arrays, random ones stand in, and only the counts mean anything."""
        given, random = iter(indices or ()), np.random.default_rng(0)
        last_use = {value: step for step in self.operations for value in step.inputs}
        known = {0: sparse.eye_array(self.shape[1], dtype=bool, format="csr")}
        for step in self.operations:
            own = step.inputs[index_operands(step.name)]
            values = random if indices is None else [next(given) for _ in own]
            for result, number in enumerate(step.outputs):
                parts = [
                    _passed(step, place, result, values, known[value])
                    for place, value in enumerate(step.inputs)
                    if value is not None
                ]
                known[number] = sum(parts[1:], parts[0])
            for value in set(step.inputs) - {self.result}:
                if value is not None and last_use[value] is step:
                    del known[value]
        return known[self.result].sorted_indices()


def _passed(step: Operation, place: int, result: int, indices: Any, flags: Any) -> Any:
    """What one result of an operation inherits from one operand."""
    shape = step.result_shapes[result]
    if step.name in ELEMENTWISE and step.shapes[place] == shape:
        return flags
    targets, sources = links(step, place, result, indices)
    widths = np.diff(flags.indptr)
    if step.name == "gather" and isinstance(indices, np.random.Generator) and flags.nnz:
        # True indices may well pass over the constants in a table, so stand-ins must too.
        others = indices.choice(np.flatnonzero(widths), len(sources))
        sources = np.where(widths[sources] > 0, sources, others)
    if widths[sources].sum() > _MOST_ENTRIES:
        raise NotSparse
    entries = np.ones(len(targets), bool), (targets, sources)
    return sparse.csr_array(entries, shape=(math.prod(shape), flags.shape[0])) @ flags


def flow_of(push: Function, x: Array) -> tuple[Flow, list[Array]]:
    """The flow of a linear function of a vector, and the index arrays that it reads."""
    operations: list[Operation] = []
    indices: list[Array] = []
    numbers = itertools.count(1)

    def follow(closed: Any, args: Sequence[Any]) -> list[Any]:
        values = inputs_of(closed, args)
        for equation in jaxpr_of(closed).eqns:
            given, name = read(values, equation.invars), equation.primitive.name
            inputs = tuple(a.number if isinstance(a, _Tangent) else None for a in given)
            if all(number is None for number in inputs):
                results = bind(equation, given)
            elif (called := called_by(equation)) is not None:
                results = follow(called, given)
            elif not _has_only_arrays(equation):
                raise NotSparse
            else:
                outputs = tuple(next(numbers) for _ in equation.outvars)
                shapes = (_shapes(equation.invars), _shapes(equation.outvars))
                operations.append(Operation(name, equation.params, inputs, outputs, *shapes))
                indices.extend(given[index_operands(name)])
                results = list(map(_Tangent, outputs))
            values.update(zip(equation.outvars, results, strict=True))
        return read(values, jaxpr_of(closed).outvars)

    closed = jax.make_jaxpr(push)(x)
    (result,) = follow(closed, [_Tangent(0)])
    if not isinstance(result, _Tangent):
        raise NotSparse
    return Flow(operations, result.number, (closed.out_avals[0].size, len(x))), indices


def _shapes(atoms: Sequence[Any]) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(atom.aval.shape) for atom in atoms)


def _has_only_arrays(equation: Any) -> bool:
    return all(hasattr(atom.aval, "shape") for atom in (*equation.invars, *equation.outvars))
