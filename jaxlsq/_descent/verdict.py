"""A last stage's judgement of a point: has the descent arrived, and at what?"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlsq._arrays import epsilon, first_match, positive_or_one
from jaxlsq._descent.ledger import Ledger
from jaxlsq._descent.state import Point, Run, Trail
from jaxlsq._descent.status import Phase, Status
from jaxlsq._descent.stopping import (
    CONTRACTED,
    distance_come,
    extent,
    has_collapsed,
    is_above_rounding,
    is_creeping,
    is_settled,
    is_slow,
    is_stationary,
    residual_noise,
    residual_norm,
    scaled_norm,
    settled,
)
from jaxlsq._descent.task import Task
from jaxlsq._linalg.box import clip

# Iterations without progress after which rounding, and not the damping, is the likely cause;
SLOWED = 6
# and after which the damping has swept its whole range, so that nothing is left to try.
STUCK = 25
# Each failed step along negative curvature is followed by one a quarter as long. After this many,
# the gain on offer is below rounding.
MOST_ESCAPES = 12
_ESCAPE_SHRINKING = 0.25
# The first such step aims to gain this share of the cost: enough to show, and still local.
_ESCAPE_GAIN = 0.1
# A step over which a parameter's curvature halved or doubled has left the last local model behind.
_LEAP = 0.5


class Newton(NamedTuple):
    """The undamped step from a point."""

    step: Array
    decrement: Array  # twice the gain that it promises
    at_zero: Array  # as `ends_at_zero` says


class Signs(NamedTuple):
    """What a stage has found at a point."""

    broken: Array  # the point, or a step that had to be taken, is not finite
    faded: Array  # it has arrived, but `is_illusion`
    root: Array
    escaping: Array  # a step along negative curvature is worth a try
    arrived: Array
    stuck: Array
    numb: Array  # the model does not respond to some parameter
    saddle: Array

    def status(self, *failures: tuple[Array, Status]) -> Array:
        """`failures` are the stage's own ways to end at a point that is no minimum."""
        cases = [
            (self.broken, Status.NON_FINITE),
            (self.faded, Status.DEGENERATE),
            (self.root, Status.CONVERGED),
            (self.escaping, Phase.CAREFUL),
            ((self.arrived | self.stuck) & self.numb, Status.DEGENERATE),
            (self.arrived & ~self.saddle, Status.CONVERGED),
        ]
        return first_match([*cases, *failures, (self.stuck, Status.STALLED)], Phase.CAREFUL)


class Probe(NamedTuple):
    """The search for a saddle behind bounds that nothing presses on."""

    running: Array  # the parameters that they hold count as free
    done: Array  # that showed no way down from this point

    def review(
        self, status: Array, escaping: Array, loose: Array, way_down: Array
    ) -> tuple[Array, Array, "Probe"]:
        """The status, whether to step along negative curvature, and the probe after that."""
        starts = (status == Status.CONVERGED) & jnp.any(loose) & ~self.done
        status = first_match([(self.running | starts, Phase.CAREFUL)], status)
        probe = Probe(
            running=jnp.where(self.running, way_down, starts),
            done=self.done | (self.running & ~way_down),
        )
        return status, jnp.where(self.running, way_down, escaping), probe


def is_illusion(task: Task, run: Run, step: Array) -> Array:
    """Whether a point looks like an answer only because the cost no longer shows the parameters."""
    point = run.point
    creeping = is_creeping(point, run.trail, step, task.objective.box)
    if not task.objective.is_least_squares:
        return creeping
    # Terms have grown and cancelled until their rounding is larger than the residuals ever were.
    swamped = residual_noise(point) ** 2 > run.trail.first_cost
    far = scaled_norm(point, point.x - task.start) > scaled_norm(point, point.x) / 2
    return creeping | (swamped & far)


def escape_length(run: Run, bend: Array, failures: Array, is_least_squares: bool) -> Array:
    """How far to go along curvature `bend` < 0, after so many failed tries."""
    height = jnp.abs(run.point.cost)
    if not is_least_squares:
        height = positive_or_one(jnp.maximum(height, jnp.abs(run.trail.first_cost)))
    first = jnp.sqrt(2 * _ESCAPE_GAIN * height / jnp.abs(bend))
    return first * _ESCAPE_SHRINKING ** failures.astype(height.dtype)


