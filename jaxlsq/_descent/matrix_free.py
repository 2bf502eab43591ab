"""The stage for many parameters: steps by conjugate gradients, with no matrix formed.

Far from the answer a step is solved loosely. When the steps have nothing left to gain, one is
solved tightly and undamped, to see whether the point is stationary. If it is, a solve from a
scattered vector looks for negative curvature. A solve that stalls certifies nothing, so it cannot
lead to a success.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlsq._arrays import choose, epsilon, positive_or_one, vary_like
from jaxlsq._descent.ledger import Ledger
from jaxlsq._descent.shifted import least_shift, solve_shifted
from jaxlsq._descent.state import Point, Run
from jaxlsq._descent.status import Phase, Status
from jaxlsq._descent.stopping import (
    has_run_away,
    is_above_rounding,
    is_stationary,
    loosely_held,
    residual_noise,
    residual_norm,
    scaled_norm,
    step_tolerance,
)
from jaxlsq._descent.task import CAUTIOUS_DAMPING, Task
from jaxlsq._descent.verdict import (
    MOST_ESCAPES,
    SLOWED,
    STUCK,
    Newton,
    Signs,
    ends_at_zero,
    escape_length,
    has_arrived,
    is_illusion,
    is_root,
)
from jaxlsq._linalg.box import free_coordinates, move, step_within
from jaxlsq._linalg.dense import inner, rank_tolerance
from jaxlsq._linalg.iterative import Limits, conjugate_gradients, scattered
from jaxlsq._problem.operators import Operators, Sketch

# The customary value for Nash and Sofer's test.
_LOOSE = 0.1
# A loose solve also ends at this reduction, which keeps a zero residual converging fast.
_LOOSE_REDUCTION = 1e-3
# Iterations for a step, for a tight solve, and for the search for negative curvature. An extreme
# eigenvalue shows early. Past the first limit, a fresh model is worth more than more iterations.
_STEP_ITERATIONS = 500
_TIGHT_ITERATIONS = 3000
_PROBE_ITERATIONS = 100
# Iterations times parameters. A smaller problem can afford a longer solve, as a stiff spline needs.
_TIGHT_WORK = 70_000_000
# A loose step cannot tell how far the damping could fall, so it falls at Nielsen's slow rate.
_DEEPEST_CUT = 1 / 3
_BACK_OFF = 4
# Gauss–Newton steps may converge slowly, so even this small a fall of the decrement is progress.
_CLOSER = 0.99


class Memory(NamedTuple):
    ledger: Ledger
    sketch: Sketch
    tight: Array  # the next step is to be solved tightly
    undamped: Array  # the trial is such a step
    wait: Array  # iterations until the next tight solve may be tried
    patience: Array  # the next such wait

    @property
    def damping(self) -> Array:
        return self.ledger.damping


@dataclasses.dataclass
class MatrixFree:
    task: Task
    phase: Phase = Phase.CAREFUL

    @property
    def operators(self) -> Operators:
        assert self.task.operators is not None
        return dataclasses.replace(self.task.operators, objective=self.task.objective)

    def start(self, run: Run) -> Memory:
        x, no = run.trial, jnp.array(False)
        damping = CAUTIOUS_DAMPING if self.task.guarded else self.task.rule.first_damping
        sketch = self.operators.blank_sketch(x)
        return Memory(Ledger.opened(x, damping), sketch, no, no, jnp.int32(0), jnp.int32(1))

    def evaluate(self, x: Array, memory: Memory) -> tuple[Point, Sketch]:
        cost, gradient, sketch = self.operators.sketch(x)
        return Point(x, cost, gradient, sketch.diagonal), sketch

    def judge(self, run: Run, trial: Point, sketch: Sketch, memory: Memory) -> tuple[Array, Memory]:
        task, old = self.task, run.point
        ratio = task.gain_ratio(old, trial, memory.ledger.predicted)
        # Iterations are dear here, so a gain that no statistic could notice is not progress.
        least = jnp.maximum(task.noise(old), epsilon(ratio) ** 0.5 * jnp.abs(old.cost))
        gained, cut = trial.cost < old.cost - least, jnp.full_like(ratio, _DEEPEST_CUT)
        accepted, ledger = memory.ledger.after_trial(
            task, trial, ratio, gained, cut, damped=~memory.undamped
        )
        still_tight = memory.tight & (accepted | ~memory.undamped)
        return accepted, memory._replace(
            ledger=ledger,
            sketch=choose(accepted, sketch, memory.sketch),
            tight=jnp.where(ledger.escaping, ~accepted, still_tight),
            wait=memory.wait - 1,
        )

    def propose(self, run: Run, memory: Memory) -> tuple[Array, Array, Memory]:
        task, point, eps = self.task, run.point, epsilon(run.trial)
        stuck = memory.ledger.idle >= STUCK
        tight, metric = memory.tight | stuck, task.metric(run, cautious=True, lasting=False)
        step, predicted, solved = self._step(point, memory, metric, tight)
        slope = -inner(point.gradient, step)
        decrement, solved = jnp.abs(slope), solved & tight
        status, escape, escaping = self._verdict(run, memory, step, decrement, solved)

        spent = is_stationary(point, decrement, jnp.maximum(task.control.tol**0.5, eps**0.25))
        # At a singular zero, the gain on offer stays a large share of the cost.
        spent |= jnp.abs(point.cost) <= eps**2 * jnp.abs(run.trail.first_cost)
        # Along an asymptote the decrement falls for ever, so there it is no sign of progress.
        closer = solved & (decrement < _CLOSER * memory.ledger.lowest)
        closer &= ~has_run_away(point.x, task.start)
        effective = slope / positive_or_one(inner(step, metric * step))
        ledger = memory.ledger.after_survey(point.x, decrement, closer)
        # A tight solve is costly, so each that fails lengthens the wait for the next.
        failed = tight & ~solved
        wait = jnp.where(failed, memory.patience, memory.wait)
        memory = memory._replace(
            ledger=ledger._replace(predicted=predicted, effective=effective, escaping=escaping),
            tight=spent & (wait <= 0),
            undamped=tight,
            wait=wait,
            patience=jnp.where(failed, _BACK_OFF * memory.patience, memory.patience),
        )
        return move(task.objective.box, point.x, jnp.where(escaping, escape, step)), status, memory

    def _verdict(
        self, run: Run, memory: Memory, step: Array, decrement: Array, solved: Array
    ) -> tuple[Array, Array, Array]:
        """The status, a step along negative curvature, and whether to take it."""
        task, point, trail, ledger = self.task, run.point, run.trail, memory.ledger
        fitting, stuck = task.objective.is_least_squares, ledger.idle >= STUCK
        tau = step_tolerance(task.control.tol, exact=False)
        newton = Newton(step, decrement, ends_at_zero(task, run, step, wanted=solved))
        root = solved & fitting & is_root(point, trail, newton, tau, ledger.idle)
        arrived = solved & has_arrived(point, trail, newton, tau, ledger)
        if fitting:
            # A step that dwarfs the residuals, along which the model sees no gain, lies where
            # `least_shift` outweighs the curvature. The true step there may be of any length.
            blur = residual_noise(point) / epsilon(step) ** 0.25
            arrived &= scaled_norm(point, step) <= residual_norm(point) + blur
        free = free_coordinates(task.objective.box, point.x, point.gradient)
        # Newton's own solve stops short at negative curvature, so look there when it is idle too.
        asked = (arrived | (task.rule.exact & memory.tight & ~solved)) & ~root
        # The search for curvature is apart from the step here, so unlike the dense stage's `Probe`
        # it can look behind a bound without a further iteration.
        loose = jnp.zeros_like(free)
        if task.probes_bounds:
            loose = loosely_held(point, task.objective.box, step_tolerance(task.control.tol))
        direction, bend = self._negative_curvature(point, free | loose, asked)
        blind = jnp.all(point.diagonal == 0) & (not task.rule.exact)
        escaping = (bend < 0) & (ledger.escapes < MOST_ESCAPES) & ~blind & task.rule.descends
        numb = jnp.any(free & ~jnp.asarray(task.unread) & (point.diagonal == 0))
        numb |= has_run_away(point.x, task.start, 0.75) & (not fitting)
        adrift = (ledger.idle >= SLOWED) & has_run_away(point.x, task.start)
        broken = ledger.is_broken(task, point)
        faded = (root | arrived) & is_illusion(task, run, step)
        # Curvature that no step could use may lie beyond the bounds.
        saddle = (bend < 0) & ~jnp.any(loose)
        signs = Signs(broken, faded, root, escaping, arrived, stuck, numb, saddle)
        length = escape_length(run, bend, ledger.escapes, fitting)
        # The slope does not tell which way a loosely held bound allows, so both get their turn.
        uphill = inner(point.gradient, direction) > 0
        backward = jnp.where(jnp.any(loose), ledger.escapes % 2 == 1, uphill)
        escape = jnp.where(backward, -length, length) * direction
        return signs.status((adrift, Status.DIVERGED)), escape, escaping

    def _step(
        self, point: Point, memory: Memory, metric: Array, tight: Array
    ) -> tuple[Array, Array, Array]:
        """The method's step, the gain that it promises, and whether it was solved for in full."""
        task, operators, x, eps = self.task, self.operators, point.x, epsilon(point.x)
        limits = Limits(_LOOSE_REDUCTION, 0.0, _LOOSE, _STEP_ITERATIONS)
        # A few parameters cost little to solve for in full, and may be badly conditioned.
        if len(x) <= _PROBE_ITERATIONS:
            limits = Limits(eps**0.5, 0.0, 0.0, 4 * len(x) + 10)
        most = min(max(_TIGHT_ITERATIONS, _TIGHT_WORK // len(x)), 20 * len(x) + 20)
        as_arrays = lambda limits: Limits(*(jnp.asarray(limit, x.dtype) for limit in limits))
        strict = Limits(_tight_reduction(point), eps * residual_norm(point), 0.0, most)
        limits = choose(tight, as_arrays(strict), as_arrays(limits))

        if task.rule.exact:
            apply = operators.hessian(x)
        else:
            apply = operators.gauss_newton(x, memory.sketch)

        def minimiser(damping: Array) -> tuple[Array, Array]:
            shift = damping * metric + least_shift(point.diagonal)

            def solve(free: Array | None, held: Array | None) -> tuple[Array, Array]:
                right = -point.gradient if held is None else -point.gradient - apply(held)
                found = solve_shifted(
                    operators, apply, x, memory.sketch, shift, free, right, limits
                )
                # Along negative curvature, go as far as the same curvature taken positive would.
                divisor = jnp.abs(found.bend) + 2 * inner(found.direction, shift * found.direction)
                onward = jnp.where(found.bend < 0, found.size / divisor, 0) * found.direction
                return found.solution + onward, found.solved.astype(x.dtype)

            return step_within(task.objective.box, x, point.gradient, solve)

        damping = jnp.where(tight, 0, memory.damping)
        step, solved = task.rule.step(minimiser, damping)
        slope = -inner(point.gradient, step)
        if task.objective.box is None and task.rule.damped and not task.rule.exact:
            # Each iterate of conjugate gradients has sᵀ(A + μD²)s = −gᵀs, which saves a product.
            bend = slope - damping * inner(step, metric * step)
        else:
            bend = inner(step, apply(step))
        return step, slope - bend / 2, solved > 0

    def _negative_curvature(self, point: Point, free: Array, asked: Array) -> tuple[Array, Array]:
        """A direction and the Hessian's curvature along it, which is negative if any was found."""
        objective, x, eps = self.task.objective, point.x, epsilon(point.x)
        scale = positive_or_one(point.diagonal)

        def by_difference(vector: Array) -> Array:
            size = positive_or_one(scaled_norm(point, x) + residual_norm(point))
            length = eps**0.5 * size / positive_or_one(jnp.sqrt(inner(vector, scale * vector)))
            return (objective.plain_gradient(x + length * vector) - point.gradient) / length

        def search() -> tuple[Array, Array]:
            # A difference of gradients compiles in a third of the time, but could leave the box.
            exact = objective.box is not None and objective.has_hessian
            product = self.operators.hessian(x) if exact else by_difference
            # Curvature above −eps^¼ is not told from the error of the difference.
            apply = lambda v: jnp.where(free, product(v) + eps**0.25 * point.diagonal * v, 0)
            right = jnp.where(free & asked, jnp.sqrt(scale) * scattered(len(x), x.dtype, 2), 0)
            limits = Limits(eps**0.25, 0.0, 0.0, _PROBE_ITERATIONS)
            found = conjugate_gradients(apply, lambda v: v / scale, right, limits)
            return found.direction, found.bend

        nothing = vary_like(x, (jnp.zeros_like(x), jnp.zeros_like(point.cost)))
        if objective.box is not None and not objective.has_hessian:
            return nothing
        return lax.cond(asked, search, lambda: nothing)


def _tight_reduction(point: Point) -> Array:
    """How far a tight solve must reduce its residual.

    The gradient may be mostly the rounding of a few heavy rows, and removing that says nothing of
    the rest. So the solve goes on until what is left is negligible beside the residuals.
    """
    eps, norm = epsilon(point.x), residual_norm(point)
    slope = jnp.sqrt(inner(point.gradient, point.gradient / positive_or_one(point.diagonal)))
    enough = rank_tolerance(point.x) * norm / positive_or_one(slope)
    # Where the residuals are rounding too, there is nothing to hide.
    enough = jnp.where(is_above_rounding(point), enough, 1)
    return jnp.clip(enough, eps ** (2 / 3), eps ** (1 / 3))
