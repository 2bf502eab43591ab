"""The user's function, traced once and split into a program and the arrays that it reads.

Tracing on every call sees a global that has changed since the last. Keying the compiled solver
on the trace, and not on the function object, lets a fresh lambda over new data reuse it.
"""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Hashable, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import T
from jaxlsq._layout import Layout, vector_if_sequence
from jaxlsq._recent import Recent
from jaxlsq._tracing.columns import UNFUSABLE, count_unfusable, length_of_columns
from jaxlsq._tracing.fingerprint import CUSTOM_RULES, Fingerprinter
from jaxlsq._tracing.graph import Graph, inline
from jaxlsq._tracing.jaxprs import CALLBACKS, as_function, jaxpr_of
from jaxlsq._tracing.masking import evaluate_masked
from jaxlsq._tracing.modes import Modes, fingerprint_of_rules, modes_of
from jaxlsq._tracing.parameters import index_out_of_range
from jaxlsq._tracing.size import operations_in
from jaxlsq._tracing.subexpressions import without_repeats

# Enough for all the models of a notebook, while a loop over ever new ones cannot fill the memory.
_REMEMBERED_PROGRAMS = 256
# Tracing a column for each of more parameters would take longer than it is likely to save.
MOST_SEPARATE_COLUMNS = 32
# Nor is it tried where the parameters times the function's equations come to more than this.
_LONGEST_TRIED = 4000


def once_per_program(analyse: Callable[..., T]) -> Callable[..., T]:
    """Remember `analyse(program, *options)` for as long as the program lives."""

    # It is kept on the program, as a cached property is, since it may refer back to the program.
    @functools.wraps(analyse)
    def remembered(program: "Program", *options: Hashable, **named: Hashable) -> T:
        found, key = vars(program).setdefault("_analyses", {}), (analyse, options, *named.items())
        if key not in found:
            found[key] = analyse(program, *options, **named)
        return found[key]

    return remembered


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """One object for each distinct computation, so identity is the key to the compiled solver."""

    closed: Any  # takes the parameters' leaves, then the operands
    parameter_count: int  # of leaves, not of entries
    output: Layout
    primitives: frozenset[str]
    equations: int

    @functools.cached_property
    def graph(self) -> Graph:
        return inline(self.closed)

    @functools.cached_property
    def modes(self) -> Modes:
        count = self.parameter_count
        call = lambda *inputs: Traced(self, inputs[count:])(inputs[:count])
        return modes_of(call, self.closed.in_avals, count)

    @functools.cached_property
    def operations(self) -> float:
        return operations_in(jaxpr_of(self.closed))

    @once_per_program
    def length_of_columns(self, order: int) -> float:
        """The equations that a derivative of this order takes, with a column for each entry."""
        kinds, count = self.closed.in_avals, self.parameter_count
        layout = Layout.of(list(kinds[:count]))
        is_short = layout.size * self.equations <= _LONGEST_TRIED
        if layout.size > MOST_SEPARATE_COLUMNS or not is_short or self.calls_out:
            return math.inf
        dtype, found = jnp.finfo(kinds[0].dtype).dtype, []

        def measure(*inputs: Any) -> None:
            traced = Traced(self, inputs[count:])
            flat = lambda x: self.output.flatten(traced(layout.leaves(x)), dtype)
            found.append(length_of_columns(flat, layout.flatten([*inputs[:count]], dtype), order))

        jax.make_jaxpr(measure)(*kinds)
        return found[0]

    @property
    def calls_out(self) -> bool:
        """Whether it has a callback, or a loop of unknown length, which may fail or never end."""
        return bool(self.primitives & {"while", "ffi_call", *CALLBACKS})

    @property
    def is_fusable(self) -> bool:
        return not self.primitives & UNFUSABLE

    @functools.cached_property
    def is_plain(self) -> bool:
        """Whether it is all plain arithmetic, which gains nothing from many directions at once."""
        return not count_unfusable(jaxpr_of(self.closed).eqns)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    program: Program = dataclasses.field(metadata={"static": True})
    operands: tuple[Any, ...]

    def __call__(self, parameters: Sequence[Array], masks: Sequence[Array] = ()) -> list[Array]:
        """With a mask for each result, reverse mode is safe from the data that they leave out."""
        program, closed = self.program, self.program.closed

        def call(parameters: Any, operands: Any, masks: Any) -> list[Array]:
            if masks:
                return evaluate_masked(
                    program.graph, masks, parameters, operands, program.modes.forward
                )
            return as_function(closed)(*parameters, *operands)

        given = [*parameters], [*self.operands], [*masks]
        meshes = (kind.sharding.mesh for kind in closed.in_avals)
        axes = next((mesh.explicit_axes for mesh in meshes if mesh.explicit_axes), ())
        if not axes or not set(axes) <= set(jax.sharding.get_abstract_mesh().auto_axes):
            return call(*given)
        # The solver runs on an automatic mesh, and the function on the one it was traced for.
        kinds = [*closed.in_avals, *closed.out_avals[: len(masks)]]
        specs = jax.tree.unflatten(jax.tree.structure(given), [k.sharding.spec for k in kinds])
        return jax.sharding.explicit_axes(call, axes=axes, in_sharding=specs)(*given)


