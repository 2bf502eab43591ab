"""The steps of the last stage: the method's own, with the corrections that hard fits need.

Parameters that enter linearly are not damped, and a step that disappoints is corrected before it is
judged. Together these act as variable projection does, and follow a curved valley in long strides.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlsq._arrays import choose, epsilon, positive_or_one, vary_like
from jaxlsq._linalg.box import free_coordinates, move, step_within
from jaxlsq._linalg.dense import diagonal, inner
from jaxlsq._linear.interface import Survey, System
from jaxlsq._linear.point import Point
from jaxlsq._solver.convergence import is_stationary, loose_tolerance
from jaxlsq._solver.kinks import Kinks
from jaxlsq._solver.probes import MOST_CORRECTIONS
from jaxlsq._solver.state import Run
from jaxlsq._solver.status import Phase
from jaxlsq._solver.task import Outcome, Task

# A step that gains less than this share of its forecast has left the floor of its valley.
_GOOD_RATIO = 0.75
# A damping this many times another's all but stops what the other allows. It keeps a correction
# from going further along its valley, and a parameter on the tail of a function from leaping.
_DOMINANT = 100
# Strides along a valley change the columns of J by large factors. Past this one, a stride may have
# crossed a pole or left the data.
_EVAPORATION = 1e-3
# Idle steps are borne while the damping sweeps its range. Once it has settled, far from any point
# where Newton's step holds, the descent only drifts, and each step counts as this many.
_DRIFTING = 4


class Stepping(NamedTuple):
    model: Any  # at the run's point
    kinks: Kinks | None
    peak: Array  # as in `Task.peak`
    longest: Array  # each parameter's longest step
    damping: Array
    predicted: Array  # the gain that the model promised for the trial
    effective: Array  # as in `Outcome`
    solved: Array  # the trial's system was solved as it was posed
    rejections: Array
    fresh: Array  # the trial is a start, to be taken whatever its cost
    corrections: Array  # made to the last step; if any, the next goes on from the trial
    tight: Array  # an iterative solver's step is undamped and solved in full
    wait: Array  # iterations until it may be so again
    remote: Array | None  # in a crowd: since the last progress, such a step lost all that was won
    idle: Array  # iterations since the last sign of progress
    mark: tuple[Array, Array]  # the cost then, and the least decrement since


@dataclasses.dataclass(frozen=True)
class Stepper:
    task: Task
    system: System

    def start(self, x: Array) -> Stepping:
        zero, none, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.array(False)
        kinks = None if self.system.is_iterative else Kinks.none(x)
        scales = jnp.zeros_like(x), jnp.abs(x - self.task.start)
        trial = zero + self.task.rule.first_damping, zero + jnp.inf, zero, no, none, ~no, none
        remote = no if self.task.is_crowded and self.system.is_iterative else None
        model, mark = self.system.blank(x), (zero, zero)
        return Stepping(model, kinks, *scales, *trial, no, none, remote, none, mark)

    def restarted(self, wanted: Array, state: Stepping) -> Stepping:
        blank = self.start(self.task.start)._replace(model=state.model, longest=state.longest)
        return choose(wanted, blank, state)

    def judge(self, run: Run, trial: Point, model: Any, state: Stepping) -> tuple[Array, Stepping]:
        task, old, kinks = self.task, run.point, state.kinks
        stepped = ~state.fresh & (run.status != Phase.PROBING)
        gain, material = task.gain(old, trial), task.material(run)
        ratio = task.gain_ratio(trial, gain, state.predicted)
        crossed = correcting = jnp.array(False)
        matrices = self.system.matrices(state.model)
        if kinks is not None and matrices is not None and task.rule.damped:
            direct = stepped & trial.usable & (state.corrections == 0)
            learnt, crossed = kinks.after_trial(old, trial, gain, task.noise(old), *matrices)
            kinks, crossed = choose(direct, learnt, kinks), crossed & direct & state.solved
            poor = stepped & trial.usable & (ratio < _GOOD_RATIO) & (state.predicted > material)
            correcting = poor & ~kinks.met & (state.corrections < MOST_CORRECTIONS) & task.guarded
        ratio = jnp.where(task.evaporates(old, trial, _EVAPORATION), -1, ratio)
        judged = stepped & ~correcting
        accepted = state.fresh | (judged & task.accepts(trial, ratio))

        # An undamped trial says nothing of the damping, and a kink shows that it was not to blame.
        telling = judged & ~crossed & ~state.tight
        rejections = jnp.where(accepted, 0, state.rejections + telling)
        effective = jnp.where(False if kinks is None else kinks.met, 0, state.effective)
        outcome = Outcome(accepted, ratio, rejections, effective, self.system.deepest_cut)
        damping = jnp.where(telling, task.rule.adapt(state.damping, outcome), state.damping)
        progress = state.fresh | (accepted & (jnp.abs(trial.cost - state.mark[0]) > material))
        idle, remote = state.idle + judged, state.remote
        if remote is not None:
            drifts = remote & accepted & (damping > state.damping / 2) & task.rule.damped
            idle = jnp.where(drifts, state.idle + _DRIFTING, idle)
            ruinous = -gain > jnp.abs(run.trail.first_cost)
            remote = jnp.where(judged & state.tight, ruinous, remote) & ~progress
        return accepted, state._replace(
            model=choose(accepted, model, state.model),
            kinks=None if kinks is None else kinks.faded(accepted, progress),
            peak=jnp.where(accepted, task.peak(state.peak, trial), state.peak),
            damping=jnp.where(crossed, jnp.minimum(damping, 1 / _DOMINANT**2), damping),
            rejections=rejections,
            fresh=jnp.array(False),
            corrections=jnp.where(correcting, state.corrections + 1, 0),
            wait=jnp.where(state.tight & ~accepted, state.idle + 2, state.wait - 1),
            remote=remote,
            idle=jnp.where(progress, 0, idle),
            mark=choose(progress, (trial.cost, jnp.full_like(gain, jnp.inf)), state.mark),
        )

    def note_decrement(self, state: Stepping, survey: Survey, nearly: Array) -> Stepping:
        """Near an answer the cost is too coarse to show progress, but the decrement still does."""
        closer = nearly & survey.solved & (survey.decrement < _GOOD_RATIO * state.mark[1])
        mark = state.mark[0], jnp.where(closer, survey.decrement, state.mark[1])
        return state._replace(idle=jnp.where(closer, 0, state.idle), mark=mark)

    def step(
        self, run: Run, trial: Point, model: Any, state: Stepping, pinned: Array
    ) -> tuple[Array, Array, Survey, Stepping]:
        """The next trial and the gain promised for it, a survey of its origin, and the state.

        The origin is the run's point or, for a correction, the last trial or probe.
        """
        task, box, probing = self.task, self.task.objective.box, run.status == Phase.PROBING
        away, point, eps = probing | (state.corrections > 0), run.point, epsilon(trial.x)
        if task.is_crowded:
            model = state.model
        else:
            point, model = choose(away, (trial, model), (point, state.model))
        metric, extra = self._metric(point, model, state, probing, away)
        tight = self._is_tight(point, state) & ~probing
        local = self.system.at(
            point, model, free_coordinates(box, point.x, point.gradient), extra, tight
        )
        # A correction first refits the linear parameters alone, since J depends on them.
        damping = jnp.where(state.corrections > 0, _DOMINANT * state.damping, state.damping)
        damping = jnp.where((state.corrections == 1) & jnp.any(task.linear), 1 / eps, damping)
        damping = jnp.where(tight, 0, jnp.where(probing, eps**0.5, damping))
        pin = jnp.where(probing & pinned, metric / eps**2, 0)
        metric = jnp.where(task.undamped(state.rejections), 0, metric)

        def minimiser(damping: Array) -> tuple[Array, Array]:
            solve = lambda free, held: local.solve(damping * metric + pin, free, held)
            return step_within(box, point.x, point.gradient, solve)

        stride = lambda: task.rule.step(minimiser, damping)
        # Among many parameters no probe is corrected, so the solve for that is spared.
        stay = lambda: vary_like(point.x, (jnp.zeros_like(point.x), jnp.zeros_like(point.cost)))
        step, quality = lax.cond(probing, stay, stride) if task.is_crowded else stride()
        slope, bend = local.forecast(step, damping * metric, quality)
        predicted, solved = slope - bend / 2, quality > 0
        survey = local.survey(step, tight & solved)
        if state.kinks is not None:
            # On a kink Newton's step means nothing. It is the stiffened model that must be spent.
            spent = predicted <= task.control.tol * jnp.abs(point.cost) + task.noise(point)
            on_kink = state.kinks.met & spent & solved & (damping < 1 / _DOMINANT) & ~away
            still = survey._replace(step=0 * step, decrement=0 * slope, weak=survey.weak | True)
            survey = choose(on_kink, still, survey)
        snapped, longest = _snapped(point.x, step, state.longest)
        onward = state._replace(
            longest=longest,
            predicted=predicted,
            effective=slope / positive_or_one(inner(step, metric * step)),
            tight=tight,
            solved=solved,
            # A tight solve is costly, so each that fails lengthens the wait for the next.
            wait=jnp.where(tight & ~solved, 4 * state.idle + 2, state.wait),
        )
        x = move(box, point.x, jnp.where(away | (not task.rule.descends), step, snapped))
        return x, predicted, survey, choose(away, state, onward)

    def _metric(
        self, point: Point, model: Any, state: Stepping, probing: Array, away: Array
    ) -> tuple[Array, Array | None]:
        """D², and the curvature to add to JᵀJ."""
        task, floor = self.task, jnp.where(probing, 0, state.peak)
        matrices = self.system.matrices(model)
        if matrices is None or state.kinks is None:
            return task.metric(point, floor), None
        if task.guarded:
            # On a tail J is tiny, and only the second derivative shows how far it is safe to go.
            floor = jnp.maximum(floor, _DOMINANT * jnp.abs(diagonal(matrices[1])))
        second = jnp.where((state.kinks.use_second & ~away) | task.rule.exact, matrices[1], 0)
        return task.metric(point, floor), second + jnp.where(away, 0, state.kinks.stiffness)

    def _is_tight(self, point: Point, state: Stepping) -> Array:
        """Whether the loose steps have so little left to gain that Newton's is worth its cost."""
        tau = loose_tolerance(self.task.control.tol)
        spent = is_stationary(point, 2 * jnp.abs(state.predicted), tau)
        spent |= point.residual_norm <= 2 * point.residual_noise
        return spent & (state.wait <= 0) & self.system.is_iterative


def _snapped(x: Array, step: Array, longest: Array) -> tuple[Array, Array]:
    """The step, stretched to zero for parameters that seem to be dwindling to it, and `longest`.

    Toward a singular minimum at zero, such as that of x⁴, no step ever becomes small beside x. So
    each time that all the steps have shrunk far below their longest, zero itself is tried.
    """
    size, small = jnp.abs(step), epsilon(step) ** (1 / 3)
    dwindling = (size > jnp.abs(x) / 10) & (jnp.abs(x) < small * longest) & (x != 0)
    snaps = jnp.any(dwindling) & jnp.all(dwindling | (size <= small * jnp.abs(x)))
    longest = jnp.where(snaps, size, jnp.maximum(longest, size))
    return jnp.where(snaps & dwindling, -x, step), longest
