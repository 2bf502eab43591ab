"""The covariance of a few chosen parameters, with all the others marginalised.

That is a block of the whole inverse, so each chosen parameter takes one solve and no n × n matrix.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import vary_like
from jaxlsq._driver.answer import Answer, Plan
from jaxlsq._linear import iterative
from jaxlsq._problem.objective import Objective
from jaxlsq._problem.operators import Operators
from jaxlsq._problem.problem import Problem
from jaxlsq._statistics.covariance import (
    Statistics,
    Unscaled,
    assemble,
    counted_residuals,
    free_for_errors,
)

# A solver shifts the matrix by its rounding. Where that holds more than this share of a parameter,
# the data do not. Below it, the variance is off by no more than the square of the share.
_MOST_FROM_SHIFT = 0.1


def restricted(stats: Statistics, chosen: bytes) -> Statistics:
    """Statistics over every parameter, with the matrices cut down to the chosen ones."""
    rows = np.flatnonzero(np.frombuffer(chosen, bool))
    names = "covariance", "unscaled_covariance", "correlation", "_determined", "_null"
    blocks = {name: getattr(stats, name)[rows][:, rows] for name in names}
    return dataclasses.replace(stats, **blocks, _rows=jnp.asarray(rows, jnp.int32))


def statistics(
    problem: Problem, fit: Answer, plan: Plan, chosen: bytes, known_noise: bool
) -> Statistics:
    """The errors of the other parameters, and the condition number, are not known and are NaN."""
    x, size = fit.x, len(problem.parameters)
    rows = np.flatnonzero(np.frombuffer(chosen, bool))
    # Each one's place among the unknowns. A fixed parameter has none, and gets a column of zeros.
    places = np.full(size, len(x), np.int32)
    places[problem.unknowns(np.arange(size))] = np.arange(len(x))
    places, free = places[rows], free_for_errors(problem, fit, as_scipy=False)
    clean, exact = problem.without_masked_nans(), problem.is_likelihood

    held, at = lax.stop_gradient((clean, x))
    operators = dataclasses.replace(held.operators, objective=_objective(held))
    # A parameter that nothing depends on would leave its system with no solution at all.
    idle = free & (operators.sketch(at)[2].diagonal == 0)
    free &= ~idle
    inverse = (plan.strategy.structure or iterative).inverse(operators, at, free, exact)
    plain = Operators(_objective(clean))
    product = plain.hessian(x) if exact else plain.gauss_newton(x, plain.blank_sketch(x))
    apply = lambda vector: jnp.where(free, product(jnp.where(free, vector, 0)), 0)

    def column(place: Array) -> tuple[Array, Array]:
        unit = vary_like(x, (free & (jnp.arange(len(x)) == place)).astype(x.dtype))
        solved = lax.custom_linear_solve(apply, unit, lambda _, b: inverse(b), symmetric=True)
        return solved, apply(solved)

    columns, images = lax.map(column, jnp.asarray(places))
    first = jnp.pad(columns, ((0, 0), (0, 1)))[:, places]
    # With C for the columns, CᵀAC equals their block of the inverse too, and errs twice as far.
    second = columns @ images.T
    matrix = first + first.T - (second + second.T) / 2
    loose = jnp.diagonal(second) < (1 - _MOST_FROM_SHIFT) * jnp.diagonal(first)
    loose |= jnp.pad(idle, (0, 1))[places]
    matrix = jnp.where(loose[:, None] | loose[None, :], 0, matrix)

    count, rank = counted_residuals(problem), jnp.sum(free, dtype=jnp.int32)
    unscaled = Unscaled(
        matrix=matrix,
        null=jnp.diag(loose.astype(x.dtype)),
        spreads=jnp.zeros(size, x.dtype).at[rows].set(jnp.diagonal(matrix)),
        loose=jnp.zeros(size, bool).at[rows].set(loose),
        rank=rank,
        condition=jnp.full((), jnp.nan, x.dtype),
        residuals=count,
    )
    stats = assemble(problem, fit, unscaled, False, known_noise, rows)
    # NaN goes in last, where it cannot spoil the derivatives of the rest.
    errors = problem.layout.flatten(jax.tree.leaves(stats.stderr), x.dtype)
    errors = jnp.where(np.frombuffer(chosen, bool), errors, jnp.nan)
    return dataclasses.replace(stats, stderr=problem.layout.unflatten(errors))


def _objective(problem: Problem) -> Objective:
    """The one whose curvature is inverted."""
    return problem.objective if problem.is_likelihood else Objective((problem.measured,))
