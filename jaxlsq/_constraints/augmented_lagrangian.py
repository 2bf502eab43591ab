"""The augmented Lagrangian: a quadratic penalty, shifted by estimates of the multipliers."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlsq._constraints.treatment import (
    Treatment,
    excess,
    true_limits,
    unchanged,
    with_residuals,
    with_scalar,
)
from jaxlsq._problem.objective import Objective, Term


@dataclasses.dataclass(frozen=True)
class AugmentedLagrangian:
    """The default for `eq` and `ineq`. It needs no tuning and no feasible start.

    Each round minimises the objective plus a shifted quadratic penalty, scaled for each
    constraint, and updates the multipliers. Once the active constraints are clear, Newton's method
    on the optimality conditions finishes to full accuracy.
    """


def treatment(settings: AugmentedLagrangian) -> Treatment:
    return Treatment(
        unchanged, true_limits, lambda scales, *_: jnp.ones_like(scales.objective), None
    )


def augmented(
    objective: Objective,
    constraints: Term,
    is_equality: np.ndarray,
    multipliers: Array,
    weights: Array,
    limits: tuple[Array, Array],
    bounded: bool,
) -> Objective:
    """Add the largest value of y c − (y − multiplier)²/(2 weight) over y within the limits."""
    lowest, highest = limits
    if bounded:

        def envelope(values: Array) -> Array:
            shifted = multipliers + weights * values
            best = jnp.where(
                shifted > highest, highest, jnp.where(shifted > lowest, shifted, lowest)
            )
            return best * values - (best - multipliers) ** 2 / (2 * weights)

        return with_scalar(objective, constraints.then(envelope))

    # With no upper limit that is a square plus a constant, so least squares stays least squares.
    def root(values: Array) -> Array:
        shifted = excess(values + multipliers / weights, is_equality)
        return jnp.where(highest > 0, jnp.sqrt(weights) * shifted, 0)

    return with_residuals(objective, constraints.then(root))
