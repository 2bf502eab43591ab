"""Preconditioned conjugate gradients, for a matrix known only by its products."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlsq._arrays import Function, choose, while_loop
from jaxlsq._linalg.dense import inner


class Limits(NamedTuple):
    """When to stop. Sizes are measured through the preconditioner, so they have no unit."""

    reduction: Array | float  # of the residual: the system then counts as solved
    floor: Array | float  # a residual below this is rounding, and counts as solved too
    # Nash and Sofer's test: stop, unsolved, once a step gains under this share of the mean gain.
    stagnation: Array | float
    iterations: Array | int


class Iterate(NamedTuple):
    solution: Array
    solved: Array
    direction: Array  # the last one
    curvature: Array  # dᵀAd along it; if that is negative, the matrix is indefinite
    residual: Array
    size: Array
    gain: Array
    steps: Array
    going: Array


def conjugate_gradients(
    apply: Function,
    precondition: Function,
    right: Array,
    limits: Limits,
    direct: Array | bool = False,
) -> Iterate:
    """Minimise ½ sᵀAs − rightᵀs from zero. Every iterate is a descent direction.

    If `direct`, the preconditioner is taken for A⁻¹, and there are no iterations.
    """
    first = precondition(right)
    size = inner(right, first)
    goal = jnp.maximum(limits.reduction**2 * size, limits.floor**2)

    def improve(state: Iterate) -> Iterate:
        image = apply(state.direction)
        curvature = inner(state.direction, image)
        length = jnp.where(curvature > 0, state.size / curvature, 0)
        residual = state.residual - length * image
        turned = precondition(residual)
        size, gain = inner(residual, turned), length * state.size / 2
        count, total = state.steps + 1, state.gain + gain
        solved = (curvature > 0) & (size <= goal)
        going = (curvature > 0) & (size > goal) & (count < limits.iterations)
        going &= count * gain >= limits.stagnation * total
        direction = choose(going, turned + size / state.size * state.direction, state.direction)
        solution = state.solution + length * state.direction
        return Iterate(solution, solved, direction, curvature, residual, size, total, count, going)

    zero = jnp.zeros_like(size)
    direct &= size > 0
    solved, going = direct | (size == 0), ~direct & (size > 0)
    solution = jnp.where(direct, first, 0)
    start = Iterate(solution, solved, first, zero, right, size, zero, jnp.int32(0), going)
    return while_loop(lambda state: state.going, improve, start)


def scattered(size: int, dtype: np.dtype, seed: Array | int = 0) -> Array:
    """Fixed numbers spread over [−1, 1] with no pattern that a model could share.

    An integer hash (MurmurHash3's finaliser) compiles in a fraction of a random generator's time.
    """
    bits = jnp.arange(size, dtype=jnp.uint32) + np.uint32(0x9E3779B9) * jnp.asarray(
        seed + 1, jnp.uint32
    )
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return (bits ^ (bits >> 16)).astype(dtype) / 2.0**31 - 1
