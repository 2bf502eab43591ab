"""Bounds: which coordinates are free, and the step that minimises a model inside the box."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import largest, while_loop

# solve(free, held) minimises the model over the free coordinates with the others moved by `held`.
# It returns that step and a figure of merit for the system. Both arguments are None without bounds.
Solve = Callable[[Array | None, Array | None], tuple[Array, Array]]

# Taking one bound at a time lowers the model at every pass, but may take n passes. With more
# coordinates than this, a pass takes every bound that it crosses, and the passes are few.
_ONE_AT_A_TIME = 32
_MOST_PASSES = 4


class Box(NamedTuple):
    lower: Array
    upper: Array


def clip(box: Box | None, x: Array) -> Array:
    return x if box is None else jnp.clip(x, box.lower, box.upper)


def free_coordinates(box: Box | None, x: Array, gradient: Array) -> Array:
    """False where the gradient presses a coordinate against its bound."""
    if box is None:
        return jnp.ones(x.shape, bool)
    pressed = ((x <= box.lower) & (gradient > 0)) | ((x >= box.upper) & (gradient < 0))
    return ~pressed & (box.lower < box.upper)


def projected_slope(box: Box | None, x: Array, gradient: Array) -> Array:
    """The largest entry of the gradient that no bound balances."""
    return largest(jnp.where(free_coordinates(box, x, gradient), gradient, 0))


def move(box: Box | None, x: Array, step: Array) -> Array:
    """x + step, landing exactly on each bound that the step reaches."""
    if box is None:
        return x + step
    inside = jnp.where(step >= box.upper - x, box.upper, clip(box, x + step))
    return jnp.where(step <= box.lower - x, box.lower, inside)


def step_within(box: Box | None, x: Array, gradient: Array, solve: Solve) -> tuple[Array, Array]:
    """An active-set search: go toward the model's minimum, hold the bound that is met, repeat.

    Solving again lets the other coordinates answer to the one that was stopped. Clipping the
    step would not, and can leave it stuck against the bound.
    """
    if box is None:
        return solve(None, None)
    below, above = box.lower - x, box.upper - x
    one_at_a_time = len(x) <= _ONE_AT_A_TIME
    most_passes = len(x) + 1 if one_at_a_time else _MOST_PASSES

    def toward(goal: Array, step: Array, crossing: Array) -> tuple[Array, Array]:
        """As far from `step` toward `goal` as the box allows, and the bounds met there."""
        stopped = jnp.clip(goal, below, above)
        shares = jnp.where(crossing, (stopped - step) / (goal - step), 1)
        share = jnp.min(shares)
        met = crossing & (shares <= share)
        partial = jnp.clip(step + share * (goal - step), below, above)
        return jnp.where(met | (share >= 1), stopped, partial), met

    def hold_next_bound(search: _Search) -> _Search:
        goal, quality = solve(search.free, jnp.where(search.free, 0, search.step))
        goal = jnp.where(search.free, goal, search.step)
        crossing = (goal < below) | (goal > above)
        if one_at_a_time:
            step, crossing = toward(goal, search.step, crossing)
        else:
            step = jnp.clip(goal, below, above)
            # Clipping many coordinates at once can point uphill. Then keep what is sure not to.
            inward = jnp.where(step == 0, 0, goal)
            short, _ = toward(inward, jnp.zeros_like(x), crossing & (step != 0))
            downhill = jnp.where(search.passes == 0, short, search.step)
            uphill = jnp.sum(gradient * step) > 0
            step, crossing = jnp.where(uphill, downhill, step), crossing & ~uphill
        quality = jnp.minimum(search.quality, quality)
        return _Search(step, quality, search.free & ~crossing, jnp.any(crossing), search.passes + 1)

    free = free_coordinates(box, x, gradient)
    start = _Search(jnp.zeros_like(x), jnp.ones((), x.dtype), free, jnp.array(True), jnp.int32(0))
    search = while_loop(
        lambda search: search.blocked & (search.passes < most_passes), hold_next_bound, start
    )
    return search.step, search.quality


class _Search(NamedTuple):
    step: Array
    quality: Array
    free: Any
    blocked: Array
    passes: Array
