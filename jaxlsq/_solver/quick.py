"""The first stage: one fused pass and one Cholesky solve an iteration.

It never declares success. It hands a fit to the polishing stage when the end is in sight, and to
the careful one at any sign of trouble.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import epsilon, first_match, positive_or_one, while_loop
from jaxlsq._linalg.box import move, step_within
from jaxlsq._linalg.dense import add_diagonal, inner, times
from jaxlsq._linear.dense import quadratic_model, solve_by_cholesky
from jaxlsq._linear.point import Point
from jaxlsq._solver.convergence import is_stationary, step_tolerance
from jaxlsq._solver.state import Proposal, Run
from jaxlsq._solver.status import Phase
from jaxlsq._solver.task import LONG_DESCENT, Outcome, Task

# Gauss–Newton steps converge linearly. Once they gain this little of the cost, and shrink slowly,
# Newton's steps finish sooner. If they fail instead, JᵀJ is a poor model.
_NEARLY_THERE = 1e-4
# A step that shrinks a column of J by more than this may strand its parameter on a plateau.
_EVAPORATION = 0.1


class Memory(NamedTuple):
    matrix: Array
    peak: Array
    damping: Array
    predicted: Array  # the gain that the model promised for the trial
    effective: Array
    rejections: Array


def is_well_conditioned(pivot: Array) -> Array:
    """Whether a Cholesky solve kept at least half of its digits."""
    return pivot > epsilon(pivot) ** 0.5


@dataclasses.dataclass
class Quick:
    task: Task
    phases: tuple[Phase, ...] = (Phase.QUICK,)

    def start(self, run: Run) -> Memory:
        x = run.trial
        zero, matrix = jnp.zeros((), x.dtype), jnp.zeros((len(x), len(x)), x.dtype)
        damping = zero + self.task.rule.first_damping
        return Memory(matrix, jnp.zeros_like(x), damping, zero, zero, jnp.int32(0))

    def evaluate(self, x: Array, probing: Array) -> tuple[Point, Array]:
        return quadratic_model(self.task.objective, x, self.task.rule.exact)

    def judge(self, run: Run, trial: Point, matrix: Array, memory: Memory) -> tuple[Array, Memory]:
        task, old, is_start = self.task, run.point, run.point.cost == jnp.inf
        ratio = task.gain_ratio(trial, task.gain(old, trial), memory.predicted)
        ratio = jnp.where(task.evaporates(old, trial, _EVAPORATION), -1, ratio)
        accepted = is_start | task.accepts(trial, ratio)
        rejections = jnp.where(accepted, 0, memory.rejections + 1)
        # Most fits need almost no damping, and should shed it within a step or two.
        cut = jnp.where(memory.damping > task.rule.first_damping, 0.2, ratio.dtype.type(0.01))
        outcome = Outcome(accepted, ratio, rejections, memory.effective, cut)
        return accepted, memory._replace(
            matrix=jnp.where(accepted, matrix, memory.matrix),
            peak=jnp.where(accepted, task.peak(memory.peak, trial), memory.peak),
            damping=jnp.where(is_start, memory.damping, task.rule.adapt(memory.damping, outcome)),
            rejections=rejections,
        )

    def propose(self, run: Run, trial: Point, _: Array, memory: Memory) -> tuple[Proposal, Memory]:
        task, point = self.task, run.point
        metric = task.metric(point, memory.peak)
        full = metric
        if task.guarded:
            # The damping is there to hold back the parameters that the model is not linear in.
            share = jnp.minimum(task.rule.first_damping / memory.damping, 1)
            metric = jnp.where(task.undamped(memory.rejections + 1), share * metric, metric)
        step, pivot, damping = self._step(point, memory, metric)
        slope, bend = -inner(point.gradient, step), inner(step, times(memory.matrix, step))
        predicted, length = slope - bend / 2, inner(step, metric * step)
        # With the damping this light, the step is close to the model's own minimiser.
        undamped = damping * length <= bend / 10 if task.rule.damped else damping <= 0.1
        rate = jnp.where(memory.rejections == 0, predicted / memory.predicted, 1)
        rate = jnp.where(rate < 1, rate, 1)
        tau, small = step_tolerance(task.control.tol), predicted <= _NEARLY_THERE * abs(point.cost)
        arriving = is_stationary(point, 2 * jnp.maximum(predicted, 0) * rate, tau)
        if task.rule.damped and not task.rule.exact:
            # A Hessian that is not fused costs twice as many passes, so the rate must be worse.
            fused = task.objective.residuals[0].separates(len(step), order=2)
            arriving |= small & (rate > (0.01 if fused else 0.1))
        troubled = ~point.usable | ~is_well_conditioned(pivot)
        spent = ~(predicted > 0) | (run.iterations >= LONG_DESCENT)
        # A trial beyond a barrier shows that the step was too long, and not that the model is poor.
        barred = task.is_subproblem and trial.cost == jnp.inf
        spent |= small & (memory.rejections > 2) & jnp.logical_not(barred)
        status = first_match(
            [
                (troubled, Phase.CAREFUL),
                (arriving & undamped, Phase.POLISH),
                (spent, Phase.CAREFUL),
            ],
            Phase.QUICK,
        )
        effective = slope / positive_or_one(inner(step, full * step))
        memory = memory._replace(damping=damping, predicted=predicted, effective=effective)
        return Proposal(move(task.objective.box, point.x, step), status, damping), memory

    def _step(self, point: Point, memory: Memory, metric: Array) -> tuple[Array, Array, Array]:
        def minimiser(damping: Array) -> tuple[Array, Array]:
            matrix = add_diagonal(memory.matrix, damping * metric)
            solve = lambda free, held: solve_by_cholesky(matrix, point.gradient, free, held)
            return step_within(self.task.objective.box, point.x, point.gradient, solve)

        if not self.task.rule.exact:
            return *self.task.rule.step(minimiser, memory.damping), memory.damping

        # The exact Hessian may be indefinite. Shift it tenfold at a time until it is not.
        def shift(state: tuple[Array, ...]) -> tuple[Array, ...]:
            _, pivot, damping = state
            damping = jnp.where(pivot == 0, jnp.maximum(10 * damping, 1e-3), damping)
            return *self.task.rule.step(minimiser, damping), damping

        limit = jnp.all(jnp.isfinite(memory.matrix)).astype(metric.dtype) / epsilon(metric) ** 2
        start: tuple[Array, ...] = point.x, jnp.full_like(point.cost, -1), memory.damping
        step, pivot, damping = while_loop(lambda s: (s[1] <= 0) & (s[2] < limit), shift, start)
        return step, pivot, damping
