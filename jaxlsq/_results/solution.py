"""What a solve returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxlsq._descent.state import History
from jaxlsq._results import report
from jaxlsq._statistics.covariance import Statistics


class Multipliers(NamedTuple):
    """The Lagrange multipliers, with ∇f + J_eqᵀ eq + J_ineqᵀ ineq − lower + upper = 0.

    Attributes:
        eq: Shaped like the value of `eq`, and `None` without it.
        ineq: Shaped like the value of `ineq`, and never negative.
        lower: Shaped like `x`; positive where the lower bound binds, and otherwise zero.
        upper: The same for the upper bound.
    """

    eq: Any
    ineq: Any
    lower: Any
    upper: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """The result of one fit or, under `vmap`, of many. It is a pytree of arrays.

    `print(solution)` gives a report.

    Attributes:
        x: The parameters, shaped like the start. After a failure, the best point seen.
        cost: ½‖F‖² after weights and loss, or the value of the scalar objective.
        success: Whether `status` is `CONVERGED`.
        status: A `Status`, as an integer.
        iterations: The number of steps tried, rejected ones included.
        optimality: The largest entry of the Lagrangian's gradient, or of the products of the
            inequalities and their multipliers. It has units, so no stopping test uses it.
        violation: The largest amount by which a constraint is broken.
        multipliers: The `Multipliers` of the constraints and bounds.
        history: The `History`, if it was asked for.
        statistics: The `Statistics`, if they were asked for.
    """

    x: Any
    cost: Array
    success: Array
    status: Array
    iterations: Array
    optimality: Array
    violation: Array
    multipliers: Multipliers
    history: History | None = None
    statistics: Statistics | None = None

    @property
    def message(self) -> str:
        """What happened and what to try. For a batch, a line for each status that occurs."""
        return report.message(self)

    def __str__(self) -> str:
        return report.describe(self) if report.is_readable(self) else repr(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))
