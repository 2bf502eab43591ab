"""What the outer loop needs to know of a way to treat constraints."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlsq._arrays import is_traced
from jaxlsq._problem.objective import Objective, Term
from jaxlsq._tracing.modes import Modes


class Scales(NamedTuple):
    """Typical sizes at a point, from which weights are chosen without regard to units."""

    parameters: Array
    objective: Array  # how much it changes when the parameters change by their own size
    constraints: Array  # the same for each constraint
    gain: Array  # how much the objective could fall within that distance, at most
    stiffness: Array  # for each constraint, the weight that curves as much as the objective does


class Treatment(NamedTuple):
    """At one weight, each constraint is either smoothed into the objective or held exactly.

    Those held exactly have multipliers, which the outer loop keeps within `limits`. A row whose
    limits are both zero is not held at all.
    """

    # (objective, constraints, is_equality, weight) -> the objective with the smoothed rows
    smooth: Callable[[Objective, Term, np.ndarray, Array], Objective]
    # (is_equality, weight) -> the lowest and the highest multiplier of each row
    limits: Callable[[np.ndarray, Array], tuple[Array, Array]]
    # (scales, values of the constraints, is_equality) -> the first automatic weight
    first_weight: Callable[[Scales, Array, np.ndarray], Array]
    factor: float | None  # between automatic weights; None if there is no path of weights
    holds_any: bool = True
    bounded_multipliers: bool = False
    interior: bool = False  # the inequalities must hold strictly throughout

    def implied_multipliers(self, values: Array, is_equality: np.ndarray, weight: Array) -> Array:
        """The slope of the penalty or barrier in each constraint's value."""
        added = self.smooth(Objective(), Term(lambda c: c, Modes(), 0), is_equality, weight)
        return jax.grad(added.cost)(values) if added.terms else jnp.zeros_like(values)


def true_limits(is_equality: np.ndarray, like: Array) -> tuple[Array, Array]:
    """Any multiplier for an equality, and none below zero for an inequality."""
    lowest = jnp.asarray(np.where(is_equality, -np.inf, 0), like.dtype)
    return lowest, jnp.full(is_equality.shape, jnp.inf, like.dtype)


def excess(values: Array, is_equality: np.ndarray) -> Array:
    """The part of each constraint's value that violates it."""
    return jnp.where(is_equality | ~(values <= 0), values, 0)


def unchanged(objective: Objective, *_: Any) -> Objective:
    return objective


def with_residuals(objective: Objective, term: Term) -> Objective:
    return dataclasses.replace(objective, residuals=(*objective.residuals, term))


def with_scalar(objective: Objective, term: Term) -> Objective:
    return dataclasses.replace(objective, scalars=(*objective.scalars, term))


def checked_schedule(schedule: Any) -> tuple[float, ...] | None:
    """A user's weights as a tuple, which can be hashed."""
    if schedule is None:
        return None
    if is_traced(schedule):
        raise TypeError("schedule must be known when the fit is traced: use floats or NumPy.")
    weights = np.atleast_1d(np.asarray(schedule, float))
    if weights.ndim != 1 or not weights.size or not np.all((weights > 0) & np.isfinite(weights)):
        raise ValueError(f"schedule must be a sequence of positive weights, not {schedule!r}.")
    return tuple(weights.tolist())
