"""The shape of the cost around a point: its rank, its curvature, and Newton's step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import epsilon, finite_or_zero, positive_or_one
from jaxlsq._descent.state import Point
from jaxlsq._descent.stopping import is_stationary, residual_noise, residual_norm, scaled_norm
from jaxlsq._linalg.decompose import eigenvectors, inverse_factor
from jaxlsq._linalg.dense import diagonal, rank_tolerance, rescaled, restrict, solve_positive
from jaxlsq._linalg.factor import Basis, Factor, spectrum_of

# A singular value this many times the rank tolerance is not on its way down through it,
_CLEAR_OF_TOLERANCE = 8
# and one this many times below has not just come from there. A true redundancy leaves an epsilon
# or two.
_SUNK = 3
# The factor's columns have unit length once scaled. One with under this much of its square is lost.
_LOST_COLUMN = 0.5
# Newton's step promises no less than a move of one parameter alone. Beyond this factor, which
# allows for negative curvature, rounding has hidden part of the gain.
_HIDDEN_GAIN = 4
# Beside the floor of a valley, the curvature along it is up to this times the relative distance.
_VALLEY_CURVATURE = 8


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
    def decrement(self) -> Array:
        return jnp.sum(self.slopes**2 / self.divisors)

    @property
    def is_negative(self) -> Array:
        return jnp.min(self.values) < -(epsilon(self.values) ** 0.5)

    @property
    def is_flat(self) -> Array:
        """For each direction, whether its curvature is rounding error."""
        return jnp.abs(self.values) < self.floor

    @property
    def nullity(self) -> Array:
        return jnp.sum(self.is_flat, dtype=jnp.int32)

    @property
    def slides(self) -> Array:
        """Whether a flat direction has a slope, so that Newton's step may be of any length."""
        return jnp.any(self.is_flat & (self.slopes != 0))


class Linear(NamedTuple):
    """The Gauss–Newton model, with the directions that J cannot see held still."""

    rows: Array
    target: Array
    step: Array
    basis: Basis
    null: Array  # a direction that J cannot see, if there is one
    nullity: Array  # how many there may be, counting doubtful ones
    trusted: Array  # no weak direction's part in the verdict rests on rounding
    fringe: Array  # a singular value has only just sunk out of sight, as it does along a valley


def survey_scalar(
    point: Point, hessian: Array, free: Array, lenient: Array | bool = True
) -> Curvature:
    """`lenient` is as `may_ignore_slopes` says."""
    scale = positive_or_one(jnp.sqrt(point.diagonal))
    scaled = restrict(rescaled(hessian, scale), free)
    # The eigenvalues of a matrix with a unit diagonal are good to a few n epsilon.
    floor = 8 * len(scale) * epsilon(scale)
    directions = jnp.diag(jnp.where(free, 1 / scale, 0))
    curvature = _diagonalise(scaled, directions, directions @ point.gradient, floor)
    # Along a flat valley the slope is rounding noise, and dividing it by the floor would be wild.
    steepest = residual_norm(point) + jnp.max(jnp.abs(curvature.slopes))
    rounding = jnp.where(lenient, residual_noise(point), 0) + floor / 2 * steepest
    noise = curvature.is_flat & (jnp.abs(curvature.slopes) <= rounding)
    return curvature._replace(slopes=jnp.where(noise, 0, curvature.slopes))


