"""Which intermediates a solver should store, where XLA would compute them again for each reader."""

import collections
from typing import Any

from jaxlsq._tracing.jaxprs import CONTROL_FLOW, variables

# XLA repeats the code of every part for each entry that is read, so nested ones, as in two cross
# products, take minutes to compile.
_JOINS = frozenset({"concatenate", "stack"})
# Over rows, these are dear to repeat, or keep the loop that they are in from being vectorised.
# A barrier is how the solver's own code marks such a value.
_DEAR_ON_ROWS = frozenset({"exp", "erf", "erfc", "optimization_barrier"})
# Of a parameter, these would be called anew for each row.
_TRIGONOMETRIC = frozenset({"sin", "cos", "tan"})
# A small fit has fewer parameters than this, and usually more rows.
_FEWEST_ROWS = 16
# A stored value is a call of its own, which takes as long to compile as about this many operations.
_OPERATIONS_PER_STORE = 30


def worth_storing(jaxpr: Any) -> set[Any]:
    chosen = (eqn for eqn in jaxpr.eqns if eqn.primitive.name in _JOINS or _is_dear(eqn))
    return {equation.outvars[0] for equation in chosen} | _long_and_shared(jaxpr)


def _is_dear(equation: Any) -> bool:
    name = equation.primitive.name
    if name in _TRIGONOMETRIC:
        return _is_small(equation.outvars[0])
    return name in _DEAR_ON_ROWS and not _is_small(equation.outvars[0])


def _is_small(variable: Any) -> bool:
    """False for a token too, which has no size."""
    return getattr(variable.aval, "size", _FEWEST_ROWS) < _FEWEST_ROWS


def _long_and_shared(jaxpr: Any) -> set[Any]:
    """Small values, such as a status, that end a long expression and have several readers.

    Copies of these would double the examination's code, and add a tenth to the compile time.
    """
    read = [atom for equation in jaxpr.eqns for atom in set(variables(equation.invars))]
    readers = collections.Counter([*read, *set(variables(jaxpr.outvars))])
    # For each value, the equations that a reader would repeat.
    repeated: dict[Any, set[int]] = {}
    chosen = set()
    for place, equation in enumerate(jaxpr.eqns):
        name, results = equation.primitive.name, equation.outvars
        is_stored_anyway = name in CONTROL_FLOW or name.startswith("reduce")
        if is_stored_anyway or len(results) != 1 or not _is_small(results[0]):
            continue
        inputs = (repeated.get(atom, ()) for atom in variables(equation.invars))
        expression = {place}.union(*inputs)
        if len(expression) * (readers[results[0]] - 1) >= _OPERATIONS_PER_STORE:
            chosen.add(results[0])
        else:
            repeated[results[0]] = expression
    return chosen
