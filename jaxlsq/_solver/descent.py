"""The one descent: evaluate the trial, accept or reject it, and propose the next.

An iteration costs one pass over the data, for F and J, and one small solve. The descent never
declares success. It serves the examination too: a probe is a short descent with one parameter
pinned, and a look at one point is a descent of no steps.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlsq._arrays import (
    choose,
    epsilon,
    first_match,
    positive_or_one,
    vary_like,
    when,
    while_loop,
)
from jaxlsq._linalg.box import move, step_within
from jaxlsq._linear.interface import Detail, Step
from jaxlsq._linear.point import Point
from jaxlsq._solver import convergence
from jaxlsq._solver.run import Run, Trial, material, moved, reported
from jaxlsq._solver.status import Phase, Status
from jaxlsq._solver.task import Damping, Task

# A descent this long is in a curved valley, on a kink or on an asymptote, and is examined.
LONG_DESCENT = 50
# Iterations without a material gain, over which the damping can rise through its whole range.
PATIENCE = 12
# A fit that has taken this many iterations is hard. Easy ones are slower with a hard fit's means.
_HARD = 20
# A step that shrinks a column of J by more than this may strand its parameter on a plateau. A hard
# fit's strides along a valley change the columns by far more, unless they cross a pole.
_COLLAPSE, _COLLAPSE_IN_A_STRIDE = 0.1, 1e-3
# Any real share of the predicted gain is worth keeping. The damping reacts to a poor one.
_ACCEPTABLE_RATIO = 1e-4
# A step is short if it promises less than this share of the cost.
_SHORT = 1e-2
# A step that gains less than this share of its forecast has left the floor of its valley,
_GOOD_RATIO = 0.75
# and this many further steps may bring it back before it is judged. Without them, NIST's problems
# take half as many iterations again.
_MOST_CORRECTIONS = 3
# Gauss–Newton steps converge linearly. Once they gain this little of the cost, and shrink slowly,
# Newton's steps finish sooner.
_NEARLY_THERE = 1e-4


class Orders(NamedTuple):
    """What the examination asks of a descent. The defaults are those of the first."""

    examined: Array | bool = False  # the fit is hard, and may use an accurate factor and kinks
    least_steps: Array | int = 0  # before it may stop for being near an answer
    # For a probe:
    pinned: Array | bool = False
    most_steps: Array | int = 0
    level: Array | float = 0.0  # the cost with which it is compared
    margin: Array | float = 0.0  # the least difference that counts


def descend(task: Task, run: Run, orders: Orders) -> Run:
    """Iterate in the run's phase. With a final status, that is only to evaluate the answer."""
    is_in = lambda phase: not task.light and run.status == phase
    descending = run.status == Phase.DESCENDING
    probing, surveying = is_in(Phase.PROBING), is_in(Phase.SURVEYING)
    needs_step = descending | surveying | (probing & (orders.most_steps > 0))
    # After a failure the answer is a point that has been seen already.
    counts = descending | (run.status == Status.CONVERGED)

    def advance(state: tuple[Run, Array, Array]) -> tuple[Run, Array, Array]:
        before, steps, _ = state
        details = [
            (probing & ~needs_step, Detail.COST),
            (
                surveying | (orders.examined & task.system.is_imprecise(before.step)),
                Detail.ACCURATE,
            ),
            (orders.examined, Detail.FINITE),
        ]
        trial, model = task.system.evaluate(before.trial.x, first_match(details, Detail.PLAIN))
        is_hard = orders.examined | (before.iterations >= _HARD)
        run = _judge(task, before, trial, model, orders.examined, is_hard, counts)
        is_step = before.trial.predicted < jnp.inf
        steps += is_step

        origin = run.point, run.model
        if task.is_safeguarded:
            origin = choose(run.trial.corrections > 0, (trial, model), origin)
        propose = lambda: _propose(task, run, *origin, orders.pinned, surveying, is_hard)
        stay = lambda: vary_like(
            task.start, (Trial.at(run.point.x), run.step, run.damping, ~needs_step)
        )
        following, step, damping, is_undamped = lax.cond(needs_step, propose, stay)
        run = run._replace(trial=following, step=step, damping=damping)
        run = reported(task, before, run, damping.value)

        is_direct = following.corrections == 0
        rate = following.predicted / before.trial.predicted
        # Gains that grow or shrink this fast are going somewhere, however small they are.
        is_lively = (damping.rejections == 0) & ((rate > 2) | ((0 < rate) & (rate < 0.1)))
        run = run._replace(idle=run.idle - (is_lively & (run.idle > before.idle)))
        arriving = is_direct & _is_arriving(task, run, rate, is_undamped, steps)
        run = choose(descending, _stopped(task, run, arriving, steps, orders), run)
        going = run.status == Phase.DESCENDING
        # If the last step is refused, the model must be that of the point before it.
        going |= (before.status >= 0) & is_step & jnp.any(run.point.x != trial.x)
        if not task.light:
            # A probe goes on while a step promises a fair share of its distance from the level.
            gap = jnp.maximum(jnp.abs(run.point.cost - orders.level) / 2, orders.margin)
            is_spent = is_direct & (damping.rejections == 0) & ~(following.predicted > gap)
            is_spent |= damping.rejections > 1
            going |= probing & ~is_spent & (steps < orders.most_steps) & run.point.usable
        return run, steps, going

    return while_loop(lambda state: state[2], advance, (run, jnp.int32(0), jnp.array(True)))[0]


