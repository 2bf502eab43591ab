"""A function as formulas in single parameters and in one row of the data.

The fact of a value is an array of nodes, with length one along the axes where they do not differ.
What is read here only steers the draws of a search, so a misreading costs time and never changes a
fit. An operation that is not understood gives an opaque node, and the reading goes on.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlsq._arrays import vary_like
from jaxlsq._layout import Layout
from jaxlsq._tracing.graph import Operation, forward, inline
from jaxlsq._tracing.moves import moved
from jaxlsq._tracing.traced import Program
from jaxlsq._tracing.traits import Trait

# A deeper formula is an unrolled iteration, whose scales are plain from its first operations.
_DEEPEST = 24
# A value with more distinct entries than this was not written term by term.
_MOST_ENTRIES = 256


@dataclasses.dataclass(eq=False)
class Node:
    """A primitive applied to other nodes; or a "parameter", "data", a "constant" or "opaque"."""

    name: str
    detail: Any = None  # in that order: the operation, a place, a value and index, a number
    operands: tuple["Node", ...] = ()
    parameters: frozenset[int] = frozenset()
    data: tuple["Node", ...] = ()
    degree: float = 0  # the power of the data with which it grows from row to row

    @functools.cached_property
    def arrays(self) -> list["Node"]:
        """Those of its data that vary from row to row."""
        return [node for node in self.data if node.degree]

    @functools.cached_property
    def depth(self) -> int:
        return 1 + max((node.depth for node in self.operands), default=0)


def applied(op: Operation, *operands: Node) -> Node:
    """The node for an elementwise operation."""
    if any(node.name == "opaque" or node.depth > _DEEPEST for node in operands):
        return _opaque([operands]).item()
    first, last = operands[0], operands[-1]
    powers = {"square": 2, "sqrt": 0.5, "rsqrt": -0.5, "integer_pow": op.params.get("y")}
    powers["pow"] = np.real(last.detail) if last.name == "constant" else 1
    if op.name in ("mul", "div"):
        degree = first.degree + (last.degree if op.name == "mul" else -last.degree)
    elif op.name in powers:
        degree = first.degree * float(powers[op.name] or 0)
    else:
        degree = max((node.degree for node in operands), key=abs)
    parameters = frozenset().union(*(node.parameters for node in operands))
    data = tuple(dict.fromkeys(each for node in operands for each in node.data))
    return Node(op.name, op, operands, parameters, data, degree)


def value_of(node: Node, parameters: Sequence[Any], data: Callable[[Node], Array]) -> Array:
    """The parameters and the data may be arrays, which are broadcast together."""

    @functools.cache
    def value(node: Node) -> Any:
        if node.name == "parameter":
            return parameters[node.detail]
        if not node.operands:
            return node.detail if node.name == "constant" else data(node)
        pairs = zip(node.operands, node.detail.operand_types, strict=True)
        given = [jnp.asarray(value(each)).astype(kind.dtype) for each, kind in pairs]
        return node.detail.apply(vary_like(given, jnp.broadcast_arrays(*given)))[0]

    result = jnp.asarray(value(node))
    # A single term is real or imaginary, as a rule, and this keeps its size and sign either way.
    return result.real + result.imag if jnp.iscomplexobj(result) else result


class Formulas:
    """Every elementwise operation of a program, in order, and the data that it is given."""

    def __init__(self, program: Program, layout: Layout, places: np.ndarray) -> None:
        """`places` gives each of the flat parameters its number."""
        self.graph = graph = inline(program.closed, keep_custom_rules=False)
        self.nodes: list[Node] = []
        self._count = len(places)
        self._rows = max((size for shape in program.output.shapes for size in shape), default=1)

        nodes = [Node("parameter", p, parameters=frozenset([p])) for p in places.tolist()]
        facts, start = {}, 0
        for value, (shape, is_complex) in enumerate(
            zip(layout.shapes, layout.complex, strict=True)
        ):
            own = np.array(nodes[start : start + math.prod(shape) * (1 + is_complex)])
            facts[value] = _opaque([own]) if is_complex else own.reshape(shape)
            start += len(own)
        given = {v: self._data(v) for v in range(len(facts), len(program.closed.in_avals))}
        self.given = [node for nodes in given.values() for node in nodes.flat if node.data]
        for value, constant in graph.constants.items():
            is_number = np.ndim(constant) == 0
            facts[value] = np.array(Node("constant", constant)) if is_number else self._data(value)
        rules: Any = {Trait.ELEMENTWISE: self._elementwise, Trait.MOVE: self._move}
        forward(graph, facts | given, rules, self._unread)

    def _elementwise(self, op: Operation, operands: list[np.ndarray]) -> list[np.ndarray]:
        if op.name == "pvary":
            return operands
        if np.broadcast(*operands).size > _MOST_ENTRIES:
            return self._unread(op, operands)
        nodes = np.asarray(
            np.frompyfunc(functools.partial(applied, op), len(operands), 1)(*operands)
        )
        self.nodes += [node for node in nodes.flat if node.operands]
        return [nodes]

    def _move(self, op: Operation, operands: list[np.ndarray]) -> list[np.ndarray]:
        first = operands[0].reshape(operands[0].shape or [1] * len(op.operand_shapes[0]))
        if op.name == "broadcast_in_dim":
            lengths = dict(zip(op.params["broadcast_dimensions"], first.shape, strict=True))
            return [first.reshape([lengths.get(axis, 1) for axis in range(len(op.shape))])]
        if op.name == "transpose":
            return [first.transpose(op.params["permutation"])]
        pairs = list(zip(operands, op.operand_shapes, strict=True))
        if _opaque(operands).item().parameters:
            if all(nodes.size == math.prod(shape) for nodes, shape in pairs):
                return moved(op, [nodes.reshape(shape) for nodes, shape in pairs])
            if len(operands) == first.size == 1:
                return [first.reshape(())] * len(op.outputs)
        return self._unread(op, operands)

    def _unread(self, op: Operation, operands: list[np.ndarray]) -> list[np.ndarray]:
        """Whatever is computed from the data alone, such as a column of a table, is data too."""
        given = (node for nodes in operands for node in nodes.flat)
        if op.equation.effects or any(n.parameters or n.name == "opaque" for n in given):
            return [_opaque(operands)] * len(op.outputs)
        return list(map(self._data, op.outputs))

    def _data(self, value: int) -> np.ndarray:
        """A node for an array, or for each column if those may meet different parameters."""
        kind = self.graph.types[value]
        if not isinstance(getattr(kind, "dtype", None), np.dtype) or not kind.size:
            return _opaque([])
        shape = [size if size <= self._count and size != self._rows else 1 for size in kind.shape]
        nodes = np.empty(shape if math.prod(shape) <= _MOST_ENTRIES else [1] * len(shape), object)
        for at in np.ndindex(nodes.shape):
            index = tuple(i if n > 1 else slice(None) for i, n in zip(at, nodes.shape, strict=True))
            nodes[at] = node = Node("data", (value, index), degree=int(kind.size > nodes.size))
            node.data = (node,)
        return nodes


def _opaque(operands: Sequence[Any]) -> np.ndarray:
    read = (node.parameters for nodes in operands for node in np.ravel(nodes))
    return np.array(Node("opaque", parameters=frozenset().union(*read)))
