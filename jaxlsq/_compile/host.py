"""Calling NumPy code from a compiled program, where that is possible and cheap."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import vary_like
from jaxlsq._compile.primitives import define
from jaxlsq._tracing.jaxprs import equations_in


def on_host(function: Callable[..., Sequence[Any]], like: Sequence[Any], *args: Any) -> list[Array]:
    """`function(*args)`, whose results have the shapes and dtypes of `like`.

    They are all zero on an accelerator, which each call would stall, and in an exported program,
    which cannot hold Python. The caller must take zeros to mean that there is no host.
    """
    types = tuple((tuple(kind.shape), np.dtype(kind.dtype)) for kind in like)
    arrays = vary_like(args, [jnp.asarray(arg) for arg in args])
    if _on_host_p is None:
        return vary_like(args, _zeros(function=function, types=types))
    return vary_like(args, _on_host_p.bind(*arrays, function=function, types=types))


def calls_host(jaxpr: Any) -> bool:
    return any(equation.primitive is _on_host_p for equation in equations_in(jaxpr.eqns))


def _zeros(*args: Array, function: Any, types: Any) -> list[Array]:
    return [jnp.zeros(*kind) for kind in types]


def call_back(*args: Array, function: Any, types: Any) -> list[Array]:
    """Doubles travel as pairs of words, since the callback's thread may have 64 bits turned off."""
    given = [(arg.shape, arg.dtype) for arg in args]
    is_wide = lambda dtype: dtype.itemsize == 8

    def host(*words: Any) -> list[np.ndarray]:
        pairs = zip(words, given, strict=True)
        results = function(*(np.asarray(a).ravel().view(t).reshape(s) for a, (s, t) in pairs))
        typed = (np.asarray(a, t).ravel() for a, (_, t) in zip(results, types, strict=True))
        return [a.view(k.dtype).reshape(k.shape) for a, k in zip(typed, packed, strict=True)]

    packed = [
        jax.ShapeDtypeStruct(*(((*shape, 2), np.uint32) if is_wide(dtype) else (shape, dtype)))
        for shape, dtype in types
    ]
    words = (lax.bitcast_convert_type(a, np.uint32) if is_wide(a.dtype) else a for a in args)
    results = jax.pure_callback(host, packed, *words, vmap_method="sequential")
    pairs = zip(results, types, strict=True)
    return [lax.bitcast_convert_type(a, t) if is_wide(t) else a for a, (_, t) in pairs]


def _under_vmap(size: int, operands: Sequence[Array], axes: Any, **params: Any) -> Any:
    def one(index: Array) -> Any:
        pairs = zip(operands, axes, strict=True)
        own = (
            a if at is None else lax.dynamic_index_in_dim(a, index, at, False) for a, at in pairs
        )
        return _on_host_p.bind(*own, **params)

    return lax.map(one, jnp.arange(size))


_on_host_p = define(
    "jaxlsq_on_host",
    run=call_back,
    result_types=lambda *_, function, types: [jax.core.ShapedArray(*kind) for kind in types],
    under_vmap=_under_vmap,
    lowerings={None: _zeros, "cpu": call_back},
    exported=_zeros,
)
