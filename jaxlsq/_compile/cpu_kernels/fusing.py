"""Compiling long runs of small operations as single CPU kernels.

XLA's CPU backend makes a kernel of every few operations. For a solver's hundreds of operations on
a few numbers each, that is most of the compile time and most of the run time. XLA can instead
compile a whole call, loops included, into one function, and does so by itself for tiny loops. It
marks those calls with an attribute, and this module sets the same mark on everything that fits.
docs/benchmarks.md gives the speed with the mark and without it.

The mark is not a documented interface. So it is used only with the versions of XLA that were
tested, only around operations known to be safe inside it, and never if JAXLSQ_FUSE=0.
An equation that is not fully recognised is applied as it is, outside any kernel.
"""

import itertools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlsq._compile.cpu_kernels import expansions, reductions
from jaxlsq._compile.cpu_kernels.calls import as_kernel, stored
from jaxlsq._compile.cpu_kernels.storing import worth_storing
from jaxlsq._compile.effort import IS_TESTED
from jaxlsq._compile.host import calls_host
from jaxlsq._tracing.jaxprs import (
    CALLS,
    CONTROL_FLOW,
    EACH_FIT,
    as_function,
    bind,
    inputs_of,
    jaxpr_of,
    read,
    variables,
)
from jaxlsq._tracing.traits import is_recognised

# Larger arrays leave the cache, and are better shared among the cores, as XLA does by itself.
_LARGEST_ARRAY = 2**16
# Copying an array of this size takes as long as launching an operation.
_WORTH_NOT_COPYING = 256
# Fewer operations than this fuse into one or two kernels anyway.
_SHORTEST_RUN = 12

