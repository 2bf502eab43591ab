"""The inverse of the curvature at a solution, for derivatives and for covariances."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import epsilon, finite_or_zero, positive_or_one, when
from jaxlsq._compile.schedule import each_fit
from jaxlsq._linalg.factor import Factor
from jaxlsq._linalg.saddle import (
    Saddle,
    TangentSpace,
    invert_along,
    natural_scale,
    saddle_of,
    tangent_of,
)
from jaxlsq._linear.point import Point
from jaxlsq._linear.spectral import curvature_of_residuals, curvature_of_scalar
from jaxlsq._problem.factored import factored
from jaxlsq._problem.objective import Objective, Sums


class Inverse(NamedTuple):
    saddle: Saddle
    rank: Array  # on the tangent space of the active constraints and bounds
    null: Array  # Σ v vᵀ over the directions v in which the parameters can move at no cost
    tangent: TangentSpace
    pending: Array  # it needs the pseudoinverse, which a light program leaves out


class _Scaled(NamedTuple):
    needed: Array
    inverse: Array
    flat: Array
    null: Array
    gram: Array


def invert_at(
    objective: Objective,
    x: Array,
    free: Array,
    rows: Array,
    extra: Array | None,
    wanted: Array,
    light: bool = False,
    sums: Sums | None = None,
) -> Inverse:
    """Invert JᵀJ or, given the constraints' curvature `extra`, the Lagrangian's exact Hessian.

    `rows` are the gradients of the active constraints. Cholesky serves where it keeps most of the
    digits. Elsewhere a factor of QR's accuracy gives a pseudoinverse, with a rank free of units.
    `sums` are the objective's at x, if they are at hand.
    """
    exact = extra is not None
    cost, _, gram, second = sums or objective.sums(x, gram=True, second=exact)
    assert gram is not None
    second = jnp.zeros_like(gram) if second is None or extra is None else second + extra
    # J can be finite where the data are not. (Using the cost also keeps XLA from turning the
    # model's square roots into reciprocal ones, which take twice as long.)
    gram = jnp.where(jnp.isfinite(cost), gram, jnp.nan)
    hessian = gram + second
    tangent = tangent_of(rows, free, natural_scale(finite_or_zero(hessian), x, len(rows) > 0))
    inverse, pivot = invert_along(hessian, tangent)
    # This keeps ten digits in float64 and four in float32, if the pivot is not misleading.
    needed = wanted & ~(pivot > epsilon(x) ** (1 / 3))
    first = _Scaled(needed, inverse, jnp.int32(0), jnp.zeros_like(gram), gram)

    carefully = lambda _: _pseudoinverse(objective, x, gram, second, tangent)
    state = first if light else each_fit(lambda: when(needed, carefully, first))
    rank = jnp.sum(free, dtype=jnp.int32) - tangent.rank - state.flat
    return Inverse(
        saddle_of(state.gram + second, tangent, state.inverse),
        rank,
        tangent.scaled(state.null),
        tangent,
        state.needed,
    )


def _pseudoinverse(
    objective: Objective, x: Array, gram: Array, second: Array, tangent: TangentSpace
) -> _Scaled:
    zero, free = jnp.zeros((), x.dtype), tangent.free
    if objective.is_least_squares:
        factor = _accurate_factor(objective, x)
        gram = factor.rows.T @ factor.rows
        rows = jnp.where(free[None, :], factor.rows / tangent.scale[None, :], 0)
        rows = jnp.concatenate([rows - rows @ tangent.across, tangent.normals])
        point = Point(x, zero, x, jnp.sum(rows**2, axis=0))
        factor = factor._replace(rows=rows, target=jnp.zeros(len(rows), x.dtype))
        curvature, _ = curvature_of_residuals(
            point, factor, tangent.along(tangent.scaled(second)), free
        )
    else:
        reduced = tangent.along(tangent.scaled(gram + second)) + tangent.across
        # The coordinates are scaled already, and a second scaling would magnify rounding.
        curvature = curvature_of_scalar(Point(x, zero, x, jnp.ones_like(x)), reduced, free)
    flat, directions = curvature.is_flat, curvature.directions
    inverse = directions * jnp.where(flat, 0, 1 / curvature.values)[None, :] @ directions.T
    shares = directions / positive_or_one(jnp.max(jnp.abs(directions), axis=0))[None, :]
    finite = jnp.all(jnp.isfinite(gram + second))
    # A flat direction is known to about √eps, so a share in it that is not well above is rounding.
    null = jnp.where(finite & flat[None, :] & (jnp.abs(shares) > epsilon(x) ** 0.4), shares, 0)
    inverse = jnp.where(finite, inverse, jnp.nan)
    return _Scaled(jnp.array(False), inverse, curvature.nullity, null @ null.T, gram)


def _accurate_factor(objective: Objective, x: Array) -> Factor:
    cost, _, scales, factor = factored(objective, x)
    rows = jnp.where(scales[None, :] > 0, factor.rows, 0)
    return factor._replace(rows=jnp.where(jnp.isfinite(cost + jnp.sum(scales)), rows, jnp.nan))
