"""Safeguarded Newton: (H + μD²) s = −∇f on the exact Hessian."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxlsq._solver.checks import check_linear_solver
from jaxlsq._solver.levenberg_marquardt import adapt_damping, damped_step
from jaxlsq._solver.task import Rule

# Light enough that the first step on a quadratic is right to six digits.
_FIRST_DAMPING = 1e-6


@dataclasses.dataclass(frozen=True, kw_only=True)
class Newton:
    """The default for `minimize`: steps that solve (H + μD²) s = −∇f on the exact Hessian.

    The shift μ keeps the matrix positive definite and the cost falling. At a saddle or a maximum
    the method leaves along a direction of negative curvature.

    Attributes:
        linear_solver: `"cholesky"`, `"cg"`, or `"auto"` to choose by size.
        preconditioner: As for `LevenbergMarquardt`, with H in place of JᵀJ.
    """

    linear_solver: str = "auto"
    preconditioner: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        check_linear_solver(self.linear_solver, self.preconditioner, ("auto", "cholesky", "cg"))


def rule(settings: Newton) -> Rule:
    solver = settings.linear_solver
    return Rule(damped_step, adapt_damping, _FIRST_DAMPING, exact=True, linear_solver=solver)
