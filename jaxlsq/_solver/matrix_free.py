"""The stage for many parameters: steps by conjugate gradients, with no matrix formed.

Far from the answer a step is solved loosely. When the steps have nothing left to gain, one tight
solve on the exact Hessian says whether the point is stationary, and one from a random vector looks
for negative curvature. A solve that stalls certifies nothing, so it can never lead to a success.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlsq._arrays import Function, choose, epsilon, first_match, positive_or_one, while_loop
from jaxlsq._linalg.box import free_coordinates, move, step_within
from jaxlsq._linalg.dense import inner
from jaxlsq._linalg.iterative import Iterate, Limits, conjugate_gradients, scattered
from jaxlsq._problem.operators import Operators, Sketch
from jaxlsq._solver.state import Point, Run
from jaxlsq._solver.status import Phase, Status
from jaxlsq._solver.stopping import (
    has_run_away,
    is_creeping,
    is_stationary,
    residual_norm,
    step_tolerance,
)
from jaxlsq._solver.task import CAUTIOUS_DAMPING, Outcome, Task
from jaxlsq._solver.verdict import MOST_ESCAPES, STUCK, Newton, escape_length, has_arrived, is_root

# The customary value for Nash and Sofer's test.
_LOOSE = 0.1
# A loose solve also ends at this reduction, which keeps a zero residual converging fast.
_LOOSE_REDUCTION = 1e-3
# Iterations for a step, for a tight solve, and for the search for negative curvature. An extreme
# eigenvalue shows early. Past the first limit, a fresh model is worth more than more iterations.
_STEP_ITERATIONS = 500
_TIGHT_ITERATIONS = 5000
_PROBE_ITERATIONS = 100


class Memory(NamedTuple):
    sketch: Sketch
    damping: Array
    predicted: Array
    effective: Array
    rejections: Array
    fresh: Array
    special: Array  # the trial is not the method's own, so it says nothing of the damping
    escaping: Array
    escapes: Array
    idle: Array
    lowest: Array
    wait: Array  # iterations until the next tight solve may be tried
    patience: Array  # the next such wait


class Check(NamedTuple):
    """What the solves on the exact Hessian found."""

    newton: Newton
    solved: Array
    arrived: Array
    root: Array
    direction: Array
    bend: Array  # the curvature along `direction`
    solves: Array


def solve_shifted(
    operators: Operators,
    apply: Function,
    x: Array,
    sketch: Sketch,
    shift: Array,
    free: Array,
    right: Array,
    limits: Limits,
) -> Iterate:
    """Solve (A + diag shift) s = right on the free coordinates."""
    precondition = operators.preconditioner(x, sketch, shift, free)
    shifted = lambda vector: jnp.where(free, apply(vector) + shift * vector, 0)
    return conjugate_gradients(shifted, precondition, jnp.where(free, right, 0), limits)


def least_shift(diagonal: Array) -> Array:
    """Enough to keep rounding from making a singular matrix indefinite."""
    return 32 * epsilon(diagonal) * diagonal


def solve_hessian(
    operators: Operators, x: Array, free: Array, right: Array, wanted: Array
) -> Array:
    """H⁻¹ right, for the derivative of a solution. NaN if the iteration does not get there."""
    eps, sketch = epsilon(x), operators.sketch(x)[2]
    right = jnp.where(wanted, right, 0)
    limits = Limits(eps**0.75, 0.0, 0.0, 4 * _TIGHT_ITERATIONS)
    shift = least_shift(sketch.diagonal)
    result = solve_shifted(operators, operators.hessian(x), x, sketch, shift, free, right, limits)
    # In exact arithmetic the gain is half of ‖right‖² in H⁻¹, and no less than it is in the blocks.
    return jnp.where(
        result.solved | (result.size <= eps**0.5 * result.gain), result.solution, jnp.nan
    )


@dataclasses.dataclass
class MatrixFree:
    task: Task
    phase: Phase = Phase.CAREFUL

    @property
    def operators(self) -> Operators:
        assert self.task.operators is not None
        return dataclasses.replace(self.task.operators, objective=self.task.objective)

    def start(self, run: Run) -> Memory:
        zero, none, no = jnp.zeros((), run.trial.dtype), jnp.int32(0), jnp.array(False)
        shapes = jax.eval_shape(self.operators.sketch, run.trial)[2]
        sketch = jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), shapes)
        damping = zero + (CAUTIOUS_DAMPING if self.task.guarded else self.task.rule.first_damping)
        return Memory(
            sketch,
            damping,
            zero,
            zero,
            none,
            ~no,
            no,
            no,
            none,
            none,
            zero + jnp.inf,
            none,
            none + 1,
        )

    def evaluate(self, x: Array, memory: Memory) -> tuple[Point, Sketch]:
        cost, gradient, sketch = self.operators.sketch(x)
        return Point(x, cost, gradient, sketch.diagonal), sketch

    def judge(self, run: Run, trial: Point, sketch: Sketch, memory: Memory) -> tuple[Array, Memory]:
        task, old = self.task, run.point
        ratio = task.gain_ratio(old, trial, memory.predicted)
        fell = trial.usable & (trial.cost < old.cost - task.noise(old))
        accepted = memory.fresh | jnp.where(memory.escaping, fell, task.accepts(trial, ratio))
        ordinary = ~memory.fresh & ~memory.special
        rejections = jnp.where(accepted, 0, memory.rejections + ordinary)
        outcome = Outcome(accepted, ratio, rejections, memory.effective, jnp.full_like(ratio, 0.1))
        progress = memory.fresh | (accepted & (fell | (not task.rule.descends)))
        failed_newton = memory.special & ~memory.escaping & ~accepted
        return accepted, memory._replace(
            sketch=choose(accepted, sketch, memory.sketch),
            damping=jnp.where(ordinary, task.rule.adapt(memory.damping, outcome), memory.damping),
            rejections=rejections,
            fresh=jnp.zeros_like(accepted),
            escapes=jnp.where(progress, 0, memory.escapes + memory.escaping),
            idle=jnp.where(progress, 0, memory.idle + ~memory.escaping),
            lowest=jnp.where(progress, jnp.inf, memory.lowest),
            wait=jnp.where(failed_newton, 2, memory.wait - 1),
        )

    def propose(self, run: Run, memory: Memory) -> tuple[Array, Array, Memory]:
        task, point, box = self.task, run.point, self.task.objective.box
        free = free_coordinates(box, point.x, point.gradient)
        metric = task.metric(run, cautious=True, lasting=False)
        step, predicted = self._step(point, memory, metric)
        slope, stuck = -inner(point.gradient, step), memory.idle >= STUCK
        nearly = jnp.maximum(step_tolerance(task.control.tol), epsilon(step) ** 0.25)
        spent = is_stationary(point, jnp.abs(slope), nearly) | (memory.idle > 2)
        # At a singular zero, the gain on offer stays a large share of the cost.
        spent |= jnp.abs(point.cost) <= epsilon(step) ** 2 * jnp.abs(run.trail.first_cost)
        asked = point.usable & ((spent & (memory.wait <= 0)) | stuck)
        check = self._check(run, memory, free, asked)

        saddle = (check.bend < 0) & ~check.root
        blind = jnp.all(point.diagonal == 0) & (not task.rule.exact)
        escaping = saddle & (memory.escapes < MOST_ESCAPES) & ~blind & task.rule.descends
        numb = jnp.any(free & ~jnp.asarray(task.unread) & (point.diagonal == 0))
        numb |= has_run_away(point.x, task.start, 0.75)
        failed_step = (memory.rejections > 0) & (not task.rule.descends)
        status = first_match(
            [
                (~point.usable | failed_step, Status.NON_FINITE),
                (
                    (check.root | check.arrived) & is_creeping(point, run.trail, check.newton.step),
                    Status.DEGENERATE,
                ),
                (check.root, Status.CONVERGED),
                (escaping, Phase.CAREFUL),
                ((check.arrived | stuck) & numb, Status.DEGENERATE),
                (check.arrived & ~saddle, Status.CONVERGED),
                (stuck, Status.STALLED),
            ],
            Phase.CAREFUL,
        )
        length = escape_length(run, check.bend, memory.escapes, task.objective.is_least_squares)
        length = jnp.where(inner(point.gradient, check.direction) > 0, -length, length)
        newton = (
            check.solved
            & ~escaping
            & ((box is None) or ~jnp.any(self._crosses(point.x, check.newton.step)))
        )
        newton |= status == Status.CONVERGED
        step = jnp.where(
            escaping, length * check.direction, jnp.where(newton, check.newton.step, step)
        )
        closer = check.solved & (check.newton.decrement < memory.lowest / 2)
        # A tight solve that fails is costly, so each failure doubles the wait for the next.
        failed = asked & ~check.solved & ~escaping
        memory = memory._replace(
            predicted=jnp.where(newton, check.newton.decrement / 2, predicted),
            effective=slope / positive_or_one(inner(step, metric * step)),
            special=newton | escaping,
            escaping=escaping,
            idle=jnp.where(closer, 0, memory.idle),
            lowest=jnp.where(closer, check.newton.decrement, memory.lowest),
            wait=jnp.where(failed, memory.patience, memory.wait),
            patience=jnp.where(failed, 2 * memory.patience, memory.patience),
        )
        return move(box, point.x, step), status, memory

    def _crosses(self, x: Array, step: Array) -> Array:
        box = self.task.objective.box
        assert box is not None
        return (x + step < box.lower) | (x + step > box.upper)

    def _step(self, point: Point, memory: Memory, metric: Array) -> tuple[Array, Array]:
        """The method's step, and the gain that its model promises."""
        task, operators, x = self.task, self.operators, point.x
        limits = Limits(_LOOSE_REDUCTION, 0.0, _LOOSE, _STEP_ITERATIONS)
        # A few parameters cost little to solve for in full, and may be badly conditioned.
        if len(x) <= _PROBE_ITERATIONS:
            limits = Limits(epsilon(x) ** 0.5, 0.0, 0.0, 4 * len(x) + 10)

        def step_with(apply: Function) -> tuple[Array, Array]:
            def minimiser(damping: Array) -> tuple[Array, Array]:
                shift = damping * metric + least_shift(point.diagonal)

                def solve(free: Array | None, held: Array | None) -> tuple[Array, Array]:
                    right = -point.gradient if held is None else -point.gradient - apply(held)
                    free = jnp.ones(x.shape, bool) if free is None else free
                    found = solve_shifted(
                        operators, apply, x, memory.sketch, shift, free, right, limits
                    )
                    # Along negative curvature, go as far as the same curvature taken positive would.
                    divisor = jnp.abs(found.bend) + 2 * inner(
                        found.direction, shift * found.direction
                    )
                    onward = jnp.where(found.bend < 0, found.size / divisor, 0) * found.direction
                    return found.solution + onward, jnp.ones_like(damping)

                return step_within(task.objective.box, x, point.gradient, solve)

            step, _ = task.rule.step(minimiser, memory.damping)
            return step, -inner(point.gradient, step) - inner(step, apply(step)) / 2

        if task.rule.exact:
            return step_with(operators.hessian(x))
        by_products = lambda: step_with(operators.gauss_newton(x))
        if operators.tables is None:
            return by_products()
        stored = lambda: step_with(operators.stored_gauss_newton(memory.sketch))
        return lax.cond(memory.sketch.captured, stored, by_products)

    def _check(self, run: Run, memory: Memory, free: Array, asked: Array) -> Check:
        """Solve for Newton's step and then, if that shows arrival, look for negative curvature."""
        task, operators, point, trail = self.task, self.operators, run.point, run.trail
        x, eps, exact = point.x, epsilon(point.x), task.objective.has_hessian
        tau = step_tolerance(task.control.tol, exact)
        scale = jnp.sqrt(positive_or_one(point.diagonal))

        def solve_once(check: Check) -> Check:
            probing = check.solves > 0
            apply = operators.hessian(x) if exact else operators.gauss_newton(x)
            right = jnp.where(probing, scale * scattered(len(x), x.dtype, 2), -point.gradient)
            # Curvature above −√eps is not told from zero, as in the dense stage.
            shift = jnp.where(probing, eps**0.5 * point.diagonal, least_shift(point.diagonal))
            floor = jnp.where(probing, 0, eps * residual_norm(point))
            most = jnp.where(probing, _PROBE_ITERATIONS, min(_TIGHT_ITERATIONS, 20 * len(x) + 20))
            limits = Limits(eps ** (1 / 3), floor, 0.0, most)
            found = solve_shifted(operators, apply, x, memory.sketch, shift, free, right, limits)
            newton = Newton(found.solution, 2 * found.gain)
            root = jnp.array(False)
            if task.objective.is_least_squares:
                root = is_root(point, trail, newton, tau, memory.idle) & (
                    found.solved | (point.cost == 0)
                )
            arrived = found.solved & has_arrived(point, trail, newton, tau, memory.idle)
            first = check._replace(newton=newton, solved=found.solved, arrived=arrived, root=root)
            check = choose(probing, check, first)
            bend = jnp.where(
                probing,
                found.bend,
                jnp.minimum(
                    found.bend
                    + eps**0.5 * inner(found.direction, point.diagonal * found.direction),
                    0,
                ),
            )
            return check._replace(direction=found.direction, bend=bend, solves=check.solves + 1)

        def unfinished(check: Check) -> Array:
            return asked & (
                (check.solves == 0) | ((check.solves == 1) & check.arrived & ~check.root & exact)
            )

        zero, zeros, no = jnp.zeros_like(point.cost), jnp.zeros_like(x), jnp.array(False)
        return while_loop(
            unfinished,
            solve_once,
            Check(Newton(zeros, zero), no, no, no, zeros, zero, jnp.int32(0)),
        )
