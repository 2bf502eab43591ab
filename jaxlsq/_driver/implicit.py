"""The one differentiation rule: differentiate the conditions that the answer satisfies.

With L = f + λᵀc, the free parameters and the active multipliers change so that ∇L and the active
constraints stay zero. That is one linear system in the exact Hessian of L, whichever method found
the answer and however many iterations it took. The rule is itself built from differentiable parts,
so derivatives of any order follow.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree

from jaxlsq._arrays import T, is_inexact, own_arithmetic, vary_like
from jaxlsq._compile.schedule import each_fit
from jaxlsq._constraints.treatment import true_limits
from jaxlsq._driver.answer import Answer, Plan, answer, group_size
from jaxlsq._driver.inverse import invert_at
from jaxlsq._linalg.box import free_coordinates
from jaxlsq._linalg.saddle import Pair, solve_differentiably
from jaxlsq._problem.objective import Objective, Term, stacked, total
from jaxlsq._problem.problem import Problem
from jaxlsq._solver.control import Control

# An input with this many entries counts as data, and is differentiated apart from the others.
_LARGE_INPUT = 32
# Each of those compiles the function again. Two cover the x and y of a curve.
_MOST_APART = 2


class Active(NamedTuple):
    """Which unknowns may move, and which constraints bind."""

    free: Array
    rows: Array

    def keep(self, pair: Pair) -> Pair:
        return jnp.where(self.free, pair[0], 0), jnp.where(self.rows, pair[1], 0)

    def jacobian(self, constraints: Term, x: Array) -> Array:
        """That of the constraints, with a row of zeros for each that does not bind."""
        if not len(self.rows):
            return jnp.zeros((0, len(x)), x.dtype)
        return jnp.where(self.rows[:, None], constraints.jacobian(x)[1].T, 0)


def active_at(problem: Problem, result: Answer, plan: Plan) -> Active:
    free = free_coordinates(problem.box, result.x, result.gradient)
    if plan.schedule is None:
        lowest, highest = true_limits(problem.is_equality, result.x)
    else:
        lowest, highest = plan.treatment.limits(problem.is_equality, _last_weight(plan, result.x))
    rows = (result.multipliers > lowest) & (result.multipliers < highest)
    return Active(free, rows)


def gated(passes: Array, tree: T) -> T:
    """The same values, with no derivative unless `passes`. Unlike a factor, this stops NaN too."""

    def gate(leaf: Any) -> Any:
        return jnp.where(passes, leaf, lax.stop_gradient(leaf)) if is_inexact(leaf) else leaf

    return jax.tree.map(gate, tree)


def nonzero_tangents(tangents: Any) -> dict[int, Array]:
    """The leaves that a rule with symbolic zeros has to follow, by their places in the pytree."""
    return {
        place: leaf
        for place, leaf in enumerate(jax.tree.leaves(tangents))
        if not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0
    }


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def solve(problem: Problem, control: Control, plan: Plan) -> Answer:
    with own_arithmetic():
        return answer(problem, control, plan)


@functools.partial(solve.defjvp, symbolic_zeros=True)
def _solve_jvp(plan: Plan, primals: Any, tangents: Any) -> tuple[Answer, Answer]:
    problem, control = primals
    result = solve(problem, control, plan)
    with own_arithmetic():
        changes = _changes(problem, tangents[0], result, plan)
    still = jax.tree.map(lambda leaf: zero_from_primal(leaf, symbolic_zeros=True), result)
    return result, still._replace(**changes)


def _last_weight(plan: Plan, like: Array) -> Array:
    assert plan.schedule is not None
    return jnp.asarray(plan.schedule[-1], like.dtype)


def _merit(problem: Problem, plan: Plan) -> Objective:
    """What the answer minimises: with a schedule, the last penalty or barrier is part of it."""
    if plan.schedule is None or not problem.is_equality.size:
        return problem.objective
    weight = _last_weight(plan, problem.parameters)
    return plan.treatment.smooth(
        problem.objective, problem.constraints, problem.is_equality, weight
    )


def _changes(problem: Problem, tangent: Problem, result: Answer, plan: Plan) -> dict[str, Array]:
    if not problem.objective.has_hessian or problem.constraints.modes.second is None:
        raise TypeError(
            "Differentiating a solution takes second derivatives of the functions, and JAX has "
            "none for these. Give any callback or custom rule in them a differentiable derivative "
            "(for diffrax, pass adjoint=diffrax.ForwardMode()), or use jax.lax.stop_gradient."
        )
    ok, x = result.differentiable, gated(result.differentiable, result.x)
    active = active_at(problem, result, plan)
    leaves, structure = jax.tree.flatten(gated(ok, problem))
    moving = {place: jnp.where(ok, leaf, 0) for place, leaf in nonzero_tangents(tangent).items()}
    held = gated(ok, result.multipliers)
    if plan.schedule is not None:
        highest = plan.treatment.limits(problem.is_equality, _last_weight(plan, x))[1]
        held = jnp.where(highest > 0, held, 0)

    def conditions(x: Array, held: Array, inputs: dict[int, Any]) -> tuple[Array, ...]:
        """∇L, the constraints, the cost, all the multipliers, and x with its bounds' motion."""
        filled = [inputs.get(place, leaf) for place, leaf in enumerate(leaves)]
        local = jax.tree.unflatten(structure, filled)
        if (box := local.box) is not None:
            at_lower = (x == box.lower) & ((result.gradient > 0) | (x != box.upper))
            x = jnp.where(active.free, x, jnp.where(at_lower, box.lower, box.upper))
        local = local.without_masked_nans()
        values, multipliers = local.constraints(x), held
        gradient = _merit(local, plan).plain_gradient(x)
        if len(held):
            gradient += local.constraints.weighted_gradient(x, held)
        if plan.schedule is not None and len(held):
            weight = _last_weight(plan, x)
            multipliers += plan.treatment.implied_multipliers(values, local.is_equality, weight)
        return gradient, values, local.objective.cost(x), multipliers, x

    modes = stacked((*problem.objective.terms, problem.constraints)).modes
    push = _pushforward
    if not (modes.forward and modes.reverse):
        push = _pushforward_by_matrix if modes.forward else _pushforward_by_transposing

    def effect(places: list[int], at: Array) -> tuple[Array, ...]:
        inputs, changes = ({i: source[i] for i in places} for source in (leaves, moving))
        return push(lambda inputs: conditions(at, held, inputs), inputs, changes)

    # Taken alone, the gradient by one large array fuses into a single pass with no scratch memory.
    apart = [place for place in moving if moving[place].size >= _LARGE_INPUT][:_MOST_APART]
    rest = [place for place in moving if place not in apart[1:]]
    # The barrier keeps XLA from sharing, and so storing, work between the two.
    alone = [effect([place], lax.optimization_barrier(x)) for place in apart[1:]]
    direct = total([effect(rest, x), *alone])
    induced = lambda pair: push(
        lambda pair: conditions(pair[0], pair[1], {}), (x, held), active.keep(pair)
    )
    shift = solve_differentiably(
        lambda pair: active.keep(induced(pair)[:2]),
        _solver(*lax.stop_gradient((problem, x, held)), plan, active, ok),
        vary_like((x, direct), active.keep((-direct[0], -direct[1]))),
    )
    if problem.box is None and not len(held):
        # The cost is stationary in x, and the gradient stays zero.
        changes = {"x": shift[0], "cost": direct[2]}
    else:
        gradient, _, cost, multipliers, moved = map(jnp.add, direct, induced(shift))
        changes = {"x": moved, "cost": cost, "gradient": gradient, "multipliers": multipliers}
    return {name: jnp.where(ok, change, 0) for name, change in changes.items()}


