"""The user's function as formulas in single parameters and in one row of the data.

What is read here only steers the draws of a search, so a misreading costs time and never changes a
fit. An operation that is not understood gives an opaque node, and the reading goes on.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlsq._arrays import vary_like
from jaxlsq._problem.problem import Problem
from jaxlsq._tracing.graph import Graph, Step, inline
from jaxlsq._tracing.jaxprs import bind, called_by
from jaxlsq._tracing.moves import moved
from jaxlsq._tracing.traits import Trait

# A deeper formula is an unrolled iteration, whose scales are plain from its first steps.
_DEEPEST = 24
# A value with more distinct entries than this is no model that was written term by term.
_MOST_ENTRIES = 256


@dataclasses.dataclass(frozen=True, eq=False)
class Node:
    """A primitive applied to other nodes; or a "parameter", "data", a "constant" or "opaque"."""

    name: str
    detail: Any = None  # the equation; the parameter's place; the value and index; the number
    operands: tuple["Node", ...] = ()
    parameters: frozenset[int] = frozenset()
    arrays: tuple["Node", ...] = ()  # the data that it reads and that vary from row to row
    degree: float = 0  # the power of the data with which it grows
    depth: int = 0


def applied(equation: Any, *operands: Node) -> Node:
    """The node for an elementwise equation."""
    name, depth = equation.primitive.name, 1 + max(node.depth for node in operands)
    parameters = frozenset().union(*(node.parameters for node in operands))
    if depth > _DEEPEST or any(node.name == "opaque" for node in operands):
        return Node("opaque", parameters=parameters)
    arrays = tuple(dict.fromkeys(array for node in operands for array in node.arrays))
    first, last = operands[0], operands[-1]
    power = last.detail if last.name == "constant" else 1
    powers = {"square": 2, "sqrt": 0.5, "rsqrt": -0.5, "pow": np.real(power)}
    powers["integer_pow"] = equation.params.get("y")
    if name in ("mul", "div"):
        degree = first.degree + (last.degree if name == "mul" else -last.degree)
    elif name in powers:
        degree = first.degree * float(powers[name])
    else:
        degree = max((node.degree for node in operands), key=abs)
    return Node(name, equation, operands, parameters, arrays, degree, depth)


def evaluate(node: Node, parameters: Sequence[Array], data: Callable[[Node], Array]) -> Array:
    """The node's value. Its parameters and data may be arrays, which are broadcast together."""

    @functools.cache
    def value(node: Node) -> Any:
        if node.name == "parameter":
            return parameters[node.detail]
        if not node.operands:
            return node.detail if node.name == "constant" else data(node)
        pairs = zip(node.operands, node.detail.invars, strict=True)
        given = [jnp.asarray(value(each)).astype(atom.aval.dtype) for each, atom in pairs]
        return bind(node.detail, vary_like(given, jnp.broadcast_arrays(*given)))[0]

    result = jnp.asarray(value(node))
    # A single term is real or imaginary, as a rule, and this keeps its size and sign either way.
    return result.real + result.imag if jnp.iscomplexobj(result) else result


