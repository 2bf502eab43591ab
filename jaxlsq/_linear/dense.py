"""The dense linear solver: Cholesky's method, and a factor as accurate as QR's where that fails."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import epsilon, finite_or_zero, positive_or_one, when
from jaxlsq._linalg.box import free_coordinates
from jaxlsq._linalg.decompose import inverse_factor
from jaxlsq._linalg.dense import (
    add_diagonal,
    diagonal,
    gram_floor,
    inner,
    invert_positive,
    rescaled,
    restrict,
    solve_positive,
    times,
)
from jaxlsq._linalg.factor import Factor, resolution
from jaxlsq._linear import spectral
from jaxlsq._linear.interface import Detail, Step, Survey
from jaxlsq._linear.point import SUM_ROUNDING, Point
from jaxlsq._problem.factored import factored, residual_curvature
from jaxlsq._problem.objective import Objective

# A pivot of this many epsilons is a hundred times its own rounding, which leaves a step two digits.
_LEAST_PIVOT = 128 * SUM_ROUNDING


class Model(NamedTuple):
    matrix: Array  # A
    factor: Factor | None = None  # of J, where it has been asked for
    has_factor: Any = None


@dataclasses.dataclass(frozen=True)
class Dense:
    objective: Objective
    exact: bool  # A is the Hessian, and not JᵀJ
    signed: bool  # steps go toward a stationary point of any kind
    by_qr: bool
    light: bool  # no evaluation is more than `PLAIN`
    is_iterative = False
    shares_units = True

    def deepest_cut(self, damping: Array, first: float) -> Array:
        """Most fits need almost no damping, and should shed it within a step or two."""
        return jnp.where(damping <= first, damping.dtype.type(0.01), 0.2)

    def blank(self, x: Array) -> Model:
        zeros = jnp.zeros((len(x), len(x)), x.dtype)
        if self.light or not self.objective.is_least_squares:
            return Model(zeros)
        return Model(zeros, Factor(zeros, jnp.zeros_like(x)), jnp.array(False))

    def evaluate(self, x: Array, detail: Array) -> tuple[Point, Model]:
        blank = self.blank(x)
        # Each place that evaluates a function compiles it again, so a costly one has only one.
        if blank.factor is not None and not self.exact and (self.by_qr or self.objective.is_costly):
            return self._factored(x)
        point, matrix, _ = expansion(self.objective, x, self.exact)
        found = point, blank._replace(matrix=matrix)
        if blank.factor is None:
            return found

        def accurately(found: tuple[Point, Model]) -> tuple[Point, Model]:
            point, model = self._factored(found[0].x)
            is_kept = self.exact & jnp.all(jnp.isfinite(matrix))
            return point, model._replace(matrix=jnp.where(is_kept, matrix, model.matrix))

        needs_patch = (detail == Detail.FINITE) & jnp.isfinite(point.cost) & ~point.usable
        return when((detail == Detail.ACCURATE) | needs_patch, accurately, found)

    def _factored(self, x: Array) -> tuple[Point, Model]:
        cost, gradient, scales, factor = factored(self.objective, x, self.by_qr)
        model = Model(factor.rows.T @ factor.rows, factor, jnp.array(True))
        return Point(x, cost, gradient, scales), model

    def at(self, point: Point, model: Model, extra: Array | None, tight: Array) -> "_Local":
        if self.exact:
            model = Model(finite_or_zero(model.matrix))
        return _Local(self, point, model, extra)

    def kept(self, step: Step) -> Array:
        return step.quality

    def is_imprecise(self, pivot: Array) -> Array | bool:
        return not self.exact and ~(pivot > _LEAST_PIVOT * epsilon(pivot))

    def survey(self, point: Point, model: Model, kept: Array, second: Array | None) -> Survey:
        if model.factor is None:
            second = model.matrix
        elif second is None:
            second = residual_curvature(self.objective, point.x, self.exact)
        free = free_coordinates(self.objective.box, point.x, point.gradient)
        return spectral.survey_of(point, model.factor, second, free, self.signed)

    def nullity(self, model: Model, free: Array) -> Array:
        """Σ δ/(λ + δ) over the eigenvalues counts those below δ, and needs no decomposition."""
        if self.exact:
            return jnp.int32(len(free))
        unit = rescaled(model.matrix, positive_or_one(jnp.sqrt(diagonal(model.matrix))))
        floor = jnp.full(len(free), 4 * gram_floor(unit), unit.dtype)
        inverse, pivot = invert_positive(add_diagonal(restrict(unit, free), floor))
        count = jnp.sum(jnp.where(free, floor * diagonal(inverse), 1))
        return jnp.where(pivot > 0, jnp.round(count), len(free)).astype(jnp.int32)


@dataclasses.dataclass(frozen=True)
class _Local:
    system: Dense
    point: Point
    model: Model
    extra: Array | None

    @property
    def convex(self) -> Array:
        return jnp.array(False)

    @property
    def _matrix(self) -> Array:
        return self.model.matrix if self.extra is None else self.model.matrix + self.extra

    def solve(self, shift: Array, free: Array | None, held: Array | None) -> tuple[Array, Array]:
        """The quality is the least scaled pivot."""
        point, (_, factor, has_factor), matrix = self.point, self.model, self._matrix
        if self.system.signed:
            free = jnp.ones(len(matrix), bool) if free is None else free
            step = spectral.curvature_of_scalar(point, matrix, free).signed_step
            return step, jnp.ones_like(point.cost)
        # This least shift keeps rounding from making a singular matrix indefinite.
        sizes = jnp.abs(diagonal(matrix))
        least = jnp.where(sizes > 0, SUM_ROUNDING * epsilon(shift) * sizes, shift == 0)
        shifted = add_diagonal(matrix, shift + least)
        step, pivot = solve_by_cholesky(shifted, point.gradient, free, held)
        if factor is None:
            return step, pivot
        shift += resolution(shift) ** 2 * positive_or_one(sizes)
        accurately = lambda _: _solve_by_factor(factor, self.extra, shift, free, held)
        wanted = has_factor & (self.system.by_qr | self.system.is_imprecise(pivot))
        return when(wanted, accurately, step), pivot

    def forecast(self, step: Array) -> tuple[Array, Array]:
        slope, curvature = -inner(self.point.gradient, step), inner(step, times(self._matrix, step))
        if (factor := self.model.factor) is None:
            return slope, curvature
        image = times(factor.rows, step)
        rest = 0 if self.extra is None else inner(step, times(self.extra, step))
        return slope, jnp.where(self.model.has_factor, inner(image, image) + rest, curvature)


def expansion(objective: Objective, x: Array, exact: bool) -> tuple[Point, Array, Array | None]:
    """The point, with JᵀJ or the exact Hessian, and the part of that Hessian that JᵀJ lacks."""
    sums = objective.sums(x, gram=True, second=exact or not objective.is_least_squares)
    assert sums.gram is not None
    matrix = sums.gram if sums.second is None else sums.gram + sums.second
    if objective.is_least_squares:
        scales = diagonal(sums.gram)
    else:
        scales = finite_or_zero(jnp.abs(diagonal(matrix)))
    return Point(x, sums.cost, sums.gradient, scales), matrix, sums.second


def solve_by_cholesky(
    matrix: Array, gradient: Array, free: Array | None, held: Array | None
) -> tuple[Array, Array]:
    """As `Local.solve`, for a matrix that holds the shift."""
    if free is None or held is None:
        return solve_positive(matrix, -gradient)
    right = jnp.where(free, -gradient - times(matrix, held), held)
    return solve_positive(restrict(matrix, free), right)


def _solve_by_factor(
    factor: Factor, extra: Array | None, shift: Array, free: Array | None, held: Array | None
) -> Array:
    """Minimise ‖rows s + target‖² + sᵀ(extra + diag shift)s, by QR of the stacked system."""
    (rows, target), roots, size = factor, jnp.sqrt(shift), len(shift)
    if free is not None and held is not None:
        target += rows @ held
        rows, roots = jnp.where(free[None, :], rows, 0), jnp.where(free, roots, 1)
    stacked = jnp.concatenate([rows, jnp.diag(roots)])
    inverse, projection = inverse_factor(stacked, jnp.pad(target, (0, size)))
    if extra is not None:
        if free is not None and held is not None:
            inverse = jnp.where(free[:, None], inverse, 0)
            projection += held @ extra @ inverse
        matrix = jnp.eye(size, dtype=shift.dtype) + inverse.T @ extra @ inverse
        projection, _ = solve_positive(matrix, projection, written_out=False)
    return -inverse @ projection
