"""Common subexpression elimination for long traces.

A Python loop over the data reads `p[0]` and computes `2 * p[1] ** 2` anew for each point. XLA
merges such repeats, but by then JAX has differentiated each one, and their derivatives in reverse
mode are not alike. Merging them first more than halves the compile time of such a function.
"""

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np
from jax.extend import core

from jaxlsq._tracing.jaxprs import jaxpr_of
from jaxlsq._tracing.traits import Trait, traits_of

# Shorter traces compile quickly as they are.
_SHORTEST = 150
# These are known to depend on nothing but their operands and parameters.
_PURE = Trait.ELEMENTWISE | Trait.MOVE | Trait.INDEXED


def without_repeats(closed: Any) -> Any:
    """The same computation, in which no equation repeats an earlier one."""
    # A jitted function that is called many times stays one object, which JAX differentiates once.
    inner = functools.cache(without_repeats)
    jaxpr = jaxpr_of(closed)
    is_long = len(jaxpr.eqns) >= _SHORTEST
    first: dict[Hashable, list[Any]] = {}
    replaced: dict[Any, Any] = {}
    kept = []

    def renamed(atoms: list[Any]) -> list[Any]:
        return [a if isinstance(a, core.Literal) else replaced.get(a, a) for a in atoms]

    for equation in jaxpr.eqns:
        params = equation.params
        if equation.primitive.name == "jit":
            params = params | {"jaxpr": inner(params["jaxpr"])}
        equation = equation.replace(invars=renamed(equation.invars), params=params)
        if is_long and traits_of(equation) & _PURE:
            results = first.setdefault(_key(equation), equation.outvars)
            if results is not equation.outvars:
                replaced.update(zip(equation.outvars, results, strict=True))
                continue
        kept.append(equation)
    pairs = zip(kept, jaxpr.eqns, strict=False)
    if not replaced and all(a.params.get("jaxpr") is b.params.get("jaxpr") for a, b in pairs):
        return closed
    merged = jaxpr.replace(eqns=kept, outvars=renamed(jaxpr.outvars))
    return merged if jaxpr is closed else core.ClosedJaxpr(merged, closed.consts)


def _key(equation: Any) -> Hashable:
    # The bytes of a literal tell 0.0 from -0.0.
    operands = (
        (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, core.Literal) else atom
        for atom in equation.invars
    )
    # JAX makes a placeholder of a result that nothing reads, and that cannot stand for another.
    is_dropped = tuple(isinstance(result, core.DropVar) for result in equation.outvars)
    return equation.primitive, tuple(operands), tuple(equation.params.items()), is_dropped