class Formulas:
    """Every elementwise operation of a problem's function, in order, and the data that it is given.

    Each value is read as an array of nodes, with length one along the axes where they do not
    differ. Unknowns have their own places, and the fixed parameters follow them.
    """

    def __init__(self, problem: Problem) -> None:
        program, count = problem.fun.program, len(problem.parameters)
        self.function = program.graph
        self.nodes: list[Node] = []
        unknowns = problem.unknowns(np.arange(count))
        self.fixed = np.setdiff1d(np.arange(count), unknowns)
        places = np.argsort(np.concatenate([unknowns, self.fixed]))
        self._count = count
        self._rows = max((size for shape in program.output.shapes for size in shape), default=1)

        values, start = [], 0
        for shape, is_complex in zip(problem.layout.shapes, problem.layout.complex, strict=True):
            own = places[start : start + int(np.prod(shape)) * (1 + is_complex)].tolist()
            nodes = [Node("parameter", place, parameters=frozenset([place])) for place in own]
            values.append(_opaque([nodes]) if is_complex else np.reshape(nodes, shape))  # type: ignore[arg-type]
            start += len(own)
        given = list(map(self._data, range(len(values), len(program.closed.in_avals))))
        self.given = [node for nodes in given for node in nodes.flat if node.name == "data"]
        self._read(self.function, values + given)

    def _read(self, function: Graph, inputs: list[np.ndarray]) -> list[np.ndarray]:
        # Only the outermost program can be run in part, to compute an array from the data.
        data = self._data if function is self.function else lambda value: _opaque([])
        values = dict(enumerate(inputs))
        for value, constant in function.constants.items():
            is_number = np.ndim(constant) == 0
            values[value] = np.array(Node("constant", constant)) if is_number else data(value)
        for step in function.steps:
            operands = [values[value] for value in step.inputs]
            if (results := self._step(step, operands)) is None:
                unread = _opaque(operands)
                has_parameters = unread.item().parameters
                results = [unread if has_parameters else data(value) for value in step.outputs]
            values.update(zip(step.outputs, results, strict=True))
        return [values[value] for value in function.outputs]

    def _step(self, step: Step, operands: list[np.ndarray]) -> list[np.ndarray] | None:
        equation, name, params = step.equation, step.name, step.equation.params
        if (inner := called_by(equation)) is not None:
            return self._read(inline(inner), operands)
        if Trait.ELEMENTWISE in step.traits and np.broadcast(*operands).size <= _MOST_ENTRIES:
            nodes = np.asarray(np.frompyfunc(applied, 1 + len(operands), 1)(equation, *operands))
            self.nodes += [node for node in nodes.flat if node.operands]
            return [nodes]
        if not operands or name == "pvary":
            return operands or None
        first, shape = operands[0], equation.outvars[0].aval.shape
        first = first.reshape(first.shape or (1,) * equation.invars[0].aval.ndim)
        if name == "broadcast_in_dim":
            lengths = dict(zip(params["broadcast_dimensions"], first.shape, strict=True))
            return [first.reshape([lengths.get(axis, 1) for axis in range(len(shape))])]
        if name == "transpose":
            return [first.transpose(params["permutation"])]
        if not _opaque(operands).item().parameters:
            return None
        if name == "reshape" and first.size == 1:
            return [first.reshape(())]
        pairs = zip(operands, equation.invars, strict=True)
        if any(nodes.size != atom.aval.size for nodes, atom in pairs):
            return None
        if name in ("concatenate", "stack"):
            whole = [np.ravel(nodes) for nodes in operands]
            return [np.concatenate(whole)] if len(shape) == 1 else None
        return moved(step, [first]) if Trait.VIEW in step.traits else None

    def _data(self, value: int) -> np.ndarray:
        """A node for an array, or for each of its columns if those may meet different unknowns."""
        kind = self.function.types[value]
        if not isinstance(getattr(kind, "dtype", None), np.dtype) or not kind.size:
            return _opaque([])
        shape = [size if size <= self._count and size != self._rows else 1 for size in kind.shape]
        shape = shape if np.prod(shape) <= _MOST_ENTRIES else [1] * len(shape)
        nodes = np.empty(shape, object)
        for at in np.ndindex(nodes.shape):
            index = tuple(i if size > 1 else slice(None) for i, size in zip(at, shape, strict=True))
            nodes[at] = node = Node("data", (value, index), degree=int(kind.size > nodes.size))
            object.__setattr__(node, "arrays", (node,) if node.degree else ())
        return nodes


def _opaque(operands: Sequence[Any]) -> np.ndarray:
    read = (node.parameters for nodes in operands for node in np.ravel(nodes))
    return np.array(Node("opaque", parameters=frozenset().union(*read)))