def _pushforward(function: Callable[[Any], Any], point: Any, tangent: Any) -> Any:
    return jax.jvp(function, (point,), (tangent,))[1]


def _pushforward_by_matrix(function: Callable[[Any], Any], point: Any, tangent: Any) -> Any:
    """For a function with a while_loop: its own JVP cannot be transposed, but a matrix's can."""
    flat, unravel = ravel_pytree(point)
    jacobians = jax.jacfwd(lambda flat: function(unravel(flat)))(flat)
    return jax.tree.map(lambda jacobian: jacobian @ ravel_pytree(tangent)[0], jacobians)


def _pushforward_by_transposing(function: Callable[[Any], Any], point: Any, tangent: Any) -> Any:
    """For a function with a custom_vjp: its pullback is linear, so the transpose pushes forward."""
    values, pull = jax.vjp(function, point)
    try:
        return jax.linear_transpose(pull, values)((tangent,))[0]
    except Exception:
        # This traces, and serves reverse mode. In forward mode JAX says that it cannot.
        return _pushforward(function, point, tangent)


def _solver(
    problem: Problem, x: Array, held: Array, plan: Plan, active: Active, wanted: Array
) -> Callable[[Pair], Pair]:
    """Solves the linear system of the rule. It is never differentiated itself."""
    if plan.strategy.structure is not None and not len(held):
        operators = problem.without_masked_nans().operators
        inverse = plan.strategy.structure.inverse(operators, x, active.free, True)
        return lambda pair: (inverse(jnp.where(wanted, pair[0], 0)), pair[1])
    if not len(x):
        return lambda pair: pair

    def factorise() -> Any:
        clean = problem.without_masked_nans()
        rows, extra = active.jacobian(clean.constraints, x), jnp.zeros((len(x), len(x)), x.dtype)
        if len(held):
            extra = clean.constraints.weighted_hessian(x, held)
        merit = _merit(clean, plan)
        return invert_at(merit, x, active.free, rows, extra, wanted).saddle

    saddle = each_fit(factorise, group_size(problem))
    return lambda pair: saddle.solve(*pair)
