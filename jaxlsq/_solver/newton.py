"""Safeguarded Newton: (H + μD²) s = −∇f on the exact Hessian."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import epsilon, while_loop
from jaxlsq._linear.interface import Step
from jaxlsq._linear.point import Point
from jaxlsq._solver import levenberg_marquardt
from jaxlsq._solver.checks import check_linear_solver
from jaxlsq._solver.task import Damping, Solve, Strategy, Task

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


def strategy(settings: Newton) -> Strategy:
    return Strategy(step, levenberg_marquardt.adapt, _FIRST_DAMPING, exact=True)


def step(
    task: Task, solve: Solve, point: Point, damping: Damping, *context: Array
) -> tuple[Step, Damping]:
    """Levenberg–Marquardt's step, with μ raised tenfold at a time until H + μD² is definite."""
    attempt = lambda damping: levenberg_marquardt.step(task, solve, point, damping, *context)
    if task.system.is_iterative:
        # Conjugate gradients deal with negative curvature as they meet it.
        return attempt(damping)

    def again(state: tuple[Step, Damping]) -> tuple[Step, Damping]:
        found, (value, *_) = state
        raised = jnp.maximum(10 * value, 32 * epsilon(value))
        return attempt(damping._replace(value=jnp.where(found.quality == 0, raised, value)))

    is_indefinite = lambda state: (
        (state[0].quality <= 0) & (state[1].value < epsilon(point.x) ** -2)
    )
    untried = Step(point.x, point.cost, point.cost, jnp.full_like(point.cost, -1), jnp.array(False))
    return while_loop(is_indefinite, again, (untried, damping))