def ends_at_zero(task: Task, run: Run, step: Array, wanted: Array | bool = True) -> Array:
    """Whether the parameters that still move, by steps far below their longest, end at zero.

    A descent from a start that is far too large looks just the same, until it nears the answer.
    But then the cost at zero is neither nothing nor what it is here. Looking costs a pass over the
    data, so the answer is no unless it is `wanted`.
    """
    point, objective, eps = run.point, task.objective, epsilon(step)
    moving = jnp.abs(step) > eps**0.25 * jnp.abs(point.x)

    def look() -> Array:
        limit = objective.cost(clip(objective.box, jnp.where(moving, 0, point.x)))
        return (limit == 0) | (jnp.abs(limit - point.cost) <= task.noise(point))

    asked = wanted & jnp.any(moving & _has_contracted(run.trail, step))
    return lax.cond(asked, look, lambda: asked)


def _has_contracted(trail: Trail, step: Array) -> Array:
    return jnp.abs(step) <= epsilon(step) ** 0.5 * trail.longest


def has_arrived(
    point: Point,
    trail: Trail,
    newton: Newton,
    tau: Array,
    ledger: Ledger,
    in_valley: Array | bool = False,
) -> Array:
    """Whether the point is stationary, to the tolerance or as nearly as the function allows.

    A function may be noisier than its size suggests, as with an adaptive integrator or a
    cancellation inside it. So looser tests apply once the steps have stopped helping. They
    also stop helping `in_valley`, where the curvature comes only from lying off its floor.
    """
    eps, (step, decrement, at_zero) = epsilon(point.x), newton
    strict = is_stationary(point, decrement, tau) & is_settled(point, trail, step, tau)
    # Progress that is lost in a noise of √eps leaves a step of eps^¼.
    loose, idle = jnp.maximum(tau, eps**0.25), ledger.idle
    # So loose a test of steadiness also passes a long walk across a plain, and a step after a leap.
    walk = jnp.maximum(jnp.abs(step), jnp.abs(point.x - ledger.anchor))
    short = walk <= loose * jnp.maximum(jnp.abs(point.x), trail.longest)
    short |= jnp.sqrt(point.diagonal) * walk <= loose * residual_norm(point)
    short &= (trail.change < _LEAP) | (jnp.abs(step) <= loose * jnp.abs(point.x))
    calm = short & settled(point, trail, step, loose)
    slowed = (idle >= SLOWED) & is_stationary(point, decrement, loose) & jnp.all(calm)
    slowed &= ~jnp.asarray(in_valley)
    reach = extent(point, trail)
    fell = jnp.abs(point.cost) <= eps**0.5 * jnp.abs(trail.first_cost)
    faint = jnp.sqrt(decrement) <= jnp.where(fell, eps**0.5 * reach, eps**0.75 * reach)
    stuck = (idle >= STUCK) & faint & jnp.all(calm | (at_zero & _has_contracted(trail, step)))
    return strict | slowed | stuck | has_collapsed(point, trail, step, at_zero)


def is_root(point: Point, trail: Trail, newton: Newton, tau: Array, idle: Array) -> Array:
    """Whether the residuals are zero, which makes a minimum whatever the rank or the curvature.

    `newton` is the Gauss–Newton step here.
    """
    eps, size = epsilon(point.x), jnp.abs(newton.step)
    calm = settled(point, trail, newton.step, tau)
    # Rounding can stop the slow approach to a singular root before its steps look small.
    halted = (point.cost == 0) | (idle >= SLOWED)
    shrunk = calm | (halted & (size <= CONTRACTED * trail.longest))
    rounded = ~is_above_rounding(point) & jnp.all(shrunk)
    # At a singular root at the origin, as in Powell's function, rounding shrinks along with x. Stop
    # just before J's smallest singular value drops out of sight.
    vanishing = residual_norm(point) <= eps**1.5 * distance_come(point, trail)
    dwindling = newton.at_zero & is_slow(trail, size) & (size <= eps ** (2 / 3) * trail.longest)
    vanishing &= (newton.decrement >= point.cost) & jnp.any(dwindling & (size > tau * abs(point.x)))
    return rounded | (vanishing & jnp.all(dwindling | (size <= tau * jnp.abs(point.x))))
