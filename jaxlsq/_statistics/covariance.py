"""The covariance of a fit from dense matrices, and what follows from any covariance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import epsilon, positive_or_one, vary_like
from jaxlsq._driver.answer import Answer, Plan
from jaxlsq._driver.implicit import Active, active_at
from jaxlsq._driver.inverse import Inverse, invert_at
from jaxlsq._linalg.box import free_coordinates
from jaxlsq._linalg.dense import diagonal, product, rescaled
from jaxlsq._linalg.saddle import Pair, Saddle, solve_differentiably
from jaxlsq._problem.objective import Objective, Sums, Term, stacked
from jaxlsq._problem.problem import Problem
from jaxlsq._statistics.record import Statistics
from jaxlsq._statistics.robust import huber_variance, loss_derivatives

# Squaring a matrix this often raises it to the power 64, which gives its largest eigenvalue to
# within n^(1/128), and far closer unless the next is equal to it.
_SQUARINGS = 6


class Factorisation(NamedTuple):
    """What is computed along with each fit, and has no derivative."""

    active: Active
    inverse: Inverse
    condition: Array
    residuals: Array  # the number of real ones that carry weight


class Unscaled(NamedTuple):
    """The inverse of the curvature, with the fixed parameters in their places."""

    matrix: Array
    null: Array  # as in `Inverse`
    spreads: Array  # the diagonal, for every parameter even where the matrices cover only some
    loose: Array  # flags the parameters that are not determined
    rank: Array
    condition: Array
    residuals: Array


def free_for_errors(problem: Problem, fit: Answer, as_scipy: bool) -> Array:
    box = problem.box
    if as_scipy and box is not None:
        # SciPy takes no notice of active bounds.
        return box.lower < box.upper
    return free_coordinates(box, fit.x, fit.gradient)


def counted_residuals(problem: Problem) -> Array:
    parts = 1 + any(problem.fun.program.output.complex)
    priors = 0 if problem.priors is None else jnp.sum(problem.priors.counted, dtype=jnp.int32)
    return parts * jnp.sum(problem.counted, dtype=jnp.int32) + priors


def factorise(
    plan: Plan, as_scipy: bool, problem: Problem, result: Answer, gram: Array | None
) -> Factorisation:
    """`gram` is the descent's last JᵀJ, which serves unless a loss has reshaped the residuals."""
    x, box = result.x, problem.box
    active = active_at(problem, result, plan._replace(schedule=None))
    active = active._replace(free=free_for_errors(problem, result, as_scipy))
    objective = Objective(residuals=(residuals_for_errors(problem, x, as_scipy),), box=box)
    rows, wanted = active.jacobian(problem.constraints, x), jnp.all(jnp.isfinite(x))
    curvature = None
    if problem.is_likelihood:
        objective, curvature = problem.objective, _curvature_of_constraints(problem, result)
    is_same = gram is not None and problem.f_scale is None and not problem.is_likelihood
    sums = Sums(result.cost, result.gradient, gram) if is_same else None
    inverse = invert_at(objective, x, active.free, rows, curvature, wanted, plan.light, sums)
    # `curve_fit` has nowhere to return the condition number, so it need not wait for that.
    condition = jnp.zeros((), x.dtype) if as_scipy else _condition(inverse)
    return Factorisation(active, inverse, condition, counted_residuals(problem))


def statistics(
    problem: Problem,
    fit: Answer,
    factorisation: Factorisation,
    as_scipy: bool,
    known_noise: bool,
    light: bool,
) -> Statistics:
    """All of it is differentiable, so an error bar can be an objective.

    A `light` program is never differentiated, and is spared tracing what only a derivative needs.
    """
    unscaled = unscaled_by(problem, fit, factorisation, as_scipy, light)
    return assemble(problem, fit, unscaled, as_scipy, known_noise)