def gain_ratio(task: Task, old: Point, new: Point, trial: Trial) -> Array:
    """The gain over its forecast, and −1 for a trial that cannot be believed."""
    noise, direct = task.noise(old), old.cost - new.cost
    # Where rounding hides the fall in cost, the trapezoid rule on the slopes shows it.
    by_slopes = -jnp.sum((old.gradient + new.gradient) * (new.x - old.x)) / 2
    mismatch = jnp.abs(direct - by_slopes)
    gain = jnp.where(mismatch <= noise, by_slopes, direct)
    # Near a removable singularity, such as 0/0, slopes turn to noise before the cost does. A short
    # step on which the two disagree has gone where the noise would be fitted.
    is_noise = (trial.predicted < _SHORT * jnp.abs(old.cost)) & (
        mismatch > noise + 2 * trial.predicted
    )
    # A corrected step has followed a curve, so it is doubted only if it gains too much.
    is_noise &= (trial.corrections == 0) | (gain > 2 * trial.predicted)
    return jnp.where(new.usable & (trial.predicted > 0) & ~is_noise, gain / trial.predicted, -1)


def _judge(
    task: Task, run: Run, trial: Point, model: Any, examined: Any, is_hard: Array, counts: Array
) -> Run:
    """Accept the trial, reject it, or have it corrected first."""
    old, (_, predicted, corrections), kinks = run.point, run.trial, run.kinks
    least, ratio = material(task, run), gain_ratio(task, old, trial, run.trial)
    is_start, is_last = predicted == jnp.inf, run.status >= 0
    is_step, crossed = ~is_start & ~is_last, jnp.array(False)
    if kinks is not None:
        failed = examined & is_step & trial.usable & (trial.cost >= old.cost) & (corrections == 0)
        learn = lambda state: state[0].after_failure(old, trial, run.model.matrix, task.noise(old))
        kinks, crossed = when(failed, learn, (kinks, crossed))
    correcting = is_step & is_hard & trial.usable & (ratio < _GOOD_RATIO) & (predicted > least)
    correcting &= (corrections < _MOST_CORRECTIONS) & task.is_safeguarded
    if kinks is not None:
        correcting &= ~kinks.met
    if task.is_safeguarded:
        ratio = jnp.where(_strands_a_parameter(task, old, trial, is_hard), -1, ratio)
    is_good = ratio > _ACCEPTABLE_RATIO if task.strategy.descends else trial.usable
    # Newton's last step changes the cost by next to nothing, unless it has met noise or an edge.
    is_harmless = trial.usable & (jnp.abs(trial.cost - old.cost) <= least + 2 * predicted)
    accepted = is_start | jnp.where(is_last, is_harmless, is_good & ~correcting)

    # A kink shows that the damping was not to blame.
    telling, damping = is_step & ~correcting & ~crossed, run.damping
    damping = damping._replace(rejections=jnp.where(accepted, 0, damping.rejections + telling))
    if kinks is not None:
        damping = damping._replace(halving=jnp.where(kinks.met, 0, damping.halving))
    value = jnp.where(telling, task.strategy.adapt(task, damping, ratio), damping.value)
    value = jnp.where(crossed, jnp.minimum(value, convergence.LIGHT_DAMPING), value)
    progress = accepted & (~(jnp.abs(trial.cost - run.mark) <= least))
    return moved(task, run, trial, accepted, counts)._replace(
        model=choose(accepted, model, run.model),
        trial=run.trial._replace(corrections=jnp.where(correcting, corrections + 1, 0)),
        damping=damping._replace(value=value),
        kinks=kinks and kinks.faded(accepted & is_step & (predicted > task.noise(old)), progress),
        idle=jnp.where(progress, 0, run.idle + telling),
        mark=jnp.where(progress, trial.cost, run.mark),
    )


def _strands_a_parameter(task: Task, old: Point, new: Point, is_hard: Array) -> Array:
    """Whether a step shrinks a column of J so far that it may have reached a plateau."""
    factor = jnp.where(is_hard, _COLLAPSE_IN_A_STRIDE, old.x.dtype.type(_COLLAPSE))
    kept = factor**2 * jnp.minimum(new.cost / old.cost, 1)
    # An amplitude that lands on zero, or on its bound, may rightly switch other parameters off.
    landed = new.x == 0
    if (box := task.objective.box) is not None:
        landed |= (new.x == box.lower) | (new.x == box.upper)
        # Only a short step may, since a long one would lose a peak that has yet to find its place.
        # Without this, a third as many sets of overlapping lines are fitted from rough starts.
        landed &= jnp.abs(old.cost - new.cost) < _SHORT * old.cost
    return jnp.any(new.diagonal < kept * old.diagonal) & ~jnp.any(landed & (new.x != old.x))


