"""Applying one operation of a linear program to tangents that are mostly zeros.

A tangent is None if it is all zeros, a NumPy array while it is still a part of a unit vector, a
`Slab` if it is zero outside one slice, and otherwise an ordinary array. In a sum of six peaks, the
tangent of one width is a slab of one peak, so its column of J costs a sixth of the function.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import vary_along
from jaxlsq._tracing.jaxprs import bind, indexed, is_recognised

# For each axis that has one, the only index at which a tangent is not zero.
Place = dict[int, int]

_SUMS = {"add": 1, "add_any": 1, "sub": -1}
# Each with the name of its parameter for the axis.
_JOINS = {"concatenate": "dimension", "stack": "axis"}
# Where these are linear in their tangents, they take zeros to zeros. A custom rule may apply any
# other primitive to a tangent, such as a comparison, and nothing is assumed of those.
_ENTRYWISE = frozenset(
    "complex conj convert_element_type copy copy_p div imag mul neg pvary real select_n".split()
)
_LINEAR = _ENTRYWISE | frozenset(
    """
    broadcast_in_dim concatenate conv_general_dilated cumsum dot_general dynamic_slice
    dynamic_update_slice gather pad reduce_sum reshape rev slice split squeeze stack tile transpose
    unstack
    """.split()
)


class Slab(NamedTuple):
    values: Any  # of length one along the axes of `place`
    place: Place


def filled(tangent: Any, kind: Any) -> Array:
    """A tangent as an ordinary array of this type."""
    if tangent is None:
        tangent = jnp.zeros(kind.shape, kind.dtype)
    elif isinstance(tangent, Slab):
        tangent = _widened(tangent, {}, kind)
    return vary_along(kind.manual_axis_type.varying, tangent)


def apply(equation: Any, given: list[Any], is_tangent: Sequence[bool]) -> list[Any]:
    """The results of an equation, in the sparsest form that is known for them."""
    name = equation.primitive.name
    moving = [value for value, flag in zip(given, is_tangent, strict=True) if flag]
    if moving and is_recognised(equation):
        if (name in _LINEAR or name in _SUMS) and all(value is None for value in moving):
            if name in _LINEAR or all(is_tangent):
                return [None] * len(equation.outvars)
        if isinstance(given[0], np.ndarray) and (parts := indexed(equation, given[0])):
            return [part if part.any() else None for part in parts]
        if name in _JOINS and all(value is None or type(value) is np.ndarray for value in moving):
            return [_joined(equation, given, is_tangent)]
        if not _is_sharded(equation) and (rule := _rule(name, is_tangent)):
            flagged = zip(given, is_tangent, strict=True)
            slabs = [_as_slab(value) if flag else value for value, flag in flagged]
            if (found := rule(equation, slabs, is_tangent)) is not NotImplemented:
                return [found if found is None or found.place else found.values]
    pairs = zip(given, equation.invars, strict=True)
    return bind(equation, [filled(value, atom.aval) for value, atom in pairs])


def _rule(name: str, is_tangent: Sequence[bool]) -> Any:
    if name in _ENTRYWISE or (name in _SUMS and all(is_tangent)):
        return _entrywise
    if name == "dot_general":
        return _product if sum(is_tangent) == 1 else None
    rules = {"broadcast_in_dim": _broadcast, "reshape": _reshape, "slice": _slice}
    return _without_axes if name in ("reduce_sum", "squeeze") else rules.get(name)


def _joined(equation: Any, given: list[Any], is_tangent: Sequence[bool]) -> np.ndarray:
    """Parts of a unit vector, put together again. What is joined to a tangent can only be zeros."""
    name, kinds = equation.primitive.name, (atom.aval for atom in equation.invars)
    parts = [
        value if flag and value is not None else np.zeros(kind.shape, kind.dtype)
        for value, flag, kind in zip(given, is_tangent, kinds, strict=True)
    ]
    return getattr(np, name)(parts, equation.params[_JOINS[name]])


def _is_sharded(equation: Any) -> bool:
    kinds = (atom.aval for atom in (*equation.invars, *equation.outvars))
    return any(any(kind.sharding.spec) for kind in kinds)


def _as_slab(tangent: Any) -> Slab | None:
    if tangent is None or isinstance(tangent, Slab):
        return tangent
    if not isinstance(tangent, np.ndarray) or np.count_nonzero(tangent) != 1:
        return Slab(tangent, {})
    place = {a: int(i) for a, i in enumerate(np.argwhere(tangent)[0]) if tangent.shape[a] > 1}
    return Slab(_cut(tangent, place), place)


def _shape_at(place: Place, shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(1 if axis in place else length for axis, length in enumerate(shape))


def _cut(array: Any, place: Place) -> Any:
    """The part of an operand that meets a slab. An axis that it is broadcast along stays whole."""
    shape = jnp.shape(array)
    spans = [
        (place[a], place[a] + 1) if a in place and n > 1 else (0, n) for a, n in enumerate(shape)
    ]
    if all(span == (0, length) for span, length in zip(spans, shape, strict=True)):
        return array
    if isinstance(array, np.ndarray):
        return array[tuple(slice(*span) for span in spans)]
    return lax.slice(array, *zip(*spans, strict=True))


def _widened(slab: Slab | None, place: Place, kind: Any) -> Any:
    """The values of a slab, with zeros around them along each of its axes that `place` lacks."""
    if slab is None:
        shape = _shape_at(place, kind.shape)
        return vary_along(kind.manual_axis_type.varying, jnp.zeros(shape, kind.dtype))
    values = slab.values
    for axis in slab.place.keys() - place.keys():
        along = [-1 if a == axis else 1 for a in range(kind.ndim)]
        # A selection fuses with what reads it, and padding would put a branch in that loop.
        is_inside = (np.arange(kind.shape[axis]) == slab.place[axis]).reshape(along)
        values = jnp.where(is_inside, values, np.zeros((), kind.dtype))
    return vary_along(kind.manual_axis_type.varying, values)


def _entrywise(equation: Any, given: list[Any], is_tangent: Sequence[bool]) -> Any:
    name, result = equation.primitive.name, equation.outvars[0].aval
    slabs = [value for value, flag in zip(given, is_tangent, strict=True) if flag and value]
    place = dict(set.intersection(*(set(slab.place.items()) for slab in slabs)))
    operands = [
        _widened(value, place, atom.aval) if flag else _cut(value, place)
        for value, flag, atom in zip(given, is_tangent, equation.invars, strict=True)
        if not (name in _SUMS and value is None)
    ]
    if name in _SUMS and len(operands) == 1:
        term = -operands[0] if given[0] is None and _SUMS[name] < 0 else operands[0]
        shape = _shape_at(place, result.shape)
        return Slab(jnp.broadcast_to(jnp.asarray(term, result.dtype), shape), place)
    if name == "div":
        if is_tangent[1]:
            return NotImplemented
        # A division takes ten times as long as a product, and all the columns share the reciprocal.
        return Slab(lax.mul(operands[0], lax.integer_pow(operands[1], -1)), place)
    return Slab(bind(equation, operands)[0], place)


def _broadcast(equation: Any, given: list[Any], _: Any) -> Any:
    (values, old), params = given[0], equation.params
    place = {params["broadcast_dimensions"][axis]: index for axis, index in old.items()}
    shape = _shape_at(place, params["shape"])
    return Slab(bind(equation, [filled(values, equation.invars[0].aval)], shape=shape)[0], place)


def _without_axes(equation: Any, given: list[Any], _: Any) -> Any:
    (values, old), gone = given[0], equation.params.get("axes", equation.params.get("dimensions"))
    kept = [axis for axis in range(jnp.ndim(values)) if axis not in gone]
    place = {new: old[axis] for new, axis in enumerate(kept) if axis in old}
    return Slab(bind(equation, [filled(values, equation.invars[0].aval)])[0], place)


def _reshape(equation: Any, given: list[Any], _: Any) -> Any:
    """A slab is kept where only axes of length one come and go."""
    (values, old), shapes = (
        given[0],
        (equation.invars[0].aval.shape, equation.outvars[0].aval.shape),
    )
    before, after = ({a: n for a, n in enumerate(shape) if n != 1} for shape in shapes)
    if [*before.values()] != [*after.values()] or equation.params["dimensions"] is not None:
        return NotImplemented
    place = {new: old[axis] for axis, new in zip(before, after, strict=True) if axis in old}
    return Slab(jnp.reshape(values, _shape_at(place, shapes[1])), place)


def _slice(equation: Any, given: list[Any], _: Any) -> Any:
    (values, old), params = given[0], equation.params
    strides = params["strides"] or [1] * jnp.ndim(values)
    spans = list(map(range, params["start_indices"], params["limit_indices"], strides))
    if any(index not in spans[axis] for axis, index in old.items()):
        return None
    place = {axis: spans[axis].index(index) for axis, index in old.items() if len(spans[axis]) > 1}
    spans = [range(1) if axis in old else span for axis, span in enumerate(spans)]
    limits = ([getattr(span, end) for span in spans] for end in ("start", "stop", "step"))
    return Slab(lax.slice(values, *limits), place)


def _product(equation: Any, given: list[Any], is_tangent: Sequence[bool]) -> Any:
    """Where a slab is summed over, it picks one row or column of the other factor."""
    side = list(is_tangent).index(True)
    slab, (summed, _) = given[side], equation.params["dimension_numbers"]
    facing = dict(zip(summed[side], summed[1 - side], strict=True))
    place = {axis: index for axis, index in slab.place.items() if axis in facing}
    own = _widened(slab, place, equation.invars[side].aval)
    other = _cut(given[1 - side], {facing[axis]: index for axis, index in place.items()})
    return Slab(bind(equation, [other, own] if side else [own, other])[0], {})