def unscaled_by(
    problem: Problem, fit: Answer, factorisation: Factorisation, as_scipy: bool, light: bool
) -> Unscaled:
    active, inverse, condition, count = factorisation
    matrix = inverse.saddle.inverse
    if not light:
        matrix = _unscaled_covariance(problem, fit, active, inverse.saddle, as_scipy)

    def expand(matrix: Array) -> Array:
        rows = jax.vmap(lambda row: problem.expand(row, jnp.zeros_like(problem.parameters)))
        return rows(rows(matrix).T)

    matrix, null = expand((matrix + matrix.T) / 2), expand(inverse.null)
    return Unscaled(
        matrix, null, diagonal(matrix), diagonal(null) > 0, inverse.rank, condition, count
    )


def assemble(
    problem: Problem,
    fit: Answer,
    unscaled: Unscaled,
    as_scipy: bool,
    known_noise: bool,
    rows: np.ndarray | None = None,
) -> Statistics:
    """`rows` are the flat parameters that the matrices cover, if not all of them."""
    matrix, null, spreads, loose, rank, condition, count = unscaled
    x, cost = fit.x, problem.reported(fit.cost)
    if problem.is_least_squares:
        # A Jacobian that is NaN, as at a start made from no data, has no rank to speak of.
        rank = jnp.minimum(rank, count)
    dof = count - rank if problem.is_least_squares else jnp.zeros_like(count)
    spare = jnp.maximum(dof, 1).astype(x.dtype)
    variance = chi2 = 2 * cost / spare
    if known_noise:
        variance = jnp.ones_like(chi2)
    elif problem.f_scale is not None and not as_scipy:
        variance = huber_variance(problem, x, rank, spare)

    # With no degrees of freedom left, the data say nothing of the noise.
    unknown = loose if known_noise else loose | ((dof <= 0) & (spreads > 0))
    covered = lambda values: values if rows is None else values[rows]
    roots = jnp.sqrt(positive_or_one(covered(spreads)))
    correlation = jnp.where(_crossed(covered(loose)), jnp.nan, rescaled(matrix, roots))
    return Statistics(
        covariance=_with_infinite(variance * matrix, covered(unknown)),
        unscaled_covariance=_with_infinite(matrix, covered(loose)),
        stderr=problem.layout.unflatten(jnp.where(unknown, jnp.inf, safe_root(variance * spreads))),
        correlation=jnp.where(jnp.eye(len(roots), dtype=bool), 1, correlation),
        rank=rank,
        condition=jnp.where(jnp.any(loose), jnp.inf, condition),
        dof=dof,
        reduced_chi2=jnp.where(dof > 0, chi2, jnp.inf if problem.is_least_squares else jnp.nan),
        _determined=matrix,
        _null=null,
        _variance=variance,
        _deviance=2 * cost if known_noise else None,
        _rows=None if rows is None else jnp.asarray(rows, jnp.int32),
        _sigma=_range_of_sigma(problem),
    )


def _range_of_sigma(problem: Problem) -> Array | None:
    """As `Statistics._sigma` holds it."""
    if problem.is_likelihood:
        return jnp.full(2, jnp.nan, problem.parameters.dtype)
    sigma = problem.weights.sigma
    if (factor := problem.weights.covariance_factor) is not None:
        sigma = jnp.linalg.norm(factor, axis=1)
    if sigma is None or not sigma.ndim:
        return None if sigma is None else jnp.reshape(sigma, 1)
    counted = problem.counted
    # As one reduction, a batch stores nothing of the size of its data.
    both = jnp.where(counted, sigma, jnp.inf), jnp.where(counted, sigma, 0)
    ends = np.array(np.inf, sigma.dtype), np.zeros((), sigma.dtype)
    extremes = lambda a, b: (lax.min(a[0], b[0]), lax.max(a[1], b[1]))
    return jnp.stack(lax.reduce(both, ends, extremes, (0,)))


