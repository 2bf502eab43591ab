"""Every standard error of a fit whose groups are eliminated, in time and memory linear in them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._driver.answer import Answer, Plan
from jaxlsq._driver.implicit import gated
from jaxlsq._linalg.arrow import Arrow
from jaxlsq._linalg.arrow_inverse import condition, invert
from jaxlsq._linalg.blocks import Tables
from jaxlsq._linear.schur import Schur
from jaxlsq._problem.objective import Objective
from jaxlsq._problem.problem import Problem
from jaxlsq._statistics.covariance import (
    Statistics,
    Unscaled,
    assemble,
    counted_residuals,
    factorise,
    free_for_errors,
    residuals_for_errors,
    unscaled_by,
)


class Coverage(NamedTuple):
    """How much the statistics hold, and what happens where elimination cannot give them."""

    structure: Schur
    whole: bool  # the matrices cover every parameter, and not only the shared ones
    falls_back: bool  # to dense matrices. Otherwise a wrong guess at the groups gives NaN


def statistics(
    problem: Problem,
    fit: Answer,
    plan: Plan,
    coverage: Coverage,
    as_scipy: bool,
    known_noise: bool,
) -> Statistics:
    structure, x = coverage.structure, fit.x
    arrow, tables, matched = _curvature(problem, x, structure, as_scipy)
    free = free_for_errors(problem, fit, as_scipy)
    inverse = invert(gated(matched, arrow), tables, free)
    rank = jnp.sum(free, dtype=jnp.int32) - inverse.nullity
    ratio = jnp.zeros((), x.dtype)
    if not as_scipy:
        held_arrow, held_inverse = lax.stop_gradient((arrow, inverse))
        ratio = condition(held_arrow, held_inverse, tables, free)

    size = len(problem.parameters)
    rows = np.setdiff1d(np.arange(size), [] if coverage.whole else structure.groups.own)

    def by_blocks() -> Unscaled:
        if coverage.whole:
            matrix = jax.vmap(lambda unit: inverse.times(tables, unit))(jnp.diag(jnp.ones_like(x)))
            order = np.arange(len(x))
        else:
            matrix, order = inverse.corner, tables.indices[1].ravel()
        # Each row's place in that matrix. A fixed parameter takes the row of zeros past its end.
        places = np.full(size, len(order))
        real = np.flatnonzero(order < len(x))
        places[problem.unknowns(np.arange(size))[order[real]]] = real
        matrix = jnp.pad((matrix + matrix.T) / 2, (0, 1))[places[rows]][:, places[rows]]
        loose = problem.expand(inverse.loose & matched, jnp.zeros(size, bool))
        spreads = problem.expand(inverse.diagonal, jnp.zeros(size, x.dtype))
        matrix, spreads, estimate = (
            jnp.where(matched, a, jnp.nan) for a in (matrix, spreads, ratio)
        )
        null = jnp.diag(loose[rows].astype(x.dtype))
        return Unscaled(matrix, null, spreads, loose, rank, estimate, counted_residuals(problem))

    def by_dense_matrices() -> Unscaled:
        factors = factorise(
            plan, as_scipy, lax.stop_gradient(problem), lax.stop_gradient(fit), None
        )
        found = unscaled_by(problem, fit, factors, as_scipy, light=False)
        matrix, null = (part[rows][:, rows] for part in (found.matrix, found.null))
        return found._replace(matrix=matrix, null=null)

    if coverage.falls_back:
        # Dense factors tell a small singular value from none, which JᵀJ cannot.
        unscaled = lax.cond(matched & (inverse.nullity == 0), by_blocks, by_dense_matrices)
    else:
        unscaled = by_blocks()
    return assemble(problem, fit, unscaled, as_scipy, known_noise, None if coverage.whole else rows)


def _curvature(
    problem: Problem, x: Array, structure: Schur, as_scipy: bool
) -> tuple[Arrow, Tables, Array]:
    """JᵀJ or a likelihood's Hessian, and whether it has the form that was guessed."""
    clean = problem.without_masked_nans()
    if problem.is_likelihood:
        objective = clean.objective
    else:
        objective = Objective((residuals_for_errors(clean, x, as_scipy),))
    operators = structure.elimination(objective)
    arrow, matched = operators.full(x, exact=problem.is_likelihood)
    return arrow, operators.halves, matched
