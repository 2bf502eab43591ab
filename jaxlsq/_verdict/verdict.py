"""The verdict on a point. docs/mathematics.md states the principles from which it follows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import epsilon, first_match
from jaxlsq._linalg.box import Box, free_coordinates
from jaxlsq._systems.interface import Survey
from jaxlsq._systems.point import Point
from jaxlsq._verdict.convergence import (
    Trail,
    has_arrived,
    has_grown,
    loosely_held,
    settled,
    steady,
    step_tolerance,
)
from jaxlsq._verdict.status import Status

# A parameter that the data do not hold, and that has grown this much, is on its way to infinity.
_RUNAWAY = 10


class Finding(NamedTuple):
    """What the local model says of a point."""

    regular: Array  # it is a minimum, and no probe is needed
    arrived: Array  # Newton's step has nothing left to do
    nearly: Array  # the same, as far as a noisy function allows
    stationary: Array  # to that looser tolerance
    suspect: Array  # flags the parameters that the model does not hold in place
    singular: Array  # flags those that a higher cost on both sides would clear
    doubtful: Array  # flags those that deserve a line of probes
    unseen: Array  # flags those of which the model says nothing
    flat: Array  # flags those that take part in a flat direction
    nullity: Array  # the number of flat directions, and of parameters on their bounds
    last_step: Array


def examine(
    point: Point, trail: Trail, survey: Survey, box: Box | None, tol: Array, fits: bool
) -> Finding:
    """`fits` is false for a scalar objective."""
    eps, tau = epsilon(point.x), step_tolerance(tol, survey.quadratic)
    # Hard fits are ill-conditioned, and there Newton's step does less than square the error.
    tau = jnp.minimum(tau, step_tolerance(tol) ** 1.25)
    step, free = survey.step, free_coordinates(box, point.x, point.gradient)
    arrived = survey.solved & has_arrived(point, trail, step, survey.decrement, tau)
    flat = survey.idle | ((survey.flat > 0) & ~survey.negative & (survey.direction != 0))
    unsteady = ~steady(point, trail, box) & ~flat
    unseen = survey.idle | loosely_held(point, box, tau)
    doubtful = survey.weak | flat | unsteady | unseen

    # A function may be noisier than its size suggests, as with an adaptive integrator or a
    # cancellation inside it. Progress that is lost in a noise of √eps leaves a step of eps^¼.
    loose = jnp.maximum(tau, eps**0.25)
    extent = jnp.minimum(point.scaled_norm(point.x), jnp.sqrt(2 * jnp.abs(trail.first_cost)))
    noise = 2 * point.residual_noise + min(eps**0.5, 1e-6) * extent
    root = point.residual_norm <= noise
    stationary = jnp.sqrt(survey.decrement) <= loose * point.residual_norm + noise
    stationary = root | (survey.solved & stationary)
    moving = ~settled(point, trail, step, loose)
    return Finding(
        regular=arrived & ~survey.negative & (survey.flat == 0) & ~jnp.any(doubtful),
        arrived=arrived,
        nearly=stationary & ~jnp.any(moving),
        stationary=stationary,
        suspect=moving | survey.idle | unsteady,
        singular=root | jnp.where(survey.idle, (survey.flat == 0) | (not fits), ~(moving | flat)),
        doubtful=doubtful | moving | (free & ~stationary),
        unseen=unseen,
        flat=flat,
        nullity=jnp.where(jnp.any(flat), survey.flat + jnp.sum(~free, dtype=jnp.int32), 0),
        last_step=jnp.where(arrived, survey.step, 0),
    )


def conclude(
    x: Array, start: Array, finding: Finding, level: Array, higher: Array, nullity: Array
) -> tuple[Array, Array]:
    """The status of a point near which no probe was lower, and the parameters to name with it.

    `level`, `higher` and `nullity` are what the probes saw. After a success, the parameters named
    are those that the data do not determine.
    """
    # A parameter that changes the cost nowhere is harmless. One that changes it elsewhere, and is
    # not held here, is stranded. So are those of a flat direction that J can see from elsewhere.
    stranded = (finding.suspect & higher) | (finding.flat & (nullity < finding.nullity))
    stranded &= level | ~finding.singular
    # The probes cannot reach back from this far out.
    stranded |= finding.flat & has_grown(x, start, 1 / epsilon(x))
    runaway = stranded & has_grown(x, start, _RUNAWAY)
    cases = [
        (jnp.any(runaway), Status.DIVERGED),
        (jnp.any(stranded & (level | finding.flat | finding.stationary)), Status.DEGENERATE),
        (jnp.any(stranded) | ~finding.stationary, Status.STALLED),
    ]
    status = first_match(cases, Status.CONVERGED)
    named = jnp.where(jnp.any(stranded), stranded, finding.doubtful)
    return status, jnp.where(
        status == Status.CONVERGED, finding.flat | (finding.suspect & ~higher), named
    )
