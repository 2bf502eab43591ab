"""Profile-likelihood limits: where the least cost with one parameter held has risen enough."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import epsilon, finite_or_zero
from jaxlsq._driver.answer import Answer, Plan
from jaxlsq._driver.implicit import gated
from jaxlsq._linalg.dense import diagonal
from jaxlsq._problem.problem import Problem
from jaxlsq._solver.control import Control
from jaxlsq._solver.status import Status
from jaxlsq._statistics.crossing import Line, find, position
from jaxlsq._statistics.record import Statistics
from jaxlsq._statistics.robust import mean_curvature
from jaxlsq._statistics.student import normal_quantile, two_sided_quantile


class Minimum(NamedTuple):
    """What a profile starts from, over the unknowns."""

    x: Array
    cost: Array
    gradient: Array
    converged: Array
    covariance: Array  # unscaled, and without the undetermined directions
    undetermined: Array


def curvature_of(problem: Problem, stats: Statistics) -> tuple[Array, Array]:
    """The last two fields of a `Minimum`."""
    covariance = problem.unknowns(problem.unknowns(stats._determined).T)
    return covariance, problem.unknowns(diagonal(stats._null)) > 0


def for_costs_alone(control: Control) -> Control:
    """A point that is right to half of the digits has a cost that is right to all of them."""
    return Control(jnp.maximum(control.tol, epsilon(control.tol) ** 0.5), control.max_iterations)


def limits(
    problem: Problem, control: Control, plan: Plan, fit: Answer, stats: Statistics, level: float
) -> tuple[Array, Array, Array]:
    """The lower and upper limits of the unknowns, and whether they need the whole program."""
    if not problem.size:
        return fit.x, fit.x, jnp.array(False)
    converged = fit.status == Status.CONVERGED
    minimum = Minimum(fit.x, fit.cost, fit.gradient, converged, *curvature_of(problem, stats))
    rise, every = threshold(problem, fit.x, stats, level), jnp.eye(problem.size, dtype=bool)
    control, plan = for_costs_alone(control), plan._replace(afterwards=None)
    lower, upper, pending = limits_of(problem, control, plan, minimum, rise, every)
    return *gated(fit.differentiable, (lower, upper)), pending


def limits_of(
    problem: Problem, control: Control, plan: Plan, minimum: Minimum, rise: Array, held: Array
) -> tuple[Array, Array, Array]:
    """Likewise for some of the unknowns, each flagged by a row of `held`."""

    def limit(held: Array, sign: Array) -> tuple[Array, Array]:
        line = along_axis(minimum, rise, held, sign)
        end = find(problem, control, plan, minimum.cost, rise, line)
        return _entry(held, position(problem, control, plan, minimum.cost + rise, end)), end.pending

    signs = jnp.repeat(jnp.array([-1, 1], rise.dtype), len(held))
    values, pending = jax.vmap(limit)(jnp.tile(held, (2, 1)), signs)
    return values[: len(held)], values[len(held) :], jnp.any(pending)


def threshold(
    problem: Problem, x: Array, stats: Statistics, level: float, of_pair: bool = False
) -> Array:
    """The rise of the cost at a limit of one parameter, or at the joint limit of a pair.

    For noise of known size this is half of a quantile of χ², and otherwise it is the F test. With
    two degrees of freedom, both distributions have quantiles in closed form.
    """
    known = -math.log1p(-level) if of_pair else normal_quantile(level) ** 2 / 2
    if stats._deviance is not None:
        return jnp.asarray(known, x.dtype)
    dof = jnp.maximum(stats.dof, 1)
    if of_pair:
        half = dof.astype(x.dtype) / 2
        rise = half * jnp.expm1(known / half)
    else:
        rise = two_sided_quantile(level, dof, x.dtype) ** 2 / 2
    # A robust cost curves less than a sum of squares, by the mean of ψ′.
    curvature = 1 if problem.f_scale is None else mean_curvature(problem, x)
    return jnp.where(stats.dof > 0, rise * stats._variance * curvature, jnp.inf)


def along_axis(minimum: Minimum, rise: Array, held: Array, sign: Array) -> Line:
    """The line to a limit of one parameter. Its first step would be right for a quadratic cost."""
    column = jnp.sum(jnp.where(held[None, :], minimum.covariance, 0), axis=1)
    variance, slope = _entry(held, column), jnp.abs(_entry(held, minimum.gradient))
    # A parameter on a bound has a slope and no variance, and an idle one has neither.
    size = jnp.abs(_entry(held, minimum.x))
    otherwise = jnp.where(slope > 0, rise / slope, jnp.where(size > 0, size, 1))
    first = jnp.where(variance > 0, jnp.sqrt(2 * rise * variance), otherwise)
    # Where the model meets the data exactly, an undetermined parameter has no limit to be trusted.
    is_vague = jnp.any(held & minimum.undetermined) & (first <= epsilon(rise) ** 0.5 * size)
    drift, wanted = finite_or_zero(sign * column / variance), minimum.converged & ~is_vague
    return Line(held, minimum.x, jnp.where(held, sign, 0), first, drift, jnp.array(True), wanted)


def _entry(held: Array, vector: Array) -> Array:
    return jnp.sum(jnp.where(held, vector, 0))