_programs: Recent[Program] = Recent(_REMEMBERED_PROGRAMS)


def trace(fun: Callable[..., Any], name: str, parameters: Any, args: tuple[Any, ...]) -> Traced:
    """Trace `fun(parameters, *args)`. Floats and arrays in `args` are data; the rest is fixed."""
    leaves, structure = jax.tree.flatten(parameters)
    arg_leaves, arg_structure = jax.tree.flatten(args)
    places = [place for place, leaf in enumerate(arg_leaves) if is_data(leaf)]
    data = [arg_leaves[place] for place in places]
    outputs = []

    def flat(*inputs: Any) -> list[Any]:
        filled = list(arg_leaves)
        for place, value in zip(places, inputs[len(leaves) :], strict=True):
            filled[place] = value
        tree = jax.tree.unflatten(structure, inputs[: len(leaves)])
        result = vector_if_sequence(fun(tree, *jax.tree.unflatten(arg_structure, filled)))
        outputs.append(_checked_layout(result, name))
        return jax.tree.leaves(result)

    try:
        with _full_precision():
            closed = jax.make_jaxpr(flat)(*leaves, *data)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} passed a traced value to NumPy. Write it with jax.numpy (jnp.exp for np.exp, "
            "and so on), wrap a NumPy array in jnp.asarray before indexing it by an argument, and "
            "pass a pandas DataFrame in args as dict(frame)."
        ) from error
    except jax.errors.ConcretizationTypeError as error:
        raise TypeError(
            f"{name} used a traced value as a Python number or condition. Use jax.numpy in place "
            "of math, and jnp.where in place of if."
        ) from error
    except TypeError as error:
        if _takes(fun, 1 + len(args)):
            raise
        raise TypeError(
            f"{name} must take the parameters and then each of the {len(args)} args: {error}"
        ) from error
    return _split(closed, name, leaves, data, outputs[0])


def _full_precision() -> Any:
    """Unless the user has chosen one, the precision of the products in a function is the highest.

    An accelerator otherwise rounds their inputs to 8 or 11 bits, and the fit stalls in that noise.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def _takes(fun: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(fun).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # it has no signature to go by
        pass
    return True


def is_data(leaf: Any) -> bool:
    if isinstance(leaf, type | ModuleType):  # such as `np.float32` and `jnp`, which have a `dtype`
        return False
    if hasattr(leaf, "shape") and hasattr(leaf, "dtype"):
        return getattr(leaf.dtype, "kind", "f") not in "OSU"
    return isinstance(leaf, float | complex)


def _checked_layout(result: Any, name: str) -> Layout:
    leaves = jax.tree.leaves(result)
    if result is None or not all(is_data(leaf) or isinstance(leaf, int) for leaf in leaves):
        raise TypeError(f"{name} must return an array or a pytree of arrays, not {result!r}.")
    return Layout.of(result)


def _check_indices(program: Program, name: str) -> None:
    if found := index_out_of_range(program.graph, program.parameter_count):
        raise ValueError(
            f"{name} reads entry {found[0]} of parameters that have {found[1]} entries. Give "
            "the start one for each parameter, or read it with p.at[i].get(mode='clip')."
        )


def _split(closed: Any, name: str, leaves: list[Any], data: list[Any], output: Layout) -> Traced:
    jaxpr, count = jaxpr_of(closed), len(leaves)
    operands = (*closed.consts, *data)
    boundary = count + len(closed.consts)

    def run(*inputs: Any) -> list[Any]:
        consts = inputs[count:boundary]
        return jax.core.eval_jaxpr(jaxpr, consts, *inputs[:count], *inputs[boundary:])

    walker = Fingerprinter()
    key: Hashable = (walker.jaxpr(jaxpr), count, output)
    if walker.primitives & CUSTOM_RULES:
        has_reverse_rule = "custom_vjp_call" in walker.primitives
        key = (key, fingerprint_of_rules(run, (*leaves, *operands), count, has_reverse_rule))

    def new_program() -> Program:
        # Tracing again makes the constants into inputs, so the cache keeps no data alive.
        standalone = without_repeats(jax.make_jaxpr(run)(*leaves, *operands))
        program = Program(standalone, count, output, frozenset(walker.primitives), walker.equations)
        _check_indices(program, name)
        return program

    return Traced(_programs.get(key, new_program), operands)
