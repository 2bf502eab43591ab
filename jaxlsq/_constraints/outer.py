"""The one outer loop: minimise a merit function, update multipliers and weights, repeat.

The user's functions are compiled again for each place that evaluates them. So outside the descent
their second derivatives are taken in one place, `_examine`, which serves the start, the end of
each descent, and each of Newton's steps on the optimality conditions.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlsq._arrays import choose, epsilon, first_match, largest, take, while_loop
from jaxlsq._constraints.augmented_lagrangian import augmented
from jaxlsq._constraints.barrier import find_interior
from jaxlsq._constraints.conditions import Conditions, Evaluation, Finish
from jaxlsq._constraints.treatment import Scales, Treatment, excess
from jaxlsq._problem.objective import Objective, Term
from jaxlsq._problem.operators import Operators
from jaxlsq._solver import newton
from jaxlsq._solver.history import History, empty_history, print_row, with_row
from jaxlsq._solver.minimise import minimise
from jaxlsq._solver.status import Phase, Status
from jaxlsq._solver.task import Strategy, Task

# Weights change tenfold a round, so this covers the range of a float64 several times over.
MOST_WEIGHTS = 60
# Rounds that one weight may take to settle its multipliers.
_MOST_ROUNDS_A_WEIGHT = 40
# Held constraints are first weighted this many times `Scales.stiffness`. Tighter ones narrow the
# valley that the first round follows, and trap it in the nearest corner of the feasible set.
_FIRST_TIGHTNESS = 1.0
# A round that fails to cut their error to this share raises the tightness tenfold.
_ENOUGH_PROGRESS = 0.1
# An inner descent this long is crawling, and does better to start again with new multipliers.
_LONGEST_INNER = 400
# A merit function may be unbounded only because its weight is too low. After this many hundredfold
# rises, the problem itself is.
_MOST_DIVERGENCES = 3
# A violation that has outlasted this many tenfold rises of the weight is not going to yield.
_LONGEST_STANDSTILL = 8


class Progress(NamedTuple):
    """Where the sequence of weights stands."""

    weight: Array  # of the penalty or barrier
    tightness: Array  # of the constraints that are held exactly
    finished: Array  # how many weights are done
    rounds: Array  # at this weight
    error: Array  # in the held constraints, relative, after the last round
    violation: Array  # after the last weight
    standstill: Array  # weights in a row that have not reduced it
    divergences: Array


class State(NamedTuple):
    x: Array
    held: Array  # the multipliers of the constraints that are held exactly
    multipliers: Array  # those, plus what the smoothed constraints imply
    scales: Scales
    progress: Progress
    iterations: Array
    status: Array
    complete: Array  # x is the minimiser that was asked for, feasible or not
    history: History | None
    # The first round makes no descent. It only measures the scales, which set the first weight.
    has_scales: Array


class _Findings(NamedTuple):
    """What one round has shown."""

    inner: Array  # the status of its descent
    settled: Array  # the held multipliers have stopped changing
    error: Array
    violation: Array
    feasible: Array  # to half of the digits
    outside: Array  # by a margin that rounding or a degenerate constraint cannot explain
    complementary: Array  # feasible in full, and no multiplier on a slack constraint


class _Review(NamedTuple):
    """The new parts of the `State` after a descent, and what they rest on."""

    held: Array
    multipliers: Array
    scales: Scales
    progress: Progress
    found: _Findings


@dataclasses.dataclass(frozen=True)
class Outer:
    task: Task  # with the user's objective and method
    constraints: Term
    is_equality: np.ndarray
    treatment: Treatment
    schedule: tuple[float, ...] | None

    @property
    def conditions(self) -> Conditions:
        objective, start, tol = self.task.objective, self.task.start, self.task.control.tol
        return Conditions(objective, self.constraints, self.is_equality, start, tol)

    def solve(self) -> State:
        return while_loop(lambda state: state.status == Phase.OUTER, self._round, self._begin())

    def _begin(self) -> State:
        x, none = self.task.start, jnp.int32(0)
        values, columns = self.constraints.jacobian(x)
        sizes, reach = self.conditions.sizes(x, values, columns)
        failures, spent = [(~jnp.all(jnp.isfinite(values)), Status.NON_FINITE)], none
        if self.treatment.interior and not self.is_equality.all():
            task = self._subtask(self.task.objective, x, self._newton_strategy(), none)
            x, found, spent = find_interior(task, self.constraints, self.is_equality, reach)
            failures.append((~found, Status.INFEASIBLE))
        one, no = jnp.ones((), x.dtype), jnp.array(False)
        scales = Scales(sizes, one, reach, one, jnp.ones_like(values))
        zeros, unknown = jnp.zeros_like(values), jnp.full((), jnp.inf, x.dtype)
        tightness = jnp.full_like(unknown, _FIRST_TIGHTNESS)
        progress = Progress(one, tightness, none, none, unknown, unknown, none, none)
        status = first_match(failures, Phase.OUTER)
        history = empty_history(self.task.control.history_rows, x)
        state = State(x, zeros, zeros, scales, progress, spent, status, no, history, no)
        first = self._report(state._replace(x=self.task.start), unknown * jnp.nan, jnp.array(True))
        return state._replace(history=first)

    def _round(self, before: State) -> State:
        # Under vmap a fit that has ended still goes round, and must then cost nothing.
        running, has_path = before.status == Phase.OUTER, self.treatment.factor is not None
        x, inner, steps = self._minimise(before, running & before.has_scales)
        (held, multipliers, scales, progress, found), end = self._examine(before, x, inner)
        state = before._replace(x=x, held=held, multipliers=multipliers, scales=scales)
        state = state._replace(progress=progress, iterations=before.iterations + steps)
        weight_done = running & (progress.finished > before.progress.finished)
        minimised, on_path = found.inner == Status.CONVERGED, state

        if self.schedule is None:
            state = choose(end.solved, state._replace(x=end.x, multipliers=end.multipliers), state)
            complete = success = end.solved | (found.complementary & minimised)
            ended = found.settled & found.complementary & (found.inner != Status.MAX_ITERATIONS)
            ended |= state.progress.finished >= MOST_WEIGHTS
            state = state._replace(iterations=state.iterations + end.steps)
        else:
            ended = state.progress.finished >= len(self.schedule)
            complete = ended & found.settled & minimised
            success = complete & found.feasible

        weight = before.progress.weight if has_path else before.progress.tightness
        state = state._replace(
            complete=complete,
            status=self._status(state._replace(complete=complete), found, success, ended),
            iterations=jnp.minimum(state.iterations, self.task.control.max_iterations),
            history=self._report(on_path if has_path else state, weight, weight_done),
        )
        begun = before._replace(scales=scales, progress=progress, has_scales=jnp.array(True))
        # The history is large, and has no new row after a first round in any case.
        return choose(before.has_scales, state, begun._replace(history=state.history))

    def _minimise(self, state: State, wanted: Array) -> tuple[Array, Array, Array]:
        """Descend on the merit function. Returns the point, the status and the iterations."""
        treatment, is_equality, weight = self.treatment, self.is_equality, state.progress.weight
        weights = state.progress.tightness * state.scales.stiffness
        limits = treatment.limits(is_equality, weight)
        merit = treatment.smooth(self.task.objective, self.constraints, is_equality, weight)
        if treatment.holds_any and (is_equality.any() or not treatment.interior):
            bounded = treatment.bounded_multipliers
            merit = augmented(
                merit, self.constraints, is_equality, state.held, weights, limits, bounded
            )
        strategy = self.task.strategy
        if not merit.is_least_squares and not strategy.exact:
            strategy = self._newton_strategy()._replace(optimiser=strategy.optimiser)
        task = self._subtask(merit, state.x, strategy, state.iterations)
        found = minimise(task, wanted)
        x = jnp.where(found.status == Status.DIVERGED, state.x, found.x)
        return x, found.status, found.iterations

    def _examine(self, state: State, x: Array, inner: Array) -> tuple[_Review, Finish]:
        """Review a descent that ended at x, and try to finish from there by Newton's method."""
        conditions, no, unknown = self.conditions, jnp.array(False), jnp.full((), jnp.inf, x.dtype)
        end = Finish(x, state.multipliers, no, jnp.int32(0), state.status == Phase.OUTER, unknown)
        if self.schedule is not None or not conditions.has_hessian:
            return self._review(state, conditions.evaluate(x, second=False), inner), end
        # A penalty or a barrier follows its path until that is nearly at its end.
        reach = 1.0 if self.treatment.factor is None else epsilon(x) ** 0.25

        def advance(carried: tuple[_Review, Finish]) -> tuple[_Review, Finish]:
            point = conditions.evaluate(carried[1].x, second=True)
            review = self._review(state, point, inner)
            weight_done = review.progress.finished > state.progress.finished
            wanted = weight_done & (inner != Status.DIVERGED)
            first = end._replace(multipliers=review.multipliers, going=wanted)
            # Only the first pass is at the end of the descent.
            review, now = choose(carried[1].steps == 0, (review, first), carried)
            after = conditions.advance(now, point, review.scales, reach, self.treatment.interior)
            return review, choose(now.going, after, now)

        nothing = _Findings(inner, no, unknown, unknown, no, no, no)
        review = _Review(state.held, state.multipliers, state.scales, state.progress, nothing)
        return while_loop(lambda carried: carried[1].going, advance, (review, end))

    def _review(self, state: State, point: Evaluation, inner: Array) -> _Review:
        """Update the multipliers and the weights from the point at which a descent has ended."""
        treatment, is_equality, weight = self.treatment, self.is_equality, state.progress.weight
        weights = state.progress.tightness * state.scales.stiffness
        limits, diverged = treatment.limits(is_equality, weight), inner == Status.DIVERGED
        values, (scales, terms) = point.values, self.conditions.scales(point)
        held = jnp.where(diverged, state.held, jnp.clip(state.held + weights * values, *limits))
        multipliers = held + treatment.implied_multipliers(values, is_equality, weight)

        accuracy, terms = self.conditions.accuracy, jnp.where(jnp.isfinite(terms), terms, 0)
        drift, outside = jnp.abs(held - state.held) / weights, jnp.abs(excess(values, is_equality))
        slack = jnp.where(is_equality, values, jnp.minimum(-values, multipliers / scales.stiffness))
        found = _Findings(
            inner,
            settled=jnp.all(drift <= accuracy * terms) & ~diverged,
            error=largest(drift / state.scales.constraints),
            violation=largest(outside),
            feasible=jnp.all(outside <= accuracy**0.5 * terms),
            outside=~jnp.all(outside <= accuracy**0.5 * (terms + scales.constraints)),
            complementary=jnp.all(jnp.abs(slack) <= accuracy * terms),
        )
        first = self._weight(jnp.int32(0), treatment.first_weight(scales, values, is_equality))
        advanced = self._advanced(state.progress, found)
        progress = choose(state.has_scales, advanced, state.progress._replace(weight=first))
        return _Review(held, multipliers, scales, progress, found)

    def _advanced(self, old: Progress, found: _Findings) -> Progress:
        factor, diverged = self.treatment.factor, found.inner == Status.DIVERGED
        done = found.settled | (old.rounds + 1 >= _MOST_ROUNDS_A_WEIGHT) | (factor is None)
        slow = ~found.settled & (found.error > _ENOUGH_PROGRESS * old.error)
        # A penalty too weak, or a barrier too strong, to hold the point changes at once.
        change = jnp.where(
            diverged,
            (factor or 1) ** 2,
            jnp.where(done, factor or 1, jnp.ones_like(old.weight)),
        )
        # Nine tenths, since even a hopeless violation creeps down as the weight rises.
        standing = found.violation > 0.9 * old.violation
        return Progress(
            weight=self._weight(old.finished + done, old.weight * change),
            tightness=old.tightness * jnp.where(diverged, 100, jnp.where(slow, 10, 1)),
            finished=old.finished + done,
            rounds=jnp.where(done, 0, old.rounds + 1),
            error=jnp.where(found.settled, jnp.inf, found.error),
            violation=jnp.where(done, found.violation, old.violation),
            standstill=jnp.where(done & ~diverged, (old.standstill + 1) * standing, old.standstill),
            divergences=old.divergences + diverged,
        )

    def _status(self, state: State, found: _Findings, success: Array, ended: Array) -> Array:
        progress, minimised = state.progress, found.inner == Status.CONVERGED
        overtight = progress.tightness * epsilon(state.x) > 1
        hopeless = overtight | (ended & minimised)
        if self.schedule is None:
            hopeless |= progress.standstill >= _LONGEST_STANDSTILL
        spent = state.iterations >= self.task.control.max_iterations
        return first_match(
            [
                # A light program has left out the survey that this descent needs.
                (found.inner == Phase.SURVEYING, Phase.SURVEYING),
                (found.inner == Status.NON_FINITE, Status.NON_FINITE),
                (success, Status.CONVERGED),
                (progress.divergences > _MOST_DIVERGENCES, Status.DIVERGED),
                # A schedule that ends outside has run out of weights, as others do of iterations.
                (state.complete | spent, Status.MAX_ITERATIONS),
                (hopeless & found.outside, Status.INFEASIBLE),
                (ended & ~minimised, found.inner),
                (ended | hopeless, Status.STALLED),
            ],
            Phase.OUTER,
        )

    def _newton_strategy(self) -> Strategy:
        return newton.strategy(newton.Newton())._replace(structure=self.task.strategy.structure)

    def _subtask(self, objective: Objective, x: Array, strategy: Strategy, spent: Array) -> Task:
        control = self.task.control
        budget = control.max_iterations - spent
        if self.treatment.factor is None and strategy.optimiser is None:
            budget = jnp.minimum(budget, _LONGEST_INNER)
        control = dataclasses.replace(control, max_iterations=budget, history_rows=0, verbose=False)
        return dataclasses.replace(
            self.task,
            objective=objective,
            strategy=strategy,
            start=x,
            control=control,
            operators=self.task.operators and Operators(objective),
            is_subproblem=True,
            linear=False,
        )

    def _weight(self, index: Array, automatic: Array) -> Array:
        if self.schedule is None:
            return automatic
        weights = jnp.asarray(self.schedule, automatic.dtype)
        return take(weights, jnp.minimum(index, len(weights) - 1))

    def _report(self, state: State, weight: Array, wanted: Array) -> History | None:
        """Print the row for a finished weight if that was asked for, and add it to the history."""
        if state.history is None and not self.task.control.verbose:
            return None
        cost, _, optimality, _ = self.conditions.measure(state.x, state.multipliers)
        index, row = state.progress.finished, History(state.x, cost, optimality, weight)
        if self.task.control.verbose:
            jax.debug.callback(print_row, wanted, index, *row[1:])
        return None if state.history is None else with_row(state.history, index, row, wanted)
