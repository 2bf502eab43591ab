"""The Hessian at a point, diagonalised without squaring the condition number of J."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import epsilon, finite_or_zero, largest, positive_or_one, take
from jaxlsq._linalg.decompose import eigenvectors
from jaxlsq._linalg.dense import diagonal, inner, rank_tolerance, rescaled, restrict, times
from jaxlsq._linalg.factor import Factor, spectrum_of
from jaxlsq._linear.interface import Survey
from jaxlsq._linear.point import SUM_ROUNDING, Point

# A parameter with less than this share in a weak direction is not worth a line of probes.
_WEAK_SHARE = 0.01


class Curvature(NamedTuple):
    """The Hessian on the free coordinates, diagonalised after scaling to entries of order one."""

    values: Array
    directions: Array  # columns, in the parameters' own units
    slopes: Array  # the gradient along each
    floor: float  # values below this are rounding error

    @property
    def divisors(self) -> Array:
        return jnp.maximum(jnp.abs(self.values), self.floor)

    @property
    def step(self) -> Array:
        """Newton's step with each curvature taken as positive, so that it always descends."""
        return -self.directions @ (self.slopes / self.divisors)

    @property
    def signed_step(self) -> Array:
        """Newton's step as it stands, toward a stationary point of any kind."""
        signs = jnp.where(self.values < -self.floor, -1, 1)
        return -self.directions @ (signs * self.slopes / self.divisors)

    @property
    def is_flat(self) -> Array:
        """For each direction, whether its curvature is rounding error."""
        return jnp.abs(self.values) < self.floor

    @property
    def nullity(self) -> Array:
        return jnp.sum(self.is_flat, dtype=jnp.int32)


class Linearisation(NamedTuple):
    """The Gauss–Newton model, with what J cannot see held still."""

    target: Array  # F along the left singular vectors
    step: Array
    singular_values: Array  # of the scaled J; zero for each that is rounding
    singular_vectors: Array
    curvatures: Array  # the size of the Hessian's along each


def curvature_of_scalar(point: Point, hessian: Array, free: Array) -> Curvature:
    scale = positive_or_one(jnp.sqrt(point.diagonal))
    # The eigenvalues of a matrix with a unit diagonal are good to a few n epsilon.
    floor = 8 * len(scale) * epsilon(scale)
    directions = jnp.diag(jnp.where(free, 1 / scale, 0))
    scaled = restrict(rescaled(hessian, scale), free)
    curvature = diagonalise(scaled, directions, directions @ point.gradient, floor)
    # Along a flat valley the slope is rounding noise, and dividing it by the floor would be wild.
    slopes = jnp.abs(curvature.slopes)
    noise = curvature.is_flat & (slopes <= point.residual_noise + floor * jnp.max(slopes))
    return curvature._replace(slopes=jnp.where(noise, 0, curvature.slopes))


def curvature_of_residuals(
    point: Point, factor: Factor, second: Array, free: Array
) -> tuple[Curvature, Linearisation]:
    """Work along J's singular vectors, where JᵀJ is diagonal and squaring it loses nothing."""
    responds, floor = point.diagonal > 0, epsilon(point.x) ** 0.5
    # A parameter is scaled by all of its curvature, or a large second derivative of its own would
    # leak into every singular vector and swamp the others'. J's rank is still that of unit columns.
    own = jnp.abs(diagonal(second))
    own = jnp.where(responds, jnp.minimum(own, point.diagonal / floor**2), own)
    scale = positive_or_one(jnp.sqrt(point.diagonal + own))
    spectrum = spectrum_of(factor, scale, free & responds)
    rotation, lengths = spectrum.rotation, jnp.where(responds, point.diagonal / scale**2, 1)
    kept = spectrum.values > rank_tolerance(scale) * jnp.sqrt(times(rotation.T**2, lengths))
    values, target = jnp.where(kept, spectrum.values, 0), jnp.where(kept, spectrum.target, 0)
    stiffness = jnp.where(kept, values, 1)
    directions = jnp.where(free[:, None], rotation / scale[:, None], 0)

    rotated = directions.T @ second @ directions
    # `spectrum_of` gave each idle column a singular value of one, which is no real curvature.
    idle = rotation.T @ jnp.where((free & ~responds)[:, None], rotation, 0)
    weights = jnp.sqrt(stiffness**2 + jnp.abs(diagonal(rotated)))
    scaled = rescaled(jnp.diag(values**2) - idle + rotated, weights)
    curvature = diagonalise(scaled, directions / weights, values * target / weights, floor)
    step = -directions @ (target / stiffness)
    return curvature, Linearisation(target, step, values, rotation, weights**2)


