"""The sparse direct linear solver.

The factor serves as the preconditioner of conjugate gradients. The first iteration is then the
direct solve, and any more refine it. A tight solve is on the exact Hessian if that is positive
definite, so that its step squares the error. The products are always those of autodiff, so no
mistake in the stored J can reach an answer. Wherever J is not as its pattern says, or there is no
host to factor it, the steps are those of the matrix-free solver.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxlsq._arrays import Function, epsilon, positive_or_one, vary_like
from jaxlsq._linalg.box import free_coordinates
from jaxlsq._linalg.dense import inner
from jaxlsq._linalg.iterative import Iterate, Limits, conjugate_gradients, scattered
from jaxlsq._linear import iterative
from jaxlsq._linear.interface import Local, Survey
from jaxlsq._linear.iterative import Direct, Iterative
from jaxlsq._linear.point import Point
from jaxlsq._linear.sparse.stored import Model, Stored, find_pattern, floor_of
from jaxlsq._problem.operators import Operators

# The system solved is shifted by this share of the factor's floor, which in double precision is
# about the rounding of a sum. That leaves a condition number of no more than its inverse,
_LEAST_SHIFT = 1 / 256
# which this many iterations overcome.
_MOST_ITERATIONS = 100
# The step to a point that is not the last need be no more accurate than this.
_LOOSE_REDUCTION = 1e-2
# The softest mode of a chain of n has a curvature of 1/n² or less. The usual first damping would
# freeze it, and bend the chain elsewhere into a shape that takes many steps to undo.
FIRST_DAMPING = 1e-10
# For the same reason the damping has far to fall after a rise, at a factorisation for each step.
_DEEPEST_CUT = 1e-3


@dataclasses.dataclass(frozen=True)
class Sparsity:
    """What is known of a sparse J before the values of its index arrays are."""

    capacity: int  # the most entries that it may have
    insist: bool  # use a factor even where conjugate gradients would be quicker

    def system(self, operators: Operators, start: Array, exact: bool) -> "Sparse":
        pattern = find_pattern(operators, start, self.capacity, self.insist)
        return Sparse(operators, stored=Stored(operators, pattern))

    def inverse(self, operators: Operators, x: Array, free: Array, exact: bool) -> Function:
        stored, eps = self.system(operators, x, exact).stored, epsilon(x)
        model, rough = stored.evaluate(x)[2], iterative.inverse(operators, x, free, exact)

        def direct(right: Array) -> Array:
            apply = operators.hessian(x) if exact else operators.gauss_newton(x, model.sketch)
            # The Hessian may be far from the matrix factored, and a derivative is worth the wait.
            limits = Limits(eps**0.75, 0.0, 0.0, 10 * _MOST_ITERATIONS)
            found = _solve(stored, model, apply, jnp.zeros_like(x), free, right, limits)
            solved = found.solved | (found.size <= eps**0.5 * found.gain)
            return jnp.where(solved, found.solution, jnp.nan)

        return lambda right: lax.cond(model.matched, direct, rough, right)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sparse(Iterative):
    stored: Stored

    def deepest_cut(self, damping: Array, first: float) -> Array:
        return jnp.where(self.stored.has_pattern, _DEEPEST_CUT, super().deepest_cut(damping, first))

    def blank(self, x: Array) -> Model:
        return self.stored.blank(x)

    def evaluate(self, x: Array, detail: Array) -> tuple[Point, Model]:
        cost, gradient, model = self.stored.evaluate(x)
        return Point(x, cost, gradient, model.sketch.diagonal), model

    def at(self, point: Point, model: Model, extra: Array | None, tight: Array) -> Local:
        operators, x = self.operators, point.x
        free = free_coordinates(operators.objective.box, x, point.gradient)
        apply = gauss_newton = operators.gauss_newton(x, model.sketch)
        convex = no = vary_like(x, jnp.array(False))
        if operators.objective.has_hessian:
            test = lambda: _is_convex(self.stored, point, model, free)
            convex = lax.cond(tight & model.matched, test, lambda: no)
            apply = lambda v: lax.cond(convex, lambda v: operators.hessian(x)(v), gauss_newton, v)
        fallback = super().at(point, model.sketch._replace(convex=convex), extra, tight)
        return _Local(point, fallback, model.matched, self.stored, model, apply, tight)

    def survey(self, point: Point, model: Model, kept: Any, second: Array | None) -> Survey:
        survey = super().survey(point, model, kept, second)
        # A factor resolves every direction whose curvature is above its floor.
        resolved = survey.decrement > floor_of(point.x) * point.scaled_norm(survey.step) ** 2
        return survey._replace(weak=survey.weak & ~(resolved & model.matched))


@dataclasses.dataclass(frozen=True)
class _Local(Direct):
    stored: Stored
    model: Model
    apply: Function
    tight: Array

    def by_factor(
        self, shift: Array, free: Array | None, held: Array | None
    ) -> tuple[Array, Array]:
        point, x, eps = self.point, self.point.x, epsilon(self.point.x)
        free = jnp.ones(x.shape, bool) if free is None else free
        right = -point.gradient if held is None else -point.gradient - self.apply(held)
        # The factor magnifies the gradient's rounding to this, along a direction that J cannot see.
        noise = eps * point.residual_norm / floor_of(x) ** 0.5
        reduction = jnp.where(self.tight, min(eps**0.25, _LOOSE_REDUCTION), _LOOSE_REDUCTION)
        limits = Limits(reduction.astype(x.dtype), noise, 0.0, _MOST_ITERATIONS)
        found = _solve(self.stored, self.model, self.apply, shift, free, right, limits)
        return found.solution, found.solved.astype(x.dtype)

    def forecast(self, step: Array) -> tuple[Array, Array]:
        return -inner(self.point.gradient, step), inner(step, self.apply(step))


def _solve(
    stored: Stored,
    model: Model,
    apply: Function,
    shift: Array,
    free: Array,
    right: Array,
    limits: Limits,
) -> Iterate:
    """Solve (A + diag shift) s = right on the free coordinates."""
    precondition = stored.factored(model, shift, free)
    shift += _LEAST_SHIFT * floor_of(shift) * model.sketch.diagonal
    shifted = lambda vector: jnp.where(free, apply(vector) + shift * vector, 0)
    return conjugate_gradients(shifted, precondition, jnp.where(free, right, 0), limits)


def _is_convex(stored: Stored, point: Point, model: Model, free: Array) -> Array:
    """Whether conjugate gradients solve by the Hessian, and meet no negative curvature.

    The right side has the covariance of the matrix factored, so every mode has an equal share.
    """
    x, hessian = point.x, stored.operators.hessian(point.x)
    value, _, pull = stored.operators.linearised(x)
    floor = floor_of(x) * positive_or_one(point.diagonal)
    right = pull(vary_like(value, scattered(len(value), x.dtype, 5)))
    right = jnp.where(free, right + jnp.sqrt(floor) * scattered(len(x), x.dtype, 6), 0)
    apply = lambda vector: jnp.where(free, hessian(vector) + floor * vector, 0)
    precondition = stored.factored(model, jnp.zeros_like(x), free)
    # That share is 1/√n, and the iteration must go well below it.
    limits = Limits(_LOOSE_REDUCTION / len(x) ** 0.5, 0.0, 0.0, _MOST_ITERATIONS)
    return conjugate_gradients(apply, precondition, right, limits).solved
