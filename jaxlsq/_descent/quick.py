"""The first stage: one fused pass and one Cholesky solve an iteration.

It never declares success. It hands a fit to the polishing stage when the end is in sight, and to
the careful one at any sign of trouble.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import choose, epsilon, first_match, positive_or_one, while_loop
from jaxlsq._descent.state import Point, Run
from jaxlsq._descent.status import Phase
from jaxlsq._descent.stopping import (
    has_collapsed,
    has_faded,
    is_slow,
    is_stationary,
    step_tolerance,
)
from jaxlsq._descent.task import CAUTIOUS_DAMPING, Outcome, Task
from jaxlsq._linalg.box import move, step_within
from jaxlsq._linalg.dense import add_diagonal, diagonal, inner, restrict, solve_positive, times
from jaxlsq._problem.objective import Objective

# A bold descent is abandoned when a step that promised over 1% of the cost gives under this share.
_POOR_RATIO = 0.25
_WEIGHTY_GAIN = 0.01
# The most that the damping may fall in one step.
_BOLD_CUT = 0.01
_CAUTIOUS_CUT = 1 / 3
# After this many rejections in a row the damping has grown by 2²¹, and the model is no use.
_MOST_REJECTIONS = 6
# A cautious descent has shed its first damping by this iteration.
_PATIENCE = 50
# A descent this long is in a valley where the careful stage's Hessian may help.
_MOST_ITERATIONS = 500
# Gauss–Newton steps converge linearly. Once they gain this little of the cost, and each gains more
# than this share of the last, Newton's steps finish sooner. A Hessian that is not fused costs
# about twice as many passes, so the rate must then be worse.
_NEARLY_THERE = 1e-4
_SLOW_RATE = 1e-2
# Tenfold increases that take a shift across the whole range of a float32.
_MOST_SHIFTS = 40


class Memory(NamedTuple):
    matrix: Array
    damping: Array
    predicted: Array  # the gain that the model promised for the trial
    effective: Array
    rejections: Array
    cautious: Array
    fresh: Array  # the trial is a start, to be taken whatever its cost


def quadratic_model(objective: Objective, x: Array, exact: bool) -> tuple[Point, Array]:
    """The point, with JᵀJ or the exact Hessian."""
    sums = objective.sums(x, gram=True, second=exact or not objective.is_least_squares)
    assert sums.gram is not None
    matrix = sums.gram if sums.second is None else sums.gram + sums.second
    scales = diagonal(sums.gram) if objective.is_least_squares else jnp.abs(diagonal(matrix))
    return Point(x, sums.cost, sums.gradient, scales), matrix


def solve_model(
    matrix: Array, gradient: Array, free: Array | None, held: Array | None
) -> tuple[Array, Array]:
    """Minimise gᵀs + ½ sᵀ matrix s over the free coordinates, with the others at `held`."""
    if free is None or held is None:
        return solve_positive(matrix, -gradient)
    right = jnp.where(free, -gradient - times(matrix, held), held)
    return solve_positive(restrict(matrix, free), right)


def is_well_conditioned(pivot: Array) -> Array:
    """Whether a Cholesky solve kept at least half of its digits."""
    return pivot > epsilon(pivot) ** 0.5


@dataclasses.dataclass
class Quick:
    """Starts boldly, with almost undamped steps, which is all that most fits need.

    At the first poor step it goes back to the start and descends cautiously, because the bold
    steps may already have left the basin of the answer.
    """

    task: Task
    phase: Phase = Phase.QUICK

    def start(self, run: Run) -> Memory:
        x = run.trial
        zero = jnp.zeros((), x.dtype)
        matrix = jnp.zeros((len(x), len(x)), x.dtype)
        damping = zero + self.task.rule.first_damping
        return Memory(matrix, damping, zero, zero, jnp.int32(0), jnp.array(False), jnp.array(True))

    def evaluate(self, x: Array, memory: Memory) -> tuple[Point, Array]:
        return quadratic_model(self.task.objective, x, self.task.rule.exact)

    def judge(self, run: Run, trial: Point, matrix: Array, memory: Memory) -> tuple[Array, Memory]:
        task, old = self.task, run.point
        ratio = task.gain_ratio(old, trial, memory.predicted)
        # At the rounding floor of a zero residual, every step is poor and none of it is a warning.
        real = old.cost > 100 * epsilon(old.x) * run.trail.first_cost
        poor = (ratio < _POOR_RATIO) & (memory.predicted > _WEIGHTY_GAIN * old.cost) & real
        retreat = poor & ~memory.cautious & ~memory.fresh & (task.guarded and task.rule.scaled)
        accepted = memory.fresh | (task.accepts(trial, ratio) & ~retreat)
        rejections = jnp.where(accepted | retreat, 0, memory.rejections + 1)
        cut = jnp.where(memory.cautious, _CAUTIOUS_CUT, ratio.dtype.type(_BOLD_CUT))
        outcome = Outcome(accepted, ratio, rejections, memory.effective, cut)
        damping = jnp.where(memory.fresh, memory.damping, task.rule.adapt(memory.damping, outcome))
        return accepted, memory._replace(
            matrix=jnp.where(accepted, matrix, memory.matrix),
            damping=jnp.where(retreat, CAUTIOUS_DAMPING, damping),
            rejections=rejections,
            cautious=memory.cautious | retreat,
            fresh=retreat & jnp.any(old.x != task.start),
        )

    def propose(self, run: Run, memory: Memory) -> tuple[Array, Array, Memory]:
        task, point = self.task, run.point
        metric = task.metric(run, memory.cautious, lasting=task.is_subproblem)
        step, pivot, damping = self._step(point, memory, metric)
        slope, bend = -inner(point.gradient, step), inner(step, times(memory.matrix, step))
        predicted = slope - bend / 2
        # With the damping this light, the step is close to the model's own minimiser.
        undamped = slope <= 1.1 * bend
        tau = step_tolerance(task.control.tol)
        rate = jnp.where(memory.rejections == 0, predicted / memory.predicted, 1)
        rate = jnp.where(rate < 1, rate, 1)
        arriving = is_stationary(point, 2 * jnp.maximum(predicted, 0) * rate, tau)
        if task.rule.damped and not task.rule.exact:
            fused = task.objective.residuals[0].fuses(len(step), order=2)
            slow = _SLOW_RATE if fused else _SLOW_RATE**0.5
            arriving |= (predicted <= _NEARLY_THERE * point.cost) & (rate > slow)
        if task.objective.box is not None:
            # A step that a bound cut short is small for another reason.
            undamped |= damping * inner(step, metric * step) <= 0.1 * bend
        troubled = ~point.usable | ~is_well_conditioned(pivot)
        troubled |= (memory.rejections >= _MOST_REJECTIONS) | (run.iterations >= _MOST_ITERATIONS)
        # Gains this small under a damping that will not fall mean that JᵀJ is a poor model.
        grinding = (predicted <= _NEARLY_THERE * jnp.abs(point.cost)) & ~undamped
        troubled |= grinding & (run.iterations >= _PATIENCE)
        lost = has_collapsed(point, run.trail, step) | ~(predicted > 0)
        if not task.objective.is_least_squares:
            # This may be an inflection, which only the careful stage's longer steps can pass.
            troubled |= jnp.any(
                has_faded(point, run.trail) & is_slow(run.trail, step) & (run.trail.change > 0.1)
            )
        status = first_match(
            [
                (memory.fresh, Phase.QUICK),
                (troubled, Phase.CAREFUL),
                (arriving & undamped, Phase.POLISH),
                (lost, Phase.CAREFUL),
            ],
            Phase.QUICK,
        )
        trial = move(task.objective.box, point.x, step)
        effective = slope / positive_or_one(inner(step, metric * step))
        memory = memory._replace(damping=damping, predicted=predicted, effective=effective)
        return jnp.where(memory.fresh, task.start, trial), status, memory

    def _step(self, point: Point, memory: Memory, metric: Array) -> tuple[Array, Array, Array]:
        def minimiser(damping: Array) -> tuple[Array, Array]:
            matrix = add_diagonal(memory.matrix, damping * metric)
            solve = lambda free, held: solve_model(matrix, point.gradient, free, held)
            return step_within(self.task.objective.box, point.x, point.gradient, solve)

        if not self.task.rule.exact:
            return *self.task.rule.step(minimiser, memory.damping), memory.damping

        # The exact Hessian may be indefinite. Shift it until it is not.
        def shift(state: tuple[Array, ...]) -> tuple[Array, ...]:
            *_, damping, tries = state
            damping = choose(tries > 0, jnp.maximum(10 * damping, CAUTIOUS_DAMPING), damping)
            return *self.task.rule.step(minimiser, damping), damping, tries + 1

        finite = jnp.all(jnp.isfinite(memory.matrix))
        start: tuple[Array, ...] = (
            point.x,
            jnp.zeros_like(point.cost),
            memory.damping,
            jnp.int32(0),
        )
        step, pivot, damping, _ = while_loop(
            lambda s: finite & (s[1] <= 0) & (s[3] < _MOST_SHIFTS), shift, start
        )
        return step, pivot, damping
