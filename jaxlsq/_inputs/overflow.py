"""Warning of integer data that wrap around, on their way into JAX or in the function's arithmetic.

The part of the function that works on integer data is run again in floating point, which cannot
wrap. Sums and products are exact modulo the range of their type, so only a result that some other
operation reads has to lie in that range. An index or a hash is the function's own business.
"""

import contextlib
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlsq._arrays import is_traced, known_values
from jaxlsq._inputs.inputs import warn, warn_if_rounded, working_dtype
from jaxlsq._tracing.inlining import Inlined, Step, inline, steps_towards
from jaxlsq._tracing.jaxprs import bind, indexed
from jaxlsq._tracing.traced import Program, Traced, once_per_program

_OPERATORS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "square": lambda x: x * x,
}
_ARITHMETIC = frozenset({*_OPERATORS, "integer_pow", "reduce_sum", "cumsum", "dot_general"})
_MOVES = frozenset(
    "broadcast_in_dim concatenate copy reshape rev select_n slice squeeze stack transpose".split()
)
_BITWISE = frozenset(
    "and or xor not shift_left shift_right_arithmetic shift_right_logical "
    "bitcast_convert_type".split()
)
_INDEXING = ("gather", "scatter", "dynamic_")
# What is left of a number that has wrapped is spread over the whole range of int32, so it is
# below this once in 30,000 times. Counts and indices mostly are.
_SMALL = 2**16
# A float32 has 24 significant bits, so it holds every integer up to this.
_EXACT_IN_FLOAT32 = 2**24
_CURE = "Convert the data to floats first, as by x.astype(float)."


class _Check(NamedTuple):
    function: Inlined  # only the steps that lead to `results`
    results: list[int]  # integers that are read as numbers
    computed: set[int]  # integers that may have wrapped
    rounded: set[int]  # values that are converted to float32


def warn_if_wrapped(traced: Traced, name: str, trace_again: Callable[[], Traced]) -> None:
    check = _check_of(traced.program)
    if check is None:
        return
    with jax.ensure_compile_time_eval():
        message = _overflow(check, traced) or _narrowing(check, traced, trace_again)
    if message:
        warn(f"{name} {message} {_CURE}")


def _is_integer(kind: Any) -> bool:
    return getattr(getattr(kind, "dtype", None), "kind", "") in ("i", "u")


@once_per_program
def _check_of(program: Program) -> _Check | None:
    function = inline(program.closed)
    types = function.types
    unknown = function.depending_on(range(program.parameter_count))
    # Loops and calls may take long, or have effects, so they are not run for the sake of a check.
    opaque = (s for s in function.steps if s.equation.effects or _holds_program(s))
    unknown |= function.depending_on(value for step in opaque for value in step.outputs)
    computed: set[int] = set()
    read = set(function.outputs)
    for step in function.steps:
        if _is_modular(step, types):
            if step.name in _ARITHMETIC or not computed.isdisjoint(step.inputs):
                computed.update(step.outputs)
        elif step.name.startswith(_INDEXING):
            read.add(step.inputs[0])
        elif step.name not in _BITWISE:
            read.update(step.inputs)
    # Integers that are read after no more than being moved about are checked where they enter.
    unchanged = set(read)
    for step in reversed(function.steps):
        if step.name in _MOVES and not unchanged.isdisjoint(step.outputs):
            unchanged.update(step.inputs)
    entering = set(range(program.parameter_count, len(program.closed.in_avals)))
    numbers = (read & computed | unchanged & entering) - unknown
    results = sorted(value for value in numbers if _is_integer(types[value]))
    conversions = (s for s in function.steps if s.name == "convert_element_type")
    rounded = {s.inputs[0] for s in conversions if types[s.outputs[0]].dtype == np.float32}
    steps = [s for s in steps_towards(function.steps, results) if not s.equation.effects]
    return _Check(function._replace(steps=steps), results, computed, rounded) if results else None


def _holds_program(step: Step) -> bool:
    return any("jaxpr" in key or key == "branches" for key in step.equation.params)


def _is_modular(step: Step, types: list[Any]) -> bool:
    is_ring = step.name in _ARITHMETIC or step.name in _MOVES
    return is_ring and _is_integer(types[step.outputs[0]])


