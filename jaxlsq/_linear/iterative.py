"""The matrix-free linear solver: preconditioned conjugate gradients.

Far from the answer a step is solved loosely. A tight, undamped solve gives Newton's step, and one
from a scattered vector looks for negative curvature. A solve that stalls certifies nothing.
"""

import abc
import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxlsq._arrays import Function, choose, epsilon, positive_or_one, vary_like
from jaxlsq._linalg.box import free_coordinates
from jaxlsq._linalg.dense import gram_floor, inner, rank_tolerance, restrict, solve_positive
from jaxlsq._linalg.iterative import Iterate, Limits, conjugate_gradients, scattered
from jaxlsq._linear.interface import Detail, Local, Step, Survey
from jaxlsq._linear.point import SUM_ROUNDING, Point
from jaxlsq._problem.operators import Operators, Sketch

# A loose solve ends at a reduction that keeps a zero residual converging fast, or by Nash and
# Sofer's test at its customary value. Past 500 iterations a fresh model is worth more than more.
_LOOSE = Limits(reduction=1e-3, floor=0.0, stagnation=0.1, iterations=500)
# Iterations for a tight solve. A derivative is worth ten times as many.
_TIGHT_ITERATIONS = 3000
# Iterations times parameters. A smaller problem can afford a longer solve, as a stiff spline needs.
_TIGHT_WORK = 70_000_000
# This many iterations cost little. An extreme eigenvalue shows within them, and a system of no more
# parameters is always solved in full.
_FEW_ITERATIONS = 100


@dataclasses.dataclass(frozen=True)
class MatrixFree:
    """The `Structure` of a J of no known form."""

    def system(self, operators: Operators, start: Array, exact: bool) -> "Iterative":
        return Iterative(operators, exact)

    def inverse(self, operators: Operators, x: Array, free: Array, exact: bool) -> Function:
        return inverse(operators, x, free, exact)


