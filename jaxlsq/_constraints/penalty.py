"""Penalties: minimise f + w·α for growing w."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlsq._constraints.treatment import (
    Scales,
    Treatment,
    checked_schedule,
    excess,
    true_limits,
    unchanged,
    with_residuals,
)
from jaxlsq._problem.objective import Objective, Term
from jaxlsq._solver.checks import check_choice

# Each minimiser is then a good start for the next.
_GROWTH = 10.0


@dataclasses.dataclass(frozen=True)
class Penalty:
    """Minimise f + w·α for growing weights w. The minimisers approach from outside.

    Attributes:
        schedule: The weights to run, in order; the last minimiser is returned. If that still
            violates a constraint, the status is `MAX_ITERATIONS`. With `None` the weights grow
            until the optimality conditions hold.
        kind: `"quadratic"` for α = Σ h² + Σ max(0, g)², or `"l1"` for α = Σ |h| + Σ max(0, g),
            which is exact once w exceeds every multiplier.
    """

    schedule: Sequence[float] | None = None
    kind: str = "quadratic"

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, ("quadratic", "l1"))
        object.__setattr__(self, "schedule", checked_schedule(self.schedule))


def treatment(settings: Penalty) -> Treatment:
    if settings.kind == "quadratic":
        return Treatment(_quadratic, _no_multipliers, _first_quadratic, _GROWTH, holds_any=False)
    # w|c| is the largest y·c for |y| ≤ w. So its kinks are constraints with capped multipliers.
    return Treatment(unchanged, _capped, _first_l1, _GROWTH, bounded_multipliers=True)


def _quadratic(
    objective: Objective, constraints: Term, is_equality: np.ndarray, w: Array
) -> Objective:
    root = constraints.then(lambda values: jnp.sqrt(2 * w) * excess(values, is_equality))
    return with_residuals(objective, root)


def _no_multipliers(is_equality: np.ndarray, weight: Array) -> tuple[Array, Array]:
    zeros = jnp.zeros(is_equality.shape, weight.dtype)
    return zeros, zeros


def _capped(is_equality: np.ndarray, weight: Array) -> tuple[Array, Array]:
    lowest, highest = true_limits(is_equality, weight)
    return jnp.maximum(lowest, -weight), jnp.minimum(highest, weight)


def _first_quadratic(scales: Scales, *_: object) -> Array:
    return jnp.min(scales.stiffness)


def _first_l1(scales: Scales, *_: object) -> Array:
    return jnp.min(scales.objective / scales.constraints)
