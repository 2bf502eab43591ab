"""Barriers: minimise f + ε·Σβ(g) for falling ε, from strictly inside."""

import dataclasses
import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlsq._arrays import Function, while_loop
from jaxlsq._constraints.treatment import Scales, Treatment, checked_schedule, with_scalar
from jaxlsq._problem.objective import Objective, Term
from jaxlsq._solver.checks import check_choice
from jaxlsq._solver.minimise import minimise
from jaxlsq._solver.task import Task

# β, and the factor on ε that brings the minimiser ten times nearer to the boundary.
_KINDS: dict[str, tuple[Function, float]] = {
    "log": (lambda g: -jnp.log(-g), 0.1),
    "inverse": (lambda g: -1 / g, 0.01),
    "truncated-log": (lambda g: jnp.where(g > -1, -jnp.log(-g) - g - 1, 0), 0.1),
}
# The first barrier pushes with this share of what the objective has to gain. A stronger one can
# drive the point out of its basin, since the logarithm has no lower bound.
_FIRST_SHARE = 0.1
# The search for an inner point asks for this clearance, relative to each constraint's scale, and
# for this much less each time that the region proves too thin.
_CLEARANCE = 1e-2
# Six such cuts end near the rounding of a float64.
_MOST_CUTS = 6


@dataclasses.dataclass(frozen=True)
class Barrier:
    """Minimise f + ε·Σβ(g) for falling weights ε. Every iterate is strictly inside.

    A start on or outside the boundary is first moved inside. Equalities are held exactly at each
    weight.

    Attributes:
        schedule: The weights to run, in order; the last minimiser is returned, and `optimality`
            shows the gap that is left. With `None` the weights fall until the optimality
            conditions hold.
        kind: `"log"` for β = −ln(−g), `"inverse"` for β = −1/g, or `"truncated-log"` for
            β = −ln(−g) − g − 1 above g = −1 and zero below.
    """

    schedule: Sequence[float] | None = None
    kind: str = "log"

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, tuple(_KINDS))
        object.__setattr__(self, "schedule", checked_schedule(self.schedule))


def treatment(settings: Barrier) -> Treatment:
    beta, factor = _KINDS[settings.kind]
    first = functools.partial(_first_weight, settings.kind == "inverse")
    return Treatment(
        functools.partial(_with_barrier, beta), _equalities, first, factor, interior=True
    )


def _with_barrier(
    beta: Function, objective: Objective, constraints: Term, is_equality: np.ndarray, weight: Array
) -> Objective:
    if is_equality.all():
        return objective

    def barrier(values: Array) -> Array:
        g = values[np.sum(is_equality) :]
        # An infinite cost makes the loop reject the step and try a shorter one.
        return jnp.where(g < 0, weight * beta(jnp.where(g < 0, g, -1)), jnp.inf)

    return with_scalar(objective, constraints.then(barrier))


def _equalities(is_equality: np.ndarray, weight: Array) -> tuple[Array, Array]:
    highest = jnp.asarray(np.where(is_equality, np.inf, 0), weight.dtype)
    return -highest, highest


def _first_weight(inverse: bool, scales: Scales, values: Array, is_equality: np.ndarray) -> Array:
    weight = _FIRST_SHARE * scales.gain / len(values)
    if inverse and not is_equality.all():
        return weight * _FIRST_SHARE * jnp.min(scales.constraints[np.sum(is_equality) :])
    return weight


def find_interior(
    task: Task, constraints: Term, is_equality: np.ndarray, sizes: Array
) -> tuple[Array, Array, Array]:
    """A point near the start where every inequality holds strictly.

    `sizes` are the constraints' scales. Returns the point, whether it is inside, and the
    iterations spent.
    """
    first = np.sum(is_equality)
    relative = constraints.then(lambda values: (values / sizes)[first:])
    inside = lambda x: jnp.all(relative(x) < 0)

    def searching(state: tuple[Array, ...]) -> Array:
        _, found, _, cuts = state
        return ~found & (cuts < _MOST_CUTS)

    def search(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, _, spent, cuts = state
        clearance = _CLEARANCE ** (1 + cuts.astype(x.dtype))
        shortfall = relative.then(lambda g: jnp.where(g > -clearance, g + clearance, 0))
        objective = Objective(residuals=(shortfall,), box=task.objective.box)
        descent = dataclasses.replace(task, objective=objective, start=x)
        # At this cost no shortfall is as large as the clearance, so every inequality holds.
        found = minimise(descent, searching(state), enough=clearance**2 / 2)
        return found.x, inside(found.x), spent + found.iterations, cuts + 1

    state: tuple[Array, ...] = (task.start, inside(task.start), jnp.int32(0), jnp.int32(0))
    x, found, spent, _ = while_loop(searching, search, state)
    return x, found, spent
