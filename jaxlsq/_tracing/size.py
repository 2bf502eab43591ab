"""How long a program takes to run, and to compile."""

import math
from typing import Any, NamedTuple

from jax.extend import core

from jaxlsq._tracing.graph import inline
from jaxlsq._tracing.jaxprs import CONTROL_FLOW, equations_in, terms_of_product

# The body of a loop that runs on the device, as in an ODE solver, takes a third of the memory.
_IN_CONTROL_FLOW = 1 / 3
# What does not depend on the parameters has no derivatives, which are most of the compiled code.
_UNDIFFERENTIATED = 1 / 10


def operations_in(jaxpr: Any) -> float:
    """Roughly how many operations on single numbers a program makes. A `while` may make any."""
    total = 0.0
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name == "while":
            return math.inf
        sizes = (getattr(atom.aval, "size", 1) for atom in (*equation.invars, *equation.outvars))
        total += max(sizes, default=1)
        if name == "dot_general":
            total += equation.outvars[0].aval.size * terms_of_product(equation)
        inner = sum(map(operations_in, core.jaxprs_in_params(equation.params)))
        total += inner * (max(equation.params["length"], 1) if name == "scan" else 1)
    return total


class Length(NamedTuple):
    """A count of equations, weighted by what they cost to compile on a CPU."""

    whole: float
    unrolled: float  # the part that is outside any control flow, as a Python loop's is


def length_of(closed: Any, parameter_count: int) -> Length:
    graph = inline(closed, keep_custom_rules=False)
    varying = graph.depending_on(range(parameter_count))
    unrolled = nested = 0.0
    for op in graph.ops:
        weight = _UNDIFFERENTIATED if varying.isdisjoint(op.inputs) else 1.0
        names = [equation.primitive.name for equation in equations_in([op.equation])]
        if CONTROL_FLOW.isdisjoint(names):
            unrolled += weight * len(names)
        else:
            nested += weight * len(names) * _IN_CONTROL_FLOW
    return Length(unrolled + nested, unrolled)