def diagonalise(scaled: Array, directions: Array, slopes: Array, floor: float) -> Curvature:
    values, vectors = eigenvectors(finite_or_zero(scaled))
    return Curvature(values, directions @ vectors, slopes @ vectors, floor)


def survey_of(
    point: Point, factor: Factor | None, second: Array, free: Array, signed: bool
) -> Survey:
    """`second` is the Hessian, less JᵀJ where there is a factor. It may hold NaN."""
    is_exact, second, eps = jnp.all(jnp.isfinite(second)), finite_or_zero(second), epsilon(second)
    if factor is None:
        curvature, linear = curvature_of_scalar(point, second, free), None
    else:
        curvature, linear = curvature_of_residuals(point, factor, second, free)
    values, flat, size = curvature.values, curvature.is_flat, len(point.x)
    decrement = jnp.sum(curvature.slopes**2 / curvature.divisors)
    negative, lowest = jnp.min(values) < -(eps**0.5), jnp.argmin(values)
    scale, idle = positive_or_one(jnp.sqrt(point.diagonal)), free & (point.diagonal == 0)
    has_valley = curvature.nullity > jnp.sum(idle, dtype=jnp.int32)
    hidden = jnp.where(has_valley, point.cost_noise(linear is not None), 0)
    if linear is None:
        onward, promised = curvature.step, decrement
        weak = _involved(scale[:, None] * curvature.directions, values < eps**0.5)
    else:
        onward, promised = linear.step, inner(linear.target, linear.target)
        # Where J promises a gain that Newton's step denies, a term of the Hessian has decided
        # that may itself come only from lying a little off the floor of a valley.
        denied = linear.target**2 > decrement + eps**0.75 * point.cost + point.residual_noise**2
        # A term that is as small as the rounding of its sum denies nothing.
        is_rounding = linear.curvatures < SUM_ROUNDING * eps
        hidden += jnp.sum(jnp.where(denied & is_rounding, linear.target**2 / 2, 0))
        weak = _involved(linear.singular_vectors, denied, _WEAK_SHARE)
        weak |= _involved(linear.singular_vectors, linear.singular_values == 0)
    # Unequal weights keep the flat directions from cancelling in any symmetric way.
    mixture = jnp.where(flat, jnp.sqrt(jnp.arange(1, size + 1, dtype=values.dtype)), 0)
    mixture = jnp.where(negative, jnp.arange(size) == lowest, mixture)
    direction = times(curvature.directions, mixture) / jnp.sqrt(take(curvature.divisors, lowest))
    direction = jnp.where(_involved((scale * direction)[:, None], True), direction, 0)
    onward = onward / positive_or_one(jnp.sqrt(promised))
    return Survey(
        step=curvature.signed_step if signed else curvature.step,
        decrement=decrement,
        solved=jnp.array(True),
        quadratic=is_exact,
        negative=negative,
        flat=curvature.nullity,
        idle=idle,
        weak=weak,
        direction=jnp.where(negative | jnp.any(flat), direction, onward),
        switched_off=jnp.any(second != 0, axis=1),
        residual_curvature=diagonal(second),
        hidden=hidden,
    )


def _involved(columns: Array, chosen: Array | bool, least: float | None = None) -> Array:
    """Flags the coordinates that share in the chosen columns, by default beyond rounding."""
    shares = jnp.sum(jnp.where(chosen, jnp.abs(columns), 0), axis=1)
    return shares > (least or epsilon(columns) ** 0.4) * largest(shares)
