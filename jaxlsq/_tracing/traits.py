"""What each of JAX's primitives is. An analysis may add rules for single names."""

import enum
from typing import Any

import jax
from jax import lax


class Trait(enum.Flag):
    NONE = 0
    # It acts on each entry by itself. An operand may be a scalar, or have axes of length one.
    ELEMENTWISE = enum.auto()
    # It is linear in all of its floating-point operands together.
    LINEAR = enum.auto()
    # It is linear in either of its two operands.
    BILINEAR = enum.auto()
    # It only copies entries, to places that its parameters give. `moves.py` does the same in NumPy.
    MOVE = enum.auto()
    # A move that cuts or reorders one operand, and repeats no entry.
    VIEW = enum.auto()
    # It reads or writes at places that some of its operands give.
    INDEXED = enum.auto()
    # It combines all the entries along the axes `axes`, or those so far along the axis `axis`.
    REDUCTION = enum.auto()
    CUMULATIVE = enum.auto()
    # It acts on each of a stack of matrices, which lie along the last two axes.
    MATRIX_STACK = enum.auto()
    # It is made of sums and products, so on integers it is exact modulo the range of their type.
    MODULAR = enum.auto()
    BITWISE = enum.auto()
    # XLA does not fuse it into a sum over the rows.
    UNFUSABLE = enum.auto()
    CONTROL_FLOW = enum.auto()
    # Derivatives aside, it only calls the program that it holds.
    CALL = enum.auto()
    # It holds its derivative rules as closures, which are new on every trace.
    CUSTOM_RULE = enum.auto()
    # It runs Python code, which no trace describes.
    CALLBACK = enum.auto()


_MOVE = Trait.LINEAR | Trait.MOVE
_VIEW = _MOVE | Trait.VIEW
_INDEXED = Trait.LINEAR | Trait.INDEXED
_SUM = Trait.LINEAR | Trait.MODULAR
_LOOP = Trait.CONTROL_FLOW | Trait.UNFUSABLE
_CUSTOM_CALL = Trait.CALL | Trait.CUSTOM_RULE

