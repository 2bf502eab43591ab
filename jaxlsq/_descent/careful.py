"""The last stage, for the fits that the first two could not finish.

It works from a factor of J that is as accurate as QR's, knows J's rank, brings in the exact
Hessian where JᵀJ predicts badly, leaves saddles, and names the failure when there is one.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlsq._arrays import choose, epsilon, finite_or_zero, first_match, positive_or_one, take
from jaxlsq._descent import survey
from jaxlsq._descent.ledger import Ledger
from jaxlsq._descent.quick import quadratic_model
from jaxlsq._descent.redundancy import only_looks_redundant
from jaxlsq._descent.state import Point, Run
from jaxlsq._descent.status import Phase, Status
from jaxlsq._descent.stopping import (
    actual_gain,
    has_run_away,
    is_above_rounding,
    is_settled,
    loosely_held,
    may_ignore_slopes,
    step_tolerance,
)
from jaxlsq._descent.task import CAUTIOUS_DAMPING, Task
from jaxlsq._descent.verdict import (
    MOST_ESCAPES,
    STUCK,
    Newton,
    Probe,
    Signs,
    ends_at_zero,
    escape_length,
    has_arrived,
    is_illusion,
    is_root,
)
from jaxlsq._linalg.box import clip, free_coordinates, move, step_within
from jaxlsq._linalg.dense import diagonal, inner
from jaxlsq._linalg.factor import Basis, Factor
from jaxlsq._problem.factored import factored, residual_curvature

# The Hessian takes over from JᵀJ when it predicted a gain this much better, and the gain was under
# this share of the cost. Larger gains mean a small residual ahead, where JᵀJ is the better guide.
_BETTER_FORECAST = 0.3
_SMALL_GAIN = 0.02
# Newton's steps fall short of a singular stationary point, and gain 7/6 of the forecast or more.
# A step this much longer passes an inflection, such as that of x³, and still suits a minimum.
_SHORTFALL = 1.1
_STRETCH = 2.5
# Near a minimum the Gauss–Newton step is small too. Along a valley it is above this relative size.
_VALLEY_STEP = 0.1


class Local(NamedTuple):
    factor: Factor | None  # None for a scalar objective
    second: Array  # the Hessian, less JᵀJ where there is a factor
    exact: Array  # False where that does not exist or is not finite, and zeros stand in
    magnitude: Array


class Memory(NamedTuple):
    ledger: Ledger
    local: Local
    basis: Basis
    retried: Array
    use_second: Array
    stretch: Array
    nullity: Array  # the smallest that J has had
    probe: Probe

    @property
    def damping(self) -> Array:
        return self.ledger.damping


@dataclasses.dataclass
class Careful:
    task: Task
    phase: Phase = Phase.CAREFUL

    def start(self, run: Run) -> Memory:
        x, rule = run.trial, self.task.rule
        basis, zero, none = Basis.identity(x), jnp.zeros((), x.dtype), jnp.int32(0)
        no = jnp.array(False)
        fitting = self.task.objective.is_least_squares
        factor = Factor(basis.rotation, x, none, no) if fitting else None
        local = Local(factor, basis.rotation, no, zero)  # placeholders until the first evaluation
        cautious = self.task.guarded and rule.scaled
        return Memory(
            Ledger.opened(x, CAUTIOUS_DAMPING if cautious else rule.first_damping),
            local,
            basis,
            retried=no,
            use_second=no | rule.exact,
            stretch=zero + 1,
            nullity=none + len(x),
            probe=Probe(no, no),
        )

    def evaluate(self, x: Array, memory: Memory) -> tuple[Point, Local]:
        objective = self.task.objective
        if objective.is_least_squares:
            by_qr = self.task.rule.linear_solver == "qr"
            cost, gradient, scales, factor, magnitude = factored(objective, x, memory.basis, by_qr)
            # Sharing the residuals between the two passes would mean storing them.
            second = residual_curvature(
                objective, lax.optimization_barrier(x), self.task.rule.exact
            )
        else:
            (_, cost, gradient, scales), second = quadratic_model(objective, x, exact=True)
            factor, magnitude, scales = None, jnp.abs(cost), finite_or_zero(scales)
        local = Local(factor, finite_or_zero(second), jnp.all(jnp.isfinite(second)), magnitude)
        return Point(x, cost, gradient, scales), local

    def judge(self, run: Run, trial: Point, local: Local, memory: Memory) -> tuple[Array, Memory]:
        task, old, ordinary = self.task, run.point, memory.ledger.is_ordinary
        ratio = task.gain_ratio(old, trial, memory.ledger.predicted)
        gained = (trial.cost < old.cost - task.noise(old)) | (not task.rule.descends)
        # A forecast this good means that the problem is linear on the scale of the step.
        cut = jnp.where(jnp.abs(ratio - 1) < epsilon(ratio) ** 0.4, 1e-3, ratio.dtype.type(0.1))
        accepted, ledger = memory.ledger.after_trial(task, trial, ratio, gained, cut)
        short = ordinary & accepted & (ratio > _SHORTFALL) & (memory.stretch == 1)
        use_second = self._prefers_second(old, trial, memory)
        return accepted, memory._replace(
            ledger=ledger,
            probe=Probe(*(flag & ~(accepted & gained) for flag in memory.probe)),
            local=choose(accepted, local, memory.local),
            use_second=jnp.where(ordinary, use_second, memory.use_second),
            stretch=jnp.where(short, _STRETCH, jnp.ones_like(ratio)),
        )

    def _prefers_second(self, old: Point, trial: Point, memory: Memory) -> Array:
        factor, rule = memory.local.factor, self.task.rule
        if factor is None or rule.exact or not rule.damped:
            return memory.use_second
        step = trial.x - old.x
        gain = actual_gain(old, trial, self.task.noise(old))
        miss = gain + inner(old.gradient, step) + jnp.sum((factor.rows @ step) ** 2) / 2
        exact_miss = miss + step @ memory.local.second @ step / 2
        margin = jnp.where(memory.use_second, jnp.ones_like(miss), _BETTER_FORECAST)
        better = jnp.abs(exact_miss) <= margin * jnp.abs(miss)
        return better & (jnp.abs(gain) < _SMALL_GAIN * old.cost)

    def propose(self, run: Run, memory: Memory) -> tuple[Array, Array, Memory]:
        task, point, local = self.task, run.point, memory.local
        box = task.objective.box
        free = free_coordinates(box, point.x, point.gradient)
        if task.probes_bounds:
            loose = loosely_held(point, box, step_tolerance(task.control.tol))
            free |= loose & memory.probe.running
        if local.factor is None:
            lenient = may_ignore_slopes(point, run.trail)
            curvature, linear = survey.survey_scalar(point, local.second, free, lenient), None
        else:
            curvature, linear = survey.survey_residuals(point, local.factor, local.second, free)
            nullity = jnp.minimum(memory.nullity, linear.nullity)
            memory = memory._replace(basis=linear.basis, nullity=nullity)
        closer = curvature.decrement < memory.ledger.lowest / 2
        memory = memory._replace(
            ledger=memory.ledger.after_survey(point.x, curvature.decrement, closer)
        )
        status, last_step, escaping = self._verdict(run, memory, curvature, linear, free)
        if task.probes_bounds:
            way_down = curvature.is_negative & (memory.ledger.escapes < MOST_ESCAPES)
            status, escaping, probe = memory.probe.review(status, escaping, loose, way_down)
            memory = memory._replace(probe=probe)
        step, predicted, effective = self._step(run, memory, curvature, linear)
        step = jnp.where(escaping, self._escape(run, memory, curvature), step)
        trial = move(box, point.x, jnp.where(status == Phase.CAREFUL, step, last_step))
        ledger = memory.ledger._replace(predicted=predicted, effective=effective, escaping=escaping)
        memory = memory._replace(ledger=ledger)
        if not task.guarded:
            return trial, status, memory
        # A failed descent gets one more try from the start, with Moré's metric.
        retry = (status > Status.NON_FINITE) & ~memory.retried
        retry &= run.iterations < task.control.max_iterations
        ledger = ledger._replace(damping=jnp.full_like(predicted, CAUTIOUS_DAMPING), fresh=retry)
        again = memory._replace(
            ledger=ledger,
            basis=Basis.identity(point.x),
            retried=retry,
            use_second=jnp.array(task.rule.exact),
        )
        status = first_match([(retry, Phase.CAREFUL)], status)
        return jnp.where(retry, task.start, trial), status, choose(retry, again, memory)

    def _verdict(
        self,
        run: Run,
        memory: Memory,
        curvature: survey.Curvature,
        linear: survey.Linear | None,
        free: Array,
    ) -> tuple[Array, Array, Array]:
        """The status, the step that finishes a success, and whether to leave a saddle."""
        task, point, trail, ledger = self.task, run.point, run.trail, memory.ledger
        tau = step_tolerance(task.control.tol, memory.local.exact)
        step = curvature.step if task.rule.descends else curvature.signed_step
        newton = Newton(step, curvature.decrement, ends_at_zero(task, run, step))
        in_valley = linear is not None and ~is_settled(point, trail, linear.step, _VALLEY_STEP)
        unfelt = (point.diagonal == 0) & (diagonal(memory.local.second) == 0)
        signs = Signs(
            broken=ledger.is_broken(task, point),
            faded=jnp.array(False),
            root=jnp.array(False),
            escaping=curvature.is_negative & (ledger.escapes < MOST_ESCAPES) & task.rule.descends,
            arrived=has_arrived(point, trail, newton, tau, ledger, in_valley),
            stuck=ledger.idle >= STUCK,
            numb=jnp.any(free & ~jnp.asarray(task.unread) & unfelt),
            saddle=curvature.is_negative,
        )
        if linear is None:
            signs = self._for_a_scalar(signs, run, curvature, tau)
        else:
            gauss = Newton(linear.step, jnp.sum(linear.target**2), newton.at_zero)
            signs = signs._replace(root=is_root(point, trail, gauss, tau, ledger.idle))
            signs = self._for_residuals(signs, run, memory, curvature, linear)
            step = jnp.where(signs.root, gauss.step, step)
        illusion = (signs.root | signs.arrived) & is_illusion(task, run, step)
        signs = signs._replace(faded=signs.faded | illusion)
        trapped = signs.arrived & ((ledger.idle > 1) | (not task.rule.descends))
        return signs.status((trapped, Status.STALLED)), step, signs.escaping

    def _for_a_scalar(
        self, signs: Signs, run: Run, curvature: survey.Curvature, tau: Array
    ) -> Signs:
        """The signs, amended by what only a scalar objective shows."""
        point, arrived = run.point, signs.arrived & ~curvature.slides
        # A saddle's own value may be zero, and then nothing is small beside it.
        height = jnp.maximum(jnp.abs(point.cost), jnp.abs(run.trail.first_cost))
        spent = arrived | signs.stuck | (curvature.decrement <= tau**2 * height)
        adrift = (curvature.nullity > 0) & has_run_away(point.x, self.task.start)
        return signs._replace(
            arrived=arrived, escaping=signs.escaping & spent, numb=signs.numb | adrift
        )

    def _for_residuals(
        self,
        signs: Signs,
        run: Run,
        memory: Memory,
        curvature: survey.Curvature,
        linear: survey.Linear,
    ) -> Signs:
        """The signs, amended by what J shows."""
        task, point, arrived = self.task, run.point, signs.arrived & linear.trusted
        unmoved = ~jnp.any(run.trail.last > 0)
        underflowed = signs.numb & (point.cost == 0) & (memory.local.magnitude > 0) & unmoved
        numb = signs.numb | linear.fringe
        numb |= has_run_away(jnp.where(linear.null != 0, point.x, 0), task.start)
        if not task.is_subproblem:
            numb |= curvature.nullity > memory.nullity
        if not task.objective.is_costly:
            numb |= only_looks_redundant(task, point.x, linear.null, arrived * curvature.nullity)
        # Where J is all zero, a method built on it has nothing to go by.
        blind = jnp.all(point.diagonal == 0) & (not task.rule.exact)
        return signs._replace(
            faded=underflowed,
            escaping=signs.escaping & ~blind & (arrived | signs.stuck),
            arrived=arrived,
            numb=numb | (blind & signs.saddle),
            # Among residuals that are rounding noise, so is the curvature.
            saddle=signs.saddle & is_above_rounding(point),
        )

    def _step(
        self,
        run: Run,
        memory: Memory,
        curvature: survey.Curvature,
        linear: survey.Linear | None,
    ) -> tuple[Array, Array, Array]:
        """The method's step, the gain that the model promises for it, and `Outcome.effective`."""
        task, point, gradient = self.task, run.point, run.point.gradient
        metric = task.metric(run, ~memory.retried, lasting=memory.retried | task.is_subproblem)
        second = jnp.where(memory.use_second, memory.local.second, 0)

        def minimiser(damping: Array) -> tuple[Array, Array]:
            def solve(free: Array | None, held: Array | None) -> tuple[Array, Array]:
                if linear is None:
                    return survey.damped_scalar_step(gradient, second, metric, damping, free, held)
                return survey.damped_residual_step(linear, second, damping * metric, free, held)

            if task.rule.exact and not task.rule.descends:
                return curvature.signed_step, jnp.ones_like(damping)
            return step_within(task.objective.box, point.x, gradient, solve)

        step, pivot = task.rule.step(minimiser, memory.damping)
        bend = jnp.where(pivot > 0, step @ second @ step, 0)
        if linear is None:
            slope = -inner(gradient, step)
            stretch = memory.stretch if task.rule.descends else 1
            predicted, step = slope - bend / 2, stretch * step
        else:
            image = linear.rows @ step
            slope = -inner(linear.target, image)
            predicted = slope - (inner(image, image) + bend) / 2
        return step, predicted, slope / positive_or_one(inner(step, metric * step))

    def _escape(self, run: Run, memory: Memory, curvature: survey.Curvature) -> Array:
        """A step along the most negative curvature, in the sense that the bounds allow."""
        point, box = run.point, self.task.objective.box
        lowest = jnp.argmin(curvature.values)
        bend = take(curvature.divisors, lowest)
        length = escape_length(
            run, bend, memory.ledger.escapes, self.task.objective.is_least_squares
        )
        length = jnp.where(take(curvature.slopes, lowest) > 0, -length, length)
        step = length * take(curvature.directions.T, lowest)
        if box is None:
            return step
        room = lambda step: jnp.sum(jnp.abs((clip(box, point.x + step) - point.x) * step))
        return jnp.where(room(step) >= room(-step) / 2, step, -step)
