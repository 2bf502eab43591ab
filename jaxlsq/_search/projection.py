"""Scoring a candidate, with its linear parameters solved for."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import epsilon, finite_or_zero, positive_or_one
from jaxlsq._linalg.box import Box, clip, move, step_within
from jaxlsq._linalg.dense import add_diagonal, diagonal
from jaxlsq._linear.dense import solve_by_cholesky
from jaxlsq._problem.objective import Objective
from jaxlsq._problem.problem import Problem, as_real

# With a robust loss the linear solve is repeated, each time with the weights that the last implies.
_REWEIGHTINGS = 3


def projected(problem: Problem, linear: np.ndarray, x: Array) -> tuple[Array, Array, Array]:
    """x with its linear parameters at their best; its cost; and the cost with them at zero."""
    if not linear.any():
        cost = problem.objective.cost(x)
        return x, cost, cost
    places = np.flatnonzero(linear)
    box = problem.box and Box(*(side[places] for side in problem.box))
    whole = lambda part: jnp.stack(
        [part[np.searchsorted(places, i)] if linear[i] else x[i] for i in range(len(x))]
    )
    # The terms after the first, such as priors, are linear as they stand.
    first, *others = problem.objective.residuals
    terms = [dataclasses.replace(first, function=lambda x: _linearised(problem, x)), *others]
    parts = (dataclasses.replace(t, function=lambda part, t=t: t(whole(part))) for t in terms)  # type: ignore[misc]
    objective = Objective(tuple(parts))

    def solve(part: Array, _: Any = None) -> tuple[Array, Array]:
        cost, gradient, gram, _ = objective.sums(part, gram=True)
        assert gram is not None
        # This much of a ridge gives equal columns equal shares, and a column of zeros none.
        matrix = add_diagonal(gram, positive_or_one(32 * epsilon(x) * diagonal(gram)))
        step = functools.partial(solve_by_cholesky, matrix, gradient)
        return move(box, part, finite_or_zero(step_within(box, part, gradient, step)[0])), cost

    zeros = clip(box, jnp.zeros_like(x[places]))
    if problem.f_scale is None:
        part, before = solve(zeros)
    else:
        part, costs = lax.scan(solve, zeros, length=_REWEIGHTINGS)
        before = costs[0]
    return whole(part), problem.objective.cost(whole(part)), before


def _linearised(problem: Problem, x: Array) -> Array:
    """Residuals that are linear wherever the model is, and weigh about as the true ones do."""
    values = problem.weighted(x)
    if (counts := problem.counts) is not None:
        # A count is its own variance, and an empty bin has about that of one count.
        return jnp.where(problem.counted, (values - counts) * lax.rsqrt(counts + 1), 0)
    if problem.f_scale is not None:
        z = problem.squared_lengths(lax.stop_gradient(values)) / problem.f_scale**2
        values *= jnp.sqrt(problem.loss_ratio(z))
    return as_real(values)
