"""An objective's curvature as products with vectors, for problems too large for matrices."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlsq._arrays import Function, choose, finite_or_zero, positive_or_one, vary_like
from jaxlsq._linalg.blocks import Part, Tables
from jaxlsq._linalg.iterative import scattered
from jaxlsq._problem.objective import Objective, stacked

# The rows are probed in this many interleaved sets. The diagonal is then exact for a band narrower
# than this, and otherwise within about 40%. A prime stays out of step with the width of a grid.
_PROBES = 13


class Sketch(NamedTuple):
    """The little that is stored of the curvature at one point."""

    diagonal: Array
    parts: list[Part]  # J itself, if it has the form of the tables
    captured: Array
    blocks: list[Array]
    arrow: Any = None  # in place of the parts and the blocks, where groups are eliminated
    convex: Array | None = None  # what is stored is the exact Hessian, and is positive definite


class Preconditioner(NamedTuple):
    apply: Function
    is_exact: Array | bool = False  # it solves the system as posed, to rounding


@dataclasses.dataclass(frozen=True)
class Operators:
    objective: Objective
    tables: Tables | None = None
    # The user's (x, vector, shift) -> (curvature + diag shift)⁻¹ vector, roughly.
    own_preconditioner: Callable[[Array, Array, Array], Array] | None = None

    def sketch(self, x: Array, rough: Array | bool = False) -> tuple[Array, Array, Sketch]:
        """The cost, the gradient and the sketch. If `rough`, only the cost need be right."""
        if not self.objective.is_least_squares:
            cost, gradient = jax.value_and_grad(self.objective.cost)(x)
            product = self.hessian(x)
            diagonal = _sum_over_probes(lambda z: z * product(z), x, x)
            return cost, gradient, Sketch(jnp.abs(diagonal), [], jnp.array(False), [])
        value, push, pull = self.linearised(x)
        cost = jnp.sum(value**2) / 2
        estimate = lambda: diagonal_of_gram(pull, value, x)
        if (tables := self.tables) is None:
            return cost, pull(value), Sketch(estimate(), [], jnp.array(False), [])
        parts, captured = tables.capture(push, x)
        gradient, blocks = lax.cond(
            captured,
            lambda: (tables.pull(parts, value), tables.gram_blocks(parts)),
            lambda: (pull(value), tables.diagonal_blocks(estimate())),
        )
        return cost, gradient, Sketch(tables.diagonal(blocks), parts, captured, blocks)

    def linearised(self, x: Array) -> tuple[Array, Function, Function]:
        """The residuals, and products with J and with its transpose."""
        term = stacked(self.objective.residuals)
        if term.modes.forward:
            value, push = jax.linearize(term.function, x)
            pull = jax.linear_transpose(push, x)
            return value, push, lambda weights: pull(weights)[0]
        value, pull = jax.vjp(term.function, x)
        transposed = jax.linear_transpose(pull, value)
        return value, lambda vector: transposed((vector,))[0], lambda weights: pull(weights)[0]

    def blank_sketch(self, x: Array) -> Sketch:
        """Zeros in the shape of a sketch."""
        if self.tables is None or not self.objective.is_least_squares:
            return Sketch(x, [], jnp.array(False), [])
        rows = len(jax.eval_shape(stacked(self.objective.residuals).function, x))
        widths = (table.shape[1] for table in self.tables.indices)
        parts = [Part(jnp.zeros((rows, k), x.dtype), jnp.zeros(rows, jnp.int32)) for k in widths]
        return Sketch(x, parts, jnp.array(False), self.tables.diagonal_blocks(jnp.zeros_like(x)))

    def by_autodiff(self, x: Array) -> Function:
        """Multiplication by JᵀJ, with nothing assumed of its form."""
        _, push, pull = self.linearised(x)
        return lambda vector: pull(push(vector))

    def gauss_newton(self, x: Array, sketch: Sketch) -> Function:
        if (tables := self.tables) is None:
            return self.by_autodiff(x)
        by_autodiff = lambda vector: self.by_autodiff(x)(vector)
        stored = lambda vector: tables.pull(sketch.parts, tables.push(sketch.parts, vector))
        return lambda vector: lax.cond(sketch.captured, stored, by_autodiff, vector)

    def hessian(self, x: Array) -> Function:
        gradient = jax.grad(self.objective.cost)
        if all(term.modes.forward for term in self.objective.terms):
            product = jax.linearize(gradient, x)[1]
            return lambda vector: finite_or_zero(product(vector))
        pull = jax.vjp(gradient, x)[1]
        return lambda vector: finite_or_zero(pull(vector)[0])

    def preconditioner(self, x: Array, sketch: Sketch, shift: Array, free: Array) -> Preconditioner:
        own = self.own_preconditioner
        if own is not None:
            return Preconditioner(lambda vector: jnp.where(free, own(x, vector, shift), 0))
        if self.tables is not None and sketch.blocks:
            return Preconditioner(self.tables.inverse(sketch.blocks, shift, free))
        divisor = positive_or_one(sketch.diagonal + shift)
        return Preconditioner(lambda vector: vector / divisor)


def diagonal_of_gram(pull: Function, residuals: Array, x: Array) -> Array:
    """An estimate of the diagonal of JᵀJ, from products with Jᵀ."""
    return _sum_over_probes(lambda z: pull(z) ** 2, residuals, x)


def gradient_and_diagonal(
    pull: Function, residuals: Array, x: Array, rough: Array | bool
) -> tuple[Array, Array]:
    """JᵀF, and an estimate of the diagonal of JᵀJ, from one copy of the code for Jᵀ.

    If `rough`, there is no gradient and just one probe. That still leaves the estimate unbiased.
    """
    count = jnp.where(rough, 1, jnp.int32(min(_PROBES, len(residuals))))

    def add(index: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        is_probe, (gradient, diagonal) = index < count, totals
        image = pull(jnp.where(is_probe, _probe(residuals, index, count), residuals))
        return choose(is_probe, (gradient, diagonal + image**2), (image, diagonal))

    zeros = jnp.zeros_like(x)
    return lax.fori_loop(0, jnp.where(rough, count, count + 1), add, (zeros, zeros))


def _sum_over_probes(function: Function, probed: Array, like: Array) -> Array:
    count = min(_PROBES, len(probed))
    add = lambda index, total: total + function(vary_like(like, _probe(probed, index, count)))
    return lax.fori_loop(0, count, add, jnp.zeros_like(like))


def _probe(like: Array, index: Array, count: Array | int) -> Array:
    """Random signs on one of `count` interleaved sets, and zeros on the others."""
    signs = jnp.where(scattered(len(like), like.dtype) < 0, -1, jnp.ones_like(like))
    return jnp.where(jnp.arange(len(like), dtype=jnp.int32) % count == index, signs, 0)
