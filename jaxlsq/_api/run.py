"""The compiled part of a call: solve the flat problem, and shape the answer for the user."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlsq._api.perturb import perturbable
from jaxlsq._arguments.settings import Settings
from jaxlsq._arrays import own_arithmetic
from jaxlsq._descent.state import Control
from jaxlsq._descent.status import Status
from jaxlsq._driver.answer import Answer
from jaxlsq._driver.implicit import gated, solve
from jaxlsq._problem.problem import Problem
from jaxlsq._problem.traced import Traced
from jaxlsq._results.solution import Multipliers, Solution
from jaxlsq._statistics import covariance


@perturbable
@functools.partial(jax.jit, static_argnames="settings")
def run(problem: Problem, control: Control, settings: Settings) -> Solution:
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves((problem, control)))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return _run(problem, control, settings)
    # An explicit mesh wants each product told where its result goes. Leave that to the compiler.
    with jax.sharding.use_abstract_mesh(mesh):
        call = functools.partial(_run, settings=settings)
        automatic = jax.sharding.auto_axes(call, axes=mesh.explicit_axes, out_sharding=jax.P())
        return automatic(problem, control)


def _run(problem: Problem, control: Control, settings: Settings) -> Solution:
    with own_arithmetic():
        plan = settings.plan(problem.is_least_squares)
        if settings.statistics:
            factorise = functools.partial(covariance.factorise, plan, settings.as_scipy)
            plan = plan._replace(afterwards=factorise)
        result = solve(problem, control, plan)
        problem = gated(result.differentiable, problem)
        shaped = lambda x: problem.layout.unflatten(problem.expand(x))
        history, stats = result.history, None
        if history is not None:
            rows = jnp.where(
                jnp.isnan(history.cost)[:, None], jnp.nan, jax.vmap(problem.expand)(history.x)
            )
            history = history._replace(x=jax.vmap(problem.layout.unflatten)(rows))
        if settings.statistics:
            x, cost = gated(result.differentiable, (result.x, result.cost))
            stats = covariance.statistics(problem, x, cost, result.extra, settings.as_scipy)
            stats = gated(result.differentiable, stats)
        return Solution(
            x=shaped(result.x),
            cost=result.cost,
            success=result.status == Status.CONVERGED,
            status=result.status,
            iterations=result.iterations,
            optimality=result.optimality,
            violation=result.violation,
            multipliers=_multipliers(problem, result),
            history=history,
            statistics=stats,
        )


def _multipliers(problem: Problem, result: Answer) -> Multipliers:
    x, gradient, zeros = result.x, result.gradient, jnp.zeros_like(problem.parameters)
    lower = upper = zeros
    if problem.bounds is not None and (box := problem.box) is not None:
        if problem.held is not None:
            gradient = jnp.where(problem.held, 0, gradient)
        lower = problem.expand(jnp.where((x <= box.lower) & (gradient > 0), gradient, 0), zeros)
        upper = problem.expand(jnp.where((x >= box.upper) & (gradient < 0), -gradient, 0), zeros)

    def shaped(part: Traced | None, values: Array) -> Any:
        return None if part is None else part.program.output.unflatten(values)

    count = int(problem.is_equality.sum())
    return Multipliers(
        shaped(problem.eq, result.multipliers[:count]),
        shaped(problem.ineq, result.multipliers[count:]),
        problem.layout.unflatten(lower),
        problem.layout.unflatten(upper),
    )
