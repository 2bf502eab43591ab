"""The system [[H, Aᵀ], [A, 0]] of a constrained minimum, solved in the null space of A."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlsq._arrays import epsilon, largest, positive_or_one, put, take, vary_like
from jaxlsq._linalg.dense import diagonal, invert_positive, product, rescaled, restrict, times

Pair = tuple[Array, Array]


class TangentSpace(NamedTuple):
    """The directions that keep the active constraints, in coordinates multiplied by `scale`."""

    scale: Array
    free: Array  # False at an active bound
    normals: Array  # orthonormal rows that span A's; zero rows where A lacks rank
    recipe: Array  # normals = recipe @ (A / scale)

    @property
    def rank(self) -> Array:
        return jnp.sum(jnp.any(self.normals != 0, axis=1), dtype=jnp.int32)

    @property
    def across(self) -> Array:
        """The projection onto the span of the constraints' gradients."""
        return product(self.normals.T, self.normals)

    def scaled(self, matrix: Array) -> Array:
        return rescaled(matrix, self.scale)

    def along(self, matrix: Array) -> Array:
        """A matrix in scaled coordinates, with only its part within the tangent space left."""
        matrix = jnp.where(self.free[:, None] & self.free[None, :], matrix, 0)
        if not len(self.normals):
            return matrix
        keep = jnp.eye(len(self.scale), dtype=matrix.dtype) - self.across
        return product(product(keep, matrix), keep)


class Saddle(NamedTuple):
    hessian: Array
    inverse: Array  # of the Hessian on the tangent space, and zero across it
    pseudoinverse: Array  # a right inverse of A

    def solve(self, force: Array, offset: Array) -> tuple[Array, Array]:
        """s and y with H s + Aᵀy = force and A s = offset. Coordinates at a bound stay still."""
        if not len(offset):
            return times(self.inverse, force), offset
        step = times(self.pseudoinverse, offset)
        step += times(self.inverse, force - times(self.hessian, step))
        return step, times(self.pseudoinverse.T, force - times(self.hessian, step))


def solve_differentiably(
    apply: Callable[[Pair], Pair], solve: Callable[[Pair], Pair], right: Pair
) -> Pair:
    """`solve(right)`, differentiated as the solution of the symmetric system `apply`."""
    # As one vector, because JAX cannot transpose a solve whose right side is only partly linear.
    split = lambda vector: (vector[: len(right[0])], vector[len(right[0]) :])
    joined = lax.custom_linear_solve(
        lambda vector: jnp.concatenate(apply(split(vector))),
        jnp.concatenate(right),
        lambda _, vector: jnp.concatenate(solve(split(vector))),
        symmetric=True,
    )
    return split(joined)


def tangent_of(rows: Array, free: Array, scale: Array) -> TangentSpace:
    """Gram–Schmidt with pivoting, which drops a row that repeats others. Inactive rows are zero."""
    count, size = rows.shape
    if not count:
        return TangentSpace(scale, free, rows, jnp.zeros((0, 0), rows.dtype))
    rows = jnp.where(free[None, :], rows / scale[None, :], 0)
    lengths = positive_or_one(jnp.sqrt(jnp.sum(rows**2, axis=1)))
    rows, steps = rows / lengths[:, None], min(count, size)

    def take_longest(state: tuple[Array, ...], index: Array) -> tuple[tuple[Array, ...], None]:
        rest, normals, recipe = state
        chosen = jnp.argmax(jnp.sum(rest**2, axis=1))
        normal, mix = take(rows, chosen), (jnp.arange(count) == chosen).astype(rows.dtype)
        # Twice is enough to keep the normals orthogonal to rounding.
        for _ in range(2):
            overlap = times(normals, normal)
            normal, mix = normal - times(normals.T, overlap), mix - times(recipe.T, overlap)
        length = jnp.sqrt(jnp.sum(normal**2))
        # The constraints hold only to the tolerance, so a smaller remainder is not information.
        factor = jnp.where(length > epsilon(rows) ** 0.6, 1 / length, 0)
        normal, mix = factor * normal, factor * mix
        rest -= times(rest, normal)[:, None] * normal[None, :]
        return (rest, put(normals, index, normal), put(recipe, index, mix)), None

    start: tuple[Array, ...] = (
        rows,
        jnp.zeros((steps, size), rows.dtype),
        jnp.zeros((steps, count), rows.dtype),
    )
    (_, normals, recipe), _ = lax.scan(take_longest, vary_like(rows, start), jnp.arange(steps))
    return TangentSpace(scale, free, normals, recipe / lengths[None, :])


def natural_scale(hessian: Array, x: Array, constrained: bool) -> Array:
    """Each parameter's scale, from the Hessian's diagonal.

    Under constraints a parameter may have no curvature, or only rounding error for one. It then
    borrows from the others, in proportion to its size.
    """
    scale = jnp.sqrt(jnp.abs(diagonal(hessian)))
    if not constrained:
        return positive_or_one(scale)
    level = largest(scale * x)
    borrowed = positive_or_one(jnp.where(level > 0, level, largest(scale))) / jnp.maximum(abs(x), 1)
    return jnp.where(scale > 0, jnp.maximum(scale, epsilon(x) ** 0.25 * borrowed), borrowed)


def invert_along(hessian: Array, tangent: TangentSpace) -> tuple[Array, Array]:
    """The scaled inverse on the tangent space by Cholesky, and the smallest relative pivot."""
    reduced = tangent.along(tangent.scaled(hessian))
    if len(tangent.normals):
        reduced += tangent.across
    inverse, pivot = invert_positive(restrict(reduced, tangent.free))
    if len(tangent.normals):
        # Projection can leave a diagonal entry that is nothing but rounding.
        pivot *= jnp.minimum(jnp.min(diagonal(restrict(reduced, tangent.free))), 1)
    return inverse, pivot


def saddle_of(hessian: Array, tangent: TangentSpace, scaled_inverse: Array) -> Saddle:
    inverse = tangent.scaled(tangent.along(scaled_inverse))
    pseudoinverse = product(tangent.normals.T, tangent.recipe) / tangent.scale[:, None]
    return Saddle(hessian, inverse, pseudoinverse)
