"""Small helpers for the modules that read or rewrite traced programs."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

CONTROL_FLOW = frozenset({"while", "scan", "cond"})
# These run Python code, which no trace describes.
CALLBACKS = frozenset({"pure_callback", "io_callback", "buffer_callback"})
CALLS = frozenset({"jit", "closed_call", "custom_jvp_call", "custom_vjp_call"})

# The primitives that some rewriting replaces with code of its own, each with the parameters whose
# meaning is known. One that a later JAX adds may change what the primitive computes.
_KNOWN_PARAMETERS = {
    name: frozenset(parameters.split())
    for names, parameters in {
        "jit": "jaxpr name inline keep_unused donated_invars ctx_mesh compiler_options_kvs "
        "in_shardings out_shardings in_layouts out_layouts",
        "closed_call": "call_jaxpr",
        "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
        "custom_vjp_call": "call_jaxpr fwd_jaxpr_thunk bwd out_trees num_consts symbolic_zeros",
        "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
        "cond": "branches branches_platforms",
        "scan": "jaxpr length reverse unroll num_consts num_carry ft_in ft_out",
        "dot_general": "dimension_numbers precision preferred_element_type out_sharding",
        "conv_general_dilated": "window_strides padding lhs_dilation rhs_dilation precision "
        "dimension_numbers feature_group_count batch_group_count preferred_element_type "
        "out_sharding",
        "cumsum": "axis reverse",
        "broadcast_in_dim": "shape broadcast_dimensions sharding",
        "reduce": "computation jaxpr dimensions",
        "reduce_sum reduce_prod reduce_max reduce_min": "axes out_sharding",
        "add add_any sub div erf": "",
        "slice": "start_indices limit_indices strides",
        "split": "sizes axis",
        "stack unstack": "axis",
        "concatenate": "dimension",
        "squeeze": "dimensions",
        "reshape": "new_sizes dimensions sharding",
    }.items()
    for name in names.split()
}


def jaxpr_of(closed: Any) -> Any:
    """A closed jaxpr's equations and variables. Newer JAX has one class for both, and no need."""
    return closed if isinstance(closed, core.Jaxpr) else closed.jaxpr


def is_recognised(equation: Any) -> bool:
    """Whether an equation has the ordinary form of its primitive, which a rewriting may assume."""
    name, params = equation.primitive.name, equation.params
    if equation.effects or equation.ctx.xla_metadata:
        return False
    if not params.keys() <= _KNOWN_PARAMETERS.get(name, params.keys()):
        return False
    if name == "while":
        # Under `vmap` the predicate has an entry for each item, and finished items stand still.
        return not params["cond_jaxpr"].out_avals[0].shape
    if name == "dot_general":
        # In place of a precision there may be an algorithm, which says how to round.
        return not isinstance(params["precision"], lax.DotAlgorithm | lax.DotAlgorithmPreset)
    if name == "jit":
        placed = (*params["in_shardings"], *params["out_shardings"])
        has_layout = any((*params["in_layouts"], *params["out_layouts"]))
        return not has_layout and not any(isinstance(s, jax.sharding.Sharding) for s in placed)
    return True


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


def indexed(equation: Any, array: np.ndarray) -> list[np.ndarray] | None:
    """The results of an equation that only indexes or reshapes `array`, and None for any other."""
    name, params = equation.primitive.name, equation.params
    if not is_recognised(equation):
        return None
    if name == "slice":
        steps = params["strides"] or [1] * array.ndim
        region: Any = (*map(slice, params["start_indices"], params["limit_indices"], steps), ...)
        return [array[region]]
    if name in ("split", "unstack"):
        sizes = params.get("sizes", [1] * array.shape[params["axis"]])
        parts = np.split(array, np.cumsum(sizes)[:-1], params["axis"])
    elif name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        parts = [array]
    else:
        return None
    return [part.reshape(out.aval.shape) for part, out in zip(parts, equation.outvars, strict=True)]
