"""The batched function, traced for one item, and compiled for a chunk of them.

As with a residual, tracing on every call sees a global that has changed, and the compiled program
is kept under what the trace computes.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, Sharding

from jaxlsq._batch.arguments import Call, is_key, plain, with_keys_of
from jaxlsq._batch.walker import Hashed, fingerprint_of
from jaxlsq._compile.deferred import light_form
from jaxlsq._compile.effort import for_batches
from jaxlsq._recent import Recent
from jaxlsq._tracing.jaxprs import CALLBACKS, EACH_FIT, as_function, jaxpr_of

AXIS = "jaxlsq_batch"
# Each holds a whole solver's machine code, and a process has only so many memory maps.
REMEMBERED_PROGRAMS = 32


@dataclasses.dataclass(frozen=True)
class Computation:
    """What is done to one item. It is equal to any that does the same to other data."""

    fingerprint: Hashed
    shared: int
    # Takes that many shared values, its constants first, then a row of each source. It holds no
    # data of its own. Keys cross as integers.
    closed: Any = dataclasses.field(compare=False)

    @property
    def jaxpr(self) -> Any:
        return jaxpr_of(self.closed)

    @functools.cached_property
    def light(self) -> "Computation | None":
        """The same with light solves, and one more result: whether the item is pending."""
        # A pending item is computed twice, which must not print twice or call the host twice.
        if self.jaxpr.effects or self.calls_host or not (function := light_form(self.closed)):
            return None
        fingerprint = Hashed((self.fingerprint, "light"), self.fingerprint.primitives)
        return Computation(
            fingerprint, self.shared, jax.make_jaxpr(function)(*self.closed.in_avals)
        )

    @property
    def has_fits(self) -> bool:
        return EACH_FIT in self.fingerprint.primitives

    @property
    def calls_host(self) -> bool:
        return bool(self.fingerprint.primitives & CALLBACKS)

    @property
    def row_types(self) -> list[Any]:
        return [variable.aval for variable in self.jaxpr.invars[self.shared :]]

    @property
    def output_types(self) -> list[Any]:
        return [variable.aval for variable in self.jaxpr.outvars]


@dataclasses.dataclass(frozen=True)
class Item:
    """The function of one item, with the values that all items share."""

    computation: Computation
    consts: list[Any]
    shared: list[Any]
    result: Any  # the types of what the user's function returns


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
        values = list(map(with_keys_of, likes, inputs))
        try:
            result = call.on(values[len(shared) :], dict(zip(shared, values, strict=False)))
        except jax.errors.TracerArrayConversionError as error:
            raise TypeError(
                "The batched function passed a traced value to NumPy, as when a NumPy array is "
                "indexed by a random or mapped integer. Write jnp.asarray(data)[index], and use "
                "jax.numpy for whatever depends on the function's arguments."
            ) from error
        try:
            results.append(jax.tree.map(_type_of, result))
        except TypeError as error:
            raise TypeError(f"fun must return arrays or a pytree of them: {error}") from error
        return [plain(leaf) for leaf in jax.tree.leaves(result)]

    closed = jax.make_jaxpr(flat)(*(jax.eval_shape(plain, t) if is_key(t) else t for t in types))
    computation = _computation(closed, len(shared))
    return Item(computation, list(closed.consts), [*map(plain, shared.values())], results[0])


_computations: Recent[Computation] = Recent(REMEMBERED_PROGRAMS)


def _computation(closed: Any, shared: int) -> Computation:
    jaxpr, count = jaxpr_of(closed), len(closed.consts)
    fingerprint = fingerprint_of(jaxpr)

    def new() -> Computation:
        # Tracing again makes the constants into inputs, so what is kept holds no array alive.
        call = lambda *inputs: jax.core.eval_jaxpr(jaxpr, inputs[:count], *inputs[count:])
        types = [variable.aval for variable in (*jaxpr.constvars, *jaxpr.invars)]
        return Computation(fingerprint, count + shared, jax.make_jaxpr(call)(*types))

    return _computations.get((fingerprint, count, shared), new)


def _type_of(value: Any) -> jax.ShapeDtypeStruct:
    """Without the mesh that the value may lie on, because it is about to be moved."""
    kind = jax.typeof(value)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def spans_hosts(devices: tuple[Any, ...]) -> bool:
    return any(device.process_index != jax.process_index() for device in devices)


def shardings(devices: tuple[Any, ...]) -> tuple[Sharding, Sharding]:
    """For a chunk, and for what every device needs whole."""
    if len(devices) == 1:
        single = jax.sharding.make_single_device_sharding(devices[0])
        return single, single
    mesh = Mesh(np.array(devices), (AXIS,))
    return NamedSharding(mesh, jax.P(AXIS)), NamedSharding(mesh, jax.P())


@functools.lru_cache(maxsize=REMEMBERED_PROGRAMS)
def compiled(work: Computation, devices: tuple[Any, ...], rows: int, settings: str) -> Any:
    """The program for the shared values and `rows` items on each device, under JAX's `settings`."""

    def typed(kind: Any, place: Sharding, *lead: int) -> jax.ShapeDtypeStruct:
        shape = (*lead, *kind.shape)
        return jax.ShapeDtypeStruct(shape, kind.dtype, sharding=place, weak_type=kind.weak_type)

    function = _chunk_function(work, devices)
    # Only a jitted function can be run again, one operation at a time, to find where a NaN arose.
    if jax.debug_nans.value or jax.debug_infs.value:
        return function
    split, whole = shardings(devices)
    shared = [typed(variable.aval, whole) for variable in work.jaxpr.invars[: work.shared]]
    chunk = [typed(kind, split, rows * len(devices)) for kind in work.row_types]
    is_tuned = work.has_fits and devices[0].platform == "cpu"
    return function.lower(shared, chunk).compile(for_batches() if is_tuned else None)


def _chunk_function(computation: Computation, devices: tuple[Any, ...]) -> Any:
    def chunk(shared: list[Array], rows: list[Array]) -> list[Array]:
        return jax.vmap(functools.partial(as_function(computation.closed), *shared))(*rows)

    split, whole = shardings(devices)
    if not isinstance(split, NamedSharding):
        return jax.jit(chunk)
    # The check would refuse a user's loop that starts from constants, and nothing here needs it:
    # the devices never communicate.
    specs = (jax.P(), split.spec)
    spread = jax.shard_map(
        chunk, mesh=split.mesh, in_specs=specs, out_specs=split.spec, check_vma=False
    )
    return jax.jit(spread, out_shardings=whole if spans_hosts(devices) else split)
