"""Applying a linear program to a unit vector, without its zeros.

A tangent is None if it is all zeros, a NumPy array while it is still a part of the unit vector, a
`SparseTangent` if it is zero outside one slice, and otherwise an ordinary array. In a sum of six
peaks, the tangent of one width is a slice of one peak, so its column of J costs a sixth of the
function.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import vary_along
from jaxlsq._tracing.graph import Graph, Operation, evaluate, rule_for
from jaxlsq._tracing.moves import moved
from jaxlsq._tracing.traits import Trait

# For each axis that has one, the only index at which a tangent is not zero.
Place = dict[int, int]

_SIGNS = {"add": 1, "add_any": 1, "sub": -1}


class SparseTangent(NamedTuple):
    values: Any  # of length one along the axes of `place`
    place: Place


def push_forward(graph: Graph, unit: np.ndarray) -> list[Any]:
    """The outputs of a linear function of one vector, in the sparsest form that is known."""
    tangents = graph.depending_on([0])

    def apply(op: Operation, given: list[Any]) -> list[Any]:
        is_tangent = [value in tangents for value in op.inputs]
        with op.equation.ctx.manager:  # this holds the mesh for which it was traced
            found = _sparsely(op, given, is_tangent) if _is_linear(op, is_tangent) else None
            return found or op.apply(list(map(dense, given, op.operand_types)))

    return evaluate(graph, [unit], apply)


def dense(tangent: Any, kind: Any) -> Array:
    """A tangent as an ordinary array of this type."""
    if tangent is None:
        tangent = jnp.zeros(kind.shape, kind.dtype)
    elif isinstance(tangent, SparseTangent):
        tangent = _widened(tangent, {}, kind)
    return vary_along(kind.manual_axis_type.varying, tangent)


def _is_linear(op: Operation, is_tangent: list[bool]) -> bool:
    """Whether it takes zeros to zeros. A custom rule may do anything to a tangent, even test it."""
    if op.name == "div":
        return is_tangent == [True, False]
    if op.name in _SIGNS:
        return all(is_tangent)
    return any(is_tangent) and bool(op.traits & (Trait.LINEAR | Trait.BILINEAR))


def _sparsely(op: Operation, given: list[Any], is_tangent: list[bool]) -> list[Any] | None:
    moving = [value for value, flag in zip(given, is_tangent, strict=True) if flag]
    if all(value is None for value in moving):
        return [None] * len(op.outputs)
    is_join = op.name in ("concatenate", "stack")
    is_unit = all(value is None or type(value) is np.ndarray for value in moving)
    if is_unit and (is_join or Trait.VIEW in op.traits):
        # What is joined to a tangent can only be zeros.
        parts = [
            value if flag and value is not None else np.zeros(kind.shape, kind.dtype)
            for value, flag, kind in zip(given, is_tangent, op.operand_types, strict=True)
        ]
        return [part if part.any() else None for part in moved(op, parts)]
    is_sharded = any(any(kind.sharding.spec) for kind in op.operand_types + op.result_types)
    if is_sharded or (rule := rule_for(op, _RULES)) is None:
        return None
    operands = [_as_sparse(v) if flag else v for v, flag in zip(given, is_tangent, strict=True)]
    if (found := rule(op, operands, is_tangent)) is NotImplemented:
        return None
    return [found if found is None or found.place else found.values]


def _as_sparse(tangent: Any) -> SparseTangent | None:
    if tangent is None or isinstance(tangent, SparseTangent):
        return tangent
    if not isinstance(tangent, np.ndarray) or np.count_nonzero(tangent) != 1:
        return SparseTangent(tangent, {})
    place = {a: int(i) for a, i in enumerate(np.argwhere(tangent)[0]) if tangent.shape[a] > 1}
    return SparseTangent(_cut(tangent, place), place)


def _shape_at(place: Place, shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(1 if axis in place else length for axis, length in enumerate(shape))


def _cut(array: Any, place: Place) -> Any:
    """The part of an operand that meets a slice. An axis that it is broadcast along stays whole."""
    shape = jnp.shape(array)
    spans = [
        (place[a], place[a] + 1) if a in place and n > 1 else (0, n) for a, n in enumerate(shape)
    ]
    if all(span == (0, length) for span, length in zip(spans, shape, strict=True)):
        return array
    if isinstance(array, np.ndarray):
        return array[tuple(slice(*span) for span in spans)]
    return lax.slice(array, *zip(*spans, strict=True))


def _widened(tangent: SparseTangent | None, place: Place, kind: Any) -> Any:
    """The values of a tangent, with zeros around them along each of its axes that `place` lacks."""
    if tangent is None:
        shape = _shape_at(place, kind.shape)
        return vary_along(kind.manual_axis_type.varying, jnp.zeros(shape, kind.dtype))
    values = tangent.values
    for axis in tangent.place.keys() - place.keys():
        along = [-1 if a == axis else 1 for a in range(kind.ndim)]
        # A selection fuses with what reads it, and padding would put a branch in that loop.
        is_inside = (np.arange(kind.shape[axis]) == tangent.place[axis]).reshape(along)
        values = jnp.where(is_inside, values, np.zeros((), kind.dtype))
    return vary_along(kind.manual_axis_type.varying, values)


def _elementwise(op: Operation, given: list[Any], is_tangent: list[bool]) -> Any:
    tangents = [value for value, flag in zip(given, is_tangent, strict=True) if flag and value]
    place = dict(set.intersection(*(set(tangent.place.items()) for tangent in tangents)))
    operands = [
        _widened(value, place, kind) if flag else _cut(value, place)
        for value, flag, kind in zip(given, is_tangent, op.operand_types, strict=True)
        if not (op.name in _SIGNS and value is None)
    ]
    if op.name in _SIGNS and len(operands) == 1:
        term = -operands[0] if given[0] is None and _SIGNS[op.name] < 0 else operands[0]
        term = jnp.asarray(term, op.result_types[0].dtype)
        return SparseTangent(jnp.broadcast_to(term, _shape_at(place, op.shape)), place)
    if op.name == "div":
        # A division takes ten times as long as a product, and all the columns share the reciprocal.
        return SparseTangent(lax.mul(operands[0], lax.integer_pow(operands[1], -1)), place)
    return SparseTangent(op.apply(operands)[0], place)


def _broadcast(op: Operation, given: list[Any], _: Any) -> Any:
    values, old = given[0]
    place = {op.params["broadcast_dimensions"][axis]: index for axis, index in old.items()}
    values = dense(values, op.operand_types[0])
    return SparseTangent(op.apply([values], shape=_shape_at(place, op.shape))[0], place)


def _without_axes(op: Operation, given: list[Any], _: Any) -> Any:
    (values, old), gone = given[0], op.params["dimensions" if op.name == "squeeze" else "axes"]
    kept = [axis for axis in range(jnp.ndim(values)) if axis not in gone]
    place = {new: old[axis] for new, axis in enumerate(kept) if axis in old}
    return SparseTangent(op.apply([dense(values, op.operand_types[0])])[0], place)


def _reshape(op: Operation, given: list[Any], _: Any) -> Any:
    """The slice is kept where only axes of length one come and go."""
    (values, old), shapes = given[0], (op.operand_shapes[0], op.shape)
    before, after = ({a: n for a, n in enumerate(shape) if n != 1} for shape in shapes)
    if [*before.values()] != [*after.values()] or op.params["dimensions"] is not None:
        return NotImplemented
    place = {new: old[axis] for axis, new in zip(before, after, strict=True) if axis in old}
    return SparseTangent(jnp.reshape(values, _shape_at(place, op.shape)), place)


def _slice(op: Operation, given: list[Any], _: Any) -> Any:
    (values, old), params = given[0], op.params
    strides = params["strides"] or [1] * jnp.ndim(values)
    spans = list(map(range, params["start_indices"], params["limit_indices"], strides))
    if any(index not in spans[axis] for axis, index in old.items()):
        return None
    place = {axis: spans[axis].index(index) for axis, index in old.items() if len(spans[axis]) > 1}
    spans = [range(1) if axis in old else span for axis, span in enumerate(spans)]
    limits = ([getattr(span, end) for span in spans] for end in ("start", "stop", "step"))
    return SparseTangent(lax.slice(values, *limits), place)


def _product(op: Operation, given: list[Any], is_tangent: list[bool]) -> Any:
    """Where the slice is summed over, it picks one row or column of the other factor."""
    if all(is_tangent):
        return NotImplemented
    side = is_tangent.index(True)
    tangent, (summed, _) = given[side], op.params["dimension_numbers"]
    facing = dict(zip(summed[side], summed[1 - side], strict=True))
    place = {axis: index for axis, index in tangent.place.items() if axis in facing}
    own = _widened(tangent, place, op.operand_types[side])
    other = _cut(given[1 - side], {facing[axis]: index for axis, index in place.items()})
    return SparseTangent(op.apply([other, own] if side else [own, other])[0], {})


_RULES: dict[Any, Callable[[Operation, list[Any], list[bool]], Any]] = {
    Trait.ELEMENTWISE: _elementwise,
    "broadcast_in_dim": _broadcast,
    "dot_general": _product,
    "reduce_sum": _without_axes,
    "reshape": _reshape,
    "slice": _slice,
    "squeeze": _without_axes,
}