def _overflow(check: _Check, traced: Traced) -> str | None:
    function, types = check.function, check.function.types
    first = traced.program.parameter_count
    values = function.constants | dict(enumerate(traced.operands, first))
    hidden = {v for v, value in values.items() if known_values(value) is None}
    hidden = function.depending_on(hidden)
    for step in function.steps:
        if hidden.isdisjoint(step.inputs):
            given = [values[value] for value in step.inputs]
            values.update(zip(step.outputs, _unwrapped(step, given, types), strict=True))
        elif _wraps_early(step, function):
            return (
                f"takes powers or products of traced {types[step.outputs[0]].dtype} integers, "
                "which may overflow and wrap around, and cannot be checked."
            )
    for value in check.results:
        if value in hidden or (known := known_values(values[value])) is None or not np.size(known):
            continue
        known, limits = np.asarray(known), np.iinfo(types[value].dtype)
        low, high = known.min().item(), known.max().item()
        if low < limits.min or high > type(high)(limits.max):
            verb = "computes" if value in check.computed else "is given"
            return (
                f"{verb} integers that reach {low if low < limits.min else high:.3g}, so they "
                f"overflow {limits.dtype} and wrap around."
            )
        if value in check.rounded and max(-low, high) > _EXACT_IN_FLOAT32:
            warn_if_rounded(known.astype(float))
    return None


def _wraps_early(step: Step, function: Inlined) -> bool:
    """Whether everyday data would wrap here, as a cube does from 1,291, or a square in 16 bits."""
    kind = function.types[step.outputs[0]]
    is_product = step.name == "mul" and function.constants.keys().isdisjoint(step.inputs)
    degree = 2 if is_product or step.name == "square" else 1
    degree = step.equation.params["y"] if step.name == "integer_pow" else degree
    return _is_integer(kind) and degree > max(1, kind.dtype.itemsize // 2)


def _unwrapped(step: Step, given: list[Any], types: list[Any]) -> list[Any]:
    """A step's results, in floating point if it is modular. NumPy, unlike JAX, compiles nothing."""
    name, params, kind = step.name, step.equation.params, types[step.outputs[0]]
    is_modular, has_tracer = _is_modular(step, types), is_traced(given)
    real = working_dtype([]) if has_tracer else np.dtype(np.float64)
    # The first operand of a selection is an index, and stays one.
    widens = lambda place: is_modular and (name != "select_n" or place > 0)
    given = [
        _cast(value, real if widens(place) and _is_integer(types[v]) else types[v].dtype)
        for place, (v, value) in enumerate(zip(step.inputs, given, strict=True))
    ]
    with np.errstate(all="ignore"):
        if is_modular and name in _OPERATORS:
            return [_OPERATORS[name](*given)]
        if is_modular and name == "integer_pow":
            return [given[0] ** params["y"]]
        if not has_tracer:
            if name == "convert_element_type":
                return [_cast(given[0], kind.dtype)]
            if name == "iota" and len(kind.shape) == 1:
                return [np.arange(kind.shape[0], dtype=kind.dtype)]
            if name == "broadcast_in_dim":
                new = set(range(len(kind.shape))).difference(params["broadcast_dimensions"])
                return [np.broadcast_to(np.expand_dims(given[0], tuple(new)), kind.shape)]
            if given and (parts := indexed(step.equation, given[0])):
                return parts
    if not is_modular:
        return bind(step.equation, given)
    changes = {key: None for key in ("preferred_element_type",) if key in params}
    with jax.enable_x64(real == np.float64):
        results = bind(step.equation, given, **changes)
    return results if has_tracer else list(map(np.asarray, results))


def _cast(value: Any, dtype: Any) -> Any:
    if jnp.issubdtype(dtype, jax.dtypes.extended):
        return value
    with np.errstate(all="ignore"):
        return (value if is_traced(value) else np.asarray(value)).astype(dtype)


def _narrowing(check: _Check, traced: Traced, trace_again: Callable[[], Traced]) -> str | None:
    """What 32 bits do to large integers. Tracing has already narrowed those closed over."""
    if working_dtype([]) == np.float64:
        return None
    operands = enumerate(traced.operands, traced.program.parameter_count)
    checked = {*check.results, *(value for step in check.function.steps for value in step.inputs)}
    large = [
        operand
        for value, operand in operands
        if value in checked
        and isinstance(operand, np.ndarray)
        and operand.dtype in (np.int32, np.uint32)
        and operand.size
        and max(-int(operand.min()), int(operand.max())) > _SMALL
    ]
    if not large:
        return None
    # A function that fixes its own dtypes may fail in 64-bit mode, and then nothing is learnt.
    with contextlib.suppress(Exception), jax.enable_x64(True):
        wide = trace_again().operands
        closed_over = (a for a in wide if not any(a is given for given in traced.operands))
        large = [a for a in closed_over if isinstance(a, np.ndarray) and _is_integer(a)]
    for array in large:
        if np.any(array != array.astype(array.dtype.kind + "4")):
            return (
                f"closes over integers that reach {np.abs(array).max():.3g}, so they overflow "
                "int32 and wrap around while JAX's 64-bit mode is off."
            )
    return None
