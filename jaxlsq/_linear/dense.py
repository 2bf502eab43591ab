"""The dense linear solver: a factor of J that is as accurate as QR's, and the whole Hessian."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlsq._arrays import epsilon, finite_or_zero, largest, positive_or_one, take
from jaxlsq._linalg.decompose import inverse_factor
from jaxlsq._linalg.dense import diagonal, inner, rescaled, restrict, solve_positive, times
from jaxlsq._linalg.factor import Factor
from jaxlsq._linear import spectral
from jaxlsq._linear.interface import Survey
from jaxlsq._linear.point import SUM_ROUNDING, Point
from jaxlsq._linear.spectral import Curvature, Linearisation
from jaxlsq._problem.factored import factored, residual_curvature
from jaxlsq._problem.objective import Objective


class Model(NamedTuple):
    factor: Factor | None  # None for a scalar objective
    second: Array  # the Hessian, less JᵀJ where there is a factor
    exact: Array  # False where that does not exist or is not finite, and zeros stand in


@dataclasses.dataclass(frozen=True)
class Dense:
    objective: Objective
    by_qr: bool
    exact: bool  # the method needs the Hessian itself, and no difference quotient for it
    signed: bool  # steps go toward a stationary point of any kind
    is_iterative: bool = False
    deepest_cut: float = 0.1

    def blank(self, x: Array) -> Model:
        zeros = jnp.zeros((len(x), len(x)), x.dtype)
        factor = Factor(zeros, x) if self.objective.is_least_squares else None
        return Model(factor, zeros, jnp.array(False))

    def evaluate(self, x: Array, rough: Array | bool) -> tuple[Point, Model]:
        if self.objective.is_least_squares:
            # Sharing the residuals between the two passes would mean storing them.
            apart = lax.optimization_barrier(x)
            second, quotients = residual_curvature(self.objective, apart, self.exact)
            cost, gradient, scales, factor = factored(self.objective, x, self.by_qr, quotients)
        else:
            point, second = quadratic_model(self.objective, x, exact=True)
            cost, gradient = point.cost, point.gradient
            factor, scales = None, finite_or_zero(point.diagonal)
        model = Model(factor, finite_or_zero(second), jnp.all(jnp.isfinite(second)))
        return Point(x, cost, gradient, scales), model

    def matrices(self, model: Model) -> tuple[Array, Array]:
        rows = jnp.zeros_like(model.second) if model.factor is None else model.factor.rows
        return rows.T @ rows, model.second

    def at(
        self, point: Point, model: Model, free: Array, extra: Array | None, tight: Array
    ) -> "_Local":
        assert extra is not None
        if model.factor is None:
            curvature, linear = spectral.curvature_of_scalar(point, model.second, free), None
        else:
            curvature, linear = spectral.curvature_of_residuals(
                point, model.factor, model.second, free
            )
        return _Local(point, model, free, extra, curvature, linear, self.signed)


@dataclasses.dataclass(frozen=True)
class _Local:
    point: Point
    model: Model
    free: Array
    extra: Array
    curvature: Curvature
    linear: Linearisation | None
    signed: bool

    def solve(self, shift: Array, free: Array | None, held: Array | None) -> tuple[Array, Array]:
        if self.signed:
            return self.curvature.signed_step, jnp.ones_like(self.point.cost)
        if self.linear is None:
            return _damped_newton_step(self.point, self.extra, shift, free, held)
        return _damped_residual_step(self.linear, self.extra, shift, free, held)

    def forecast(self, step: Array, shift: Array, quality: Array) -> tuple[Array, Array]:
        bend = jnp.where(quality > 0, inner(step, times(self.extra, step)), 0)
        if self.linear is None:
            return -inner(self.point.gradient, step), bend
        image = times(self.linear.rows, step)
        return -inner(self.linear.target, image), inner(image, image) + bend

    def survey(self, step: Array, solved: Array) -> Survey:
        point, curvature, linear, eps = self.point, self.curvature, self.linear, epsilon(step)
        values, flat = curvature.values, curvature.is_flat
        decrement = jnp.sum(curvature.slopes**2 / curvature.divisors)
        negative, lowest = jnp.min(values) < -(eps**0.5), jnp.argmin(values)
        scale = positive_or_one(jnp.sqrt(point.diagonal))
        idle = self.free & (point.diagonal == 0)
        has_valley = curvature.nullity > jnp.sum(idle, dtype=jnp.int32)
        hidden = jnp.where(has_valley, point.cost_noise(linear is not None), 0)
        if linear is None:
            onward, promised, nullity = curvature.step, decrement, jnp.int32(len(step))
            weak = _involved(scale[:, None] * curvature.directions, values < eps**0.5)
        else:
            onward, promised = linear.step, inner(linear.target, linear.target)
            # Where J promises a gain that Newton's step denies, a term of the Hessian has decided
            # that may itself come only from lying a little off the floor of a valley.
            denied = linear.target**2 > decrement + eps**0.75 * point.cost + point.residual_noise**2
            # A term that is as small as the rounding of its sum denies nothing.
            is_rounding = linear.curvatures < SUM_ROUNDING * eps
            hidden += jnp.sum(jnp.where(denied & is_rounding, linear.target**2 / 2, 0))
            # This is far enough above the rank tolerance that no rounding passes it.
            faint = linear.singular_values < eps**0.6
            weak = _involved(linear.singular_vectors, denied | (linear.singular_values == 0))
            nullity = jnp.sum(faint, dtype=jnp.int32) + jnp.sum(point.diagonal == 0, dtype="int32")
        # Unequal weights keep the flat directions from cancelling in any symmetric way.
        mixture = jnp.where(flat, jnp.sqrt(jnp.arange(1, len(step) + 1, dtype=step.dtype)), 0)
        mixture = jnp.where(negative, jnp.arange(len(step)) == lowest, mixture)
        direction = times(curvature.directions, mixture) / jnp.sqrt(
            take(curvature.divisors, lowest)
        )
        direction = jnp.where(_involved((scale * direction)[:, None], True), direction, 0)
        onward = onward / positive_or_one(jnp.sqrt(promised))
        return Survey(
            step=curvature.signed_step if self.signed else curvature.step,
            decrement=decrement,
            solved=jnp.array(True),
            quadratic=self.model.exact,
            negative=negative,
            flat=curvature.nullity,
            idle=idle,
            weak=weak,
            direction=jnp.where(negative | jnp.any(flat), direction, onward),
            nullity=nullity,
            muted=jnp.any(self.model.second != 0, axis=1),
            hidden=hidden,
        )


def quadratic_model(objective: Objective, x: Array, exact: bool) -> tuple[Point, Array]:
    """The point, with JᵀJ or the exact Hessian."""
    sums = objective.sums(x, gram=True, second=exact or not objective.is_least_squares)
    assert sums.gram is not None
    matrix = sums.gram if sums.second is None else sums.gram + sums.second
    scales = diagonal(sums.gram) if objective.is_least_squares else jnp.abs(diagonal(matrix))
    return Point(x, sums.cost, sums.gradient, scales), matrix


def solve_by_cholesky(
    matrix: Array, gradient: Array, free: Array | None, held: Array | None
) -> tuple[Array, Array]:
    """As `Local.solve`, for a matrix that holds the shift. The figure is the least scaled pivot."""
    if free is None or held is None:
        return solve_positive(matrix, -gradient)
    right = jnp.where(free, -gradient - times(matrix, held), held)
    return solve_positive(restrict(matrix, free), right)


def _involved(columns: Array, chosen: Array | bool) -> Array:
    """Flags the coordinates that have more than a rounding error's share in the chosen columns."""
    shares = jnp.sum(jnp.where(chosen, jnp.abs(columns), 0), axis=1)
    return shares > epsilon(columns) ** 0.4 * largest(shares)


