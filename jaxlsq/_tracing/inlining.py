"""A traced function as one list of steps on numbered values, for the modules that analyse it."""

from typing import Any, NamedTuple

from jax.extend import core

from jaxlsq._tracing.jaxprs import jaxpr_of

# These act on each entry by itself. An operand may be a scalar, or have axes of length one.
ELEMENTWISE = frozenset(
    """
    abs acos acosh acospi add add_any and asin asinh asinpi atan atan2 atan2pi atanh atanpi
    bessel_i0e bessel_i1e cbrt ceil clamp complex conj convert_element_type copy cos cosh cospi
    digamma div eq erf erf_inv erfc exp exp2 exp2m1 expm1 floor fma fmuladd ge gt igamma
    igamma_grad_a igammac imag integer_pow is_finite le lgamma log log1p log2 log2p1 logistic lt max
    min mul ne neg nextafter not one_minus_square or polygamma polynomial pow real reduce_precision
    regularized_incomplete_beta rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sinpi sqrt square stop_gradient sub tan tanh tanpi xor zeta
    """.split()
)


class Step(NamedTuple):
    equation: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @property
    def name(self) -> str:
        return self.equation.primitive.name


class Inlined(NamedTuple):
    """The function's arguments are the first values. Steps whose results go unused are left out."""

    steps: list[Step]
    types: list[Any]
    constants: dict[int, Any]
    outputs: tuple[int, ...]

    def depending_on(self, sources: Any) -> set[int]:
        """These values, and all that are computed from any of them."""
        found = set(sources)
        for step in self.steps:
            if not found.isdisjoint(step.inputs):
                found.update(step.outputs)
        return found


def inline(closed: Any) -> Inlined:
    """Open every nested `jit`, which is how much of `jax.numpy` appears in a trace."""
    steps: list[Step] = []
    types: list[Any] = []
    constants: dict[int, Any] = {}

    def new(atom: Any) -> int:
        types.append(atom.aval)
        return len(types) - 1

    def constant(atom: Any, value: Any) -> int:
        constants[len(types)] = value
        return new(atom)

    def visit(closed: Any, given: tuple[int, ...]) -> tuple[int, ...]:
        jaxpr = jaxpr_of(closed)
        numbers = dict(zip(jaxpr.invars, given, strict=True))
        numbers |= {v: constant(v, c) for v, c in zip(jaxpr.constvars, closed.consts, strict=True)}

        def read(atoms: Any) -> tuple[int, ...]:
            return tuple(
                constant(a, a.val) if isinstance(a, core.Literal) else numbers[a] for a in atoms
            )

        for equation in jaxpr.eqns:
            inputs = read(equation.invars)
            if equation.primitive.name == "jit":
                outputs = visit(equation.params["jaxpr"], inputs)
            else:
                outputs = tuple(map(new, equation.outvars))
                steps.append(Step(equation, inputs, outputs))
            numbers.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    outputs = visit(closed, tuple(map(new, jaxpr_of(closed).invars)))
    return Inlined(steps_towards(steps, outputs), types, constants, outputs)


def steps_towards(steps: list[Step], targets: Any) -> list[Step]:
    """The steps that these values need, and those that have an effect."""
    needed, kept = set(targets), []
    for step in reversed(steps):
        if step.equation.effects or not needed.isdisjoint(step.outputs):
            needed.update(step.inputs)
            kept.append(step)
    return kept[::-1]