# The primitives, their traits, and the parameters whose meaning is known. A parameter that a later
# JAX adds may change what is computed. None allows any, where every rule only passes them on.
_TABLE: list[tuple[str, Trait, str | None]] = [
    (
        """
        abs acos acosh acospi asin asinh asinpi atan atan2 atan2pi atanh atanpi bessel_i0e
        bessel_i1e cbrt ceil clamp cos cosh cospi digamma eq erf_inv erfc exp exp2 exp2m1 expm1
        floor fma fmuladd ge gt igamma igamma_grad_a igammac is_finite le lgamma log log1p log2
        log2p1 logistic lt max min ne nextafter one_minus_square polygamma polynomial pow
        reduce_precision regularized_incomplete_beta rem round rsqrt sign sin sinh sinpi sqrt
        stop_gradient tan tanh tanpi zeta
        """,
        Trait.ELEMENTWISE,
        None,
    ),
    ("div erf", Trait.ELEMENTWISE, ""),
    ("square integer_pow", Trait.ELEMENTWISE | Trait.MODULAR, "y"),
    ("add add_any sub neg", Trait.ELEMENTWISE | _SUM, ""),
    ("mul", Trait.ELEMENTWISE | Trait.BILINEAR | Trait.MODULAR, None),
    (
        "complex conj convert_element_type copy copy_p imag pvary real select_n",
        Trait.ELEMENTWISE | Trait.LINEAR,
        None,
    ),
    (
        "and not or shift_left shift_right_arithmetic shift_right_logical xor",
        Trait.ELEMENTWISE | Trait.BITWISE,
        None,
    ),
    ("bitcast_convert_type", Trait.BITWISE, "new_dtype"),
    ("iota", Trait.NONE, "dimension dtype shape sharding"),
    ("reshape", _VIEW, "new_sizes dimensions sharding"),
    ("slice", _VIEW, "start_indices limit_indices strides"),
    ("split", _VIEW, "sizes axis"),
    ("squeeze", _VIEW, "dimensions"),
    ("transpose", _VIEW, "permutation"),
    ("unstack", _VIEW, "axis"),
    ("broadcast_in_dim", _MOVE, "shape broadcast_dimensions sharding"),
    ("concatenate", _MOVE, "dimension"),
    ("pad", _MOVE, "padding_config"),
    ("rev", _VIEW, "dimensions"),
    ("stack", _MOVE, "axis"),
    ("tile", _MOVE, "reps"),
    ("dynamic_slice dynamic_update_slice", _INDEXED, "slice_sizes"),
    (
        "gather scatter scatter-add scatter-sub scatter_add scatter_sub",
        _INDEXED,
        "dimension_numbers fill_value indices_are_sorted mode out_sharding slice_sizes "
        "unique_indices update_consts update_jaxpr",
    ),
    ("reduce_sum", Trait.REDUCTION | _SUM, "axes out_sharding"),
    (
        "argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod",
        Trait.REDUCTION,
        "axes index_dtype out_sharding",
    ),
    ("sort", Trait.NONE, "dimension is_stable num_keys"),
    ("reduce", Trait.NONE, "computation jaxpr dimensions"),
    ("cumsum", Trait.CUMULATIVE | Trait.UNFUSABLE | _SUM, "axis reverse"),
    ("cumlogsumexp cummax cummin cumprod", Trait.CUMULATIVE, "axis reverse"),
    (
        "reduce_window_sum",
        Trait.LINEAR,
        "base_dilation padding window_dilation window_dimensions window_strides",
    ),
    ("fft", Trait.LINEAR | Trait.UNFUSABLE, None),
    (
        "dot_general",
        Trait.BILINEAR | Trait.MODULAR | Trait.UNFUSABLE,
        "dimension_numbers precision preferred_element_type out_sharding",
    ),
    (
        "conv_general_dilated",
        Trait.BILINEAR | Trait.UNFUSABLE,
        "window_strides padding lhs_dilation rhs_dilation precision dimension_numbers "
        "feature_group_count batch_group_count preferred_element_type out_sharding",
    ),
    ("cholesky eig eigh lu qr svd triangular_solve", Trait.MATRIX_STACK, None),
    ("cond", _LOOP, "branches branches_platforms"),
    ("scan", _LOOP, "jaxpr length reverse unroll num_consts num_carry ft_in ft_out"),
    ("while", _LOOP, "cond_jaxpr cond_nconsts body_jaxpr body_nconsts"),
    (
        "jit",
        Trait.CALL,
        "jaxpr name inline keep_unused donated_invars ctx_mesh compiler_options_kvs in_shardings "
        "out_shardings in_layouts out_layouts",
    ),
    ("closed_call", Trait.CALL, "call_jaxpr"),
    ("custom_jvp_call", _CUSTOM_CALL, "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros"),
    (
        "custom_vjp_call",
        _CUSTOM_CALL,
        "call_jaxpr fwd_jaxpr_thunk bwd out_trees num_consts symbolic_zeros",
    ),
    ("custom_lin", Trait.CUSTOM_RULE, None),
    ("buffer_callback io_callback pure_callback", Trait.CALLBACK, None),
]
_TRAITS = {name: traits for names, traits, _ in _TABLE for name in names.split()}
_PARAMETERS = {
    name: frozenset(known.split())
    for names, _, known in _TABLE
    if known is not None
    for name in names.split()
}


def primitives_with(trait: Trait) -> frozenset[str]:
    return frozenset(name for name, traits in _TRAITS.items() if trait in traits)


def traits_of(equation: Any) -> Trait:
    """An equation that is not recognised has none."""
    traits = _TRAITS.get(equation.primitive.name)
    return traits if traits and is_recognised(equation) else Trait.NONE


def is_recognised(equation: Any) -> bool:
    """Whether an equation has the ordinary form of its primitive, which a rule may assume."""
    name, params = equation.primitive.name, equation.params
    if equation.effects or equation.ctx.xla_metadata:
        return False
    if not params.keys() <= _PARAMETERS.get(name, params.keys()):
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
