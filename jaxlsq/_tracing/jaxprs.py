"""Small helpers for the modules that read or rewrite traced programs."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core

from jaxlsq._tracing.traits import Trait, is_recognised, primitives_with

CONTROL_FLOW = primitives_with(Trait.CONTROL_FLOW)
CALLBACKS = primitives_with(Trait.CALLBACK)
CALLS = primitives_with(Trait.CALL)
# The package's own primitive around a solve, which `_compile/schedule.py` defines.
EACH_FIT = "jaxlsq_each_fit"


def jaxpr_of(closed: Any) -> Any:
    """A closed jaxpr's equations and variables. Newer JAX has one class for both, and no need."""
    return closed if isinstance(closed, core.Jaxpr) else closed.jaxpr


def equations_in(equations: Iterable[Any]) -> Iterator[Any]:
    """These equations, and those of all the programs that they hold."""
    for equation in equations:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations_in(inner.eqns)


def called_by(equation: Any) -> Any:
    """The program of an equation that, derivatives aside, only calls it. None for any other."""
    name, params = equation.primitive.name, equation.params
    if name not in CALLS or not is_recognised(equation):
        return None
    return params["jaxpr" if name == "jit" else "call_jaxpr"]


def as_function(closed: Any) -> Callable[..., list[Any]]:
    return lambda *args: jax.core.eval_jaxpr(jaxpr_of(closed), closed.consts, *args)


def variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def read(values: dict[Any, Any], atoms: Sequence[Any]) -> list[Any]:
    return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]


def inputs_of(closed: Any, args: Sequence[Any]) -> dict[Any, Any]:
    """The value of each constant and argument of a closed jaxpr."""
    variables = (*jaxpr_of(closed).constvars, *jaxpr_of(closed).invars)
    return dict(zip(variables, (*closed.consts, *args), strict=True))


def interpret(
    closed: Any, args: Sequence[Any], apply: Callable[[Any, list[Any]], Any]
) -> list[Any]:
    """Run a closed jaxpr as it stands, with `apply(equation, operands)` for each equation."""
    values = inputs_of(closed, args)
    for equation in jaxpr_of(closed).eqns:
        results = apply(equation, read(values, equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return read(values, jaxpr_of(closed).outvars)


def bind(equation: Any, args: Sequence[Any], **changes: Any) -> list[Any]:
    """Apply an equation's primitive to other arguments."""
    primitive = equation.primitive
    with equation.ctx.manager:  # this holds the mesh and the settings under which it was traced
        results = primitive.bind(*args, **primitive.get_bind_params(equation.params | changes))
    return results if primitive.multiple_results else [results]


def terms_of_product(equation: Any) -> int:
    """How many terms go into each entry of a `dot_general`."""
    (axes, _), _ = equation.params["dimension_numbers"]
    return math.prod(equation.invars[0].aval.shape[axis] for axis in axes)
