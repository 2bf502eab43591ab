"""Launching one chunk of a streamed batch, on several devices or on the cores of one CPU."""

import functools
import weakref
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlsq._batching.arguments import Call, Source, plain, with_keys_of
from jaxlsq._batching.item import (
    REMEMBERED_PROGRAMS,
    Computation,
    Item,
    chunk_program,
    shardings,
    spans_hosts,
)

# Waits for a chunk, and gives each leaf of its results on the host.
Launched = Callable[[], list[np.ndarray]]


class Chunks:
    """Each device takes `rows` items of a chunk, in one sharded program."""

    def __init__(self, call: Call, item: Item, devices: tuple[Any, ...], rows: int) -> None:
        self.call, self.item, self.devices, self.rows = call, item, devices, rows
        self.size = rows * len(devices)
        self._split, self._whole = shardings(devices)
        self._program = chunk_program(item.computation, devices)

    @functools.cached_property
    def _shared(self) -> Any:
        return jax.tree.map(self._replicated, [*self.item.consts, *self.item.shared])

    def _replicated(self, value: Any) -> Array:
        if not spans_hosts(self.devices):
            return jax.device_put(value, self._whole)
        # Unlike `device_put`, this has the hosts neither send their copies nor compare them.
        host = np.asarray(plain(value))
        array = jax.make_array_from_callback(host.shape, self._whole, lambda _: host)
        return with_keys_of(value, array)

    def _read(self, source: Source, first: int) -> Any:
        """Rows that would pass the end give way to the last ones, so that all have one shape."""
        first = min(first, self.call.count - self.rows)
        return source.rows(first, first + self.rows)

    def _trimmed(self, arrays: list[np.ndarray], start: int, stop: int) -> list[np.ndarray]:
        """The results for the items from `start` to `stop`, without those that filled out."""
        if stop + (start - stop) % self.rows <= self.call.count:
            return [array[: stop - start] for array in arrays]
        wanted = np.arange(start, stop)
        firsts = wanted - (wanted - start) % self.rows
        places = wanted - start + np.maximum(firsts + self.rows - self.call.count, 0)
        return [array.take(places, axis=0) for array in arrays]

    def on_devices(self, start: int) -> list[Array]:
        """The results for `size` items, left where they were computed."""

        def place(source: Source, kind: Any) -> Array:
            read = lambda index: self._read(source, start + (index[0].start or 0))
            return jax.make_array_from_callback((self.size, *kind.shape), self._split, read)

        chunk = list(map(place, self.call.sources.values(), self.item.computation.row_types))
        return self._program(self._shared, chunk)

    def launch(self, start: int, stop: int) -> Launched:
        outputs = self.on_devices(start)
        return lambda: self._trimmed(list(map(np.asarray, outputs)), start, stop)

    def like(self, call: Call, item: Item, rows: int) -> "Chunks":
        """Chunks of other work, on the same devices."""
        return Chunks(call, item, self.devices, rows)

    def close(self) -> None:
        """Drop whatever has been launched and can still be dropped."""


class ChunksOnCores(Chunks):
    """Each core of one CPU device takes `rows` items of a chunk.

    A program of fits keeps one core busy, and JAX runs the launches of one thread in order. Those
    of different threads run side by side.
    """

    def __init__(
        self, call: Call, item: Item, device: Any, rows: int, size: int, cores: int
    ) -> None:
        super().__init__(call, item, (device,), rows)
        self.size, self._cores = size, cores
        self._threads, self._parts = _threads(cores), weakref.WeakSet[Future]()

    @functools.cached_property
    def _executable(self) -> Callable[..., Any]:
        settings = repr(jax.config.values)
        return _compiled(self.item.computation, self.devices[0], self.rows, settings)

    def launch(self, start: int, stop: int) -> Launched:
        program, wide = self._executable, jax.enable_x64.value
        shared, sources = self._shared, self.call.sources.values()

        def compute(rows: list[Any]) -> list[np.ndarray]:
            with jax.enable_x64(wide):
                return list(map(np.asarray, program(shared, rows)))

        parts = [
            self._threads.submit(compute, [self._read(source, first) for source in sources])
            for first in range(start, stop, self.rows)
        ]
        self._parts.update(parts)
        leaves = lambda: zip(*(part.result() for part in parts), strict=True)
        return lambda: self._trimmed(list(map(np.concatenate, leaves())), start, stop)

    def like(self, call: Call, item: Item, rows: int) -> Chunks:
        size = self.size if rows == self.rows else rows * self._cores
        return ChunksOnCores(call, item, self.devices[0], rows, size, self._cores)

    def close(self) -> None:
        for part in self._parts:
            part.cancel()


@functools.cache
def _threads(cores: int) -> ThreadPoolExecutor:
    """Kept between calls, since starting a thread takes as long as hundreds of small fits."""
    return ThreadPoolExecutor(cores, "jaxlsq")


@functools.lru_cache(maxsize=REMEMBERED_PROGRAMS)
def _compiled(work: Computation, device: Any, rows: int, settings: str) -> Callable[..., Any]:
    """Compiled by the caller's thread, because JAX's `settings` may be local to it."""
    place = shardings((device,))[0]

    def typed(kind: Any, *lead: int) -> jax.ShapeDtypeStruct:
        shape = (*lead, *kind.shape)
        return jax.ShapeDtypeStruct(shape, kind.dtype, sharding=place, weak_type=kind.weak_type)

    shared = [typed(variable.aval) for variable in work.jaxpr.invars[: work.shared]]
    chunk = [typed(kind, rows) for kind in work.row_types]
    return chunk_program(work, (device,)).lower(shared, chunk).compile()
