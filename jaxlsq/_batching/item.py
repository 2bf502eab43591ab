"""The batched function, traced for one item, and compiled for a chunk of them.

As with a residual, tracing on every call sees a global that has changed, and the compiled program
is kept under what the trace computes.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, Sharding

from jaxlsq._batching.arguments import Call, is_key, plain
from jaxlsq._problem.fingerprint import Fingerprinter

AXIS = "jaxlsq_batch"
# Each holds a whole solver's machine code, and a process has only so many memory maps.
_REMEMBERED_PROGRAMS = 32


@dataclasses.dataclass(frozen=True)
class Item:
    """The function of one item. Keys cross its boundary as integers."""

    jaxpr: Any  # takes the shared values, then a row of each source
    consts: list[Any]
    shared: list[Any]
    result: Any  # the types of what the user's function returns

    @property
    def row_types(self) -> list[Any]:
        return [variable.aval for variable in self.jaxpr.invars[len(self.shared) :]]

    @property
    def output_types(self) -> list[Any]:
        return [variable.aval for variable in self.jaxpr.outvars]


def trace_item(call: Call) -> Item:
    """Floats that are not mapped are data if possible, so that a new value compiles nothing."""
    arrays = {i: leaf for i, leaf in call.unmapped.items() if isinstance(leaf, jax.Array)}
    floats = {i: leaf for i, leaf in call.unmapped.items() if isinstance(leaf, float)}
    try:
        return _trace(call, arrays | floats)
    except (TypeError, ValueError):
        if not arrays and not floats:
            raise
    # `vmap` passes them as they are, so the function is entitled to branch on them.
    return _trace(call, {})


def _trace(call: Call, shared: dict[int, Any]) -> Item:
    likes = [*shared.values(), *(source.array for source in call.sources.values())]
    types = [*map(_type_of, shared.values()), *(source.item for source in call.sources.values())]
    results = []

    def flat(*inputs: Array) -> list[Array]:
        values = [
            jax.random.wrap_key_data(value, impl=jax.random.key_impl(like))
            if is_key(like)
            else value
            for value, like in zip(inputs, likes, strict=True)
        ]
        result = call.on(values[len(shared) :], dict(zip(shared, values, strict=False)))
        try:
            results.append(jax.tree.map(_type_of, result))
        except TypeError as error:
            raise TypeError(f"fun must return arrays or a pytree of them: {error}") from error
        return [plain(leaf) for leaf in jax.tree.leaves(result)]

    closed = jax.make_jaxpr(flat)(*(jax.eval_shape(plain, t) if is_key(t) else t for t in types))
    return Item(closed.jaxpr, list(closed.consts), [*map(plain, shared.values())], results[0])


def _type_of(value: Any) -> jax.ShapeDtypeStruct:
    """Without the mesh that the value may lie on, because it is about to be moved."""
    kind = jax.typeof(value)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


class Hashed:
    """A long fingerprint that is hashed once."""

    def __init__(self, parts: Hashable, primitives: frozenset[str]) -> None:
        self.parts, self.primitives, self._hash = parts, primitives, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Hashed) and self.parts == other.parts)


_walked: weakref.WeakKeyDictionary[Any, Hashed] = weakref.WeakKeyDictionary()


class Walker(Fingerprinter):
    """Remembers inner programs, because walking a solver takes as long as thousands of fits.

    Custom derivatives are not told apart, which is safe: a streamed run is never differentiated.
    """

    def closed(self, closed: Any) -> Hashable:
        if (known := _walked.get(closed)) is None:
            inner = Walker()
            parts = Fingerprinter.closed(inner, closed)
            known = _walked[closed] = Hashed(parts, frozenset(inner.primitives))
        self.primitives |= known.primitives
        return known

    def _value(self, value: Any) -> Hashable:
        if isinstance(value, jax.Array) and is_key(value):
            return str(value.dtype), super()._value(plain(value))
        return super()._value(value)


@dataclasses.dataclass(frozen=True)
class _Keyed:
    fingerprint: Hashable
    jaxpr: Any = dataclasses.field(compare=False)
    shared: int


def spans_hosts(devices: tuple[Any, ...]) -> bool:
    return any(device.process_index != jax.process_index() for device in devices)


def shardings(devices: tuple[Any, ...]) -> tuple[Sharding, Sharding]:
    """For a chunk, and for what every device needs whole."""
    if len(devices) == 1:
        single = jax.sharding.make_single_device_sharding(devices[0])
        return single, single
    mesh = Mesh(np.array(devices), (AXIS,))
    return NamedSharding(mesh, jax.P(AXIS)), NamedSharding(mesh, jax.P())


def chunk_program(item: Item, devices: tuple[Any, ...]) -> Callable[..., list[Array]]:
    """A jitted function of the constants, the shared values and a chunk of each source."""
    return _program(_Keyed(Walker().jaxpr(item.jaxpr), item.jaxpr, len(item.shared)), devices)


@functools.lru_cache(maxsize=_REMEMBERED_PROGRAMS)
def _program(keyed: _Keyed, devices: tuple[Any, ...]) -> Callable[..., list[Array]]:
    def chunk(consts: list[Array], shared: list[Array], rows: list[Array]) -> list[Array]:
        return jax.vmap(lambda *row: jax.core.eval_jaxpr(keyed.jaxpr, consts, *shared, *row))(*rows)

    split, whole = shardings(devices)
    if not isinstance(split, NamedSharding):
        return jax.jit(chunk)
    # The check would refuse a user's loop that starts from constants, and nothing here needs it:
    # the devices never communicate.
    specs = (jax.P(), jax.P(), split.spec)
    spread = jax.shard_map(
        chunk, mesh=split.mesh, in_specs=specs, out_specs=split.spec, check_vma=False
    )
    return jax.jit(spread, out_shardings=whole if spans_hosts(devices) else split)
