"""How a `vmap` of fits is run on each platform.

A vmapped loop holds every fit in memory and lasts as long as its slowest one. That suits an
accelerator. A CPU does better with one fit after another, each in its cache and each stopping
when it is done. The primitive here records the `vmap`s around a solve and chooses between the two
when the program is lowered, so only the form for the target platform is ever traced.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlsq._arrays import put, shard_count, vary_like, while_loop
from jaxlsq._compile.levels import Levels, is_plain_list, stacked_types, vmapped, with_level
from jaxlsq._compile.primitives import define
from jaxlsq._tracing.jaxprs import EACH_FIT, as_function, jaxpr_of

T = TypeVar("T")
# A group of exported fits has about this many numbers in its largest input, and so stays in cache.
_EXPORTED_GROUP_ENTRIES = 2**14
# This many fits hide the cost of launching an operation. More would only wait for the slowest.
_LARGEST_EXPORTED_GROUP = 256
# A batch of this many fits is run for its speed, and repays a longer compile.
_LARGE_BATCH = 2000


@dataclasses.dataclass(frozen=True)
class _InBulk:
    """Another form of a solve, from the same operands. It is traced only if it is wanted."""

    function: Callable[..., Sequence[Array]] = dataclasses.field(compare=False, repr=False)


def _as_it_is(function: Callable[..., Sequence[Array]], *args: Any) -> Sequence[Array]:
    return function(*args)


try:
    from jaxlsq._compile.cpu_kernels.fusing import can_fuse, fused, unfused
except ImportError:
    can_fuse, fused, unfused = lambda primitives=frozenset(): False, _as_it_is, _as_it_is


def each_fit(
    solve: Callable[[], T], group: int = 1, in_bulk: tuple[Callable[[Any], T], Any] | None = None
) -> T:
    """`solve()`. Under `vmap`, a CPU takes the fits `group` at a time.

    `in_bulk` is a function and its argument, which give the same result and suit a large batch.
    The result cannot be differentiated: the implicit rule stands outside it.
    """
    if _each_fit_p is None:
        return solve()
    traced, shapes = jax.make_jaxpr(solve, return_shape=True)()
    count, bulk = len(traced.consts), None
    call = lambda *operands: jax.core.eval_jaxpr(jaxpr_of(traced), operands[:count])
    operands = list(traced.consts)
    if in_bulk is not None:
        operands, bulk = _with_bulk_form(operands, *in_bulk)
    # Spreading one fit over devices, and ordering what it prints, are for the compiler to do.
    if traced.effects or any(shard_count(operand) > 1 for operand in operands):
        results = call(*operands)
    else:
        closed = jax.make_jaxpr(call)(*operands)
        results = _each_fit_p.bind(*operands, jaxpr=closed, group=group, levels=(), bulk=bulk)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _with_bulk_form(
    operands: list[Any], function: Callable[[Any], Any], argument: Any
) -> tuple[list[Any], _InBulk]:
    """The operands, followed by those leaves of the argument that are not among them."""
    leaves, structure = jax.tree.flatten(argument)
    known = {id(operand) for operand in operands}
    operands = operands + [leaf for leaf in leaves if id(leaf) not in known]
    numbers = {id(operand): number for number, operand in enumerate(operands)}
    places = [numbers[id(leaf)] for leaf in leaves]

    def flat(*given: Array) -> Sequence[Array]:
        return jax.tree.leaves(function(jax.tree.unflatten(structure, [given[i] for i in places])))

    return operands, _InBulk(flat)


def _all_at_once(*operands: Array, jaxpr: Any, levels: Levels, **_: Any) -> Any:
    return vmapped(as_function(jaxpr), levels)(*operands)


def _exported(*operands: Array, jaxpr: Any, group: int, levels: Levels, **_: Any) -> Any:
    """Without kernels, since the program may be run by a jaxlib that they were not tested on."""
    sizes = [kind.size for kind in jaxpr.in_avals]
    if group == 1 and not any(map(jax.export.is_symbolic_dim, sizes)):
        largest = max([1, *sizes])
        group = max(1, min(_EXPORTED_GROUP_ENTRIES // largest, _LARGEST_EXPORTED_GROUP))
    return _in_turn(*operands, jaxpr=jaxpr, group=group, levels=levels, bulk=None, rewrites=False)


def _in_turn(
    *operands: Array,
    jaxpr: Any,
    group: int,
    levels: Levels,
    bulk: _InBulk | None,
    rewrites: bool = True,
) -> Any:
    as_kernel, in_a_group = (fused, unfused) if rewrites else (_as_it_is, _as_it_is)
    shape = tuple(level.size for level in levels)
    total = math.prod(shape)
    if not levels:
        return as_kernel(as_function(jaxpr), *operands)
    if total == 0 or 1 < group >= total:
        return _all_at_once(*operands, jaxpr=jaxpr, group=group, levels=levels)
    if bulk is not None and total >= _LARGE_BATCH:
        jaxpr = jax.make_jaxpr(bulk.function)(*jaxpr.in_avals)
    mapped = list(zip(*(level.mapped for level in levels), strict=True))

    def solve_at(index: Array, operands: Sequence[Array]) -> Sequence[Array]:
        """Nested `vmap`s count as one list of fits, with no operand copied to fill it out."""
        places = _unravelled(index, shape)
        own = ([place for place, has in zip(places, flags, strict=True) if has] for flags in mapped)
        apply = _as_it_is if group == 1 else in_a_group
        return apply(as_function(jaxpr), *map(_entry, operands, own))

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

    stacks = as_kernel(loop, *operands) if group == 1 else loop(*operands)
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
    EACH_FIT,
    run=_all_at_once,
    result_types=stacked_types,
    under_vmap=_under_vmap,
    lowerings={None: _all_at_once, "cpu": _in_turn},
    exported=_exported,
)