@dataclasses.dataclass(frozen=True)
class Iterative:
    """The other solvers for many parameters build on this one, and fall back on it."""

    operators: Operators
    exact: bool = False  # A is the Hessian, and not JᵀJ
    is_iterative = True
    shares_units = True

    def deepest_cut(self, damping: Array, first: float) -> Array | float:
        """A loose solve cannot tell how far the damping could fall."""
        return 1 / 3

    def blank(self, x: Array) -> Any:
        return self.operators.blank_sketch(x)

    def evaluate(self, x: Array, detail: Array) -> tuple[Point, Any]:
        cost, gradient, sketch = self.operators.sketch(x, detail == Detail.COST)
        return Point(x, cost, gradient, sketch.diagonal), sketch

    def at(self, point: Point, model: Any, extra: Array | None, tight: Array) -> Local:
        operators, x = self.operators, point.x
        apply = operators.hessian(x) if self.exact else operators.gauss_newton(x, model)
        return _Local(operators, point, model, apply, _limits(point, tight))

    def kept(self, step: Step) -> tuple[Array, Array, Array]:
        return step.vector, step.quality > 0, step.convex

    def is_imprecise(self, kept: Any) -> bool:
        return False

    def nullity(self, model: Any, free: Array) -> Array:
        return jnp.int32(len(free))

    def survey(self, point: Point, model: Any, kept: Any, second: Array | None) -> Survey:
        (step, solved, convex), eps = kept, epsilon(point.x)
        free = free_coordinates(self.operators.objective.box, point.x, point.gradient)
        decrement, length = jnp.abs(inner(point.gradient, step)), point.scaled_norm(step)
        # The Rayleigh quotient of Newton's step is the only sign here of a weak direction.
        weak = (step != 0) & (decrement < eps**0.5 * length**2)
        # A step that dwarfs the residuals lies where the least shift outweighs the curvature.
        solved &= length <= point.residual_norm + point.residual_noise / eps**0.25
        arrived = decrement**0.5 <= eps**0.25 * point.residual_norm + point.residual_noise
        direction, curvature = self._negative_curvature(point, free, solved & arrived & ~convex)
        idle = free & (point.diagonal == 0)
        # The probes move the idle parameters. Any that have settled must stay out of that line, or
        # the rise that they cause would be laid to the idle ones.
        unsettled = weak | (jnp.abs(step) > eps**0.25 * jnp.abs(point.x)) | ~jnp.any(idle)
        onward = jnp.where(unsettled | ~(solved & arrived), step, 0)
        direction, curvature = choose(curvature < 0, (direction, curvature), (onward, decrement))
        return Survey(
            step=step,
            decrement=decrement,
            solved=solved,
            quadratic=convex,
            negative=curvature < 0,
            flat=jnp.sum(idle, dtype=jnp.int32),
            idle=idle,
            weak=weak,
            direction=direction / positive_or_one(jnp.sqrt(jnp.abs(curvature))),
            hidden=self._hidden_gain(point, solved, free & ~idle),
        )

    def _hidden_gain(self, point: Point, asked: Array, live: Array) -> Array | float:
        """The gradient may show nothing of a direction that is weaker than the least shift."""
        operators, x = self.operators, point.x
        # Among many parameters that is nearly always a gauge, such as the origin of a map. In
        # float64 the gain is negligible beside any cost but a root's.
        if len(x) > _FEW_ITERATIONS or x.dtype == jnp.float64:
            return 0.0

        def gain() -> Array:
            apply = operators.hessian(x) if self.exact else operators.by_autodiff(x)
            matrix = lax.map(apply, vary_like(x, jnp.eye(len(x), dtype=x.dtype)))
            _, pivot = solve_positive(restrict(matrix, live), x, written_out=False)
            return jnp.where(
                pivot > gram_floor(matrix), 0, point.cost_noise(is_least_squares=False)
            )

        return lax.cond(asked, gain, lambda: jnp.zeros_like(point.cost))

    def _negative_curvature(self, point: Point, free: Array, asked: Array) -> tuple[Array, Array]:
        """A direction and the Hessian's curvature along it, which is negative if any was found."""
        objective = self.operators.objective
        x, eps, scale = point.x, epsilon(point.x), positive_or_one(point.diagonal)

        def by_difference(vector: Array) -> Array:
            size = positive_or_one(point.scaled_norm(x) + point.residual_norm)
            length = eps**0.5 * size / positive_or_one(jnp.sqrt(inner(vector, scale * vector)))
            return (objective.plain_gradient(x + length * vector) - point.gradient) / length

        def search() -> tuple[Array, Array]:
            # A difference of gradients compiles in a third of the time, but could leave the box.
            product = by_difference if objective.box is None else self.operators.hessian(x)
            # The difference is off by some √eps, so curvature above −eps^⅓ is not believed.
            apply = lambda v: jnp.where(free, product(v) + eps ** (1 / 3) * point.diagonal * v, 0)
            right = jnp.where(free & asked, jnp.sqrt(scale) * scattered(len(x), x.dtype, 2), 0)
            limits = Limits(eps**0.25, 0.0, 0.0, _FEW_ITERATIONS)
            found = conjugate_gradients(apply, lambda v: v / scale, right, limits)
            return found.direction, found.curvature

        nothing = vary_like(x, (jnp.zeros_like(x), jnp.zeros_like(point.cost)))
        if objective.box is not None and not objective.has_hessian:
            return nothing
        return lax.cond(asked, search, lambda: nothing)


@dataclasses.dataclass(frozen=True)
class _Local:
    operators: Operators
    point: Point
    sketch: Sketch
    apply: Function
    limits: Limits

    @property
    def convex(self) -> Array:
        return jnp.array(False) if self.sketch.convex is None else self.sketch.convex

    def solve(self, shift: Array, free: Array | None, held: Array | None) -> tuple[Array, Array]:
        x, gradient = self.point.x, self.point.gradient
        right = -gradient if held is None else -gradient - self.apply(held)
        found = _solve(self.operators, self.apply, x, self.sketch, shift, free, right, self.limits)
        # Along negative curvature, go as far as the same curvature taken positive would.
        divisor = jnp.abs(found.curvature) + 2 * inner(found.direction, shift * found.direction)
        onward = jnp.where(found.curvature < 0, found.size / divisor, 0) * found.direction
        return found.solution + onward, found.solved.astype(x.dtype)

    def forecast(self, step: Array) -> tuple[Array, Array]:
        return -inner(self.point.gradient, step), inner(step, self.apply(step))


