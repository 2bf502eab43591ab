"""The one outer loop: minimise a merit function, update multipliers and weights, repeat."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlsq._arrays import choose, epsilon, first_match, largest, take, while_loop
from jaxlsq._constraints.augmented_lagrangian import augmented
from jaxlsq._constraints.barrier import find_interior
from jaxlsq._constraints.conditions import Conditions
from jaxlsq._constraints.treatment import Scales, Treatment, excess, true_limits
from jaxlsq._methods import newton
from jaxlsq._problem.objective import Objective, Term
from jaxlsq._solver.descend import final_status, run_stages
from jaxlsq._solver.loop import print_row
from jaxlsq._solver.state import History, empty_history, with_row
from jaxlsq._solver.status import Phase, Status
from jaxlsq._solver.task import Rule, Task

# Weights change tenfold a round, so this covers the range of a float64 several times over.
MOST_WEIGHTS = 60
# Rounds that one weight may take to settle its multipliers.
_MOST_ROUNDS_A_WEIGHT = 40
# Held constraints are weighted this many times `Scales.stiffness`, and each round then divides the
# multipliers' error by about as much. More would narrow the valley that the first round follows.
_FIRST_TIGHTNESS = 10.0
# A round that fails to cut the violation to this share raises the tightness tenfold.
_ENOUGH_PROGRESS = 0.1
# An inner descent this long is crawling, and does better to start again with new multipliers.
_LONGEST_INNER = 400
# A merit function may be unbounded only because its weight is too low. Three hundredfold rises
# later, the problem itself is.
_MOST_DIVERGENCES = 3


class Constrained(NamedTuple):
    x: Array
    multipliers: Array
    status: Array
    iterations: Array
    history: History | None
    complete: Array  # the point is the minimiser that was asked for, feasible or not


class _State(NamedTuple):
    x: Array
    held: Array  # the multipliers of the constraints that are held exactly
    multipliers: Array  # those, plus what the smoothed constraints imply
    scales: Scales
    weight: Array
    tightness: Array
    error: Array  # in the held constraints, relative, after the last round
    violation: Array  # relative, at the last weight
    standstill: Array  # weights in a row that have not reduced it
    index: Array  # of the weight
    rounds: Array  # at this weight
    divergences: Array
    iterations: Array
    status: Array
    complete: Array
    history: History | None


@dataclasses.dataclass(frozen=True)
class Outer:
    task: Task  # with the user's objective and method
    constraints: Term
    is_equality: np.ndarray
    treatment: Treatment
    schedule: tuple[float, ...] | None

    @property
    def conditions(self) -> Conditions:
        task = self.task
        return Conditions(
            task.objective, self.constraints, self.is_equality, task.start, task.control.tol
        )

    def solve(self) -> Constrained:
        state = while_loop(lambda state: state.status == Phase.OUTER, self._round, self._begin())
        return Constrained(
            state.x,
            state.multipliers,
            state.status,
            state.iterations,
            state.history,
            state.complete,
        )

    def _begin(self) -> _State:
        x, none = self.task.start, jnp.int32(0)
        scales, values, _ = self.conditions.scales(x)
        failures, spent = [(~jnp.all(jnp.isfinite(values)), Status.NON_FINITE)], none
        if self.treatment.interior and not self.is_equality.all():
            task = self._subtask(self.task.objective, x, self._newton_rule(), none)
            x, found, spent = find_interior(task, self.constraints, self.is_equality, scales)
            failures += [(~found, Status.INFEASIBLE)]
            scales, values, _ = self.conditions.scales(x)
        weight = self.treatment.first_weight(scales, values, self.is_equality)
        zeros, unknown = jnp.zeros_like(values), jnp.full((), jnp.inf, x.dtype)
        state = _State(
            *(x, zeros, zeros, scales),
            weight=self._scheduled(none, weight),
            tightness=jnp.full((), _FIRST_TIGHTNESS, x.dtype),
            error=unknown,
            violation=unknown,
            standstill=none,
            index=none,
            rounds=none,
            divergences=none,
            iterations=spent,
            status=first_match(failures, Phase.OUTER),
            complete=jnp.array(False),
            history=empty_history(self.task.control.history_rows, x),
        )
        return self._report(state, self.task.start, unknown * jnp.nan, jnp.array(True))

    def _round(self, state: _State) -> _State:
        """Minimise the merit function once, and decide what follows."""
        treatment, conditions, eps = self.treatment, self.conditions, epsilon(state.x)
        weights = state.tightness * state.scales.stiffness
        limits = treatment.limits(self.is_equality, state.weight)
        running = state.status == Phase.OUTER
        x, inner, spent = self._minimise(state, weights, limits, running)
        diverged = inner == Status.DIVERGED
        x = jnp.where(diverged, state.x, x)

        scales, values, terms = conditions.scales(x)
        allowed, minimised = conditions.accuracy * terms, inner == Status.CONVERGED
        held = jnp.where(diverged, state.held, jnp.clip(state.held + weights * values, *limits))
        multipliers = held + treatment.implied_multipliers(values, self.is_equality, state.weight)
        drift = jnp.abs(held - state.held) / weights
        error = largest(drift / state.scales.constraints)
        rounds = state.rounds + 1
        settled = jnp.all(drift <= allowed) & ~diverged
        next_weight = settled | (rounds >= _MOST_ROUNDS_A_WEIGHT) | (treatment.factor is None)
        outside = jnp.abs(excess(values, self.is_equality))
        feasible = jnp.all(outside <= conditions.accuracy**0.5 * terms)
        violation = largest(outside)
        standstill = jnp.where(violation > 0.9 * state.violation, state.standstill + 1, 0)
        slow = ~settled & (error > _ENOUGH_PROGRESS * state.error)
        tightness = state.tightness * jnp.where(diverged, 100, jnp.where(slow, 10, 1))
        iterations = state.iterations + spent

        if self.schedule is None:
            lowest, _ = true_limits(self.is_equality, x)
            slack = jnp.minimum(-values, (multipliers - lowest) / scales.stiffness)
            met = jnp.all(jnp.abs(slack) <= allowed) & minimised
            solved = jnp.array(False)
            if self.task.objective.has_hessian and self.constraints.modes.second is not None:
                # A penalty or a barrier follows its path until that is nearly at its end.
                reach = jnp.inf if treatment.factor is None else eps**0.25
                wanted = running & next_weight & ~diverged
                end = conditions.finish(x, multipliers, scales, wanted, reach, treatment.interior)
                solved, iterations = end.solved, iterations + end.steps
            done, last = solved | met, state.index + next_weight >= MOST_WEIGHTS
            complete = done
            # More weight cannot help once it has stopped moving the point.
            hopeless = (standstill >= 8) & ~feasible
            ended = last | (
                settled & jnp.all(jnp.abs(slack) <= allowed) & (inner != Status.MAX_ITERATIONS)
            )
        else:
            last = state.index + next_weight >= len(self.schedule)
            complete, hopeless = last & settled & minimised, jnp.array(False)
            done, ended = complete & feasible, last
        hopeless |= (tightness > 1 / eps) & ~feasible
        divergences = state.divergences + diverged
        spent_all = iterations >= self.task.control.max_iterations
        status = first_match(
            [
                (inner == Status.NON_FINITE, inner),
                (done, Status.CONVERGED),
                (divergences > _MOST_DIVERGENCES, Status.DIVERGED),
                (complete | spent_all, Status.MAX_ITERATIONS),
                (hopeless | (ended & ~feasible & minimised), Status.INFEASIBLE),
                (ended & ~minimised, inner),
                (ended | (tightness > 1 / eps), Status.STALLED),
            ],
            Phase.OUTER,
        )
        index = state.index + next_weight
        after = _State(
            *(x, held, multipliers, scales),
            weight=jnp.where(
                next_weight | diverged, self._next_weight(state, index, diverged), state.weight
            ),
            tightness=tightness,
            error=jnp.where(settled, jnp.inf, error),
            violation=jnp.where(next_weight, violation, state.violation),
            standstill=jnp.where(next_weight & ~diverged, standstill, state.standstill),
            index=index,
            rounds=jnp.where(next_weight, 0, rounds),
            divergences=divergences,
            iterations=jnp.minimum(iterations, self.task.control.max_iterations),
            status=status,
            complete=complete,
            history=state.history,
        )
        weight = state.tightness if treatment.factor is None else state.weight
        if (
            self.schedule is None
            and self.task.objective.has_hessian
            and self.constraints.modes.second is not None
        ):
            if treatment.factor is None:
                x = jnp.where(solved, end.x, x)
            after = choose(solved, after._replace(x=end.x, multipliers=end.multipliers), after)
        return self._report(after, x, weight, running & next_weight)

    def _minimise(
        self, state: _State, weights: Array, limits: tuple[Array, Array], wanted: Array
    ) -> tuple[Array, Array, Array]:
        treatment, is_equality = self.treatment, self.is_equality
        merit = treatment.smooth(self.task.objective, self.constraints, is_equality, state.weight)
        if treatment.holds_any and (is_equality.any() or not treatment.interior):
            bounded = treatment.bounded_multipliers
            merit = augmented(
                merit, self.constraints, is_equality, state.held, weights, limits, bounded
            )
        rule = self.task.rule
        if not merit.is_least_squares and not rule.exact:
            rule = self._newton_rule()._replace(optimiser=rule.optimiser)
        task = self._subtask(merit, state.x, rule, state.iterations)
        run = run_stages(task, wanted)
        converged = run.status == Status.CONVERGED
        # The last step of a descent is untried, and a barrier must not be crossed.
        if treatment.interior:
            converged &= jnp.all(is_equality | (self.constraints(run.trial) < 0))
        return jnp.where(converged, run.trial, run.best_x), final_status(task, run), run.iterations

    def _newton_rule(self) -> Rule:
        solver = "cg" if self.task.rule.linear_solver == "cg" else "cholesky"
        return newton.rule(newton.Newton(linear_solver=solver))

    def _subtask(self, objective: Objective, x: Array, rule: Rule, spent: Array) -> Task:
        control = self.task.control
        budget = control.max_iterations - spent
        if self.treatment.factor is None and rule.optimiser is None:
            budget = jnp.minimum(budget, _LONGEST_INNER)
        control = dataclasses.replace(control, max_iterations=budget, history_rows=0, verbose=False)
        return Task(objective, rule, x, control, self.task.unread, is_subproblem=True)

    def _scheduled(self, index: Array, automatic: Array) -> Array:
        if self.schedule is None:
            return automatic
        return take(
            jnp.asarray(self.schedule, automatic.dtype), jnp.minimum(index, len(self.schedule) - 1)
        )

    def _next_weight(self, state: _State, index: Array, diverged: Array) -> Array:
        factor = self.treatment.factor or 1.0
        return self._scheduled(index, state.weight * jnp.where(diverged, factor**2, factor))

    def _report(self, state: _State, x: Array, weight: Array, wanted: Array) -> _State:
        if state.history is None and not self.task.control.verbose:
            return state
        cost, _, optimality, _ = self.conditions.measure(x, state.multipliers)
        if self.task.control.verbose:
            jax.debug.callback(print_row, wanted, state.index, cost, optimality, weight)
        if state.history is None:
            return state
        return state._replace(
            history=with_row(
                state.history, state.index, History(x, cost, optimality, weight), wanted
            )
        )
