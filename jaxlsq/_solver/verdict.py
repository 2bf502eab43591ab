"""The verdict on a point. docs/mathematics.md states the principles from which it follows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import epsilon, first_match, positive_or_one
from jaxlsq._linalg.box import free_coordinates
from jaxlsq._linear.interface import Survey
from jaxlsq._linear.point import SUM_ROUNDING, Point
from jaxlsq._problem.objective import Objective
from jaxlsq._solver import convergence
from jaxlsq._solver.convergence import Trail, has_grown
from jaxlsq._solver.probes import Sweep
from jaxlsq._solver.status import Status

# A function may be noisier than its size suggests, as with an adaptive integrator or a cancellation
# inside it. That may cost half of the digits, but never more than all but six.
_NOISIEST = 1e-6
# A point is no answer if rounding may hide a gain of this share of the cost.
_TOLERABLE_DOUBT = 0.01


class Finding(NamedTuple):
    """What the local model says of a point."""

    regular: Array  # it is a minimum, and no probe is needed
    arrived: Array  # Newton's step has nothing left to do
    nearly: Array  # the same, as far as a noisy function allows
    stationary: Array  # to that looser tolerance
    doubtful: Array  # flags the parameters that deserve a line of probes
    suspect: Array  # those of them that the model may not hold in place
    singular: Array  # those that a cost which rises on both sides would clear
    unseen: Array  # those of which the model says nothing
    silent: Array  # those of them for which nothing but a plateau would account
    flat: Array  # those that take part in a flat direction
    loose: Array  # those too that have faded until the model lets them move by their own size
    nullity: Array  # the number of flat directions, and of parameters on their bounds
    reach: Array  # a step along the least certain direction that would change the whole cost
    last_step: Array

    @classmethod
    def blank(cls, x: Array) -> "Finding":
        no, flags = jnp.array(False), jnp.zeros(x.shape, bool)
        return cls._make([*[no] * 4, *[flags] * 7, jnp.int32(0), x, x])


def examine(
    objective: Objective, point: Point, trail: Trail, survey: Survey, tol: Array, doubt: Array
) -> Finding:
    """With `doubt`, every parameter is probed, whatever the model says."""
    box, step, fits = objective.box, survey.step, objective.is_least_squares
    # Hard fits are ill-conditioned, and there Newton's step does less than square the error.
    tau = convergence.step_tolerance(tol) ** jnp.where(survey.quadratic, 1.25, tol.dtype.type(2))
    arrived = survey.solved & convergence.has_arrived(point, trail, step, survey.decrement, tau)

    first_norm, loose = jnp.sqrt(2 * jnp.abs(trail.first_cost)), convergence.loose_tolerance(tol)
    extent = jnp.minimum(point.scaled_norm(point.x), first_norm)
    noise = 2 * point.residual_noise + min(epsilon(step) ** 0.5, _NOISIEST) * extent
    root = point.residual_norm <= noise
    stationary = jnp.sqrt(survey.decrement) <= loose * point.residual_norm + noise
    # Residuals that a noisy function could leave at a root have nothing to hide.
    least = 2 * point.residual_noise + _NOISIEST * point.scaled_norm(point.x)
    blurred = (survey.hidden > _TOLERABLE_DOUBT * jnp.abs(point.cost)) & (
        point.residual_norm > least
    )
    arrived &= ~blurred
    # Residuals that are zero to rounding are a minimum, whatever the linear solver can show.
    rounding = 2 * point.residual_noise + SUM_ROUNDING * epsilon(step) * extent
    stationary = (survey.solved & stationary & ~blurred) | (point.residual_norm <= rounding)

    free = free_coordinates(box, point.x, point.gradient)
    moving = ~convergence.settled(point, trail, step, loose)
    flat = survey.idle | ((survey.flat > 0) & ~survey.negative & (survey.direction != 0))
    shaky = (survey.weak | ~convergence.steady(point, trail, box)) & free & ~flat
    unseen = survey.idle | convergence.loosely_held(point, box, tau)
    doubtful = flat | shaky | unseen | doubt
    # A scalar objective, or a Hessian that is regular, can hold a parameter that has no slope.
    singular = jnp.where(survey.idle, (survey.flat == 0) | (not fits), ~(moving | flat))
    height = point.residual_norm if fits else jnp.maximum(point.residual_norm, first_norm)
    reach = survey.direction * positive_or_one(height)
    # Far along an asymptote, rounding roughens the cost and can pass for a kink that holds the fit.
    faded = survey.weak & convergence.has_faded(point, trail)
    return Finding(
        regular=arrived & ~survey.negative & (survey.flat == 0) & ~jnp.any(doubtful),
        arrived=arrived,
        nearly=stationary & ~jnp.any(moving),
        stationary=stationary,
        doubtful=doubtful | moving | (free & ~stationary),
        suspect=moving | survey.idle | shaky,
        singular=root | singular,
        unseen=unseen,
        silent=survey.idle & ~(survey.muted | root),
        flat=flat,
        loose=flat | (faded & (jnp.abs(reach) > jnp.abs(point.x))),
        nullity=jnp.where(jnp.any(flat), survey.flat + jnp.sum(~free, dtype=jnp.int32), 0),
        reach=reach,
        last_step=jnp.where(arrived, step, 0),
    )


def conclude(x: Array, start: Array, finding: Finding, sweep: Sweep) -> tuple[Array, Array]:
    """The status of a point near which no probe was lower, and the parameters to name with it.

    After a success, the parameters named are those that the data do not determine.
    """
    # A parameter that changes the cost nowhere is harmless. One that is not held here is stranded
    # if it changes the cost elsewhere, or is silent, since the probes can miss a narrow peak. So
    # are those of a flat direction that J can see from elsewhere, or that have gone far out.
    stranded = (finding.suspect & sweep.higher) | finding.silent
    stranded |= finding.flat & (sweep.nullity < finding.nullity)
    stranded &= sweep.level | ~finding.singular
    stranded |= finding.loose & has_grown(x, start, epsilon(x) ** -0.5)
    cases = [
        (jnp.any(stranded & has_grown(x, start)), Status.DIVERGED),
        (jnp.any(stranded & (sweep.level | finding.flat | finding.stationary)), Status.DEGENERATE),
        (jnp.any(stranded) | ~finding.stationary, Status.STALLED),
    ]
    status = first_match(cases, Status.CONVERGED)
    # Beside a parameter whose column has all but vanished, the model of the others is rounding.
    # Their own lines tell them apart from it: only its line is level.
    adrift = stranded & sweep.level & ~finding.flat
    at_fault = jnp.where(jnp.any(stranded), stranded, finding.doubtful)
    at_fault = jnp.where(jnp.any(adrift), adrift, at_fault)
    undetermined = finding.flat | (finding.suspect & ~sweep.higher)
    return status, jnp.where(status == Status.CONVERGED, undetermined, at_fault)
