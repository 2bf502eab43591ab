"""How a `vmap` of fits is run on each platform.

A vmapped loop holds every fit in memory and lasts as long as its slowest one. That suits an
accelerator. A CPU does better with one fit after another, each in its cache and each stopping
when it is done. The primitive here records the `vmap`s around a solve and chooses between the two
when the program is lowered, so only the form for the target platform is ever traced.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlsq._arrays import put, shard_count, vary_like, while_loop
from jaxlsq._compile.kernels import fused, without_kernels
from jaxlsq._compile.levels import Levels, is_plain_list, stacked_types, vmapped, with_level
from jaxlsq._compile.primitives import define
from jaxlsq._tracing.jaxprs import as_function, jaxpr_of

T = TypeVar("T")


def each_fit(solve: Callable[[], T], group: int = 1) -> T:
    """`solve()`. Under `vmap`, a CPU takes the fits `group` at a time.

    The result cannot be differentiated: the implicit rule stands outside it.
    """
    if _each_fit_p is None:
        return solve()
    traced, shapes = jax.make_jaxpr(solve, return_shape=True)()
    call = lambda *consts: jax.core.eval_jaxpr(jaxpr_of(traced), consts)
    operands = traced.consts
    # Spreading one fit over devices, and ordering what it prints, are for the compiler to do.
    if traced.effects or any(shard_count(operand) > 1 for operand in operands):
        results = call(*operands)
    else:
        closed = jax.make_jaxpr(call)(*operands)
        results = _each_fit_p.bind(*operands, jaxpr=closed, group=group, levels=())
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _all_at_once(*operands: Array, jaxpr: Any, group: int, levels: Levels) -> Any:
    return vmapped(as_function(jaxpr), levels)(*operands)


def _in_turn(*operands: Array, jaxpr: Any, group: int, levels: Levels) -> Any:
    shape = tuple(level.size for level in levels)
    total = math.prod(shape)
    if not levels:
        return fused(as_function(jaxpr), *operands)
    if total == 0 or 1 < group >= total:
        return _all_at_once(*operands, jaxpr=jaxpr, group=group, levels=levels)
    mapped = list(zip(*(level.mapped for level in levels), strict=True))

    def solve_at(index: Array, operands: Sequence[Array]) -> Sequence[Array]:
        """Nested `vmap`s count as one list of fits, with no operand copied to fill it out."""
        places = _unravelled(index, shape)
        own = ([place for place, has in zip(places, flags, strict=True) if has] for flags in mapped)
        return (as_function(jaxpr) if group == 1 else without_kernels(jaxpr))(
            *map(_entry, operands, own)
        )

    def loop(*operands: Array) -> list[Array]:
        def visit(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            index, stacks = state
            if group == 1:
                rows = solve_at(index, operands)
            else:
                # The last group overlaps the one before it, so that all have one shape.
                index = jnp.minimum(index, total - group)
                lanes = index + jnp.arange(group, dtype=jnp.int32)
                rows = jax.vmap(lambda lane: solve_at(lane, operands))(lanes)
            return index + group, [put(s, index, row) for s, row in zip(stacks, rows, strict=True)]

        stacks = [jnp.zeros((total, *kind.shape), kind.dtype) for kind in jaxpr.out_avals]
        state = vary_like(operands, (jnp.int32(0), stacks))
        return while_loop(lambda state: state[0] < total, visit, state)[1]

    stacks = fused(loop, *operands) if group == 1 else loop(*operands)
    return [stack.reshape(shape + stack.shape[1:]) for stack in stacks]


def _unravelled(index: Array, shape: tuple[int, ...]) -> list[Array]:
    if len(shape) == 1:
        return [index]
    strides = (jnp.int32(math.prod(shape[axis + 1 :])) for axis in range(len(shape)))
    pairs = zip(strides, shape, strict=True)
    return [lax.rem(lax.div(index, stride), jnp.int32(size)) for stride, size in pairs]


def _entry(array: Array, places: list[Array]) -> Array:
    if not places:
        return array
    own = array.shape[len(places) :]
    starts = [*places, *[jnp.int32(0)] * len(own)]
    window = lax.dynamic_slice(
        array, starts, (1,) * len(places) + own, allow_negative_indices=False
    )
    return window.reshape(own)


def _under_vmap(size: int, operands: Sequence[Array], axes: Any, **params: Any) -> Any:
    operands, params["levels"] = with_level(size, operands, axes, params["levels"])
    call = _each_fit_p.bind if is_plain_list(size, operands) else _all_at_once
    return call(*operands, **params)


_each_fit_p = define(
    "jaxlsq_each_fit",
    run=_all_at_once,
    result_types=stacked_types,
    under_vmap=_under_vmap,
    lowerings={None: _all_at_once, "cpu": _in_turn},
)
