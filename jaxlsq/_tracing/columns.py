"""The columns of a Jacobian as separate expressions, with the zeros left out.

A unit tangent is mostly zeros. The compiler must keep each product with one, since the other factor
might be NaN, and that is about half of the arithmetic in a small model's second derivatives.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxlsq._arrays import Function, vary_like
from jaxlsq._tracing.jaxprs import (
    inputs_of,
    is_recognised,
    jaxpr_of,
    read,
    terms_of_product,
    variables,
)
from jaxlsq._tracing.tangents import apply, filled

# XLA does not fuse these into a sum over the rows, so a copy for each column would gain nothing.
UNFUSABLE = frozenset(
    {"while", "scan", "cond", "dot_general", "conv_general_dilated", "fft", "cumsum"}
)
# Products this short, as with a rotation in homogeneous coordinates, are no work for a library.
GEOMETRIC_PRODUCT = 4


def partial_derivatives(function: Any, x: Array) -> tuple[Any, list[Any]]:
    """`function(x)`, and its derivative by each entry of x in turn."""
    value, push = jax.linearize(function, x)
    linear, shapes = jax.make_jaxpr(push, return_shape=True)(x)
    structure = jax.tree.structure(shapes)

    def along(unit: np.ndarray) -> Any:
        images = _push(linear, [unit], [True])
        return jax.tree.unflatten(structure, map(filled, images, linear.out_avals))

    return value, [along(unit) for unit in np.eye(len(x), dtype=x.dtype)]


def second_derivatives(function: Function, x: Array) -> tuple[Array, list[Array], dict[Any, Array]]:
    """The value, the columns, and ∂²F/∂xᵢ∂xⱼ under each (i, j) with j ≤ i unless it is zero."""
    (value, columns), push = jax.linearize(lambda x: partial_derivatives(function, x), x)
    linear, entries = jax.make_jaxpr(lambda unit: push(unit)[1])(x), {}
    # JAX writes out the zeros for a column that is constant.
    moving = _depending_on_input(jaxpr_of(linear))
    for j, unit in enumerate(np.eye(len(x), dtype=x.dtype)):
        for i, image in enumerate(_push(linear, [unit], [True], first_result=j), j):
            if image is not None and moving[i]:
                entries[i, j] = filled(image, linear.out_avals[i])
    return value, columns, entries


def length_of_columns(function: Function, x: Any, order: int) -> float:
    """The equations that separate columns add to a function. Infinite if they cannot be fused."""
    derivatives = partial_derivatives if order == 1 else second_derivatives
    plain, expanded = (
        jaxpr_of(jax.make_jaxpr(f)(x)).eqns
        for f in (function, functools.partial(derivatives, function))
    )
    if _unfusable_in(expanded) > _unfusable_in(plain):
        return math.inf
    return len(expanded) - len(plain)


def along_each_axis(push: Function, x: Array, in_turn: bool) -> Array:
    """The images of the unit vectors under a linear map, as rows. A CPU may take them `in_turn`."""
    units = vary_like(x, jnp.eye(len(x), dtype=x.dtype))
    if not in_turn:
        return jax.vmap(push)(units)
    return lax.platform_dependent(
        units, cpu=functools.partial(lax.map, push), default=jax.vmap(push)
    )


def _unfusable_in(equations: Sequence[Any]) -> int:
    count = 0
    for equation in equations:
        name = equation.primitive.name
        is_geometric = name == "dot_general" and terms_of_product(equation) <= GEOMETRIC_PRODUCT
        count += name in UNFUSABLE and not is_geometric
        count += sum(_unfusable_in(inner.eqns) for inner in core.jaxprs_in_params(equation.params))
    return count


def _push(
    closed: Any, args: Sequence[Any], is_tangent: Sequence[bool], first_result: int = 0
) -> list[Any]:
    """Evaluate a function that is linear in its tangents, which have the forms of `apply`."""
    jaxpr = jaxpr_of(closed)
    values, results = inputs_of(closed, args), jaxpr.outvars[first_result:]
    tangents = {variable for variable, flag in zip(jaxpr.invars, is_tangent, strict=True) if flag}
    for equation in _needed_for(results, jaxpr.eqns):
        given = read(values, equation.invars)
        flags = [not isinstance(a, core.Literal) and a in tangents for a in equation.invars]
        if any(flags):
            tangents.update(equation.outvars)
        with equation.ctx.manager:  # this holds the mesh for which it was traced
            if equation.primitive.name == "jit" and is_recognised(equation):
                found = _push(equation.params["jaxpr"], given, flags)
            else:
                found = apply(equation, given, flags)
        values.update(zip(equation.outvars, found, strict=True))
    return read(values, results)


def _depending_on_input(jaxpr: Any) -> list[bool]:
    """A flag for each result."""
    found = set(jaxpr.invars)
    for equation in jaxpr.eqns:
        if not found.isdisjoint(variables(equation.invars)):
            found.update(equation.outvars)
    return [not found.isdisjoint(variables([result])) for result in jaxpr.outvars]


def _needed_for(results: Sequence[Any], equations: Sequence[Any]) -> list[Any]:
    needed, kept = set(variables(results)), []
    for equation in reversed(equations):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            needed.update(variables(equation.invars))
            kept.append(equation)
    return kept[::-1]
