"""A batch inside `jit`, `grad` or `vmap`, where the loop over chunks is part of the program."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding

from jaxlsq._batch.arguments import Call
from jaxlsq._batch.item import AXIS, Item
from jaxlsq._batch.sizing import fits_at_once, rows_per_worker


def staged(call: Call, item: Item, chunk_size: int | None, devices: tuple[Any, ...] | None) -> Any:
    """Without `devices` the work stays where the enclosing program has put its inputs."""
    arrays = [
        jnp.moveaxis(source.array, source.axis, 0)
        if isinstance(source.array, jax.Array)
        else source.rows(0, call.count)
        for source in call.sources.values()
    ]
    shared = {i: leaf for i, leaf in call.unmapped.items() if isinstance(leaf, jax.Array)}
    each = jax.vmap(call.on, (0, None))
    if jax.export.is_symbolic_dim(call.count) or not call.count:
        return each(arrays, shared)
    mesh = _mesh(arrays, devices)
    shards = 1 if mesh is None else mesh.size
    device, rows = (devices or jax.devices())[0], math.ceil(call.count / shards)
    if chunk_size is not None or not fits_at_once(item.computation, rows, device):
        rows = rows_per_worker(item.computation, call.count, device, shards, chunk_size)
    # Otherwise the backward pass would keep every chunk's intermediates. Effects cannot be rerun.
    chunk = each if item.computation.jaxpr.effects else jax.checkpoint(each, prevent_cse=False)

    def local(arrays: list[Array], shared: dict[int, Array]) -> Any:
        count = len(arrays[0])
        if count <= rows:
            return each(arrays, shared)
        chunks = math.ceil(count / rows)
        size = math.ceil(count / chunks)
        stacks = [_extended(a, chunks * size).reshape(chunks, size, *a.shape[1:]) for a in arrays]
        joined = lambda stack: stack.reshape(chunks * size, *stack.shape[2:])[:count]
        return jax.tree.map(joined, lax.map(lambda part: chunk(part, shared), stacks))

    if mesh is None:
        return local(arrays, shared)
    spec = jax.P(mesh.axis_names)
    if mesh.explicit_axes:
        # An explicitly sharded array cannot be padded, nor can `shard_map` close over one.
        captures = any(jax.typeof(const).sharding.mesh.explicit_axes for const in item.consts)
        if call.count % shards or captures or mesh.auto_axes:
            return each(arrays, shared)
        shared = jax.reshard(shared, NamedSharding(mesh, jax.P()))
        arrays = jax.reshard(arrays, NamedSharding(mesh, spec))
    spread = jax.shard_map(
        local, mesh=mesh, in_specs=(spec, jax.P()), out_specs=spec, check_vma=False
    )
    results = spread([_extended(a, call.count + -call.count % shards) for a in arrays], shared)
    return jax.tree.map(lambda a: a[: call.count], results) if call.count % shards else results


def _mesh(arrays: list[Array], devices: tuple[Any, ...] | None) -> Any:
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    if (own := next((mesh for mesh in meshes if not mesh.empty), None)) is not None:
        # Inside the user's `shard_map` the work has been spread already.
        return None if own.manual_axes else own
    return Mesh(np.array(devices), (AXIS,)) if devices and len(devices) > 1 else None


def _extended(array: Array, length: int) -> Array:
    """Padded with real items, as zeros might never converge, or have a NaN derivative."""
    if length == len(array):
        return array
    return jnp.concatenate([array, array[np.arange(length - len(array)) % len(array)]])
