"""The `vmap`s around a primitive, recorded among its parameters so that it can apply them later."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import shard_count


class Level(NamedTuple):
    """One `vmap`: its length, and which operands have its axis."""

    size: int
    mapped: tuple[bool, ...]


# The outermost comes first, as its axis does in each operand that has it.
Levels = tuple[Level, ...]


def with_level(
    size: int, operands: Sequence[Array], axes: Sequence[int | None], levels: Levels
) -> tuple[list[Array], Levels]:
    """The operands with the axis of one more `vmap` in front, and the levels with that `vmap`."""
    pairs = zip(operands, axes, strict=True)
    moved = [jnp.moveaxis(operand, axis, 0) if axis else operand for operand, axis in pairs]
    return moved, (Level(size, tuple(axis is not None for axis in axes)), *levels)


def is_plain_list(size: Any, operands: Sequence[Array]) -> bool:
    """Whether the fits of a `vmap` can be counted and picked out one by one.

    That would undo the spreading of a batch over devices, and `jax.export` may leave the size open.
    """
    is_spread = any(shard_count(operand) > 1 for operand in operands)
    return not is_spread and not jax.export.is_symbolic_dim(size)


def vmapped(function: Callable[..., Any], levels: Levels) -> Callable[..., Any]:
    for size, mapped in reversed(levels):
        function = jax.vmap(function, [0 if has else None for has in mapped], axis_size=size)
    return function


def stacked_types(*_: Any, jaxpr: Any, levels: Levels, **__: Any) -> list[Any]:
    """The types of a jaxpr's results under these `vmap`s."""
    shape = tuple(level.size for level in levels)
    return [
        kind.update(
            shape=shape + kind.shape,
            sharding=kind.sharding.update(spec=jax.P(*(None for _ in shape), *kind.sharding.spec)),
        )
        for kind in jaxpr.out_avals
    ]
