"""Levenberg–Marquardt: (JᵀJ + μD²) s = −JᵀF."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlsq._solver.checks import check_linear_solver
from jaxlsq._solver.task import Minimiser, Outcome, Rule


@dataclasses.dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt:
    """The default for least squares: steps that solve (JᵀJ + μD²) s = −JᵀF.

    The damping μ falls when a step gains what the model promised, and rises when it does not.
    Near the answer, Newton's steps on the exact Hessian finish the fit and check that it is a
    minimum.

    Attributes:
        linear_solver: `"cholesky"` works from sums over the data, and is as accurate as QR.
            `"qr"` stores J and never forms JᵀJ. `"cg"` stores neither. `"schur"` eliminates many
            small groups of parameters. `"sparse"` factors JᵀJ with SciPy, on a CPU. `"auto"` is
            `"cholesky"` up to 1,000 parameters, and beyond that chooses by the structure of J.
        scaling: Whether D follows the parameters' scales, which makes the fit independent of
            their units. With `False`, D = I.
        initial_damping: The first μ. Left at its default, it is 1e-10 for a large, sparse J.
        preconditioner: For `"cg"`, a function `(x, vector, shift, *args)` that approximates
            (JᵀJ + diag(shift))⁻¹ vector. All three are shaped like the parameters.
    """

    linear_solver: str = "auto"
    scaling: bool = True
    initial_damping: float = 1e-4
    preconditioner: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        check_linear_solver(self.linear_solver, self.preconditioner)
        if not 0 < self.initial_damping < math.inf:
            raise ValueError(f"initial_damping must be positive, not {self.initial_damping!r}.")


def rule(settings: LevenbergMarquardt) -> Rule:
    return Rule(
        damped_step,
        adapt_damping,
        settings.initial_damping,
        scaled=settings.scaling,
        linear_solver=settings.linear_solver,
    )


def damped_step(minimiser: Minimiser, damping: Array) -> tuple[Array, Array]:
    return minimiser(damping)


def adapt_damping(damping: Array, outcome: Outcome) -> Array:
    """Nielsen's rule: a smooth cut after a success, and ever larger rises after failures."""
    cut = jnp.maximum(outcome.deepest_cut, 1 - (2 * jnp.minimum(outcome.ratio, 1) - 1) ** 3)
    rise = jnp.exp2(outcome.rejections.astype(damping.dtype))
    # Doubling a damping that is far too light to matter would repeat the same step many times.
    raised = jnp.maximum(damping * rise, outcome.effective / 2)
    limits = jnp.finfo(damping.dtype)
    damping = jnp.where(outcome.accepted, damping * cut, raised)
    return jnp.clip(damping, float(limits.tiny) ** 0.75, float(limits.max) ** 0.5)
