"""The warning and the refusal for a function that is too long to compile.

Length is counted in the operations of the trace, after its repeats have been merged. The weights
and limits come from compiles on a CPU, where each unit takes up to a megabyte, and the time grows
faster than the length.
"""

import weakref
from typing import Any, NamedTuple

from jax.extend import core

from jaxlsq._inputs.inputs import warn
from jaxlsq._problem.problem import Problem
from jaxlsq._tracing.inlining import inline
from jaxlsq._tracing.jaxprs import CONTROL_FLOW
from jaxlsq._tracing.traced import Program

# A function of this length takes about a minute to compile.
_LONG = 1000
# One of this length takes many minutes and several gigabytes.
_TOO_LONG = 5000
# The outer loop evaluates the functions again, which up to doubles the time and the memory.
_WITH_CONSTRAINTS = 2.0
# The body of a loop that runs on the device, as in an ODE solver, takes a third of the memory.
_IN_CONTROL_FLOW = 1 / 3
# What does not depend on the parameters has no derivatives, which are most of the compiled code.
_UNDIFFERENTIATED = 1 / 10

_CURE = (
    "The likely cause is a Python loop over data points or time steps, which JAX writes out in "
    "full. Work on whole arrays, as in jnp.sum(term(p, y)) for sum(term(p, yi) for yi in y); or "
    "use jax.vmap(term, (None, 0))(p, y); or jax.lax.scan, where each step needs the last."
)


class _Length(NamedTuple):
    whole: float
    unrolled: float  # the part that is outside any control flow, as a Python loop's is


_lengths: weakref.WeakKeyDictionary[Program, _Length] = weakref.WeakKeyDictionary()


def check_length(problem: Problem) -> None:
    parts = {"fun": problem.fun, "eq": problem.eq, "ineq": problem.ineq}
    programs = {name: part.program for name, part in parts.items() if part is not None}
    factor = _WITH_CONSTRAINTS if problem.is_constrained else 1.0
    if factor * sum(program.equations for program in programs.values()) <= _LONG:
        return
    lengths = {name: _length_of(program) for name, program in programs.items()}
    whole, unrolled = (factor * sum(values) for values in zip(*lengths.values(), strict=True))
    name = max(lengths, key=lambda name: lengths[name].whole)
    found = f"{name} traces to {programs[name].equations:,} operations"
    if whole > _TOO_LONG:
        raise ValueError(
            f"{found}, which is too long to compile: the problem's weighted length is "
            f"{whole:,.0f}, and the limit is {_TOO_LONG:,}. {_CURE}"
        )
    # A library's solver is long too, but its user can do nothing about that until it is repeated.
    if unrolled > _LONG or whole > _TOO_LONG / 2:
        warn(f"{found}, and may take minutes and gigabytes to compile. {_CURE}")


def _length_of(program: Program) -> _Length:
    if program not in _lengths:
        inlined = inline(program.closed)
        varying = inlined.depending_on(range(program.parameter_count))
        whole = unrolled = 0.0
        for step in inlined.steps:
            weight = _UNDIFFERENTIATED if varying.isdisjoint(step.inputs) else 1.0
            own = _length_of_equation(step.equation)
            whole, unrolled = whole + weight * own.whole, unrolled + weight * own.unrolled
        _lengths[program] = _Length(whole, unrolled)
    return _lengths[program]


def _length_of_equation(equation: Any) -> _Length:
    bodies = core.jaxprs_in_params(equation.params)
    inner = [_length_of_equation(each) for body in bodies for each in body.eqns]
    whole = sum(length.whole for length in inner)
    unrolled = sum(length.unrolled for length in inner)
    if equation.primitive.name in CONTROL_FLOW:
        # Code in nested loops is discounted once, like any other.
        return _Length(1 + whole - (1 - _IN_CONTROL_FLOW) * unrolled, 0)
    return _Length(1 + whole, 1 + unrolled)