def _propose(
    task: Task, run: Run, point: Point, model: Any, pinned: Any, surveying: Any, is_hard: Array
) -> tuple[Trial, Step, Damping, Array]:
    """The next trial from this point, its step and damping, and whether it is nearly undamped."""
    box, corrections = task.objective.box, run.trial.corrections
    local = task.system.at(point, model, run.kinks and run.kinks.stiffness, surveying)
    hold = jnp.where(pinned, positive_or_one(point.diagonal) / epsilon(point.x), 0)

    def solve(shift: Array) -> Step:
        within = functools.partial(local.solve, shift + hold)
        vector, quality = step_within(box, point.x, point.gradient, within)
        return Step(vector, *local.forecast(vector), quality, local.convex)

    damping = run.damping._replace(value=jnp.where(surveying, 0, run.damping.value))
    step, damping = task.strategy.step(task, solve, point, damping, corrections, is_hard)
    x = move(box, point.x, jnp.where(pinned, 0, step.vector))
    x = jnp.where(jnp.isfinite(x), x, point.x)
    predicted = step.slope - step.curvature / 2
    predicted = jnp.where(jnp.isfinite(predicted), predicted, jnp.nan)
    predicted = jnp.where(corrections > 0, run.trial.predicted, predicted)
    damping = choose((corrections > 0) | surveying, run.damping, damping)
    is_undamped = step.curvature >= 0.9 * step.slope
    found = Trial(x, predicted, corrections), task.system.kept(step), damping, is_undamped
    return vary_like(task.start, found)


def _is_arriving(task: Task, run: Run, rate: Array, is_undamped: Array, steps: Array) -> Array:
    """Whether Newton's method should now finish the fit."""
    point, predicted, strategy = run.point, run.trial.predicted, task.strategy
    if task.system.is_iterative:
        # Loose steps say little of the rate, or of what an undamped one would gain.
        tau = convergence.loose_tolerance(task.control.tol)
        is_root = convergence.is_zero(point, run.trail)
        return is_root | convergence.is_stationary(point, 2 * jnp.abs(predicted), tau)
    # The trial is the first point to be examined, so what counts is the gain that it will leave.
    rate = jnp.where((run.damping.rejections == 0) & (rate < 1) & (rate > 0), rate, 1)
    tau = convergence.step_tolerance(task.control.tol)
    arriving = is_undamped & convergence.is_stationary(point, 2 * jnp.abs(predicted) * rate, tau)
    if strategy.damped and not strategy.exact and not task.objective.is_costly:
        # A Hessian that is not fused costs twice as many passes, so the rate must be worse.
        is_fused = task.objective.residuals[0].separates(len(point.x), order=2)
        is_slow = (predicted <= _NEARLY_THERE * point.cost) & (rate > (0.01 if is_fused else 0.1))
        arriving |= is_slow & (is_undamped | (steps >= PATIENCE))
    return arriving


def _stopped(task: Task, run: Run, arriving: Array, steps: Array, orders: Orders) -> Run:
    """The run, with its next phase or its status if the descent is over."""
    point, is_direct = run.point, run.trial.corrections == 0
    is_spent = run.iterations >= task.control.max_iterations
    is_broken = ~(jnp.isfinite(point.cost) & jnp.all(jnp.isfinite(point.x)))
    if not task.strategy.descends:
        # A method that takes every step rejects only one that is not finite.
        is_broken |= run.damping.rejections > 0
    cases: list[tuple[Any, Any]] = [(is_broken, Status.NON_FINITE)]
    if not task.objective.is_least_squares:
        # Far past the point of doubt, since this ends a descent that is still making progress.
        gone = jnp.any(convergence.has_grown(point.x, task.start, epsilon(point.x) ** -2))
        cases.append((gone & convergence.has_plunged(point, run.trail, 1), Status.DIVERGED))
    arriving &= (steps >= orders.least_steps) | is_spent
    is_stuck = ~point.usable | (is_direct & ((run.idle >= PATIENCE) | (steps >= LONG_DESCENT)))
    cases += [
        (arriving | ~point.usable, Phase.CERTIFYING),
        (is_spent, Status.MAX_ITERATIONS),
        (is_stuck, Phase.CERTIFYING),
    ]
    status = first_match(cases, Phase.DESCENDING)
    goes_on = (status == Phase.DESCENDING) | (arriving & ~is_spent & (status < 0))
    return run._replace(status=status, trial=choose(goes_on, run.trial, Trial.at(point.x)))
