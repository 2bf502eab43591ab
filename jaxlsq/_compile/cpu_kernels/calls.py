"""The two kinds of call that XLA's CPU backend is told to leave as they are."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlsq._arrays import vary_along
from jaxlsq._compile.effort import IS_TESTED, XLA_VERSION
from jaxlsq._tracing.jaxprs import as_function, jaxpr_of

# Before this version, XLA removes a barrier before it decides what to fuse.
_FIRST_WITH_FUSION_BARRIERS = (0, 12)


def as_kernel(body: Callable[[], Sequence[Array]]) -> Sequence[Array]:
    """`body()`, compiled into one function with its loops."""
    closed = jax.make_jaxpr(body)()
    return _kernel_p.bind(*closed.consts, body=closed)


def stored(array: Array) -> Array:
    """The same array, written to memory once and not computed anew by each thing that reads it."""
    if XLA_VERSION >= _FIRST_WITH_FUSION_BARRIERS or not jnp.size(array):
        return lax.optimization_barrier(array)
    return _stored_p.bind(array)[0]


def _mark(result: Any, **marks: str) -> None:
    """Set attributes on the call that gave this result."""
    if "callee" in result.owner.attributes:
        attributes: dict[str, Any] = {key: ir.StringAttr.get(text) for key, text in marks.items()}
        result.owner.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(attributes)


def _lower_stored(context: Any, array: Any) -> Any:
    (result,) = mlir.lower_fun(_identity, multiple_results=False)(context, array)
    _mark(result, inlineable="false")
    return [result]


_identity = jax.jit(lax.optimization_barrier)


def _lower_kernel(context: Any, *operands: Any, body: Any) -> Any:
    # XLA aborts on a kernel with a parameter that nothing reads, and its own simplifications can
    # make one. So empty arrays stay outside, an extra result reads from every other, and a barrier
    # keeps constants from being folded in.
    kinds = context.avals_in
    kept = [place for place, kind in enumerate(kinds) if kind.size]

    def kernel(*given: Array) -> list[Any]:
        inputs = dict(zip(kept, given, strict=True))
        consts = [inputs[i] if i in inputs else _empty(kind) for i, kind in enumerate(kinds)]
        corners = [lax.slice(a, (0,) * a.ndim, (1,) * a.ndim).reshape(()) for a in given]
        return [*jax.core.eval_jaxpr(jaxpr_of(body), consts), _dummy_result(corners)]

    types = [kinds[i] for i in kept]
    # One barrier for all would make them all vary alike inside `shard_map`.
    shielded = lambda *given: jax.jit(kernel)(*map(lax.optimization_barrier, given))
    closed = jax.make_jaxpr(shielded)(*types)
    inner = context.replace(avals_in=types, avals_out=closed.out_avals)
    *results, dummy = mlir.lower_fun(as_function(closed))(inner, *(operands[i] for i in kept))
    if kept:
        _mark(dummy, xla_cpu_small_call="true", inlineable="false")
    return results


def _empty(kind: Any) -> Array:
    return vary_along(kind.manual_axis_type.varying, jnp.zeros(kind.shape, kind.dtype))


def _dummy_result(corners: list[Array]) -> Array:
    return sum((jnp.real(corner).astype(jnp.float32) for corner in corners), jnp.float32(0))


def _define(name: str, result_types: Callable[..., Any], lowering: Callable[..., Any]) -> Any:
    primitive = core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_abstract_eval(result_types)
    mlir.register_lowering(primitive, lowering)
    return primitive


if IS_TESTED:
    from jax.extend import core
    from jax.extend.mlir import ir
    from jax.interpreters import batching, mlir

    _kernel_p = _define("jaxlsq_kernel", lambda *_, body: body.out_avals, _lower_kernel)
    _stored_p = _define("jaxlsq_stored", lambda kind: [kind], _lower_stored)
    if XLA_VERSION < _FIRST_WITH_FUSION_BARRIERS:
        batching.fancy_primitive_batchers[_stored_p] = lambda _, args, axes: (
            _stored_p.bind(*args),
            axes,
        )
