"""The columns of a Jacobian as separate expressions, with the zeros left out.

A unit tangent is mostly zeros. The compiler must keep each product with one, since the other factor
might be NaN, and that is about half of the arithmetic in a small model's second derivatives.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxlsq._arrays import Function, vary_along, vary_like
from jaxlsq._jaxprs import bind, indexed, inputs_of, is_recognised, jaxpr_of, read

_SUMS = {"add": 1, "add_any": 1, "sub": -1}
# Where these are linear in their tangents, they take zeros to zeros. A custom rule may apply any
# other primitive to a tangent, such as a comparison, and nothing is assumed of those.
_LINEAR = frozenset(
    """
    broadcast_in_dim complex concatenate conj convert_element_type copy copy_p cumsum div
    dot_general dynamic_slice dynamic_update_slice gather imag mul neg pad pvary real reduce_sum
    reshape rev select_n slice squeeze stack tile transpose
    """.split()
)


def partial_derivatives(function: Any, x: Array) -> tuple[Any, list[Any]]:
    """`function(x)`, and its derivative by each entry of x in turn."""
    value, push = jax.linearize(function, x)
    linear, shapes = jax.make_jaxpr(push, return_shape=True)(x)
    structure = jax.tree.structure(shapes)

    def along(unit: np.ndarray) -> Any:
        images = _push(linear, [unit], [True])
        return jax.tree.unflatten(structure, map(_filled, images, linear.out_avals))

    return value, [along(unit) for unit in np.eye(len(x), dtype=x.dtype)]


def along_each_axis(push: Function, x: Array, in_turn: bool) -> Array:
    """The images of the unit vectors under a linear map, as rows. A CPU may take them `in_turn`."""
    units = vary_like(x, jnp.eye(len(x), dtype=x.dtype))
    if not in_turn:
        return jax.vmap(push)(units)
    return lax.platform_dependent(
        units, cpu=functools.partial(lax.map, push), default=jax.vmap(push)
    )


def _filled(value: Any, kind: Any) -> Array:
    value = jnp.zeros(kind.shape, kind.dtype) if value is None else value
    return vary_along(kind.manual_axis_type.varying, value)


def _push(closed: Any, args: Sequence[Any], is_tangent: Sequence[bool]) -> list[Any]:
    """Evaluate a function that is linear in its tangents. None stands for zeros."""
    jaxpr = jaxpr_of(closed)
    values = inputs_of(closed, args)
    tangents = {variable for variable, flag in zip(jaxpr.invars, is_tangent, strict=True) if flag}
    for equation in jaxpr.eqns:
        given = read(values, equation.invars)
        flags = [not isinstance(a, core.Literal) and a in tangents for a in equation.invars]
        if any(flags):
            tangents.update(equation.outvars)
        with equation.ctx.manager:  # this holds the mesh for which it was traced
            values.update(zip(equation.outvars, _apply(equation, given, flags), strict=True))
    return read(values, jaxpr.outvars)


def _apply(equation: Any, given: list[Any], flags: list[bool]) -> list[Any]:
    name = equation.primitive.name
    is_ordinary = is_recognised(equation)
    if name == "jit" and is_ordinary:
        return _push(equation.params["jaxpr"], given, flags)
    moving = [value for value, flag in zip(given, flags, strict=True) if flag]
    if name in _LINEAR and is_ordinary and moving and all(value is None for value in moving):
        return [None]
    if name in _SUMS and is_ordinary and any(value is None for value in given):
        if all(value is None for value in given):
            return [None]
        term = given[0] if given[1] is None else given[1] if _SUMS[name] > 0 else -given[1]
        kind = equation.outvars[0].aval
        return [jnp.broadcast_to(jnp.asarray(term, kind.dtype), kind.shape)]
    if moving and isinstance(given[0], np.ndarray) and (parts := indexed(equation, given[0])):
        return [part if part.any() else None for part in parts]
    pairs = zip(given, equation.invars, strict=True)
    return bind(equation, [_filled(value, atom.aval) for value, atom in pairs])
