"""A batched function with its fits begun from other starts, which is how a checkpoint tests it.

A solve tags its start and its path-dependent results. The tags are in the trace, and cost nothing.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core

from jaxlsq._arrays import T
from jaxlsq._batch.arguments import Call, Source
from jaxlsq._problem.problem import Problem
from jaxlsq._tracing.jaxprs import CONTROL_FLOW, bind, called_by, equations_in, interpret

_START, _PATH = "jaxlsq.start", "jaxlsq.path"
# For each number of parameters, a flat start for the fits that have so many. NaN stands for none.
Starts = dict[int, Any]


def with_named_start(problem: Problem) -> Problem:
    start = checkpoint_name(problem.parameters, _START)
    # The values of fixed parameters are part of the model, so no restart replaces them.
    fixed = problem.held if problem.removed is None else np.frombuffer(problem.removed, bool)
    if fixed is not None:
        start = jnp.where(fixed, problem.parameters, start)
    return dataclasses.replace(problem, parameters=start)


def named_path(results: T) -> T:
    """Results that tell how an answer was reached, on which two solvers need not agree."""
    return jax.tree.map(lambda leaf: checkpoint_name(leaf, _PATH), results)


def nudge(dtype: Any) -> float:
    """The relative change of a start: far above rounding, and well inside a minimum's basin."""
    return float(jnp.finfo(dtype).eps) ** 0.25


def sizes_of_fits(jaxpr: Any) -> set[int]:
    named = (each for each in equations_in(jaxpr.eqns) if _name_of(each) == _START)
    return {equation.outvars[0].aval.shape[-1] for equation in named}


def restarted(call: Call, starts: Starts) -> Call:
    """The call with a row of `starts` for each item. A fit that gets none has its own nudged."""

    def fun(given: Any, starts: Starts) -> Any:
        closed, shapes = jax.make_jaxpr(
            lambda: call.fun(*given[0], **given[1]), return_shape=True
        )()
        return jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(closed, starts))

    leaves, structure = jax.tree.flatten(
        ((jax.tree.unflatten(call.structure, call.leaves), starts), {})
    )
    added = {place: Source(leaves[place], 0) for place in range(len(call.leaves), len(leaves))}
    changes = {"structure": structure, "leaves": leaves, "sources": call.sources | added}
    return dataclasses.replace(call, fun=fun, **changes)


def _name_of(equation: Any) -> str | None:
    return equation.params["name"] if equation.primitive.name == "name" else None


def _evaluate(closed: Any, starts: Starts, *args: Any) -> list[Any]:
    return interpret(closed, args, functools.partial(_apply, starts))


def _apply(starts: Starts, equation: Any, args: list[Any]) -> list[Any]:
    if _name_of(equation) == _START:
        return [_other_start(jnp.asarray(args[0]), starts)]
    if _name_of(equation) == _PATH:
        return [args[0] + 1]
    if not any(map(sizes_of_fits, core.jaxprs_in_params(equation.params))):
        return bind(equation, args)
    if (called := called_by(equation)) is not None:
        return _evaluate(called, starts, *args)
    if equation.primitive.name == "remat2":  # `jax.checkpoint`, as around the chunks of a batch
        return _evaluate(core.ClosedJaxpr(equation.params["jaxpr"], ()), starts, *args)
    if equation.primitive.name not in CONTROL_FLOW:
        return bind(equation, args)

    def nudged(value: Any) -> Any:
        """The body of a loop or a branch takes no further input, so it gets none of `starts`."""
        if not hasattr(value, "in_avals"):
            return value
        return jax.make_jaxpr(functools.partial(_evaluate, value, {}))(*value.in_avals)

    bodies = {key: value for key, value in equation.params.items() if "jaxpr" in key}
    if "branches" in equation.params:
        bodies["branches"] = equation.params["branches"]
    return bind(equation, args, **jax.tree.map(nudged, bodies))


def _other_start(own: Array, starts: Starts) -> Array:
    size = own.shape[-1]
    # Steps of unequal lengths and signs have some part along any direction that is left free.
    steps = np.random.default_rng(0).uniform(1, 2, size) * (-1) ** np.arange(size)
    steps = (nudge(own.dtype) * steps).astype(own.dtype)
    beside = own + steps * jnp.where(own == 0, 1, jnp.abs(own))
    if size not in starts:
        return beside
    return jnp.where(jnp.isnan(starts[size]), beside, starts[size].astype(own.dtype))
