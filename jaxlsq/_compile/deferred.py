"""A solve that has yet to choose between its light program and the whole.

The light one needs somebody to look at the pending flags, and so needs values. Under a `vmap` with
no `jit` they come to hand only below the last `vmap`, and in `batch` only once a chunk has run. The
primitive here carries a solve that far. Wherever else it ends up, it is the whole program.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxlsq._arrays import is_being_staged, is_traced
from jaxlsq._compile.levels import Levels, is_plain_list, stacked_types, vmapped, with_level
from jaxlsq._compile.primitives import define
from jaxlsq._compile.solver import Solver, solve_now
from jaxlsq._tracing.jaxprs import as_function, bind, called_by, interpret, jaxpr_of

# True while `batch` traces a function that it will pass to `light_form`. It is part of the key of
# JAX's caches, so what the user's own `jit` traces never holds the primitive.
deferring = jax.make_user_context(False)


def solve(solver: Solver, operands: Sequence[Any]) -> Any:
    """The results of the whole program, by the cheapest means that the caller's context allows."""
    is_staged = is_being_staged()
    if not is_staged and not is_traced(operands):
        return solve_now(solver, operands)
    if not solver.has_light or _solve_p is None or (is_staged and not deferring.value):
        return solver.whole(*operands)
    if not is_staged:
        return _deferred(solver, *operands)
    # `batch` traces its function on every call, and under `jit` this part of that is remembered.
    solver.deferred = solver.deferred or jax.jit(functools.partial(_deferred, solver))
    return solver.deferred(*operands)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _deferred(solver: Solver, *operands: Any) -> Any:
    jaxpr, structure = _light_trace(solver, operands)
    results = _solve_p.bind(*operands, solver=solver, jaxpr=jaxpr, levels=())
    return jax.tree.unflatten(structure, results)


@functools.partial(_deferred.defjvp, symbolic_zeros=True)
def _differentiate_the_whole(solver: Solver, primals: Any, tangents: Any) -> Any:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}
    whole = lambda given: solver.whole(*(given.get(i, p) for i, p in enumerate(primals)))
    return jax.jvp(whole, ({i: primals[i] for i in moving},), (moving,))


def _light_trace(solver: Solver, operands: Sequence[Any]) -> tuple[Any, Any]:
    """It gives the types of the results, so that an easy fit never traces the whole program."""
    with deferring(False):
        jaxpr, (results, _) = jax.make_jaxpr(solver.light, return_shape=True)(*operands)
    return jaxpr, jax.tree.structure(results)


def _run(*operands: Any, solver: Solver, jaxpr: Any, levels: Levels) -> list[Array]:
    return jax.tree.leaves(solve_now(solver, operands, levels))


def _whole(*operands: Array, solver: Solver, jaxpr: Any, levels: Levels) -> list[Array]:
    return jax.tree.leaves(vmapped(solver.whole, levels)(*operands))


def _under_vmap(size: int, operands: Sequence[Array], axes: Any, **params: Any) -> Any:
    operands, params["levels"] = with_level(size, operands, axes, params["levels"])
    call = _solve_p.bind if is_plain_list(size, operands) else _whole
    return call(*operands, **params)


_solve_p = define(
    "jaxlsq_solve",
    run=_run,
    # The light program's last result is its flag, which the primitive does not give out.
    result_types=lambda *_, **params: stacked_types(**params)[:-1],
    under_vmap=_under_vmap,
    lowerings={None: _whole},
)


def light_form(closed: Any) -> Callable[..., list[Array]] | None:
    """A traced function with its solves made light, and one more result: whether any is pending.

    A solve inside a loop or a branch stays whole. None if that leaves nothing to make light.
    """
    if not any(map(_holds_a_solve, jaxpr_of(closed).eqns)):
        return None

    def function(*args: Array) -> list[Array]:
        flags: list[Array] = []

        def apply(equation: Any, given: list[Any]) -> list[Array]:
            if equation.primitive is _solve_p:
                light, levels = as_function(equation.params["jaxpr"]), equation.params["levels"]
                *results, pending = vmapped(light, levels)(*given)
                flags.append(jnp.any(pending))
                return results
            if _holds_a_solve(equation):
                return interpret(called_by(equation), given, apply)
            return bind(equation, given)

        results = interpret(closed, args, apply)
        return [*results, functools.reduce(jnp.logical_or, flags)]

    return function


def _holds_a_solve(equation: Any) -> bool:
    if (inner := called_by(equation)) is not None:
        return any(map(_holds_a_solve, jaxpr_of(inner).eqns))
    return equation.primitive is _solve_p
