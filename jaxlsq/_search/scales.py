"""The sizes of the arrays that the function reads, and draws that use nothing but those."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._linalg.sums import LONGEST_RUN
from jaxlsq._problem.problem import Problem
from jaxlsq._search.uniforms import Uniforms, between, log_between, one_of
from jaxlsq._tracing.formulas import Node
from jaxlsq._tracing.graph import Graph, evaluate

# The share of each kind among blind draws, which decides only how soon that kind is tried.
_BLIND = {
    "position": 0.17,
    "width": 0.15,
    "rate": 0.15,
    "frequency": 0.08,
    "number": 0.16,
    "level": 0.12,  # the size of an array's entries, or its inverse
    "compound": 0.12,  # a power of a width times a power of a level
    "anything": 0.05,
}


class Scales:
    """A table with a row for each array, and the range and the resolution of each."""

    def __init__(self, problem: Problem, graph: Graph, arrays: Sequence[Node]) -> None:
        self.rows = {node: row for row, node in enumerate(arrays)}
        inputs = [*problem.layout.leaves(jnp.asarray(problem.parameters)), *problem.fun.operands]
        graph = graph._replace(ops=[op for op in graph.ops if not op.equation.effects])
        values = evaluate(graph.towards(node.detail[0] for node in arrays), inputs)
        pairs = zip(values, arrays, strict=True)
        rows = [_entries(problem, value, node.detail[1]) for value, node in pairs]
        rows = rows or [jnp.ones(1, problem.parameters.dtype)]
        length = max(2, *map(len, rows))
        table = jnp.stack([jnp.pad(r, (0, length - len(r)), constant_values=np.nan) for r in rows])
        step = abs(table - jnp.concatenate([table[:, :1], table[:, :-1]], axis=1))
        # The count leaves out the entries that only repeat the last, as padding does.
        count = jnp.where(step > 0, np.arange(1, length + 1, dtype=table.dtype), 1)
        parts = jnp.stack([-table, table, count, jnp.where(step > 0, -step, np.nan)])
        lowest, highest, count, step = jnp.max(jnp.where(jnp.isfinite(parts), parts, -np.inf), 2)
        steps = (highest + lowest) / -step
        # Uneven steps resolve more than their mean does.
        resolution = jnp.fmax(jnp.fmin(steps, 2 * count), 1)
        summary = lax.optimization_barrier(jnp.stack([-lowest, highest, count, steps, resolution]))
        self.table, self.ends = table, summary[:2]
        self.count, self.steps, self.resolution = summary[2:]

    def sample(self, row: Any, share: Array) -> Array:
        """The value at this share of the way through an array, between two of its entries."""
        place = share * (self.count[row] - 1)
        below = place.astype(np.int32)
        entry = lambda index: (
            self.table.ravel().at[row * self.table.shape[1] + index].get(mode="clip")
        )
        return between(entry(below), entry(below + (place > 0)), place - below)

    def blind(self, arrays: int, sign: Array, uniforms: Uniforms) -> Array:
        """Draws of any kind from any of the first `arrays`."""
        limits = np.cumsum(list(_BLIND.values()))[:-1].tolist()
        kind = sum((uniforms.kind > limit).astype(np.int32) for limit in limits)
        # The lower digits of a uniform number are as good as another.
        spare = [uniforms.other_row * 16**digit % 1 for digit in range(4)]
        first, second = one_of(arrays, spare[0]), one_of(arrays, spare[1])
        (low, high), resolution = self.ends[:, first], self.resolution[first]
        sizes = jnp.where(high > low, high - low, high), self.sample(second, uniforms.row)
        span, level = (jnp.log(jnp.where(abs(size) > 0, abs(size), 1)) for size in sizes)
        # Each kind is a power of the span, times a power of the level, times a factor in a range.
        kinds: dict[str, tuple[Any, ...]] = {
            "width": (span, 1 / resolution, 5),
            "rate": (-span, 0.2, resolution),
            "frequency": (-span, 0.5, np.pi * resolution),
            "number": (0, 0.1, 10),
            "level": (jnp.where(spare[2] < 0.6, level, -level), 0.05, 20),
            "compound": (
                (one_of(5, spare[2]) - 2) * span + (one_of(3, spare[3]) - 1) * level,
                0.02,
                50,
            ),
            "anything": (0, 1e-7, 1e7),
        }
        choose = lambda column: lax.select_n(
            kind, *jnp.broadcast_arrays(span, *(jnp.asarray(c, span.dtype) for c in column))
        )
        unit, least, most = map(choose, zip(*kinds.values(), strict=True))
        size = jnp.exp(unit) * log_between(least, most, uniforms.size)
        return jnp.where(kind == 0, between(low, high, uniforms.size), sign * size)


def _entries(problem: Problem, value: Any, index: tuple[Any, ...]) -> Array:
    """An array's entries as a short real vector, with NaN for those that are masked."""
    array = jnp.asarray(value)[index].ravel()
    array = (abs(array) if jnp.iscomplexobj(array) else array).astype(problem.parameters.dtype)
    if (mask := problem.weights.mask) is not None and mask.size == array.size > 1:
        array = jnp.where(mask, array, np.nan)
    if array.size > LONGEST_RUN:
        return array[np.linspace(0, array.size - 1, LONGEST_RUN).astype(int)]
    return array
