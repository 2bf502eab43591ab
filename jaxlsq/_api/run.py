"""The compiled part of a call: solve the flat problem, and shape the answer for the user."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import first_match, own_arithmetic
from jaxlsq._batch.restart import named_path, with_named_start
from jaxlsq._compile import deferred
from jaxlsq._compile.effort import LEAST_WORTH_OPTIMISING
from jaxlsq._compile.remembered import REMEMBERED_MODELS
from jaxlsq._compile.solver import Solver
from jaxlsq._driver.answer import Answer, gains_from_light, work_of
from jaxlsq._driver.implicit import gated, solve
from jaxlsq._inputs.search import obstacle, thinned
from jaxlsq._inputs.settings import Settings
from jaxlsq._problem.problem import Problem
from jaxlsq._recent import Recent
from jaxlsq._results.solution import Intervals, Multipliers, Solution, with_bounds_marked
from jaxlsq._search.search import searched
from jaxlsq._search.settings import has_start
from jaxlsq._solver.control import Control
from jaxlsq._solver.status import Phase, Status
from jaxlsq._statistics import chosen, covariance, eliminated, profile
from jaxlsq._tracing.traced import Traced

_solvers: Recent[Solver] = Recent(REMEMBERED_MODELS)


def run(problem: Problem, control: Control, settings: Settings) -> Solution:
    # The structure holds the traced functions, and none of the data.
    operands, structure = jax.tree.flatten((problem, control))
    solver = _solvers.get((structure, settings), lambda: _new_solver(problem, control, settings))
    return deferred.solve(solver, operands)


def _new_solver(problem: Problem, control: Control, settings: Settings) -> Solver:
    structure = jax.tree.structure((problem, control))

    def solve_flat(*operands: Array, light: bool) -> tuple[Solution, Array]:
        problem, control = jax.tree.unflatten(structure, operands)
        solution = _on_its_mesh(problem, control, settings, light)
        return solution, solution.status < 0

    has_light = gains_from_light(problem, control, settings.plan(problem.is_least_squares))
    work = work_of(problem)
    if settings.search is not None:
        # The fit from a start that the user gave is seen through, and is seldom an easy one.
        has_light = has_light and not has_start(settings.search)
        # A search takes thousands of Jacobians, however small they are.
        work = max(work, LEAST_WORTH_OPTIMISING + 1)
    return Solver(solve_flat, has_light, work, repr(settings))


def _on_its_mesh(problem: Problem, control: Control, settings: Settings, light: bool) -> Solution:
    call = functools.partial(_run, settings=settings, light=light)
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves((problem, control)))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return call(problem, control)
    # An explicit mesh wants each product told where its result goes. Leave that to the compiler.
    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(call, axes=mesh.explicit_axes, out_sharding=jax.P())
        return automatic(problem, control)


def _run(problem: Problem, control: Control, settings: Settings, light: bool) -> Solution:
    """With `light`, a fit that needs a part that was left out has a negative status."""
    with own_arithmetic():
        problem = with_named_start(problem)
        plan = settings.plan(problem.is_least_squares)._replace(light=light)
        needs_errors = settings.statistics or settings.intervals is not None
        if needs_errors and settings.coverage is None and not settings.by_columns:
            factorise = functools.partial(covariance.factorise, plan, settings.as_scipy)
            plan = plan._replace(afterwards=factorise)
        around = None
        if settings.search is not None:
            around = functools.partial(searched, settings.search, settings.known_noise, thinned)
        result = solve(problem, control, plan._replace(around=around))
        problem = gated(result.differentiable, problem)
        shaped = lambda x: problem.layout.unflatten(problem.expand(x))
        history, stats, intervals, status = result.history, None, None, result.status
        if history is not None:
            rows = jnp.where(
                jnp.isnan(history.cost)[:, None], jnp.nan, jax.vmap(problem.expand)(history.x)
            )
            history = history._replace(x=jax.vmap(problem.layout.unflatten)(rows))
            history = history._replace(cost=problem.reported(history.cost))
        if needs_errors:
            fit = gated(result.differentiable, result._replace(history=None, extra=None))
        noise = {"as_scipy": settings.as_scipy, "known_noise": settings.known_noise}
        if settings.coverage is not None:
            stats = eliminated.statistics(problem, fit, plan, settings.coverage, **noise)
            stats = gated(result.differentiable, stats)
        elif settings.chosen is not None and settings.by_columns:
            stats = chosen.statistics(problem, fit, plan, settings.chosen, settings.known_noise)
            stats = gated(result.differentiable, stats)
        elif needs_errors:
            stats = covariance.statistics(problem, fit, result.extra, light=light, **noise)
            stats, pending = gated(result.differentiable, stats), result.extra.inverse.pending
            if (level := settings.intervals) is not None:
                *ends, unfinished = profile.limits(problem, control, plan, fit, stats, level)
                intervals, pending = Intervals(*map(shaped, ends)), pending | unfinished
            if settings.chosen is not None:
                stats = chosen.restricted(stats, settings.chosen)
            if light:
                status = first_match([(pending, Phase.SURVEYING)], status)
        solution = Solution(
            x=shaped(result.x),
            cost=problem.reported(result.cost),
            success=result.status == Status.CONVERGED,
            status=status,
            iterations=named_path(result.iterations),
            optimality=named_path(result.optimality),
            violation=named_path(result.violation),
            multipliers=_multipliers(problem, result),
            history=named_path(history),
            statistics=stats if settings.statistics else None,
            intervals=intervals,
            search=result.search,
            _could_search=jnp.asarray(settings.search is None and obstacle(problem) is None),
            _named=_named(problem, result),
        )
        return with_bounds_marked(solution)


def _named(problem: Problem, result: Answer) -> Any:
    """A complex parameter is named if either of its parts is."""
    if result.named is None:
        return None
    flags = problem.expand(result.named.astype(result.x.dtype), jnp.zeros_like(problem.parameters))
    return jax.tree.map(lambda leaf: leaf != 0, problem.layout.unflatten(flags))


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
