"""Gauss–Newton: J s ≈ −F, with a backtracking line search."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlsq._linear.interface import Step
from jaxlsq._linear.point import Point
from jaxlsq._solver.checks import check_linear_solver
from jaxlsq._solver.task import Damping, Solve, Strategy, Task

# Below this share of the promised gain a step has overshot, so the next is no longer.
_OVERSHOT = 0.25


@dataclasses.dataclass(frozen=True, kw_only=True)
class GaussNewton:
    """Steps that solve J s ≈ −F in the least-squares sense.

    Where J lacks full rank the step is the shortest such one. The history's `damping` is
    1/t − 1 for a step of length t.

    Attributes:
        linear_solver: As for `LevenbergMarquardt`.
        line_search: Whether to shorten a step until it lowers the cost. With `False`, every step
            is taken in full.
        preconditioner: As for `LevenbergMarquardt`.
    """

    linear_solver: str = "auto"
    line_search: bool = True
    preconditioner: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        check_linear_solver(self.linear_solver, self.preconditioner)


def strategy(settings: GaussNewton) -> Strategy:
    return Strategy(
        shortened_step,
        _backtrack if settings.line_search else never_shorten,
        first_damping=0.0,
        descends=settings.line_search,
        damped=False,
        by_qr=settings.linear_solver == "qr",
    )


def shortened_step(
    task: Task, solve: Solve, point: Point, damping: Damping, *_: Array
) -> tuple[Step, Damping]:
    full, length = solve(jnp.zeros_like(point.x)), 1 / (1 + damping.value)
    slope, curvature = length * full.slope, length**2 * full.curvature
    return full._replace(vector=length * full.vector, slope=slope, curvature=curvature), damping


def never_shorten(task: Task, damping: Damping, ratio: Array) -> Array:
    return damping.value


def _backtrack(task: Task, damping: Damping, ratio: Array) -> Array:
    """Cut the length by 2, 4, 8… on failures in a row, and quadruple it after a good step."""
    factor = jnp.where(ratio > _OVERSHOT, 0.25, damping.rise)
    return jnp.clip((1 + damping.value) * factor - 1, 0, float(jnp.finfo(ratio.dtype).max) ** 0.5)
