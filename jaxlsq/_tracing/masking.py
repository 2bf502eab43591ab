"""Evaluating a masked function so that reverse mode is safe from what lies under the mask.

A mask hides a NaN from forward mode, but reverse mode multiplies it by zero and keeps it. So flags
for the entries that are needed are carried backwards from the mask, and each nonlinear operation
gets harmless numbers in the entries that it does not need. That choice is made for each operation,
so in `t - t.mean()` the mean still reads every entry of t.

The flags are arrays, since the mask may be traced. True stands for all of a value's entries.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlsq._arrays import is_inexact, vary_like, varying_axes
from jaxlsq._tracing.graph import Graph, Operation, Rule, backward, evaluate, inline
from jaxlsq._tracing.jaxprs import called_by, jaxpr_of
from jaxlsq._tracing.traits import Trait


def evaluate_masked(
    graph: Graph,
    masks: Sequence[Array],
    parameters: Sequence[Array],
    data: Sequence[Any],
    has_forward_mode: bool,
) -> list[Array]:
    """The outputs. They and their derivatives are the function's own wherever `masks` is true."""
    graph = _with_searches_done(graph, [*parameters, *data])
    needed = _Needed()
    needed.propagate(graph, masks, is_outermost=True)
    if needed.has_gap:
        data = _finite_if_unnoticed(graph, masks, parameters, data, has_forward_mode)

    def apply(op: Operation, operands: list[Any]) -> list[Any]:
        if _is_nonlinear(op):
            # Nothing is selected inside a loop or a call, so it gets numbers from its own domain.
            filler = _one if op.traits & (Trait.ELEMENTWISE | Trait.BILINEAR) else _first_needed
            pairs = zip(operands, needed.operands[op.outputs], strict=True)
            operands = [_replaced(operand, flags, filler) for operand, flags in pairs]
        return op.apply(operands)

    return evaluate(graph, [*parameters, *data], apply)


def _with_searches_done(graph: Graph, args: list[Any]) -> Graph:
    """`searchsorted`, `argmin` and the like have no derivative, and keep their true results."""

    def is_search(op: Operation) -> bool:
        is_discrete = not any(map(_holds_floats, op.result_types))
        is_plain = op.equation.effects or Trait.ELEMENTWISE in op.traits
        return is_discrete and not is_plain and any(map(_holds_floats, op.operand_types))

    if not (indices := [v for op in graph.ops if is_search(op) for v in op.outputs]):
        return graph
    found = dict(
        zip(indices, evaluate(graph.towards(indices), lax.stop_gradient(args)), strict=True)
    )
    others = [op for op in graph.ops if not is_search(op)]
    return graph._replace(ops=others, constants=graph.constants | found).towards(graph.outputs)


def _finite_if_unnoticed(
    graph: Graph,
    masks: Sequence[Array],
    parameters: Sequence[Array],
    data: Sequence[Any],
    has_forward_mode: bool,
) -> list[Any]:
    """The data with finite stand-ins, if at this point no result that counts changes at all."""

    def with_stand_ins(is_wanted: Any) -> list[Any]:
        kept = (jnp.isfinite(array) | ~is_wanted if is_inexact(array) else True for array in data)
        return [_replaced(*pair, _first_needed) for pair in zip(data, kept, strict=True)]

    def observed(is_wanted: Array) -> list[Array]:
        point, operands = lax.stop_gradient(([*parameters], with_stand_ins(is_wanted)))
        function = lambda point: evaluate(graph, [*point, *operands])
        if not has_forward_mode:
            return function(point)
        # A parameter of zero may hide a change from the values, but not from their slopes.
        values, slopes = jax.jvp(function, (point,), (list(map(jnp.cos, point)),))
        return [
            jnp.stack([v, s]) if is_inexact(v) else v for v, s in zip(values, slopes, strict=True)
        ]

    # One loop runs both, since two copies of the code might round differently.
    pairs = zip(lax.map(observed, jnp.array([False, True])), masks, strict=True)
    changes = (jnp.any((both[0] != both[1]) & mask) for both, mask in pairs)
    return with_stand_ins(~functools.reduce(operator.or_, changes))


def _replaced(array: Any, kept: Any, filler: Callable[[Any, Any], Any]) -> Any:
    if kept is True or not is_inexact(array) or not jnp.size(array):
        return array
    # Inside `shard_map`, each operation has been traced for operands that vary in just this way.
    if not varying_axes(kept) <= varying_axes(array):
        return array
    return jnp.where(kept, array, filler(array, kept))


def _one(array: Any, kept: Any) -> Any:
    return jnp.ones((), jax.typeof(array).dtype)


