"""The Cholesky certificate: full Newton steps on the exact Hessian, which confirm a minimum.

A vanishing gradient does not tell a minimum from a saddle, and symmetric data or starts lead
straight to saddles. The pass that rules them out also yields a step that squares the error, so the
descent can stop with half of the digits. Most fits take one pass here, and no other examination.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import choose, epsilon, first_match, while_loop
from jaxlsq._linalg.box import free_coordinates, move, step_within
from jaxlsq._linalg.dense import inner, times
from jaxlsq._linear.dense import expansion, solve_by_cholesky
from jaxlsq._linear.point import Point
from jaxlsq._solver import convergence
from jaxlsq._solver.descent import gain_ratio
from jaxlsq._solver.run import Run, Trial, material, moved, reported
from jaxlsq._solver.second_order import SecondOrder
from jaxlsq._solver.status import Phase, Status
from jaxlsq._solver.task import Task

# Near a regular minimum each decrement is a small share of the last. Along an asymptote it is
# 1/e or more, and at a singular minimum, such as that of x⁴, 0.2 or more.
_CONTRACTION = 0.1


def has_certificate(task: Task) -> bool:
    """Each pass compiles the function again, so a costly one goes straight to the survey."""
    return (
        task.strategy.structure is None and not task.strategy.by_qr and not task.objective.is_costly
    )


def certify(task: Task, run: Run, second: SecondOrder | None) -> tuple[Run, SecondOrder | None]:
    """Take a run that is `CERTIFYING` on to `CONVERGED` or to `SURVEYING`.

    `second` is brought up to the run's point, for a survey.
    """
    box = task.objective.box

    def advance(state: tuple[Run, Any, Array]) -> tuple[Run, Any, Array]:
        before, second, last_decrement = state
        old, predicted = before.point, before.trial.predicted
        point, hessian, rest = expansion(task.objective, before.trial.x, exact=True)
        solve = lambda free, held: solve_by_cholesky(hessian, point.gradient, free, held)
        step, pivot = step_within(box, point.x, point.gradient, solve)
        decrement = jnp.abs(inner(point.gradient, step))
        # Noise in the function may hide the gain, and still leave the slopes to show progress.
        is_closer = (jnp.abs(point.cost - old.cost) <= material(task, before)) & (
            decrement <= _CONTRACTION * predicted + point.residual_noise**2
        )
        is_same = predicted == jnp.inf
        accepted = point.usable & (is_closer | (gain_ratio(task, old, point, before.trial) > 0))
        accepted |= is_same & point.usable
        run = moved(task, before, point, accepted)
        run = reported(task, before, run, jnp.zeros_like(decrement))
        if second is not None:
            second = choose(accepted | is_same, second.then(rest, point.diagonal), second)

        # The solve has then kept half of its digits.
        is_regular = accepted & (pivot > epsilon(pivot) ** 0.5)
        is_minimum, is_doubtful = _read(task, run, second, hessian, step, decrement, pivot)
        is_regular &= ~(is_minimum & is_doubtful)
        goes_on = is_regular & (decrement < _CONTRACTION * last_decrement)
        goes_on &= run.iterations < task.control.max_iterations
        # If the descent's own last step fails, the point before it is examined.
        goes_back = ~accepted & ~is_same & (last_decrement == jnp.inf)
        cases = [
            (is_regular & is_minimum, Status.CONVERGED),
            (goes_on | goes_back, Phase.CERTIFYING),
        ]
        status = first_match(cases, Phase.SURVEYING)
        onward = Trial.at(move(box, point.x, step), decrement / 2)
        trial = choose(accepted & (status != Phase.SURVEYING), onward, Trial.at(run.point.x))
        last_decrement = jnp.where(accepted, decrement, last_decrement)
        return run._replace(status=status, trial=trial), second, last_decrement

    start = run, second, jnp.full_like(run.point.cost, jnp.inf)
    return while_loop(lambda state: state[0].status == Phase.CERTIFYING, advance, start)[:2]


def _read(
    task: Task, run: Run, second: Any, hessian: Array, step: Array, decrement: Array, pivot: Array
) -> tuple[Array, Array]:
    """Whether Newton's step has nothing left to do, and whether a bound may hide a saddle."""
    point: Point = run.point
    box, tau = task.objective.box, convergence.step_tolerance(task.control.tol)
    is_minimum = convergence.is_stationary(point, decrement, tau)
    # A little off the floor of a flat valley the Hessian is regular, but only by as much as the
    # step would change it.
    change = jnp.minimum(tau, _CONTRACTION * pivot)
    is_held = convergence.settled(point, run.trail, step, change)
    is_held &= convergence.steady(point, run.trail, box)
    is_minimum &= jnp.all(is_held | (second is not None and second.holds))
    if box is None:
        return is_minimum, jnp.array(False)
    # The step may have met a bound that the gradient, after it, pulls away from.
    x, after = move(box, point.x, step), point.gradient + times(hessian, step)
    held = (x == box.lower) | (x == box.upper)
    pulled = jnp.where(held & free_coordinates(box, x, after), after, 0)
    unclaimed = jnp.sum(pulled**2 / jnp.where(pulled != 0, point.diagonal, 1)) / pivot
    is_minimum &= convergence.is_stationary(point, unclaimed, tau**2)
    return is_minimum, jnp.any(convergence.loosely_held(point, box, tau)) & (not task.is_subproblem)
