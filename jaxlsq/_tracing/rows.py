"""Proving from its trace that each row of a function's value reads only that row of the data.

The proof runs backwards from the results. Each value is wanted either whole, or row by row along
one axis. A rule for each known operation says how its operands are then wanted. Any other
operation, and any value wanted in two ways, ends the proof. What is wanted whole is computed
exactly as it was traced, so it never sees an added row.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlsq._tracing.graph import Graph, Operation, Rule, backward, forward, inline
from jaxlsq._tracing.traits import Trait

# In place of an axis, for a value that is wanted whole.
WHOLE = -1
# A solve takes first and second derivatives, so custom rules are followed this far in advance.
_ORDERS = 2
# The parameter of each primitive that holds the number of rows.
_SHAPE_PARAMETERS = {
    "broadcast_in_dim": "shape",
    "dynamic_slice": "slice_sizes",
    "gather": "slice_sizes",
    "iota": "shape",
    "reshape": "new_sizes",
    "slice": "limit_indices",
}


class CoupledRows(Exception):
    """The trace does not show that the rows are independent."""


class Rowwise:
    """A function whose results have independent rows along `output_axes`.

    Raises:
        CoupledRows: That cannot be proved.
    """

    def __init__(self, graph: Graph, output_axes: Sequence[int], orders: int = _ORDERS) -> None:
        self.graph, self._custom = graph, dict[tuple[int, ...], _CustomRule]()

        def custom(op: Operation, axis: int) -> list[int]:
            rule = self._custom[op.outputs] = _CustomRule(op, axis, orders)
            return rule.axes

        rules = {key: _for_rows(r) for key, r in (_RULES | {"custom_jvp_call": custom}).items()}
        self.axes = backward(graph, output_axes, rules, _for_rows(_unknown), _agreed)

    def __call__(self, inputs: dict[int, Any], source: np.ndarray) -> list[Any]:
        """The results for inputs whose row i is a copy of the true row `source[i]`."""
        constants = {
            value: constant if (axis := self.axis(value)) < 0 else np.take(constant, source, axis)
            for value, constant in self.graph.constants.items()
        }
        return forward(self.graph, constants | inputs, {}, functools.partial(self._apply, source))

    def axis(self, value: int) -> int:
        return self.axes.get(value, WHOLE)

    @property
    def work_per_row(self) -> int:
        """How many numbers are read or computed for each row."""
        shapes = ((self.graph.types[v].shape, a) for v, a in self.axes.items() if a != WHOLE)
        return sum(math.prod(shape) // shape[axis] for shape, axis in shapes)

    def _apply(self, source: np.ndarray, op: Operation, operands: list[Any]) -> list[Any]:
        axis = max(map(self.axis, op.outputs), default=WHOLE)
        if op.outputs in self._custom:
            return self._custom[op.outputs].apply(operands, source)
        if axis == WHOLE or (parameter := _SHAPE_PARAMETERS.get(op.name)) is None:
            return op.apply(operands)
        if op.name == "gather" and (axis := self.axis(op.inputs[0])) == WHOLE:
            return op.apply(operands, unique_indices=False)  # copied rows repeat an index
        sizes = [len(source) if a == axis else n for a, n in enumerate(op.params[parameter])]
        if op.name == "iota" and op.params["dimension"] == axis:
            return [jax.lax.broadcast_in_dim(source.astype(op.params["dtype"]), sizes, (axis,))]
        return op.apply(operands, **{parameter: tuple(sizes)})


def _require(condition: Any) -> None:
    if not condition:
        raise CoupledRows


def _agreed(first: int, second: int) -> int:
    _require(first == second)
    return first


def _for_rows(rule: Callable[[Operation, int], list[int]]) -> Rule:
    """`rule` gives the axis of each operand that becomes a given axis of the results."""

    def operand_axes(op: Operation, wanted: list[Any]) -> list[int]:
        axis = functools.reduce(_agreed, [a for a in wanted if a is not None] or [WHOLE])
        return [WHOLE] * len(op.inputs) if axis == WHOLE else rule(op, axis)

    return operand_axes


def _without(rank: int, axes: Any) -> list[int]:
    return [axis for axis in range(rank) if axis not in np.atleast_1d(axes)]


def _unknown(op: Operation, axis: int) -> list[int]:
    raise CoupledRows


def _elementwise(op: Operation, axis: int) -> list[int]:
    _require(all(len(shape) in (0, len(op.shape)) for shape in op.operand_shapes))
    length = op.shape[axis]
    return [axis if shape and shape[axis] == length else WHOLE for shape in op.operand_shapes]


def _acting_along(parameter: str, op: Operation, axis: int) -> list[int]:
    _require(axis in _without(len(op.shape), op.params[parameter]))
    return [axis] * len(op.inputs)


def _removing(parameter: str, op: Operation, axis: int) -> list[int]:
    return [_without(len(op.operand_shapes[0]), op.params[parameter])[axis]]


def _stack(op: Operation, axis: int) -> list[int]:
    _require(axis != op.params["axis"])
    return [axis - (axis > op.params["axis"])] * len(op.inputs)


def _broadcast(op: Operation, axis: int) -> list[int]:
    pairs = enumerate(zip(op.params["broadcast_dimensions"], *op.operand_shapes, strict=True))
    return [next((old for old, kept in pairs if kept == (axis, op.shape[axis])), WHOLE)]


def _reshape(op: Operation, axis: int) -> list[int]:
    (shape,), before = op.operand_shapes, math.prod(op.shape[:axis])
    own = [a for a, n in enumerate(shape) if (n, math.prod(shape[:a])) == (op.shape[axis], before)]
    _require(own and op.params["dimensions"] is None)
    return own[:1]


def _keeping_length(op: Operation, axis: int) -> list[int]:
    """A slice as long as its operand starts at zero, whatever start it is given."""
    shape = op.operand_shapes[0]
    _require(len(shape) == len(op.shape) and shape[axis] == op.shape[axis])
    return [axis] + [WHOLE] * (len(op.inputs) - 1)


def _product(op: Operation, axis: int) -> list[int]:
    """The axes of a product are those of the batch, then the left's own, then the right's."""
    (summed, batch), shapes = op.params["dimension_numbers"], op.operand_shapes
    left, right = (_without(len(shapes[i]), [*summed[i], *batch[i]]) for i in (0, 1))
    origins = [*zip(*batch, strict=True), *((a, WHOLE) for a in left), *((WHOLE, a) for a in right)]
    return list(origins[axis])


def _gather(op: Operation, axis: int) -> list[int]:
    numbers, table = op.params["dimension_numbers"], op.operand_shapes[0]
    _require(not numbers.operand_batching_dims)
    if axis not in numbers.offset_dims:  # each row looks up its own index in a table
        return [WHOLE, _without(len(op.shape), numbers.offset_dims).index(axis)]
    own = _without(len(table), numbers.collapsed_slice_dims)[numbers.offset_dims.index(axis)]
    # A window that is indexed along the rows may be out of range at one length and not another.
    _require(table[own] == op.shape[axis] and own not in numbers.start_index_map)
    return [own, WHOLE]


_RULES: dict[Any, Callable[[Operation, int], list[int]]] = {
    Trait.ELEMENTWISE: _elementwise,
    Trait.REDUCTION: functools.partial(_removing, "axes"),
    Trait.CUMULATIVE: functools.partial(_acting_along, "axis"),
    "bitcast_convert_type": _elementwise,
    "broadcast_in_dim": _broadcast,
    "concatenate": functools.partial(_acting_along, "dimension"),
    "dot_general": _product,
    "dynamic_slice": _keeping_length,
    "gather": _gather,
    "iota": lambda op, axis: [],
    "reshape": _reshape,
    "rev": functools.partial(_acting_along, "dimensions"),
    "slice": _keeping_length,
    "split": functools.partial(_acting_along, "axis"),
    "squeeze": functools.partial(_removing, "dimensions"),
    "stack": _stack,
    "tile": _keeping_length,
    "transpose": lambda op, axis: [op.params["permutation"][axis]],
    "unstack": functools.partial(_removing, "axis"),
}


class _CustomRule:
    """A function such as `relu` or `softplus`. Its derivative rule must keep the rows apart too."""

    def __init__(self, op: Operation, axis: int, orders: int) -> None:
        is_inexact = lambda kind: jnp.issubdtype(kind.dtype, jnp.inexact)
        _require(not op.params["symbolic_zeros"] and not op.params["num_consts"])
        _require(all(is_inexact(kind) and kind.shape == op.shape for kind in op.result_types))
        self._op, self._axis, self._orders = op, axis, orders
        self._moving = [place for place, kind in enumerate(op.operand_types) if is_inexact(kind)]
        self._value = Rowwise(inline(op.params["call_jaxpr"]), [axis] * len(op.outputs), 0)
        self.axes = [self._value.axis(place) for place in range(len(op.inputs))]
        self._derivative = functools.cache(self._prove_derivative)
        if orders:
            self._derivative()

    def _prove_derivative(self) -> Rowwise:
        moving, kinds = self._moving, self._op.operand_types

        def push(given: list[Any], tangents: list[Any]) -> Any:
            def call(*parts: Any) -> list[Any]:
                changed = dict(enumerate(given)) | dict(zip(moving, parts, strict=True))
                return self._op.apply(list(changed.values()))

            return jax.jvp(call, [given[place] for place in moving], tangents)

        try:
            closed = jax.make_jaxpr(push)(kinds, [kinds[place] for place in moving])
        except Exception as error:  # a rule need not have a derivative of its own
            raise CoupledRows from error
        outputs = [self._axis] * len(closed.out_avals)
        rule = Rowwise(inline(closed), outputs, max(self._orders - 1, 0))
        expected = enumerate([*self.axes, *(self.axes[place] for place in moving)])
        _require(all(rule.axes.get(place, own) == own for place, own in expected))
        return rule

    def apply(self, operands: list[Any], source: np.ndarray) -> list[Any]:
        def rule(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
            inputs = [*primals, *(tangents[place] for place in self._moving)]
            results = self._derivative()(dict(enumerate(inputs)), source)
            return results[: len(results) // 2], results[len(results) // 2 :]

        function = jax.custom_jvp(lambda *inputs: self._value(dict(enumerate(inputs)), source))
        function.defjvp(rule)
        return function(*operands)
