"""Small helpers on arrays and pytrees that every layer uses."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

T = TypeVar("T")
Function = Callable[[Array], Array]
_CONSTANT = np.zeros((), np.float32)


def epsilon(like: Any) -> float:
    """The machine epsilon of an array's dtype, as a Python float so that it promotes nothing."""
    return float(jnp.finfo(like.dtype).eps)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_being_staged() -> bool:
    """True inside `jit`, where even an operation on a constant is recorded and not carried out."""
    return not is_eager() and isinstance(lax.stop_gradient(_CONSTANT), jax.core.Tracer)


def is_eager() -> bool:
    """Whether no transformation, such as `jit` or `vmap`, encloses the caller."""
    state = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(state == core.get_opaque_trace_state())


def known_values(tree: Any) -> Any:
    """The arrays that tracers stand for under `vmap` or `grad`, with any batch axes; or None.

    Inside `jit` or `shard_map` there are none.
    """
    if is_traced(tree) and not is_being_staged():
        tree = lax.stop_gradient(tree)
    if not is_traced(tree) or is_being_staged():
        return None if is_traced(tree) else tree
    found, look = [None], jax.custom_batching.custom_vmap(lambda tree: ())

    @look.def_vmap
    def with_the_whole_batch(size: int, is_batched: Any, batch: Any) -> Any:
        found.append(known_values(batch))
        return (), ()

    look(tree)
    return found[-1]


def finished(result: T) -> T:
    """Wait for a result. Until it is ready JAX reads NumPy inputs, which their owner may refill."""
    # Looking into a tracer takes a while, and a program's results are ready together.
    tracers = [leaf for leaf in jax.tree.leaves(result) if isinstance(leaf, jax.core.Tracer)]
    jax.block_until_ready(known_values(tracers[-1]) if tracers else result)
    return result


def is_inexact(leaf: Any) -> bool:
    return bool(jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact))


def choose(condition: Any, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def first_match(cases: list[tuple[Any, Any]], otherwise: Any) -> Array:
    """The status paired with the first true condition."""
    result = jnp.asarray(otherwise, jnp.int32)
    for condition, status in reversed(cases):
        result = jnp.where(condition, jnp.asarray(status, jnp.int32), result)
    return result


def positive_or_one(values: Array) -> Array:
    """A divisor that is safe where `values` is zero."""
    return jnp.where(values > 0, values, 1)


def finite_or_zero(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def largest(values: Array) -> Array:
    """The maximum norm, zero for an empty array."""
    return jnp.max(jnp.abs(values), initial=0)


def take(array: Array, index: Array) -> Array:
    """`array[index]` for an index known to be in range, as a slice and not a gather."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Array, row: Array) -> Array:
    """`array.at[index].set(row)` likewise."""
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def varying_axes(tree: Any) -> frozenset[Any]:
    """The `shard_map` axes along which any leaf differs from one device to the next."""
    leaves = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in leaves))


def vary_along(axes: frozenset[Any], tree: T) -> T:
    """Mark every leaf as varying along these `shard_map` axes."""

    def mark(leaf: Any) -> Any:
        missing = tuple(axes - varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def vary_like(like: Any, tree: T) -> T:
    return vary_along(varying_axes(like), tree)


def shard_count(array: Any) -> int:
    """The number of devices over which the compiler may have spread this array."""
    mesh = jax.typeof(array).sharding.mesh
    return math.prod(size for name, size in mesh.shape.items() if name not in mesh.manual_axes)


def while_loop(keep_going: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop` whose state may start from constants inside `shard_map`."""
    axes = varying_axes(state)
    return lax.while_loop(keep_going, lambda s: vary_along(axes, body(s)), vary_along(axes, state))


def when(condition: Array, update: Callable[[T], T], state: T) -> T:
    """`update(state)` if the condition holds, and otherwise `state`.

    Under `vmap` a `cond` runs both branches. This is a loop that runs once or never, so it costs
    nothing unless some fit enters it.
    """

    def once(carried: tuple[Array, T]) -> tuple[Array, T]:
        # The barrier keeps XLA from moving the work out of the loop.
        return jnp.array(False), update(lax.optimization_barrier(carried)[1])

    return while_loop(lambda carried: carried[0], once, (condition, state))[1]


@contextlib.contextmanager
def own_arithmetic() -> Iterator[None]:
    """Settings under which the solver's code is traced, whatever the user's are.

    Accelerators otherwise round the inputs of a matrix product to 8 or 11 bits. The user's
    functions have been traced already, and keep the settings that the user chose.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield
