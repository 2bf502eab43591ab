"""The Hessian at a point, diagonalised without squaring the condition number of J."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import epsilon, finite_or_zero, positive_or_one
from jaxlsq._linalg.decompose import eigenvectors
from jaxlsq._linalg.dense import diagonal, rescaled, restrict
from jaxlsq._linalg.factor import Factor, spectrum_of
from jaxlsq._linear.point import Point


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
    """The Gauss–Newton model ‖rows s + target‖², with what J cannot see held still."""

    rows: Array
    target: Array
    step: Array
    singular_values: Array  # of J with unit columns; zero for each that is rounding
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
    scale = positive_or_one(jnp.sqrt(jnp.where(responds, point.diagonal, abs(diagonal(second)))))
    spectrum = spectrum_of(factor, scale, free & responds)
    kept, rotation = spectrum.kept, spectrum.rotation
    values, target = jnp.where(kept, spectrum.values, 0), jnp.where(kept, spectrum.target, 0)
    stiffness = jnp.where(kept, values, 1)
    directions = jnp.where(free[:, None], rotation / scale[:, None], 0)

    bend = directions.T @ second @ directions
    # `spectrum_of` gave each idle column a singular value of one, which is no real curvature.
    idle = rotation.T @ jnp.where((free & ~responds)[:, None], rotation, 0)
    weights = jnp.sqrt(stiffness**2 + jnp.abs(diagonal(bend)))
    scaled = rescaled(jnp.diag(values**2) - idle + bend, weights)
    curvature = diagonalise(scaled, directions / weights, values * target / weights, floor)
    rows = stiffness[:, None] * rotation.T * scale[None, :]
    step = -directions @ (target / stiffness)
    return curvature, Linearisation(rows, target, step, values, rotation, weights**2)


def diagonalise(scaled: Array, directions: Array, slopes: Array, floor: float) -> Curvature:
    values, vectors = eigenvectors(finite_or_zero(scaled))
    return Curvature(values, directions @ vectors, slopes @ vectors, floor)