def survey_residuals(
    point: Point, factor: Factor, second: Array, free: Array
) -> tuple[Curvature, Linear]:
    """Work along J's singular vectors, where JᵀJ is diagonal and squaring it loses nothing."""
    eps = epsilon(point.x)
    responds = point.diagonal > 0
    live = free & responds
    scale = positive_or_one(jnp.sqrt(jnp.where(responds, point.diagonal, abs(diagonal(second)))))
    spectrum = spectrum_of(factor, scale, live)
    kept, rotation = spectrum.kept, spectrum.rotation
    values, target = jnp.where(kept, spectrum.values, 0), jnp.where(kept, spectrum.target, 0)
    stiffness = jnp.where(kept, values, 1)
    directions = jnp.where(free[:, None], rotation / scale[:, None], 0)

    bend = directions.T @ second @ directions
    # `spectrum_of` gave each idle column a singular value of one, which is no real curvature.
    idle = rotation.T @ jnp.where((free & ~responds)[:, None], rotation, 0)
    weights = jnp.sqrt(stiffness**2 + jnp.abs(diagonal(bend)))
    scaled = rescaled(jnp.diag(values**2) - idle + bend, weights)
    curvature = _diagonalise(scaled, directions / weights, values * target / weights, eps**0.5)

    # Unequal weights keep the null vectors from cancelling in any symmetric way.
    null = rotation @ jnp.where(kept, 0, jnp.sqrt(jnp.arange(1, len(kept) + 1, dtype=scale.dtype)))
    absent = jnp.sum(~live, dtype=jnp.int32)
    # A blurred pass resolves singular values only down to √eps. A sharp one sees them clear of the
    # rank tolerance, through which they sink when a fit slides along a valley.
    tolerance = rank_tolerance(scale)
    clear = scale.dtype.type(_CLEAR_OF_TOLERANCE * tolerance)
    surely_real = jnp.where(factor.sharp, clear, eps**0.25)
    resolved = factor.unresolved <= jnp.sum(~kept, dtype=jnp.int32) + absent
    # In a basis from far away, a column can overflow or vanish. The factor has then lost it.
    lengths = jnp.sum((factor.rows / scale[None, :]) ** 2, axis=0)
    resolved &= jnp.all((lengths > _LOST_COLUMN) | ~live)
    doubtful = jnp.sum(values < surely_real, dtype=jnp.int32) + absent
    murky = _is_murky(point, curvature, values, target, jnp.abs(diagonal(bend)))
    hidden = _hides_a_slope(point, curvature, live, scale**2 + jnp.abs(diagonal(second)))
    linear = Linear(
        rows=stiffness[:, None] * rotation.T * scale[None, :],
        target=target,
        step=-directions @ (target / stiffness),
        basis=Basis(scale, rotation),
        null=jnp.where(jnp.abs(null) > eps**0.4, null / scale, 0),
        nullity=jnp.maximum(doubtful, factor.unresolved),
        trusted=resolved & ~murky & ~hidden,
        fringe=(factor.unresolved == 0) & jnp.any(~kept & (spectrum.values > tolerance / _SUNK)),
    )
    return curvature, linear


def _hides_a_slope(point: Point, curvature: Curvature, live: Array, stiffness: Array) -> Array:
    """A vast curvature in one parameter can drown another's slope. It shows if that moves alone."""
    alone = jnp.max(jnp.where(live, point.gradient**2 / stiffness, 0))
    matters = ~is_stationary(point, alone, epsilon(alone) ** 0.25)
    return matters & (alone > _HIDDEN_GAIN * curvature.decrement)


def _is_murky(
    point: Point, curvature: Curvature, values: Array, target: Array, bends: Array
) -> Array:
    """Whether, along some singular vector, a curvature as small as its own error decides matters.

    It may deny a real gain that J promises, or hide that a direction which J cannot see is flat.
    """
    eps = epsilon(values)
    distance = scaled_norm(point, curvature.step) / positive_or_one(scaled_norm(point, point.x))
    error = jnp.maximum(curvature.floor, _VALLEY_CURVATURE * jnp.minimum(distance, eps**0.25))
    decides = (target**2 > eps**0.5 * point.cost) | ((values == 0) & (bends >= curvature.floor))
    return jnp.any((bends > values**2) & (bends < error) & decides)


def _diagonalise(scaled: Array, directions: Array, slopes: Array, floor: float) -> Curvature:
    values, vectors = eigenvectors(finite_or_zero(scaled))
    return Curvature(values, directions @ vectors, slopes @ vectors, floor)


def damped_residual_step(
    linear: Linear, second: Array, shift: Array, free: Array | None, held: Array | None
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
    identity = jnp.eye(size, dtype=shift.dtype)
    bent, pivot = solve_positive(identity + inverse.T @ second @ inverse, plain + extra @ inverse)
    return -inverse @ jnp.where(pivot > 0, bent, plain), pivot


def damped_scalar_step(
    gradient: Array,
    hessian: Array,
    metric: Array,
    damping: Array,
    free: Array | None,
    held: Array | None,
) -> tuple[Array, Array]:
    """Newton's step with each curvature taken as positive, and then damped."""
    if free is not None and held is not None:
        gradient = jnp.where(free, gradient + hessian @ held, 0)
    scale = jnp.sqrt(metric)
    scaled = restrict(rescaled(hessian, scale), free)
    curvature = _diagonalise(scaled, jnp.diag(1 / scale), gradient / scale, epsilon(scale))
    step = curvature._replace(values=jnp.abs(curvature.values) + damping).step
    return step, jnp.ones_like(damping)
