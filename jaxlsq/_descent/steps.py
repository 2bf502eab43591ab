"""The steps of the last stage: the method's own, with the corrections that hard fits need.

Parameters that enter linearly are not damped, and a step that disappoints is followed by one that
corrects it before the pair is judged. Together these act as variable projection does, and follow a
curved valley in long strides.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import choose, epsilon, positive_or_one
from jaxlsq._descent.curvature import Corrections
from jaxlsq._descent.state import Run
from jaxlsq._descent.task import Outcome, Task
from jaxlsq._linalg.box import free_coordinates, move, step_within
from jaxlsq._linalg.dense import diagonal, inner
from jaxlsq._systems.interface import Survey, System
from jaxlsq._systems.point import Point
from jaxlsq._verdict.convergence import is_stationary
from jaxlsq._verdict.status import Phase

# A step that gains less than this share of its forecast has left the floor of its valley.
_GOOD_RATIO = 0.75
# A correction is damped this much more, so that it returns to the floor and goes no further along.
_CORRECTION_DAMPING = 100
# Strides along a valley change the columns of J by large factors. Past this one, a stride may have
# crossed a pole or left the data.
_EVAPORATION = 1e-3
# On the tail of a function J is tiny, and only the second derivative shows how far a parameter may
# move. With this weight in the metric, it holds such a one while the others are still undamped.
_SECOND_WEIGHT = 100


class Stepping(NamedTuple):
    model: Any  # at the run's point
    corrections: Corrections | None
    peak: Array  # as in `Task.metric`
    longest: Array  # each parameter's longest step
    damping: Array
    predicted: Array  # the gain that the model promised for the trial
    effective: Array  # as in `Outcome`
    rejections: Array
    fresh: Array  # the trial is a start, to be taken whatever its cost
    correcting: Array  # the trial was poor, and the next step goes on from it
    chain: Array
    solved: Array
    tight: Array  # an iterative solver's step is undamped and solved in full
    wait: Array  # iterations until it may be so again
    idle: Array  # iterations since the last sign of progress
    mark: tuple[Array, Array]  # the cost then, and the least decrement since


class Step(NamedTuple):
    x: Array
    predicted: Array
    survey: Survey  # of the point that it starts from
    free: Array
    on_kink: Array  # the point is a minimum of the model with its kinks


@dataclasses.dataclass(frozen=True)
class Stepper:
    task: Task
    system: System

    def start(self, x: Array) -> Stepping:
        zero, none, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.array(False)
        return Stepping(
            model=self.system.blank(x),
            corrections=None if self.system.is_iterative else Corrections.none(x),
            peak=jnp.zeros_like(x),
            longest=jnp.abs(x - self.task.start),
            damping=zero + self.task.rule.first_damping,
            predicted=zero + jnp.inf,
            effective=zero,
            rejections=none,
            fresh=~no,
            correcting=no,
            chain=none,
            solved=no,
            tight=no,
            wait=none,
            idle=none,
            mark=(zero, zero),
        )

    def restarted(self, wanted: Array, state: Stepping) -> Stepping:
        blank = self.start(self.task.start)._replace(model=state.model, longest=state.longest)
        return choose(wanted, blank, state)

    def is_broken(self, state: Stepping) -> Array:
        """A method that takes every step rejects only one that is not finite."""
        return (state.rejections > 0) & (not self.task.rule.descends)

    def judge(self, run: Run, trial: Point, model: Any, state: Stepping) -> tuple[Array, Stepping]:
        task, old, corrections = self.task, run.point, state.corrections
        stepped = ~state.fresh & (run.status != Phase.PROBING)
        gain, material = task.gain(old, trial), task.material(run)
        ratio = task.gain_ratio(trial, gain, state.predicted)
        crossed = correcting = jnp.array(False)
        matrices = self.system.matrices(state.model)
        if corrections is not None and matrices is not None and task.rule.damped:
            direct = stepped & ~state.correcting & trial.usable
            learnt, crossed = corrections.after_trial(old, trial, gain, task.noise(old), *matrices)
            corrections, crossed = (
                choose(direct, learnt, corrections),
                crossed & direct & state.solved,
            )
            correcting = (
                stepped
                & trial.usable
                & ~crossed
                & (ratio < _GOOD_RATIO)
                & (state.predicted > material)
            )
            correcting &= task.guarded & (state.chain < 2)
        ratio = jnp.where(task.evaporates(old, trial, _EVAPORATION), -1, ratio)
        judged = stepped & ~correcting
        accepted = state.fresh | (judged & task.accepts(trial, ratio))
        telling = judged & ~crossed & ~state.tight
        rejections = jnp.where(accepted, 0, state.rejections + telling)
        outcome = Outcome(accepted, ratio, rejections, state.effective, self.system.deepest_cut)
        progress = state.fresh | (accepted & (jnp.abs(trial.cost - state.mark[0]) > material))
        if corrections is not None:
            corrections = corrections.faded(accepted, progress)
        return accepted, state._replace(
            model=choose(accepted, model, state.model),
            corrections=corrections,
            peak=jnp.where(accepted, task.peak(state.peak, trial), state.peak),
            damping=jnp.where(telling, task.rule.adapt(state.damping, outcome), state.damping),
            rejections=rejections,
            fresh=jnp.array(False),
            correcting=correcting,
            chain=jnp.where(correcting, state.chain + 1, 0),
            wait=jnp.where(state.tight & ~accepted, state.idle + 2, state.wait - 1),
            idle=jnp.where(progress, 0, state.idle + judged),
            mark=choose(progress, (trial.cost, jnp.full_like(gain, jnp.inf)), state.mark),
        )

    def note_progress(self, state: Stepping, step: Step, nearly: Array) -> Stepping:
        """Near an answer the cost is too coarse to show progress, but the decrement still does."""
        decrement = step.survey.decrement
        closer = nearly & step.survey.solved & (decrement < 0.8 * state.mark[1]) & ~state.correcting
        lowest = jnp.where(closer, decrement, state.mark[1])
        return state._replace(idle=jnp.where(closer, 0, state.idle), mark=(state.mark[0], lowest))

    def step(
        self, run: Run, trial: Point, model: Any, state: Stepping, pinned: Array
    ) -> tuple[Step, Stepping]:
        """The next step: from the run's point, or a correction to a poor trial or to a probe."""
        task, box, eps = self.task, self.task.objective.box, epsilon(trial.x)
        probing = run.status == Phase.PROBING
        point, model = run.point, model
        if task.is_crowded:
            model = state.model
        else:
            away = probing | state.correcting
            point, model = choose(away, (trial, model), (point, state.model))
        metric, extra = self._metric(point, model, state, probing)
        tight = self._is_tight(point, state) & ~probing
        free = free_coordinates(box, point.x, point.gradient)
        local = self.system.at(point, model, free, extra, tight)

        light = jnp.where(task.linear & task.guarded & (state.rejections < 3), 0, metric)
        damping = jnp.where(state.correcting, _CORRECTION_DAMPING * state.damping, state.damping)
        damping = jnp.where(tight, 0, jnp.where(probing, eps**0.5, damping))
        pin = jnp.where(probing & pinned, metric / eps**2, 0)

        def minimiser(damping: Array) -> tuple[Array, Array]:
            solve = lambda free, held: local.solve(damping * light + pin, free, held)
            return step_within(box, point.x, point.gradient, solve)

        step, quality = task.rule.step(minimiser, damping)
        slope, bend = local.forecast(step, damping * light, quality)
        predicted, solved = slope - bend / 2, tight & (quality > 0)
        survey, on_kink = local.survey(step, solved), jnp.array(False)
        if state.corrections is not None:
            least = task.control.tol * jnp.abs(point.cost) + task.noise(point)
            on_kink = state.corrections.on_kink & (predicted <= least) & (damping < 1e-2)
            on_kink &= quality > 0
            survey = choose(on_kink, survey._replace(step=0 * step, decrement=0 * slope), survey)
        snapped, longest = _snapped(point.x, step, state.longest)
        x = move(box, point.x, jnp.where(probing | state.correcting, step, snapped))
        moved = state._replace(
            longest=longest,
            predicted=predicted,
            effective=slope / positive_or_one(inner(step, light * step)),
            tight=tight,
            solved=quality > 0,
            wait=jnp.where(tight & ~solved, 4 * state.idle + 2, state.wait),
        )
        result = Step(x, predicted, survey, free, on_kink)
        return result, choose(probing | state.correcting, state, moved)

    def _metric(
        self, point: Point, model: Any, state: Stepping, probing: Array
    ) -> tuple[Array, Array | None]:
        """D², and the curvature to add to JᵀJ."""
        task, floor = self.task, jnp.where(probing, 0, state.peak)
        matrices, corrections = self.system.matrices(model), state.corrections
        if matrices is None or corrections is None:
            return task.metric(point, floor), None
        second = matrices[1]
        if task.guarded:
            floor = jnp.maximum(floor, _SECOND_WEIGHT * jnp.abs(diagonal(second)))
        use_second = (corrections.use_second & ~probing & ~state.correcting) | task.rule.exact
        extra = jnp.where(use_second, second, 0) + jnp.where(probing, 0, corrections.kinks)
        return task.metric(point, floor), extra

    def _is_tight(self, point: Point, state: Stepping) -> Array:
        """Whether the loose steps have so little left to gain that Newton's is worth its cost."""
        if not self.system.is_iterative:
            return jnp.array(False)
        tau = jnp.maximum(self.task.control.tol**0.5, epsilon(point.x) ** 0.25)
        spent = is_stationary(point, 2 * jnp.abs(state.predicted), tau)
        spent |= point.residual_norm <= 2 * point.residual_noise
        return spent & (state.wait <= 0)


def _snapped(x: Array, step: Array, longest: Array) -> tuple[Array, Array]:
    """The step, stretched to zero for parameters that seem to be dwindling to it, and `longest`.

    Toward a singular minimum at zero, such as that of x⁴, no step ever becomes small beside x. So
    each time that all the steps have shrunk far below their longest, zero itself is tried.
    """
    size, small = jnp.abs(step), epsilon(step) ** (1 / 3)
    dwindling = (size > jnp.abs(x) / 10) & (jnp.abs(x) <= small * longest)
    snaps = jnp.any(dwindling) & jnp.all(dwindling | (size <= small * jnp.abs(x)))
    longest = jnp.where(snaps, size, jnp.maximum(longest, size))
    return jnp.where(snaps & dwindling, -x, step), longest
