"""Warnings of a function that is probably not what was meant, or is too long to compile."""

import contextlib
from collections.abc import Callable

import jax
import numpy as np

from jaxlsq._arrays import is_being_staged, is_traced, known_values
from jaxlsq._inputs.messages import warn
from jaxlsq._inputs.precision import warn_if_rounded, working_dtype
from jaxlsq._tracing import overflow
from jaxlsq._tracing.broadcasting import accidental_grid
from jaxlsq._tracing.size import Length, length_of
from jaxlsq._tracing.traced import Program, Traced, once_per_program

# A function of this length takes about a minute to compile on a CPU, and up to a megabyte a unit.
_LONG = 1000
# One of this length takes many minutes and several gigabytes.
_TOO_LONG = 5000
# The outer loop evaluates the functions again, which up to doubles the time and the memory.
_WITH_CONSTRAINTS = 2.0
# The value of a number that has wrapped is spread over the whole range of int32, so it is
# below this once in 30,000 times. Counts and indices mostly are.
_SMALL = 2**16
# A float32 has 24 significant bits, so it holds every integer up to this.
_EXACT_IN_FLOAT32 = 2**24

_CURE_FOR_LENGTH = (
    "The likely cause is a Python loop over data points or time steps, which JAX writes out in "
    "full. Work on whole arrays, as in jnp.sum(term(p, y)) for sum(term(p, yi) for yi in y); or "
    "use jax.vmap(term, (None, 0))(p, y); or jax.lax.scan, where each step needs the last."
)


def check_length(functions: dict[str, Traced]) -> None:
    """`functions` holds `fun`, and any constraints."""
    programs = {name: traced.program for name, traced in functions.items()}
    factor = _WITH_CONSTRAINTS if len(programs) > 1 else 1.0
    if factor * sum(program.equations for program in programs.values()) <= _LONG:
        return
    lengths = {name: _length_of(program) for name, program in programs.items()}
    whole, unrolled = (factor * sum(values) for values in zip(*lengths.values(), strict=True))
    name = max(lengths, key=lambda name: lengths[name].whole)
    found = f"{name} traces to {programs[name].equations:,} operations"
    if whole > _TOO_LONG:
        raise ValueError(
            f"{found}, which is too long to compile: the problem's weighted length is "
            f"{whole:,.0f}, and the limit is {_TOO_LONG:,}. {_CURE_FOR_LENGTH}"
        )
    # A library's solver is long too, but its user can do nothing about that until it is repeated.
    if unrolled > _LONG or whole > _TOO_LONG / 2:
        warn(f"{found}, and may take minutes and gigabytes to compile. {_CURE_FOR_LENGTH}")


@once_per_program
def _length_of(program: Program) -> Length:
    return length_of(program.closed, program.parameter_count)


def warn_if_broadcast_to_grid(program: Program, trace_again: Callable[[], Traced]) -> None:
    if (length := accidental_grid(program)) is None:
        return
    # A row written out as `x[None, :]` traces just as a vector that JAX has promoted to a row.
    try:
        with jax.numpy_rank_promotion("raise"):
            trace_again()
    except ValueError:
        warn(
            f"fun combines a column of shape ({length}, 1) with a vector of shape ({length},), "
            f"which pairs every point with every other, in shape ({length}, {length}). Flatten "
            "the column with .ravel(). If a grid is meant, write the vector as x[None, :]."
        )


def warn_if_wrapped(traced: Traced, name: str, trace_again: Callable[[], Traced]) -> None:
    if not overflow.integer_arithmetic(traced.program).outputs:
        return
    if fault := _overflow(traced) or _narrowing(traced, trace_again):
        warn(f"{name} {fault} Convert the data to floats first, as by x.astype(float).")


def _overflow(traced: Traced) -> str | None:
    graph, is_staged = overflow.integer_arithmetic(traced.program), is_being_staged()
    arguments = [None] * traced.program.parameter_count
    arguments += [None if is_staged and is_traced(a) else a for a in traced.operands]
    if dtype := overflow.may_wrap(graph, [i for i, a in enumerate(arguments) if a is None]):
        return (
            f"takes powers or products of traced {dtype} integers, which may overflow and wrap "
            "around, and cannot be checked."
        )
    for value, result in zip(graph.outputs, overflow.unwrapped(graph, arguments), strict=True):
        if (known := known_values(result)) is None or not np.size(known := np.asarray(known)):
            continue
        low, high = known.min().item(), known.max().item()
        limits = np.iinfo(graph.types[value].dtype)
        if low < limits.min or high > type(high)(limits.max):
            return (
                f"works with integers that reach {low if low < limits.min else high:.3g}, so they "
                f"overflow {limits.dtype} and wrap around."
            )
        if max(-low, high) > _EXACT_IN_FLOAT32 and _becomes_float32(traced.program, value):
            warn_if_rounded(known.astype(float))
    return None


def _becomes_float32(program: Program, value: int) -> bool:
    conversions = (op for op in program.graph.ops if op.name == "convert_element_type")
    return any(s.inputs == (value,) and s.params["new_dtype"] == np.float32 for s in conversions)


def _narrowing(traced: Traced, trace_again: Callable[[], Traced]) -> str | None:
    """What 32 bits do to large integers. Tracing has already narrowed those closed over."""
    if working_dtype([]) == np.float64:
        return None
    graph = overflow.integer_arithmetic(traced.program)
    checked = {*graph.outputs, *(value for op in graph.ops for value in op.inputs)}
    large = [
        operand
        for value, operand in enumerate(traced.operands, traced.program.parameter_count)
        if value in checked
        and isinstance(operand, np.ndarray)
        and operand.dtype in (np.int32, np.uint32)
        and np.abs(operand, dtype=float).max(initial=0) > _SMALL
    ]
    if not large:
        return None
    # A function that fixes its own dtypes may fail in 64-bit mode, and then nothing is learnt.
    with contextlib.suppress(Exception), jax.enable_x64(True):
        wide = trace_again().operands
        closed_over = (a for a in wide if not any(a is given for given in traced.operands))
        large = [a for a in closed_over if isinstance(a, np.ndarray) and overflow.is_integer(a)]
    for array in large:
        if np.any(array != array.astype(array.dtype.kind + "4")):
            return (
                f"closes over integers that reach {np.abs(array).max():.3g}, so they overflow "
                "int32 and wrap around while JAX's 64-bit mode is off."
            )
    return None