@dataclasses.dataclass(frozen=True)
class Direct(abc.ABC):
    """A local model that has a factorisation, and turns to products where that cannot serve."""

    point: Point
    by_products: Local
    is_direct: Array

    def solve(self, shift: Array, free: Array | None, held: Array | None) -> tuple[Array, Array]:
        return lax.cond(self.is_direct, self.by_factor, self.by_products.solve, shift, free, held)

    @abc.abstractmethod
    def by_factor(
        self, shift: Array, free: Array | None, held: Array | None
    ) -> tuple[Array, Array]:
        """As `Local.solve`."""

    @property
    def convex(self) -> Array:
        return self.by_products.convex


def inverse(operators: Operators, x: Array, free: Array, exact: bool) -> Function:
    """As `Structure.inverse`."""
    eps, sketch = epsilon(x), operators.sketch(x)[2]
    limits = Limits(eps**0.75, 0.0, 0.0, 10 * _TIGHT_ITERATIONS)

    def solve(right: Array) -> Array:
        apply = operators.hessian(x) if exact else operators.gauss_newton(x, sketch)
        found = _solve(operators, apply, x, sketch, 0 * x, free, right, limits)
        # In exact arithmetic the gain is half of ‖right‖² in A⁻¹, and no less than in the blocks.
        solved = found.solved | (found.size <= eps**0.5 * found.gain)
        return jnp.where(solved, found.solution, jnp.nan)

    return solve


def _solve(
    operators: Operators,
    apply: Function,
    x: Array,
    sketch: Sketch,
    shift: Array,
    free: Array | None,
    right: Array,
    limits: Limits,
) -> Iterate:
    """Solve (A + diag shift) s = right on the free coordinates."""
    free = jnp.ones(x.shape, bool) if free is None else free
    # This least shift keeps rounding from making a singular matrix indefinite.
    shift += SUM_ROUNDING * epsilon(x) * sketch.diagonal
    precondition, is_exact = operators.preconditioner(x, sketch, shift, free)
    shifted = lambda vector: jnp.where(free, apply(vector) + shift * vector, 0)
    # Iterating on an exact solve removes only its rounding, which a loose step can bear.
    direct = is_exact & (limits.stagnation > 0)
    return conjugate_gradients(shifted, precondition, jnp.where(free, right, 0), limits, direct)


def _limits(point: Point, tight: Array) -> Limits:
    x, eps, norm = point.x, epsilon(point.x), point.residual_norm
    loose = _LOOSE if len(x) > _FEW_ITERATIONS else Limits(eps**0.5, 0.0, 0.0, 4 * len(x) + 10)
    # The gradient may be mostly the rounding of a few heavy rows, and removing that says nothing of
    # the rest. So a tight solve goes on until what is left is negligible beside the residuals.
    slope = jnp.sqrt(inner(point.gradient, point.gradient / positive_or_one(point.diagonal)))
    enough = rank_tolerance(x) * norm / positive_or_one(slope)
    enough = jnp.where(norm > 2 * point.residual_noise, enough, 1)
    most = min(max(_TIGHT_ITERATIONS, _TIGHT_WORK // len(x)), 20 * len(x) + 20)
    strict = Limits(jnp.clip(enough, eps ** (2 / 3), eps ** (1 / 3)), eps * norm, 0.0, most)
    typed = lambda limits: Limits(*(jnp.asarray(limit, x.dtype) for limit in limits))
    return choose(tight, typed(strict), typed(loose))
