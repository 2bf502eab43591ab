"""Fitting a curve by the first way of evaluating its model that holds at the answer too."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import finished, is_being_staged, is_traced
from jaxlsq._compile.remembered import jit_per_model
from jaxlsq._inputs.padding import padded
from jaxlsq._problem.problem import Problem
from jaxlsq._results.solution import Solution
from jaxlsq._scipy.curve_data import as_floats
from jaxlsq._scipy.curve_model import Curve
from jaxlsq._scipy.on_host import Host
from jaxlsq._scipy.ways import Way, Ways
from jaxlsq._solver.status import Status
from jaxlsq._tracing.traced import Traced, trace

# The solution, and whatever else is wanted from the problem, given the way that it was posed.
Solve = Callable[[Problem, Way], tuple[Solution, Any]]
# These statuses arise where a formula has a value but no derivative, as √(ax) has at x = 0.
_FOR_WANT_OF_SLOPES = (Status.NON_FINITE, Status.STALLED)


class Fitted(NamedTuple):
    solution: Solution
    details: Any
    way: str


def fit_now(ways: Ways, curve: Curve, solve: Solve) -> Fitted | None:
    """A plain call, in float64. None if the model turns out to close over a traced value."""
    dtype = np.dtype(np.float64)

    def fit(problem: Problem, way: Way) -> Fitted:
        with jax.core.eval_context():
            solution, details = jax.tree.map(np.array, solve(padded(problem), way))
        return Fitted(solution, details, way.name)

    with jax.enable_x64(True):
        for way, problem in ways.traceable(dtype, is_plain=True):
            if is_traced(problem):
                return None
            if problem is None:
                continue
            fitted = fit(problem, way)
            if way.agrees_at is None:
                return fitted
            if not way.agrees_at(fitted.solution.x[: len(curve.start)]):
                ways.reason = "JAX gives it other values than NumPy does"
            elif fitted.solution.status in _FOR_WANT_OF_SLOPES and not ways.original.is_jax:
                ways.reason = "the fit with JAX's derivatives failed"
            else:
                return fitted
            # The other ways would compile as long, and most likely differ in the same place.
            break
        with jax.core.eval_context():
            return _fit_on_host(ways, curve, fit)


def _fit_on_host(ways: Ways, curve: Curve, fit: Callable[[Problem, Way], Fitted]) -> Fitted:
    dtype, host = np.dtype(np.float64), ways.host(staged=False)
    way = ways.on_host(host, curve, dtype)
    fitted = fit(curve.problem(way.model, dtype, way.takes_x), way)
    host.raise_what_the_model_raised()
    if fitted.solution.status != Status.DEGENERATE:
        return fitted
    # A parameter that is never used is no plateau, but the solver can see that only in a trace.
    reached = fitted.solution.x[: len(curve.start)]
    unused = {i: value for i, value in enumerate(reached) if ways.original.ignores(i, reached)}
    if unused:
        model = lambda x, *p: way.model(x, *(unused.get(i, each) for i, each in enumerate(p)))
        fitted = fit(curve.problem(model, dtype, way.takes_x), way)
        host.raise_what_the_model_raised()
    return fitted


def fit_traced(ways: Ways, curve: Curve, dtype: np.dtype, solve: Solve) -> Fitted:
    """A call under `jit`, `vmap` or `grad`."""
    staged, last_resort = is_being_staged(), None

    def fit(curve: Curve, way: Way, problem: Problem | None, host: Host | None) -> Any:
        problem = problem or curve.problem(way.model, dtype, way.takes_x)
        solution, details = solve(problem, way)
        if host is not None and way.name != "host":
            solution = _failed_if_it_differs(solution, way, curve, host)
        finished((solution, details))
        if host is not None:
            host.raise_what_the_model_raised()
        return solution, details

    for way, problem in ways.traceable(dtype, is_plain=False):
        if problem is not None:
            is_checked = way.name == "translated" and way.agrees_at is not None
            host = ways.host(staged) if is_checked else None
            solution, details = fit(curve, way, problem, host)
            return Fitted(solution, details, way.name)
        last_resort = last_resort or way

    host, (leaves, structure) = ways.host(staged), jax.tree.flatten(curve.parts())
    traced = {place: leaf for place, leaf in enumerate(leaves) if is_traced(leaf)}

    def curve_with(traced: dict[int, Any]) -> Curve:
        filled = [traced.get(place, leaf) for place, leaf in enumerate(leaves)]
        return Curve(*jax.tree.unflatten(structure, filled))

    @jax.custom_jvp
    def on_host(traced: dict[int, Any]) -> Any:
        curve = curve_with(traced)
        return fit(curve, ways.on_host(host, curve, dtype), None, host)

    @on_host.defjvp
    def by_last_resort(primals: Any, tangents: Any) -> Any:
        if last_resort is None:
            raise TypeError(
                f"This fit cannot be differentiated. f is called on the host, because "
                f"{ways.reason}. Write f with jax.numpy, and jnp.where in place of if."
            )
        by_trace = lambda traced: fit(curve_with(traced), last_resort, None, host)
        return jax.jvp(by_trace, primals, tangents)

    solution, details = on_host(traced)
    return Fitted(solution, details, "host")


def _failed_if_it_differs(solution: Solution, way: Way, curve: Curve, host: Host) -> Solution:
    """Fail a traced fit whose translation differs from NumPy. It cannot move to the host now."""
    params = lax.stop_gradient(solution.x[: len(curve.start)])
    (x,) = as_floats((curve.x,), solution.cost.dtype)
    model = trace(lambda p: jnp.asarray(way.model(x, *p)), "f", params, ())
    value = _value(lax.stop_gradient(model), params)
    differs = host.differs(x, jnp.where(solution.success, params, jnp.nan), value, curve.counted())
    status = jnp.where(differs, Status.NON_FINITE, solution.status).astype(solution.status.dtype)
    return dataclasses.replace(solution, success=solution.success & ~differs, status=status)


@jit_per_model
def _value(model: Traced, params: Array) -> Array:
    return model([params])[0]


def differentiable(f: Callable[..., Any], x: np.ndarray, params: np.ndarray) -> Callable[..., Any]:
    """`f` at this `x`, as a function of parameters near `params` that JAX can differentiate."""
    curve = Curve(x, np.zeros(x.shape), params, None, {})
    ways, dtype = Ways(f, [x], curve), jnp.asarray(params).dtype
    usable = (way for way, problem in ways.traceable(dtype, is_plain=True) if problem)
    way = next(usable, None) or ways.on_host(ways.host(staged=True), curve, dtype)
    return lambda p: way.model(jnp.asarray(x, dtype) if way.takes_x else x, *p)
