"""Solving a flat problem: the choice of loop, and the chunking of a batch."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import first_match, largest, own_arithmetic, vary_like
from jaxlsq._compile.schedule import can_fuse, each_fit
from jaxlsq._constraints.outer import Outer
from jaxlsq._constraints.treatment import Treatment
from jaxlsq._linalg.box import clip, projected_slope
from jaxlsq._problem.problem import Problem
from jaxlsq._solver.control import Control
from jaxlsq._solver.history import History, empty_history, with_row
from jaxlsq._solver.minimise import minimise
from jaxlsq._solver.status import Status
from jaxlsq._solver.task import Strategy, Task
from jaxlsq._tracing.jaxprs import CALLBACKS
from jaxlsq._tracing.traced import Traced

# A group's Jacobians should stay in the cache, and a large group waits long for its slowest.
_GROUP_BYTES = 2**21
_LARGEST_GROUP = 64
# Below this much work in a Jacobian, the state that only a hard fit needs slows an easy one by a
# fifth or more.
_LITTLE_WORK = 10_000


class Plan(NamedTuple):
    """The parts chosen for a solve."""

    strategy: Strategy
    treatment: Treatment
    schedule: tuple[float, ...] | None
    # Further work on each answer, done while its data are in the cache. It is given JᵀJ there
    # if the descent has formed that, and has no derivative.
    afterwards: Callable[[Problem, "Answer", Array | None], Any] | None = None
    # Leave out the parts that few fits enter. A fit that needs one ends with a negative status.
    light: bool = False
    # A search, which solves from several starts and gives the best of those answers.
    around: Callable[[Problem, Control, "Plan"], "Answer"] | None = None


class Answer(NamedTuple):
    x: Array
    cost: Array
    gradient: Array  # of the Lagrangian, which an active bound balances
    multipliers: Array
    optimality: Array
    violation: Array
    status: Array
    iterations: Array
    history: History | None
    differentiable: Array
    named: Array | None = None  # as in `Examination`
    extra: Any = None  # what `Plan.afterwards` returned
    search: Any = None  # the report of `Plan.around`


def group_size(problem: Problem) -> int:
    """How many fits of a batch a CPU should take at a time."""
    if all(can_fuse(part.program.primitives) for part in _functions(problem)):
        return 1
    # In a group, a fit that has ended would go on calling Python.
    if any(part.program.primitives & CALLBACKS for part in _functions(problem)):
        return 1
    # Each operation is then launched by itself, and a group shares that cost.
    rows, size = problem.fun.program.output.size, len(problem.parameters)
    working_set = problem.parameters.dtype.itemsize * size * (rows + size)
    return max(1, min(_GROUP_BYTES // working_set, _LARGEST_GROUP))


def gains_from_light(problem: Problem, control: Control, plan: Plan) -> bool:
    """Whether most fits of this kind end in a light program, and the rest can be run again."""
    if not plan.strategy.has_light_form or plan.treatment.interior:
        return False
    programs = [part.program for part in _functions(problem)]
    # What a first run has printed, a second would print again.
    if control.verbose or any(program.closed.effects for program in programs):
        return False
    return all(program.modes.forward and program.modes.second for program in programs)


def work_of(problem: Problem) -> float:
    """Roughly the arithmetic in one Jacobian. Infinite if a loop hides how much that is."""
    size = len(problem.parameters)
    return size * (size**2 + sum(part.program.operations for part in _functions(problem)))


def _functions(problem: Problem) -> list[Traced]:
    parts = (problem.fun, problem.eq, problem.ineq, problem.own_loss)
    return [part for part in parts if part is not None]


def answer(problem: Problem, control: Control, plan: Plan) -> Answer:
    solve, group = plan.around or _answer, group_size(problem)
    in_bulk = None
    is_plain = group == 1 and not (plan.around or plan.light or problem.is_constrained)
    if is_plain and work_of(problem) < _LITTLE_WORK and gains_from_light(problem, control, plan):
        in_bulk = functools.partial(_light_first, plan), (problem, control)
    return each_fit(lambda: solve(problem, control, plan), group, in_bulk)


def _light_first(plan: Plan, inputs: tuple[Problem, Control]) -> Answer:
    with own_arithmetic():
        return _answer(*inputs, plan, light_first=True)


def _answer(problem: Problem, control: Control, plan: Plan, light_first: bool = False) -> Answer:
    problem = dataclasses.replace(problem, weights=problem.weights.prepared())
    box = problem.box
    start = vary_like(problem, clip(box, problem.start))
    strategy, residuals = plan.strategy, problem.objective.residuals
    forward_only = residuals and residuals[0].fuses(len(start), order=2)
    if not forward_only or strategy.structure is not None or strategy.optimiser is not None:
        problem = problem.without_masked_nans()
    operators = problem.operators if strategy.structure is not None else None
    # A group would wait long for its few hard fits, so those are made again, one by one.
    light_first |= group_size(problem) > 1
    calls_out = any(part.program.calls_out for part in _functions(problem))
    task = Task(problem.objective, strategy, start, control, operators, light_first)
    task = dataclasses.replace(task, light=plan.light, calls_out=calls_out, unread=problem.unread)
    if task.is_large_scale and problem.weights.mask is not None and not problem.masks_only_padding:
        # In a global fit, the mask may leave out a whole dataset along with its own parameters.
        task = dataclasses.replace(task, unread=True)
    if problem.is_least_squares and not task.is_large_scale:
        task = dataclasses.replace(task, linear=problem.linear)
    zero, gram = jnp.zeros((), start.dtype), None

    if not len(start):
        result = _nothing_to_solve(problem, task)
    elif problem.is_equality.size:
        outer = Outer(task, problem.constraints, problem.is_equality, plan.treatment, plan.schedule)
        end = outer.solve()
        cost, gradient, optimality, violation = outer.conditions.measure(end.x, end.multipliers)
        x, status, iterations, history = end.x, end.status, end.iterations, end.history
        measures = x, cost, gradient, end.multipliers, optimality, violation
        result = Answer(*measures, status, iterations, history, differentiable=end.complete)
    else:
        x, cost, gradient, status, iterations, history, named, gram = minimise(task)
        measures = x, cost, gradient, x[:0], projected_slope(box, x, gradient), zero
        is_converged = status == Status.CONVERGED
        result = Answer(*measures, status, iterations, history, is_converged, named=named)
    result = _vetoed(problem, result)
    if plan.afterwards is None:
        return result
    return result._replace(extra=plan.afterwards(problem, result, gram))


def _vetoed(problem: Problem, result: Answer) -> Answer:
    """Fail a fit whose inputs were void. Being traced, they could not be checked in the call."""
    cases: list[tuple[Any, Any]] = []
    violation = result.violation
    if (box := problem.box) is not None:
        cases.append((jnp.any(box.lower > box.upper), Status.INFEASIBLE))
        violation = jnp.maximum(violation, jnp.max(box.lower - box.upper, initial=0))
    if problem.weights.mask is not None or problem.weights.sigma is not None:
        # With no data left every point has zero cost, and none of them is a fit.
        cases.append((~jnp.any(problem.counted) & (result.status == 0), Status.DEGENERATE))
    # A pending fit stays so, since the whole program has yet to give its other results.
    status = first_match([(case & (result.status >= 0), to) for case, to in cases], result.status)
    differentiable = result.differentiable & (status == result.status)
    return result._replace(status=status, violation=violation, differentiable=differentiable)


def _nothing_to_solve(problem: Problem, task: Task) -> Answer:
    """Every parameter is fixed, so the answer is the cost at the start."""
    x, control = task.start, task.control
    cost, values = task.objective.cost(x), problem.constraints(x)
    violation = largest(jnp.where(problem.is_equality, values, jnp.maximum(values, 0)))
    cases: list[tuple[Any, Any]] = [
        (~jnp.isfinite(cost + violation), Status.NON_FINITE),
        (violation > control.tol, Status.INFEASIBLE),
    ]
    status, zero = first_match(cases, Status.CONVERGED), jnp.zeros_like(cost)
    history = empty_history(control.history_rows, x)
    if history is not None:
        history = with_row(history, jnp.int32(0), History(x, cost, zero, zero))
    multipliers, none = jnp.zeros_like(values), jnp.int32(0)
    return Answer(x, cost, x, multipliers, zero, violation, status, none, history, status == 0)
