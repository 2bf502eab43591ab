"""The verdict on a point. docs/mathematics.md states the principles from which it follows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import epsilon, first_match, positive_or_one
from jaxlsq._linalg.box import free_coordinates
from jaxlsq._linear.interface import Survey
from jaxlsq._linear.point import Point
from jaxlsq._solver import convergence
from jaxlsq._solver.convergence import Trail, has_grown
from jaxlsq._solver.status import Status
from jaxlsq._solver.task import Task

# At a root there is no cost against which to measure noise. An adaptive integrator or a
# cancellation may take half of the digits there, but is not allowed more than all but six.
_NOISIEST_ROOT = 1e-6
# A point is no answer if rounding or noise may hide a gain of this share of the cost.
TOLERABLE_DOUBT = 0.01
# These give three fourth differences, which is the fewest in which signs can be seen to alternate.
NOISE_SAMPLES = 6
# Toward a limit that the cost nears as a low power, Newton's steps add this share or more.
_RECEDING = 0.1


class Finding(NamedTuple):
    """What the local model says of a point."""

    step: Array  # Newton's
    gain: Array  # that it promises; infinite if that cannot be believed
    reach: Array  # a step along the least certain direction that would change the whole cost
    noisiest: Array  # the most gain that noise in the function may be allowed to hide
    arrived: Array  # Newton's step has nothing left to do
    stationary: Array  # it promises no material gain
    moving: Array  # flags the parameters over whose share of that step the model does not hold
    unsteady: Array  # those whose curvature is weak, or is still changing
    collapsed: Array  # the weak ones that the model would now let move by their own size
    flat: Array  # those that take part in a flat direction
    idle: Array  # those whose column of J is zero
    slopeless: Array  # those too, and those that no real slope holds to their bounds
    unexplained: Array  # the idle ones for which nothing but a plateau would account
    singular: Array  # those that the model holds in place, if only to a higher order
    nullity: Array  # the number of flat directions, and of parameters on their bounds

    @classmethod
    def blank(cls, x: Array) -> "Finding":
        zero, no, flags = jnp.zeros((), x.dtype), jnp.array(False), jnp.zeros(x.shape, bool)
        # Most fields have a flag for each parameter.
        blank = cls._make(flags for _ in cls._fields)._replace(arrived=no, stationary=no)
        return blank._replace(step=x, gain=zero, reach=x, noisiest=zero, nullity=jnp.int32(0))

    @property
    def doubtful(self) -> Array:
        """Flags the parameters that deserve a line of probes."""
        return self.flat | self.unsteady | self.slopeless | self.moving


class Evidence(NamedTuple):
    """What the probes have shown. The flags are for each parameter, along its line."""

    level: Array  # far from zero the cost is the same
    higher: Array  # somewhere it is higher
    outer_wall: Array  # away from zero it is higher, however the other parameters adjust
    inner_wall: Array  # and toward zero
    returns: Array  # the cost is the same somewhere that is not far out, along any line
    gains_rank: Array  # J does, somewhere along the flat directions
    samples: Array  # of the cost, at even and tiny steps from the point, less the cost there
    noise: Array  # the least change in the cost that they show to mean something

    @classmethod
    def none(cls, x: Array) -> "Evidence":
        no, samples = jnp.zeros(x.shape, bool), jnp.zeros(NOISE_SAMPLES + 1, x.dtype)
        return cls(
            level=no,
            higher=~no,
            outer_wall=no,
            inner_wall=no,
            returns=no,
            gains_rank=jnp.array(False),
            samples=samples,
            noise=samples[0],
        )

    def without(self, flags: Array) -> "Evidence":
        own = "level", "higher", "outer_wall", "inner_wall"
        return self._replace(**{name: getattr(self, name) & ~flags for name in own})


def read_survey(task: Task, point: Point, trail: Trail, survey: Survey) -> Finding:
    box, fits, tol = task.objective.box, task.objective.is_least_squares, task.control.tol
    step, eps = survey.step, epsilon(point.x)
    # Hard fits are ill-conditioned, and there Newton's step does less than square the error.
    tau = convergence.step_tolerance(tol) ** jnp.where(survey.quadratic, 1.25, tol.dtype.type(2))
    loose, first_norm = convergence.loose_tolerance(tol), jnp.sqrt(2 * jnp.abs(trail.first_cost))
    extent = convergence.extent(point, trail)
    noise = 2 * point.residual_noise + min(eps**0.5, _NOISIEST_ROOT) * extent
    is_root = point.residual_norm <= noise
    # Residuals that a noisy function could leave at a root have nothing to hide.
    least = 2 * point.residual_noise + _NOISIEST_ROOT * point.scaled_norm(point.x)
    is_blurred = survey.hidden > TOLERABLE_DOUBT * jnp.abs(point.cost)
    is_known = survey.solved & ~(is_blurred & (point.residual_norm > least))
    stationary = is_known & (jnp.sqrt(survey.decrement) <= loose * point.residual_norm + noise)
    stationary |= is_known & (
        survey.decrement / 2 <= convergence.material_gain(point, trail, fits) - task.noise(point)
    )
    # Residuals that are zero to rounding are a minimum, whatever the linear solver can show.
    stationary |= convergence.is_zero(point, trail)

    free = free_coordinates(box, point.x, point.gradient)
    moving = ~convergence.settled(point, trail, step, loose)
    flat = survey.idle | ((survey.flat > 0) & ~survey.negative & (survey.direction != 0))
    # A scalar objective, or a Hessian that is regular, can hold a parameter that has no slope.
    singular = jnp.where(survey.idle, (survey.flat == 0) | (not fits), ~(moving | flat))
    height = point.residual_norm if fits else jnp.maximum(point.residual_norm, first_norm)
    reach = survey.direction * positive_or_one(height)
    collapsed = survey.weak & convergence.column_collapsed(point, trail)
    return Finding(
        step=step,
        gain=jnp.where(is_known, survey.decrement / 2, jnp.inf),
        reach=reach,
        noisiest=TOLERABLE_DOUBT * convergence.height(point, trail)
        + (_NOISIEST_ROOT * extent) ** 2,
        arrived=is_known & convergence.has_arrived(point, trail, step, survey.decrement, tau),
        stationary=stationary,
        moving=moving,
        unsteady=(survey.weak | ~convergence.steady(point, trail, box)) & free & ~flat,
        collapsed=collapsed & (abs(reach) > abs(point.x)),
        flat=flat,
        idle=survey.idle,
        slopeless=survey.idle | convergence.loosely_held(point, box, tau),
        unexplained=survey.idle & ~(survey.switched_off | is_root | jnp.asarray(task.unread)),
        singular=is_root | singular,
        nullity=survey.flat + jnp.sum(~free, dtype=jnp.int32),
    )


def conclude(task: Task, point: Point, finding: Finding, seen: Evidence) -> tuple[Array, Array]:
    """The status of a point near which no probe was lower, and the parameters to name with it.

    After a success, the parameters named are those that the data do not determine.
    """
    x, flat = point.x, finding.flat
    is_huge = has_grown(x, task.start, epsilon(x) ** -0.5)
    # Noise is no excuse where the fit has made it, by running far out along a weak direction. Nor
    # is rounding, which there can grow until any residuals pass for zero.
    has_run_out = jnp.any(is_huge & finding.unsteady)
    is_hidden = (finding.gain <= seen.noise) & ~has_run_out
    stationary = finding.stationary & ~(has_run_out & (task.noise(point) > finding.noisiest))
    stationary |= is_hidden
    # Probes that stay nearby cannot clear a parameter that has any influence.
    higher = seen.higher | (task.calls_out & ~finding.slopeless)
    suspect = finding.moving | finding.unsteady | finding.idle

    # A parameter that changes the cost nowhere is harmless. One that is not held here is stranded
    # if it changes the cost elsewhere, or is idle for no known reason, since the probes can miss a
    # narrow peak. So are those of a flat direction that J can see from elsewhere.
    is_held = finding.singular | (seen.outer_wall & seen.inner_wall & ~flat)
    # A step whose gain is lost in noise is noise itself, unless the parameter has been running.
    is_held |= is_hidden & (seen.noise > 0) & ~flat & ~jnp.any(has_grown(x, task.start))
    stranded = (suspect & higher) | finding.unexplained | (flat & seen.gains_rank)
    stranded &= seen.level | ~is_held
    # Far enough out, rounding hides from the probes that a direction was not always flat. It also
    # roughens the cost, and can pass for a wall or a kink that holds a parameter.
    is_walled = seen.outer_wall & (seen.noise == 0)
    # An iterative solver cannot see a weak direction, and only a level probe then shows it.
    is_loose = flat | finding.collapsed | (finding.unsteady & (seen.noise > 0)) | seen.level
    # J is constant in the parameters that enter linearly, so they cannot run away by themselves.
    is_curved = jnp.any((finding.doubtful | seen.level) & ~jnp.asarray(task.linear))
    is_far = is_loose & is_huge & is_curved & ~seen.returns
    stranded |= is_far

    # The best fit lies at infinity only if nothing stands between a parameter and there.
    is_receding = seen.level | is_far | (finding.moving & (finding.step / x > _RECEDING))
    diverges = stranded & is_receding & ~is_walled & has_grown(x, task.start) & is_curved
    if (box := task.objective.box) is not None:
        diverges &= jnp.isinf(jnp.where(x > 0, box.upper, box.lower))
    cases = [
        (jnp.any(diverges), Status.DIVERGED),
        (jnp.any(stranded & (seen.level | flat | stationary)) & is_curved, Status.DEGENERATE),
        (jnp.any(stranded) | ~stationary, Status.STALLED),
    ]
    status = first_match(cases, Status.CONVERGED)

    # Beside a parameter whose column has all but vanished, the model of the others is rounding.
    # Their own lines tell them apart from it: only its line is level.
    on_plateau = stranded & seen.level & ~flat
    at_fault = jnp.where(jnp.any(stranded), stranded, finding.doubtful | ~jnp.any(finding.doubtful))
    at_fault = jnp.where(jnp.any(on_plateau), on_plateau, at_fault)
    undetermined = flat | (suspect & ~higher)
    return status, jnp.where(status == Status.CONVERGED, undetermined, at_fault)
