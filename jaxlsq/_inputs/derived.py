"""A function of the parameters as one more parameter, so that it can be held and profiled."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlsq._layout import Layout, namespace
from jaxlsq._linalg.box import Box
from jaxlsq._problem.problem import Problem
from jaxlsq._tracing.traced import Traced, trace


def with_derived_parameter(problem: Problem, quantity: Callable[[Any], Any]) -> Problem:
    """The problem with a last parameter, which a last equality ties to `quantity`."""
    shapes = jax.eval_shape(problem.layout.unflatten, problem.parameters)
    derived = trace(quantity, "quantity", shapes, ())
    if (output := derived.program.output).size != 1:
        raise ValueError(
            f"quantity must return one real number, not shapes {list(output.shapes)}. Take one "
            "entry, or one part of a complex value, at a time."
        )
    like = jax.tree.leaves(shapes), jax.ShapeDtypeStruct((), problem.parameters.dtype)

    def value_of(function: Traced | None, leaves: list[Any]) -> Any:
        return function and function.program.output.structure.unflatten(function(leaves))

    def widened(function: Traced | None, name: str) -> Traced | None:
        return function and trace(lambda both: value_of(function, both[0]), name, like, ())

    def equalities(both: Any) -> Any:
        leaves, value = both
        return value_of(problem.eq, leaves), jnp.reshape(derived(leaves)[0], ()) - value

    def extended(vector: Any, last: Any) -> Any:
        xp = namespace(vector)
        return None if vector is None else xp.append(vector, np.asarray(last, vector.dtype))

    return dataclasses.replace(
        problem,
        fun=widened(problem.fun, "fun"),  # type: ignore[arg-type]
        eq=trace(equalities, "eq", like, ()),
        ineq=widened(problem.ineq, "ineq"),
        layout=Layout.of(like),
        parameters=extended(problem.parameters, 0),
        removed=problem.removed and problem.removed + bytes(1),
        held=extended(problem.held, False),
        bounds=problem.bounds and Box(*map(extended, problem.bounds, (-np.inf, np.inf))),
    )
