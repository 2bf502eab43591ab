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

from jaxlsq._arrays import Function, vary_like
from jaxlsq._tracing.graph import inline
from jaxlsq._tracing.jaxprs import equations_in, jaxpr_of, terms_of_product
from jaxlsq._tracing.tangents import dense, push_forward
from jaxlsq._tracing.traits import Trait, primitives_with

UNFUSABLE = primitives_with(Trait.UNFUSABLE)
# Products this short, as with a rotation in homogeneous coordinates, are no work for a library.
_GEOMETRIC_PRODUCT = 4


def partial_derivatives(function: Any, x: Array) -> tuple[Any, list[Any]]:
    """`function(x)`, and its derivative by each entry of x in turn."""
    value, push = jax.linearize(function, x)
    linear, shapes = jax.make_jaxpr(push, return_shape=True)(x)
    graph, structure = inline(linear), jax.tree.structure(shapes)

    def along(unit: np.ndarray) -> Any:
        images = push_forward(graph, unit)
        return jax.tree.unflatten(structure, map(dense, images, linear.out_avals))

    return value, [along(unit) for unit in np.eye(len(x), dtype=x.dtype)]


def second_derivatives(function: Function, x: Array) -> tuple[Array, list[Array], dict[Any, Array]]:
    """The value, the columns, and ∂²F/∂xᵢ∂xⱼ under each (i, j) with j ≤ i unless it is zero."""
    (value, columns), push = jax.linearize(lambda x: partial_derivatives(function, x), x)
    graph, entries = inline(jax.make_jaxpr(lambda unit: push(unit)[1])(x)), {}
    # JAX writes out the zeros for a column that is constant.
    moving = graph.depending_on([0])
    for j, unit in enumerate(np.eye(len(x), dtype=x.dtype)):
        for i, image in enumerate(push_forward(graph.towards(graph.outputs[j:]), unit), j):
            if image is not None and graph.outputs[i] in moving:
                entries[i, j] = dense(image, graph.types[graph.outputs[i]])
    return value, columns, entries


def length_of_columns(function: Function, x: Any, order: int) -> float:
    """The equations that separate columns add to a function. Infinite if they cannot be fused."""
    derivatives = partial_derivatives if order == 1 else second_derivatives
    plain, expanded = (
        jaxpr_of(jax.make_jaxpr(f)(x)).eqns
        for f in (function, functools.partial(derivatives, function))
    )
    if count_unfusable(expanded) > count_unfusable(plain):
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


def count_unfusable(equations: Sequence[Any]) -> int:
    """The loops and library calls, of which a copy for each column would gain nothing."""
    is_geometric = lambda eqn: (
        eqn.primitive.name == "dot_general" and terms_of_product(eqn) <= _GEOMETRIC_PRODUCT
    )
    return sum(
        e.primitive.name in UNFUSABLE and not is_geometric(e) for e in equations_in(equations)
    )
