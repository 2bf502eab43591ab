"""The examination of a point that the certificate could not confirm, for every linear solver.

A survey gives the spectrum of the Hessian, or as much of it as the linear solver can know. That
either confirms a minimum, or has Newton's step handed back to the descent, or starts a sweep of
probes. The sweep in turn hands back a lower point, or leads to the verdict.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import choose, epsilon, finite_or_zero, first_match
from jaxlsq._linalg.box import Box, clip, free_coordinates, move
from jaxlsq._linear.point import Point
from jaxlsq._solver import convergence
from jaxlsq._solver.descent import LONG_DESCENT, PATIENCE, Orders
from jaxlsq._solver.probes import Line, Sweep
from jaxlsq._solver.run import Run, Trial, begin, material
from jaxlsq._solver.second_order import SecondOrder
from jaxlsq._solver.status import Phase, Status
from jaxlsq._solver.task import Task
from jaxlsq._solver.verdict import Finding, conclude, read_survey

# Near an answer the cost is too coarse to show progress, but a decrement that falls this fast does.
_CLOSER = 0.25
# A long descent that gains less than this share of the cost is going nowhere.
_CRAWL = 1e-4
# The steps in which the other parameters adjust to a probe.
_PROBE_STEPS = 8
# A probe whose cost has risen by this share is well past any plateau or valley.
_WALL = 0.1


class Examination(NamedTuple):
    # The last survey:
    point: Point
    finding: Finding
    iterations: Array
    is_stuck: Array  # the descent can do no more, so a sweep that finds nothing is the end
    surveys: Array  # since the last sweep; −1 before the first of all
    sweep: Sweep
    named: Array  # flags the parameters at fault or, after a success, those left undetermined

    @classmethod
    def none(cls, run: Run) -> "Examination":
        finding, no = Finding.blank(run.point.x), jnp.array(False)
        sweep = Sweep.planned(run.point, axes=finding.flat, noise=no)
        return cls(run.point, finding, run.iterations, no, jnp.int32(-1), sweep, finding.flat)


def orders_for(task: Task, run: Run, state: Examination) -> Orders:
    examined = (state.surveys >= 0) | (run.status == Phase.SURVEYING)
    # Among many parameters an adjustment is too dear, and where probes stay nearby too bold.
    adjusts = not (task.is_large_scale or task.calls_out) and task.strategy.descends
    return Orders(
        examined=examined,
        # Each survey that only hands back Newton's step lengthens the wait for the next.
        least_steps=jnp.where(state.surveys > 0, 2 ** jnp.minimum(state.surveys, 6) - 1, 0),
        pinned=state.sweep.pinned(state.point.x, state.finding) & (run.status == Phase.PROBING),
        most_steps=jnp.where(state.sweep.line > Line.NOISE, _PROBE_STEPS * adjusts, 0),
        level=state.point.cost,
        margin=material(task, run._replace(point=state.point)) / 2,
    )


def after_survey(
    task: Task, run: Run, state: Examination, second: SecondOrder | None
) -> tuple[Run, Examination]:
    """Read a run whose point has just been evaluated in full."""
    point, box = run.point, task.objective.box
    survey = task.system.survey(point, run.model, run.step, second and second.matrix)
    if run.kinks is not None:
        # On a kink Newton's step means nothing. It is the stiffened model that must be spent.
        least = task.control.tol * jnp.abs(point.cost) + task.noise(point)
        still = survey._replace(step=0 * point.x, decrement=0 * least, weak=survey.weak | True)
        survey = choose(run.kinks.met & (run.trial.predicted <= least), still, survey)
    finding = read_survey(task, point, run.trail, survey)
    if second is not None:
        finding = finding._replace(singular=finding.singular | second.holds)
    is_regular = (
        finding.arrived & ~survey.negative & (survey.flat == 0) & ~jnp.any(finding.doubtful)
    )

    # Along an asymptote the gains fall too, but the steps do not.
    is_shorter = ~finding.moving | (jnp.abs(finding.step) < jnp.abs(state.finding.step) / 2)
    is_closer = (finding.gain < _CLOSER * state.finding.gain) & jnp.all(is_shorter)
    is_closer |= state.surveys <= 0
    idle = jnp.where(is_closer, 0, run.idle)
    is_long = run.iterations - state.iterations >= LONG_DESCENT
    height = convergence.height(point, run.trail)
    crawls = is_long & (state.point.cost - point.cost < _CRAWL * height)
    is_stuck = finding.arrived | (idle >= PATIENCE) | crawls
    if task.system.is_iterative and task.objective.is_least_squares:
        # At a root, conjugate gradients may never reach their tolerance.
        is_stuck |= convergence.is_zero(point, run.trail)
    cases = [
        (~point.usable, Status.NON_FINITE),
        (is_regular, Status.CONVERGED),
        (is_stuck, Phase.PROBING),
        (run.iterations >= task.control.max_iterations, Status.MAX_ITERATIONS),
        # Probes can leap along a valley that the descent would take long to follow.
        (is_long & (task.strategy.descends and not task.is_large_scale), Phase.PROBING),
    ]
    status = first_match(cases, Phase.DESCENDING)

    free = free_coordinates(box, point.x, point.gradient)
    axes = finding.doubtful | (free & ~finding.stationary)
    axes = axes & is_stuck & (not task.is_large_scale)
    sweep = Sweep.planned(point, axes, noise=is_stuck & (not task.is_large_scale))
    state = Examination(
        point,
        finding,
        run.iterations,
        is_stuck,
        jnp.maximum(state.surveys, 0) + 1,
        sweep,
        state.named,
    )
    newton = Trial.at(move(box, point.x, survey.step), survey.decrement / 2)
    takes_step = (status == Phase.DESCENDING) | (status == Status.CONVERGED)
    trial = choose(takes_step, newton, Trial.at(point.x))
    damping = run.damping._replace(halving=jnp.zeros_like(point.cost))
    if task.is_safeguarded:
        ratio = survey.residual_curvature / (jnp.sqrt(point.diagonal) * point.residual_norm)
        damping = damping._replace(nonlinearity=finite_or_zero(jnp.abs(ratio)))
    return run._replace(status=status, trial=trial, idle=idle, damping=damping), state


def after_probe(
    task: Task, run: Run, state: Examination, orders: Orders
) -> tuple[Run, Examination]:
    """Read a run that has just come to rest at a probe."""
    point, finding, probe, box = state.point, state.finding, run.point, task.objective.box
    home = run._replace(point=point)
    free = free_coordinates(box, point.x, point.gradient)
    free &= free_coordinates(box, probe.x, probe.gradient)
    is_settled = (orders.most_steps > 0) & (run.damping.rejections == 0)
    is_settled &= run.trial.predicted <= jnp.abs(probe.cost - point.cost) / 2
    is_settled &= run.damping.value <= convergence.LIGHT_DAMPING
    wall = _WALL * convergence.height(point, run.trail)
    # A probe with no adjustment is cheap, and may have risen only for the lack of one.
    wall = jnp.where(orders.most_steps > 0, wall, jnp.inf)
    margins = material(task, home), task.noise(probe), wall
    nullity = task.system.nullity(run.model, free)
    sweep = state.sweep.after(point, finding, probe, is_settled, nullity, margins, task.start)

    verdict, named = conclude(task, point, finding, sweep.evidence)
    is_over, is_lower = sweep.line >= Line.END, sweep.lowest_cost < point.cost
    cases = [
        (~is_over, Phase.PROBING),
        (~is_lower & state.is_stuck, verdict),
        (_is_blind(task, point, finding), Status.DEGENERATE),
        (not task.strategy.descends, Status.STALLED),
        (run.iterations >= task.control.max_iterations, Status.MAX_ITERATIONS),
    ]
    status = first_match(cases, Phase.DESCENDING)
    # A method that may climb stalls only at a saddle or a maximum, and that point is its answer.
    takes_step = finding.arrived & ((status == Status.CONVERGED) | (not task.strategy.descends))
    last = Trial.at(move(box, point.x, finding.step), finding.gain)
    trial = choose(takes_step, last, Trial.at(jnp.where(status < 0, sweep.lowest_x, point.x)))
    run = home._replace(status=status, trial=trial)
    surveys = jnp.where(is_over, 0, state.surveys)
    return run, state._replace(sweep=sweep, named=named & (status >= 0), surveys=surveys)


def sent_on(task: Task, run: Run, state: Examination, has_probed: Array) -> Run:
    """The run, ready for a new descent if it goes to a probe or comes back from one."""
    x, box = state.point.x, task.objective.box
    if task.calls_out:
        ends = jnp.where(x == 0, -1, x / 4), jnp.where(x == 0, 1, 4 * x)
        box = Box(clip(box, jnp.minimum(*ends)), clip(box, jnp.maximum(*ends)))
    is_probing, new = run.status == Phase.PROBING, begin(task)
    trial = choose(is_probing, Trial.at(state.sweep.position(x, state.finding, box)), run.trial)
    # A probe is near the floor of its valley, and needs little damping.
    damping = new.damping._replace(
        value=jnp.where(is_probing, epsilon(x) ** 0.5, new.damping.value)
    )
    fresh = run._replace(damping=damping, kinks=new.kinks, idle=new.idle, mark=new.mark)
    return choose(is_probing | has_probed, fresh, run)._replace(trial=trial)


def _is_blind(task: Task, point: Point, finding: Finding) -> Array:
    """Whether the method's model is all zero at the start. A probe's find would be a guess."""
    nothing = jnp.all((point.diagonal == 0) & (point.gradient == 0) & (point.x == task.start))
    is_curved = ~jnp.any(finding.flat & ~finding.singular) & task.strategy.exact
    return nothing & ~is_curved & task.objective.is_least_squares