def _damped_residual_step(
    linear: Linearisation, second: Array, shift: Array, free: Array | None, held: Array | None
) -> tuple[Array, Array]:
    """Minimise ‖rows s + target‖² + sᵀ(second + diag shift)s, by QR of the stacked system.

    If `second` makes that indefinite it is left out, and the figure returned beside s is zero.
    """
    size = len(shift)
    rows, target, roots, extra = linear.rows, linear.target, jnp.sqrt(shift), jnp.zeros_like(shift)
    if free is not None and held is not None:
        target, extra = target + rows @ held, jnp.where(free, second @ held, 0)
        rows, roots = jnp.where(free[None, :], rows, 0), jnp.where(free, roots, 1)
        second = jnp.where(free[:, None] & free[None, :], second, 0)
    stacked = jnp.concatenate([rows, jnp.diag(roots)])
    inverse, plain = inverse_factor(stacked, jnp.pad(target, (0, size)))
    matrix = jnp.eye(size, dtype=shift.dtype) + inverse.T @ second @ inverse
    bent, pivot = solve_positive(matrix, plain + extra @ inverse, written_out=False)
    return -inverse @ jnp.where(pivot > 0, bent, plain), pivot


def _damped_newton_step(
    point: Point, hessian: Array, shift: Array, free: Array | None, held: Array | None
) -> tuple[Array, Array]:
    """Newton's step with each curvature taken as positive, and then shifted."""
    gradient = point.gradient
    if free is not None and held is not None:
        gradient = jnp.where(free, gradient + hessian @ held, 0)
    scale = jnp.sqrt(positive_or_one(point.diagonal + shift))
    scaled = restrict(rescaled(hessian, scale), free)
    values, vectors, *_ = spectral.diagonalise(scaled, jnp.diag(1 / scale), gradient, 0.0)
    vectors *= scale[:, None]
    damping = shift / scale**2 + len(scale) * epsilon(scale)
    matrix = vectors * jnp.abs(values)[None, :] @ vectors.T + jnp.diag(damping)
    step, _ = solve_positive(matrix, -gradient / scale, written_out=False)
    return step / scale, jnp.ones_like(point.cost)
