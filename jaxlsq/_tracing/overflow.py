"""The values that a function's integers would have if they could not wrap around.

The part of the function that works on integer data is run again in floating point. Sums and
products are exact modulo the range of their type, so only a result that some other operation reads
has to lie in that range. An index or a hash is the function's own business.
"""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxlsq._arrays import is_traced
from jaxlsq._tracing.graph import Graph, Operation, evaluate
from jaxlsq._tracing.moves import moved
from jaxlsq._tracing.traced import Program, once_per_program
from jaxlsq._tracing.traits import Trait

# These act on NumPy arrays without JAX, which would compile each for every new length of data.
_OPERATORS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "square": lambda x: x * x,
}


def is_integer(kind: Any) -> bool:
    return getattr(getattr(kind, "dtype", None), "kind", "") in ("i", "u")


@once_per_program
def integer_arithmetic(program: Program) -> Graph:
    """The graph of the integers that come from the data, may wrap, and are read as numbers."""
    graph, count = program.graph, program.parameter_count
    # Loops and calls may take long, or have effects, so they are not run for the sake of a check.
    is_opaque = lambda op: op.equation.effects or any(core.jaxprs_in_params(op.params))
    opaque = [value for op in graph.ops if is_opaque(op) for value in op.outputs]
    unknown = graph.depending_on([*range(count), *opaque])
    suspects, read = set(range(count, len(program.closed.in_avals))), set(graph.outputs)
    for op in graph.ops:
        if _is_modular(op):
            if Trait.MODULAR in op.traits or not suspects.isdisjoint(op.inputs):
                suspects.update(op.outputs)
        elif Trait.BITWISE not in op.traits:
            read.update(op.inputs[:1] if Trait.INDEXED in op.traits else op.inputs)
    results = sorted(v for v in (read & suspects) - unknown if is_integer(graph.types[v]))
    return graph._replace(ops=[s for s in graph.ops if not is_opaque(s)]).towards(results)


def unwrapped(graph: Graph, arguments: list[Any]) -> list[Any]:
    """The outputs of `integer_arithmetic`, with None for those that read an argument of None."""
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        return evaluate(graph, arguments, _without_wrapping)


def may_wrap(graph: Graph, unknown: list[int]) -> Any:
    """The type of a product of unknown arguments that everyday data would overflow, or None.

    A cube does so from 1,291 in 32 bits, and a square from 182 in 16.
    """
    hidden = graph.depending_on(unknown)
    for op in graph.ops:
        is_product = op.name == "mul" and graph.constants.keys().isdisjoint(op.inputs)
        degree = 2 if is_product or op.name == "square" else op.params.get("y", 1)
        if not hidden.isdisjoint(op.inputs) and is_integer(kind := op.result_types[0]):
            if degree > max(1, kind.dtype.itemsize // 2):
                return kind.dtype
    return None


def _is_modular(op: Operation) -> bool:
    copies = Trait.MOVE in op.traits or op.name in ("copy", "select_n")
    return (copies or Trait.MODULAR in op.traits) and is_integer(op.result_types[0])


def _without_wrapping(op: Operation, given: list[Any]) -> list[Any]:
    if any(value is None for value in given):
        return [None] * len(op.outputs)
    name, is_modular, is_known = op.name, _is_modular(op), not is_traced(given)
    real = np.float64 if is_known else jax.dtypes.canonicalize_dtype(np.float64)
    dtypes = [real if is_modular and is_integer(k) else k.dtype for k in op.operand_types]
    if name == "select_n":  # its first operand is an index, and stays one
        dtypes[0] = op.operand_types[0].dtype
    given = list(map(_cast, given, dtypes))
    if is_modular and name in _OPERATORS:
        return [_OPERATORS[name](*given)]
    if is_modular and name == "integer_pow":
        return [given[0] ** op.params["y"]]
    if is_known and Trait.MOVE in op.traits and isinstance(given[0], np.ndarray):
        return moved(op, given)
    if is_known and name == "convert_element_type":
        return [_cast(given[0], op.result_types[0].dtype)]
    if name == "iota" and len(op.shape) == 1:
        return [np.arange(*op.shape, dtype=op.params["dtype"])]
    if not is_modular:
        return op.apply(given)
    with jax.enable_x64(real == np.float64):
        changes = {key: None for key in ("preferred_element_type",) if key in op.params}
        results = op.apply(given, **changes)
    return list(map(np.asarray, results)) if is_known else results


def _cast(value: Any, dtype: Any) -> Any:
    if jnp.issubdtype(dtype, jax.dtypes.extended):
        return value
    return (value if is_traced(value) else np.asarray(value)).astype(dtype)