_ARITHMETIC = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bessel_i0e bessel_i1e
    bitcast_convert_type broadcast_in_dim cbrt ceil clamp complex concatenate conj
    conv_general_dilated convert_element_type copy copy_p cos cosh cumsum digamma div dot_general eq
    erf erf_inv erfc exp exp2 expm1 floor fmuladd gather ge gt imag integer_pow iota is_finite le
    le_to lgamma log log1p log2 logistic lt lt_to max min mul ne neg not one_minus_square
    optimization_barrier or pad platform_index polynomial pow pvary real reduce reduce_and
    reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square
    squeeze stack stop_gradient sub tan tanh tile transpose unstack xor
    """.split()
)
# These move a small window of an array of any size.
_WINDOWS = frozenset({"dynamic_slice", "dynamic_update_slice"})
_CALLS = CALLS | {EACH_FIT}


def can_fuse(primitives: frozenset[str] = frozenset()) -> bool:
    """Whether code made of these primitives can go into kernels, if its arrays are small."""
    enabled = IS_TESTED and os.environ.get("JAXLSQ_FUSE") != "0"
    # The last, as in `jnp.interp`, is one launch between two kernels, which is still worth having.
    known = _ARITHMETIC | _WINDOWS | _CALLS | CONTROL_FLOW | {"call_hi_primitive"}
    return enabled and primitives <= known


def fused(function: Callable[..., Sequence[Array]], *args: Any) -> Sequence[Array]:
    """`function(*args)`, with each run of small operations in it made into one kernel."""
    if not can_fuse():
        return function(*args)
    closed = jax.make_jaxpr(function)(*args)
    # Calls to the host cut a program into many short runs, whose kernels double its compile time.
    if calls_host(jaxpr_of(closed)):
        return as_function(closed)(*args)
    return _Fuser().run(closed, args, inside=False)


def unfused(function: Callable[..., Sequence[Array]], *args: Any) -> Sequence[Array]:
    """`function(*args)`, with its operations in the forms that suit a CPU, but in no kernel."""
    return _Fuser(makes_kernels=False).run(jax.make_jaxpr(function)(*args), args, inside=False)


def _bodies(equation: Any) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name == "while":
        return [params["cond_jaxpr"], params["body_jaxpr"]]
    if name == "cond":
        if not (platforms := params.get("branches_platforms")):
            return list(params["branches"])
        # Of `lax.platform_dependent`'s branches, the CPU's own or else the default.
        own = (names is None or "cpu" in names for names in platforms)
        return [next(itertools.compress(params["branches"], own))]
    return [params["call_jaxpr"] if "call_jaxpr" in params else params["jaxpr"]]


class _Fuser:
    """Evaluates a jaxpr again, with calls inlined and runs of small equations gathered."""

    def __init__(self, makes_kernels: bool = True) -> None:
        self._makes_kernels = makes_kernels
        self._known: dict[int, bool] = {}
        self._stored: set[Any] = set()

    def fits(self, equation: Any) -> bool:
        name = equation.primitive.name
        if not self._is_understood(equation) or not all(map(_holds_numbers, equation.invars)):
            return False
        if name in _CALLS or name in CONTROL_FLOW:
            if id(equation) not in self._known:
                inner = (eqn for body in _bodies(equation) for eqn in jaxpr_of(body).eqns)
                self._known[id(equation)] = all(map(self.fits, inner))
            return self._known[id(equation)]
        if name in _WINDOWS:
            window = equation.outvars[0] if name == "dynamic_slice" else equation.invars[1]
            return math.prod(window.aval.shape) <= _LARGEST_ARRAY
        if name not in _ARITHMETIC:
            return False
        sizes = [math.prod(atom.aval.shape) for atom in (*equation.invars, *equation.outvars)]
        return max(sizes) <= _LARGEST_ARRAY and reductions.suits_a_kernel(equation)

    def run(self, closed: Any, args: Sequence[Any], inside: bool) -> list[Any]:
        jaxpr = jaxpr_of(closed)
        values = inputs_of(closed, args)
        self._stored |= worth_storing(jaxpr)
        waiting: list[Any] = []
        for position, equation in enumerate(jaxpr.eqns):
            gathers = self._makes_kernels and not inside
            if gathers and self.fits(equation) and not _is_window_on_large(equation):
                waiting.append(equation)
                continue
            self._flush(waiting, values, jaxpr, position)
            waiting = []
            self._evaluate(equation, values, inside)
        self._flush(waiting, values, jaxpr, len(jaxpr.eqns))
        return read(values, jaxpr.outvars)

    def _flush(self, equations: list[Any], values: dict[Any, Any], jaxpr: Any, end: int) -> None:
        nested = any(eqn.primitive.name in CONTROL_FLOW | {EACH_FIT} for eqn in equations)
        if len(equations) < _SHORTEST_RUN and not nested:
            for equation in equations:
                self._evaluate(equation, values, inside=False)
            return
        later = [atom for equation in jaxpr.eqns[end:] for atom in equation.invars]
        needed = set(variables([*later, *jaxpr.outvars]))
        outputs = [variable for eqn in equations for variable in eqn.outvars if variable in needed]

        def body() -> list[Any]:
            local = dict(values)
            for equation in equations:
                self._evaluate(equation, local, inside=True)
            return read(local, outputs)

        if outputs:
            values.update(zip(outputs, as_kernel(body), strict=True))

    def _evaluate(self, equation: Any, values: dict[Any, Any], inside: bool) -> None:
        name, params = equation.primitive.name, equation.params
        args = read(values, equation.invars)
        if not (equation.outvars and self._is_understood(equation)):
            values.update(zip(equation.outvars, bind(equation, args), strict=True))
            return
        bodies = _bodies(equation) if name in _CALLS | CONTROL_FLOW else []
        calls = [lambda *a, body=body: self.run(body, a, inside) for body in bodies]
        if name in _CALLS:
            results = calls[0](*args)
        elif name == "while":
            first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            results = lax.while_loop(
                lambda state: calls[0](*args[:first], *state)[0],
                lambda state: calls[1](*args[first:second], *state),
                args[second:],
            )
        elif name == "cond":
            results = lax.switch(args[0], calls, *args[1:])
        elif inside and (sums := reductions.rewritten(equation, args)) is not None:
            results = sums
        elif expansions.is_written_out(equation) and self.fits(equation):
            results = [expansions.written_out(equation, args)]
        elif name == "reduce_sum" and reductions.is_short_sum(jnp.shape(args[0]), params["axes"]):
            results = [reductions.sum_of_slices(args[0], *params["axes"])]
        elif name == "scan" and (inside or not self._makes_kernels or not self.fits(equation)):
            results = bind(equation, args, jaxpr=jax.make_jaxpr(calls[0])(*bodies[0].in_avals))
        else:
            results = bind(equation, args)
        stores = inside or not self._makes_kernels
        for variable, result in zip(equation.outvars, results, strict=True):
            values[variable] = stored(result) if stores and variable in self._stored else result

    def _is_understood(self, equation: Any) -> bool:
        if equation.primitive.name == EACH_FIT:
            # Fits within a fit are left to their own rule for lowering if there is a `vmap` of
            # them, or will be, as around a function that has no kernels.
            return self._makes_kernels and not equation.params["levels"]
        return is_recognised(equation)


def _holds_numbers(atom: Any) -> bool:
    """False for a random key, a token or a reference."""
    kind = atom.aval
    is_array = isinstance(kind, jax.core.ShapedArray)
    return is_array and not jnp.issubdtype(kind.dtype, jax.dtypes.extended)


def _is_window_on_large(equation: Any) -> bool:
    """A kernel copies an array that it updates, unless the array's loop is inside it too."""
    name = equation.primitive.name
    if name in CALLS:
        return any(map(_is_window_on_large, jaxpr_of(_bodies(equation)[0]).eqns))
    return name in _WINDOWS and math.prod(equation.invars[0].aval.shape) >= _WORTH_NOT_COPYING