def _first_needed(array: Any, kept: Any) -> Any:
    is_first = jnp.arange(kept.size).reshape(kept.shape) == jnp.argmax(kept)
    return jnp.sum(jnp.where(is_first & kept, lax.stop_gradient(array), 0))


def _holds_floats(kind: Any) -> bool:
    return hasattr(kind, "dtype") and jnp.issubdtype(kind.dtype, jnp.inexact)


def _is_nonlinear(op: Operation) -> bool:
    """Whether its derivative has coefficients that come from its operands, and so may be NaN."""
    sides = op.operand_types, op.result_types
    return Trait.LINEAR not in op.traits and all(any(map(_holds_floats, s)) for s in sides)


def _either(first: Any, second: Any) -> Any:
    if first is True or second is True:
        return True
    return first if first is second else first | second


def _as_arrays(flags: Sequence[Any], kinds: Sequence[Any]) -> list[Array]:
    pairs = zip(flags, kinds, strict=True)
    return [jnp.broadcast_to(False if f is None else f, kind.shape) for f, kind in pairs]


class _Needed:
    """The backward pass. It enters loops and calls, to learn what they need of their operands."""

    def __init__(self) -> None:
        self.operands: dict[tuple[int, ...], Sequence[Any]] = {}  # by each op's outputs
        self.has_gap = False  # some operation had no rule, and so was taken to need everything

    def propagate(self, graph: Graph, outputs: Sequence[Any], is_outermost: bool) -> dict[int, Any]:
        # Before the first nonlinear operation there is nothing to replace, and so no use for flags.
        nonlinear = (value for op in graph.ops if _is_nonlinear(op) for value in op.outputs)
        exposed = graph.depending_on(nonlinear)

        def recorded(rule: Rule) -> Rule:
            def operand_flags(op: Operation, flags: list[Any]) -> Sequence[Any]:
                is_idle = is_outermost and exposed.isdisjoint(op.outputs)
                is_whole = is_idle or (all(f is True for f in flags) and op.name != "slice")
                found = [True] * len(op.inputs) if is_whole else rule(op, flags)
                if is_outermost:
                    self.operands[op.outputs] = found
                return found

            return operand_flags

        rules: dict[Any, Rule] = {
            Trait.ELEMENTWISE: functools.partial(_elementwise, is_outermost),
            Trait.REDUCTION: _reduction,
            Trait.CUMULATIVE: _cumulative,
            Trait.MOVE: _linear,
            Trait.BILINEAR: _linear,
            Trait.MATRIX_STACK: _matrix_stack,
            "sort": _sort,
            Trait.CALL: self._call,
            "remat2": self._call,
            "cond": self._cond,
            "scan": self._scan,
            "gather": self._gather,
            "custom_linear_solve": self._linear_solve,
        }
        rules = {key: recorded(rule) for key, rule in rules.items()}
        return backward(graph, outputs, rules, recorded(self._unknown), _either)

    def _unknown(self, op: Operation, flags: list[Any]) -> list[Any]:
        self.has_gap = True
        return [True] * len(op.inputs)

    def _through(self, body: Any, flags: Sequence[Any]) -> list[Any]:
        """The flags of an inner program's arguments, with None for one that it does not read."""
        graph = inline(body)
        pairs = [pair for pair in zip(graph.outputs, flags, strict=True) if pair[1] is not None]
        wanted = graph.towards(value for value, _ in pairs)
        found = self.propagate(wanted, [each for _, each in pairs], is_outermost=False)
        return [found.get(place) for place in range(len(jaxpr_of(body).invars))]

    def _call(self, op: Operation, flags: list[Any]) -> list[Any]:
        found = self._through(called_by(op.equation) or op.params["jaxpr"], flags)
        # A custom derivative may read an operand that the value does not.
        return [True if each is None else each for each in found]

    def _linear_solve(self, op: Operation, flags: list[Any]) -> list[Any]:
        """The operands are the constants of its four programs, and then the right-hand side."""
        programs = zip(op.params["jaxprs"], op.params["const_lengths"], strict=True)
        sides = len(op.inputs) - sum(op.params["const_lengths"])
        if sides != len(flags) or not all(op.params["jaxprs"]):
            return self._unknown(op, flags)
        # An unknown that is needed may depend on any entry of its own system.
        flags = self._through(op.params["jaxprs"].solve, flags)[-sides:]
        found = [each for body, count in programs for each in self._through(body, flags)[:count]]
        return _as_arrays([*found, *flags], op.operand_types)

    def _gather(self, op: Operation, flags: list[Any]) -> list[Any]:
        """An index is needed by its own row, and any entry of its table may be."""
        numbers, (table, indices) = op.params["dimension_numbers"], op.operand_shapes
        rows = jnp.any(flags[0], numbers.offset_dims)
        if not (batch := numbers.operand_batching_dims):
            return [self._unknown(op, flags)[0], _spread(rows, rows.ndim, indices)]
        tables = jnp.moveaxis(rows, numbers.start_indices_batching_dims, range(len(batch)))
        found = lax.broadcast_in_dim(jnp.any(tables, range(len(batch), rows.ndim)), table, batch)
        return [found, _spread(rows, rows.ndim, indices)]

    def _cond(self, op: Operation, flags: list[Any]) -> list[Any]:
        kinds = op.operand_types[1:]
        found = [_as_arrays(self._through(body, flags), kinds) for body in op.params["branches"]]
        return [True, *(functools.reduce(_either, each) for each in zip(*found, strict=True))]

    def _scan(self, op: Operation, flags: list[Any]) -> list[Any]:
        """The flags run through the same loop the other way."""
        body, flags = op.params["jaxpr"], _as_arrays(flags, op.result_types)
        # The operands are constants, the carry and stacks of rows. The results lack the constants.
        unstacked = lambda *sides: sum(a.ndim == b.ndim for a, b in zip(*sides, strict=True))
        carried = unstacked(op.result_types, body.out_avals)
        constant = unstacked(op.operand_types, body.in_avals) - carried

        def back(state: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
            found = _as_arrays(self._through(body, [*state[constant:], *rows]), body.in_avals)
            found[:constant] = map(operator.or_, state[:constant], found[:constant])
            return vary_like(flags, (found[: len(state)], found[len(state) :]))

        none = [jnp.zeros(shape, bool) for shape in op.operand_shapes[:constant]]
        last = vary_like(flags, [*none, *flags[:carried]])
        length, reverse = op.params["length"], not op.params["reverse"]
        first, rows = lax.scan(back, last, flags[carried:], length, reverse)
        return [*first, *rows]


def _elementwise(is_outermost: bool, op: Operation, flags: list[Any]) -> list[Any]:
    def of_operand(shape: tuple[int, ...]) -> Any:
        if shape == op.shape:
            return flags[0]
        if not shape:
            # A parameter is needed by some row, but one turn of a loop may be needed by none.
            return is_outermost or jnp.any(flags[0])
        spread = [axis for axis, length in enumerate(shape) if length != op.shape[axis]]
        return jnp.any(flags[0], spread, keepdims=True)

    return list(map(of_operand, op.operand_shapes))


def _reduction(op: Operation, flags: list[Any]) -> list[Any]:
    kept = jnp.expand_dims(flags[0], op.params["axes"])
    return [jnp.broadcast_to(kept, op.operand_shapes[0])]


def _sort(op: Operation, flags: list[Any]) -> list[Any]:
    needed = functools.reduce(_either, _as_arrays(flags, op.result_types))
    lines = jnp.any(needed, op.params["dimension"], keepdims=True)
    return [jnp.broadcast_to(lines, op.shape)] * len(op.inputs)


def _matrix_stack(op: Operation, flags: list[Any]) -> list[Any]:
    rank, flags = len(op.operand_shapes[0]) - 2, _as_arrays(flags, op.result_types)
    spread = lambda shape: functools.reduce(_either, (_spread(f, rank, shape) for f in flags))
    return list(map(spread, op.operand_shapes))


def _spread(flags: Array, rank: int, shape: tuple[int, ...]) -> Array:
    """Flags of `shape`, true wherever any is that has the same place on the first `rank` axes."""
    leading = jnp.any(flags, range(rank, flags.ndim))
    return lax.broadcast_in_dim(leading, shape, tuple(range(rank)))


def _cumulative(op: Operation, flags: list[Any]) -> list[Any]:
    return _transposed(lambda ones: [lax.cumsum(ones, **op.params)], op, flags)


def _linear(op: Operation, flags: list[Any]) -> list[Any]:
    changes = {key: None for key in ("preferred_element_type",) if key in op.params}
    return _transposed(lambda *ones: op.apply(ones, **changes), op, flags)


def _transposed(function: Callable[..., Any], op: Operation, flags: list[Any]) -> list[Any]:
    """The entries that `function` carries to needed ones. At ones its derivatives are positive."""
    weights = [each.astype(jnp.float32) for each in _as_arrays(flags, op.result_types)]
    mesh_of = lambda kind: None if kind.sharding.mesh.empty else kind.sharding
    ones = [lax.full(k.shape, 1, jnp.float32, sharding=mesh_of(k)) for k in op.operand_types]
    ones, weights = vary_like(weights, (ones, weights))
    return [each > 0 for each in jax.vjp(function, *ones)[1](weights)]
