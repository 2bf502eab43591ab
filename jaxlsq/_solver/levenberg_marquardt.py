"""Levenberg–Marquardt: (JᵀJ + μD²) s = −JᵀF."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import epsilon, positive_or_one
from jaxlsq._linalg.dense import inner
from jaxlsq._linear.interface import Step
from jaxlsq._linear.point import Point
from jaxlsq._solver.checks import check_linear_solver
from jaxlsq._solver.task import Damping, Solve, Strategy, Task

# A correction is damped this much more than the step that it corrects. That keeps it from going
# further along the valley, and leaves it free to come down the valley's steep sides.
_CORRECTION_DAMPING = 100
# This keeps a parameter on a tail from leaping, however light the damping of the others.
_TAIL_DAMPING = 100
# A robust loss or a bound can spoil the linearity, so after this many failures all are damped.
_MOST_UNDAMPED_REJECTIONS = 3


class _Unset(float):
    """A default, which can be told from the same number given by the user."""


_FIRST_DAMPING = _Unset(1e-4)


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
            `"cholesky"`, or for many parameters chooses by the structure of J.
        scaling: Whether D follows the parameters' scales, which makes the fit independent of
            their units. With `False`, D = I.
        initial_damping: The first μ. If none is given, a large, sparse J starts from 1e-10.
        preconditioner: For `"cg"`, a function `(x, vector, shift, *args)` that approximates
            (JᵀJ + diag(shift))⁻¹ vector. All three are shaped like the parameters.
    """

    linear_solver: str = "auto"
    scaling: bool = True
    initial_damping: float = _FIRST_DAMPING
    preconditioner: Callable[..., Any] | None = None
    _is_damping_unset: bool = dataclasses.field(default=True, init=False, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A released pickle has no flag. There, a damping of exactly 1e-4 meant the default."""
        vars(self).update({"_is_damping_unset": state["initial_damping"] == _FIRST_DAMPING} | state)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_is_damping_unset", isinstance(self.initial_damping, _Unset))
        check_linear_solver(self.linear_solver, self.preconditioner)
        if not 0 < self.initial_damping < math.inf:
            raise ValueError(f"initial_damping must be positive, not {self.initial_damping!r}.")


def strategy(settings: LevenbergMarquardt) -> Strategy:
    by_qr = settings.linear_solver == "qr"
    return Strategy(
        step, adapt, float(settings.initial_damping), scaled=settings.scaling, by_qr=by_qr
    )


def step(
    task: Task, solve: Solve, point: Point, damping: Damping, corrections: Array, is_hard: Array
) -> tuple[Step, Damping]:
    """Solve (JᵀJ + μD²) s = −JᵀF.

    The damping is there to hold back the parameters in which the model is not linear. In a hard
    fit the others get none, and a correction first moves them alone. That follows a curved valley
    in long strides, as variable projection does, and saves a quarter of the iterations.
    """
    # Moré keeps the largest diagonal ever, to hold back a parameter whose influence is fading.
    # Letting it decay frees a fit from the scales of a wild start.
    decay = jnp.where(damping.rejections == 0, point.x.dtype.type(0.25), 1)
    scale = jnp.maximum(decay * damping.scale, point.diagonal)
    if task.is_large_scale and task.strategy.structure is None:
        # Among many parameters, exact steps do better with no such memory.
        scale = point.diagonal
    floor = scale
    if not task.light:
        # On the tail of a function J is tiny, and only a survey's second derivative shows how far
        # it is safe to go. That keeps its proportion to J, so it need not be found at every step.
        tail = _TAIL_DAMPING * damping.nonlinearity * jnp.sqrt(point.diagonal) * point.residual_norm
        floor = jnp.maximum(scale, tail)
    metric, value = _metric(task, point, floor), damping.value
    if task.is_safeguarded:
        linear = task.linear & task.strategy.scaled
        value = jnp.where(corrections > 0, _CORRECTION_DAMPING * value, value)
        value = jnp.where((corrections == 1) & jnp.any(linear), 1 / epsilon(value), value)
        is_free = linear & is_hard & (damping.rejections < _MOST_UNDAMPED_REJECTIONS)
        value = jnp.where(is_free, 0, value)
    found = solve(value * metric)
    held_back = jnp.where(value > 0, metric, 0) * found.vector
    halving = found.slope / positive_or_one(inner(found.vector, held_back))
    return found, damping._replace(scale=scale, halving=halving)


def adapt(task: Task, damping: Damping, ratio: Array) -> Array:
    """Nielsen's rule: a smooth cut after a success, and ever larger rises after failures."""
    value = damping.value
    deepest = task.system.deepest_cut(value, task.strategy.first_damping)
    cut = jnp.maximum(deepest, 1 - (2 * jnp.minimum(ratio, 1) - 1) ** 3)
    # Doubling a damping that is far too light to matter would repeat the same step many times.
    raised = jnp.fmax(value * damping.rise, damping.halving / 2)
    limits = jnp.finfo(value.dtype)
    value = jnp.where(damping.rejections == 0, value * cut, raised).astype(value.dtype)
    return jnp.clip(value, float(limits.tiny) ** 0.75, float(limits.max) ** 0.5)


def _metric(task: Task, point: Point, scale: Array) -> Array:
    """D², which weighs the parameters against each other in the damping.

    It comes from derivatives alone, so the steps of a fit depend on neither the units nor the
    origin of any parameter.
    """
    if not task.strategy.scaled:
        return jnp.ones_like(scale)
    if not task.objective.is_least_squares:
        # A Hessian's diagonal passes through zero at an inflection, where the parameter would
        # leap. There the slope stands in, over the only length that is known for it.
        length = positive_or_one(jnp.maximum(jnp.abs(point.x), jnp.abs(task.start)))
        scale = jnp.maximum(scale, jnp.abs(point.gradient) / length)
    elif task.is_large_scale and task.system.shares_units:
        # Many parameters, such as a network's weights, mostly share their units. A weak one must
        # then not leap, so it is damped like the average, unless it is of another order.
        scale = jnp.clip(jnp.mean(scale), scale, 1e4 * scale)
    return positive_or_one(scale)