def safe_root(variance: Array) -> Array:
    """A square root whose derivative at zero is zero, as suits a fixed parameter's error."""
    return jnp.where(variance <= 0, 0, jnp.sqrt(jnp.where(variance <= 0, 1, variance)))


def _crossed(flags: Array) -> Array:
    return flags[:, None] | flags[None, :]


def _with_infinite(covariance: Array, unknown: Array) -> Array:
    """Infinity where two unknown parameters meet, and zero between one and a known one.

    The finite entries there would depend on which of the equally good answers was returned.
    """
    both = unknown[:, None] & unknown[None, :]
    return jnp.where(both, jnp.inf, jnp.where(_crossed(unknown), 0, covariance))


def residuals_for_errors(problem: Problem, x: Array, as_scipy: bool) -> Term:
    """Those whose Jacobian gives the covariance. SciPy weights them by the loss's curvature."""
    if problem.f_scale is None or not as_scipy:
        return problem.measured
    weights = jnp.sqrt(jnp.maximum(loss_derivatives(problem, x)[1].ravel(), epsilon(x)))
    return problem.measured.then(lambda residuals: weights * residuals)


def _unscaled_covariance(
    problem: Problem, fit: Answer, active: Active, saddle: Saddle, as_scipy: bool
) -> Array:
    """The inverse of JᵀJ, or of a likelihood's Hessian, along the active constraints.

    `saddle` gives the value, and the matrix made here only the derivative.
    """
    x = fit.x
    clean = problem.without_masked_nans()
    rows = active.jacobian(problem.constraints, x)
    if problem.is_likelihood:
        outer, inner = stacked(clean.objective.terms).modes.second or (jax.jacfwd, jax.jacfwd)
        gram = outer(inner(clean.objective.cost))(x)
        if len(rows):
            pull = lambda x: fit.multipliers @ problem.constraints(x)
            gram += outer(inner(pull))(x)
    else:
        columns = residuals_for_errors(clean, x, as_scipy).jacobian(x)[1]
        gram = columns @ columns.T

    def apply(pair: Pair) -> Pair:
        step, pull = active.keep(pair)
        return active.keep((gram @ step + pull @ rows, rows @ step))

    def column(unit: Array) -> Array:
        right = vary_like(x, active.keep((unit, jnp.zeros(len(rows), x.dtype))))
        return solve_differentiably(apply, lambda pair: saddle.solve(*pair), right)[0]

    return _with_derivative_of(saddle.inverse, jax.vmap(column)(jnp.eye(len(x), dtype=x.dtype)))


@jax.custom_jvp
def _with_derivative_of(value: Array, equal: Array) -> Array:
    """`value`. A program that is not differentiated then never computes its `equal`."""
    return value


_with_derivative_of.defjvp(lambda primals, tangents: (primals[1], tangents[1]))


def _curvature_of_constraints(problem: Problem, fit: Answer) -> Array:
    """What curved constraints add to the Hessian of the Lagrangian."""
    if not len(fit.multipliers):
        return jnp.zeros((len(fit.x), len(fit.x)), fit.x.dtype)
    return problem.constraints.weighted_hessian(fit.x, fit.multipliers)


def _condition(inverse: Inverse) -> Array:
    tangent, saddle = inverse.tangent, inverse.saddle
    scale = tangent.scale
    stiffest = _largest_eigenvalue(tangent.along(tangent.scaled(saddle.hessian)))
    softest = _largest_eigenvalue(saddle.inverse * scale[:, None] * scale[None, :])
    return jnp.maximum(jnp.sqrt(stiffest * softest), 1)


def _largest_eigenvalue(matrix: Array) -> Array:
    """By repeated squaring, which under `vmap` is far quicker than a library call for each fit."""

    def square(_: int, power: Array) -> Array:
        power = power / positive_or_one(jnp.sum(diagonal(power)))
        return product(power, power)

    power = lax.fori_loop(0, _SQUARINGS, square, matrix)
    return jnp.sum(power * matrix) / positive_or_one(jnp.sum(diagonal(power)))
