"""Any optax optimiser as a method. It runs until the gradient has all but vanished.

A gradient cannot tell a minimum from a plateau, so the usual descent and examination then follow.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import epsilon, first_match, largest, while_loop
from jaxlsq._linalg.box import clip, free_coordinates
from jaxlsq._linear.point import Point
from jaxlsq._problem.objective import Objective
from jaxlsq._solver.convergence import has_grown, step_tolerance
from jaxlsq._solver.run import Run, Trial, moved, reported
from jaxlsq._solver.status import Phase, Status
from jaxlsq._solver.task import Strategy, Task

# A learning-rate schedule may start at zero, and momentum may turn around, so one step that changes
# nothing is no sign of the end. This many in a row are.
_MOST_IDLE = 20


class _State(NamedTuple):
    run: Run
    memory: Any  # the optimiser's own
    first_slope: Array
    going: Array


def is_optimiser(method: Any) -> bool:
    return callable(getattr(method, "init", None)) and callable(getattr(method, "update", None))


def strategy(optimiser: Any, checker: Strategy) -> Strategy:
    """`checker` is the method that verifies, and finishes, what the optimiser has found."""
    import optax

    return checker._replace(optimiser=optax.with_extra_args_support(optimiser))


def optimise(task: Task, run: Run, wanted: Array | bool) -> Run:
    """The run after the optimiser's steps: still descending, or with a status if they failed."""
    objective, dtype = task.objective, task.start.dtype

    def advance(state: _State) -> _State:
        before, old = state.run, state.run.point
        cost, gradient, *_ = objective.sums(before.trial.x)
        trial = Point(before.trial.x, cost, gradient, jnp.zeros_like(gradient))
        is_first = before.trail.first_cost == jnp.inf
        accepted = trial.usable | is_first
        has_changed = accepted & ~(jnp.abs(cost - old.cost) <= epsilon(cost) * jnp.abs(cost))
        run = moved(task, before, trial, accepted)
        # A step of length zero is an iteration too.
        run = run._replace(iterations=before.iterations + ~is_first)
        point, idle = run.point, jnp.where(has_changed, 0, run.idle + 1)
        run = reported(task, before, run, jnp.zeros_like(cost))

        free = free_coordinates(objective.box, point.x, point.gradient)
        gradient = jnp.where(free, point.gradient, 0)
        step, memory = _update(task, point._replace(gradient=gradient), state.memory)
        x = clip(objective.box, point.x + step.astype(dtype))
        # A step out of the function's domain, or across a barrier, is halved until it stays in.
        x = jnp.where(accepted, x, (point.x + trial.x) / 2)
        slope = largest(gradient)
        first_slope = jnp.where(is_first, slope, state.first_slope)
        is_done = slope <= step_tolerance(task.control.tol) * first_slope
        is_done |= (idle >= _MOST_IDLE) & accepted
        has_left = jnp.any(has_grown(point.x, task.start, epsilon(slope) ** -0.5))
        cases = [
            (~point.usable, Status.NON_FINITE),
            (has_left & (point.cost > run.trail.first_cost), Status.DIVERGED),
            (is_done, Phase.DESCENDING),
            (idle >= _MOST_IDLE, Status.STALLED),
            (run.iterations >= task.control.max_iterations, Status.MAX_ITERATIONS),
        ]
        status = first_match(cases, Phase.DESCENDING)
        going = (status == Phase.DESCENDING) & ~is_done
        x = jnp.where(going & jnp.isfinite(x), x, point.x)
        run = run._replace(trial=Trial.at(x), status=status, idle=jnp.where(going, idle, 0))
        return _State(run, memory, first_slope, going)

    memory = task.strategy.optimiser.init(_wide(task.start))
    start = _State(run, memory, jnp.zeros((), dtype), jnp.asarray(wanted))
    return while_loop(lambda state: state.going, advance, start).run


def _wide(array: Array) -> Array:
    """optax's line searches keep their state in JAX's default dtype, and cannot mix dtypes."""
    return array.astype(jnp.result_type(float, jnp.zeros(()).dtype, array.dtype))


def _update(task: Task, point: Point, memory: Any) -> tuple[Array, Any]:
    x, cost, gradient = map(_wide, point[:3])
    cost_at = _with_gradient(task.objective, point.x.dtype)
    try:
        return task.strategy.optimiser.update(
            gradient, memory, x, value=cost, grad=gradient, value_fn=cost_at
        )
    except (AttributeError, TypeError, ValueError) as error:
        raise TypeError(
            "method must be an optax optimiser that updates a plain vector of parameters from its "
            "gradient. One that wraps the parameters, as optax.lookahead does, cannot be used. "
            f"This one raised {type(error).__name__}: {error}"
        ) from None


def _with_gradient(objective: Objective, dtype: Any) -> Any:
    """The cost, for a line search to differentiate in either mode, whichever the function has."""

    @jax.custom_jvp
    def cost_at(x: Array) -> Array:
        return _wide(objective.cost(x.astype(dtype)))

    @cost_at.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        cost, gradient, *_ = objective.sums(primals[0].astype(dtype))
        return _wide(cost), jnp.sum(_wide(gradient) * tangents[0])

    return lambda x: cost_at(clip(objective.box, x))
