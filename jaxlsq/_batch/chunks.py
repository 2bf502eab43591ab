"""Launching one chunk of a streamed batch, on several devices or on the cores of one CPU."""

import functools
import weakref
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlsq._batch.arguments import Call, Source, plain, with_keys_of
from jaxlsq._batch.item import Item, compiled, shardings, spans_hosts
from jaxlsq._batch.progress import Progress

# Waits until a chunk's results are in their place on the host.
Launched = Callable[[], None]
# A CPU device takes over an array that is aligned to this many bytes, and copies any other.
_ALIGNMENT = 64


class Chunks:
    """Each device takes `rows` items of a chunk, in one sharded program."""

    def __init__(
        self, call: Call, item: Item, devices: tuple[Any, ...], rows: int, bar: Progress
    ) -> None:
        self.call, self.item, self.devices, self.rows, self.bar = call, item, devices, rows, bar
        self.size = rows * len(devices)
        self._split, self._whole = shardings(devices)

    @functools.cached_property
    def _program(self) -> Callable[..., Any]:
        """Compiled by the caller's thread, because JAX's settings may be local to it."""
        with self.bar.compiling():
            return compiled(self.item.computation, self.devices, self.rows, repr(jax.config.values))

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
        """Rows past the end are replaced by the last rows, so that every chunk has one shape."""
        first = min(first, self.call.count - self.rows)
        return source.rows(first, first + self.rows)

    def _store(self, outputs: list[Array], start: int, into: list[np.ndarray]) -> None:
        """Copy out the results for the items from `start` on, without the padding."""
        for output, target in zip(map(np.asarray, outputs), into, strict=True):
            for first in range(0, len(target), self.rows):
                part = target[first : first + self.rows]
                shifted = first + max(start + first + self.rows - self.call.count, 0)
                part[...] = output[shifted : shifted + len(part)]

    def room_for(self, count: int) -> list[np.ndarray]:
        """An empty array for each leaf of the results of this many items."""

        def aligned(kind: Any) -> np.ndarray:
            size = count * kind.size * kind.dtype.itemsize
            raw = np.empty(size + _ALIGNMENT, np.uint8)
            return np.ndarray((count, *kind.shape), kind.dtype, raw, -raw.ctypes.data % _ALIGNMENT)

        return list(map(aligned, self.item.computation.output_types))

    def on_devices(self, start: int) -> list[Array]:
        """The results for `size` items, left where they were computed."""

        def place(source: Source, kind: Any) -> Array:
            read = lambda index: self._read(source, start + (index[0].start or 0))
            return jax.make_array_from_callback((self.size, *kind.shape), self._split, read)

        chunk = list(map(place, self.call.sources.values(), self.item.computation.row_types))
        return self._program(self._shared, chunk)

    def launch(self, start: int, stop: int, into: list[np.ndarray]) -> Launched:
        """`into` has an array for each leaf, with a row for each item from `start` to `stop`."""
        return functools.partial(self._store, self.on_devices(start), start, into)

    def like(self, call: Call, item: Item, rows: int) -> "Chunks":
        """Chunks of other work, on the same devices."""
        return Chunks(call, item, self.devices, rows, self.bar)

    def close(self) -> None:
        """Drop whatever has been launched and can still be dropped."""


class ChunksOnCores(Chunks):
    """Each core of one CPU device takes `rows` items of a chunk.

    A program of fits keeps one core busy, and JAX runs the launches of one thread in order. Those
    of different threads run side by side.
    """

    def __init__(
        self, call: Call, item: Item, device: Any, rows: int, bar: Progress, size: int, cores: int
    ) -> None:
        super().__init__(call, item, (device,), rows, bar)
        self.size, self._cores = size, cores
        self._threads, self._parts = _threads(cores), weakref.WeakSet[Future]()

    def launch(self, start: int, stop: int, into: list[np.ndarray]) -> Launched:
        program, wide = self._program, jax.enable_x64.value
        shared, sources = self._shared, self.call.sources.values()

        def compute(first: int, rows: list[Any]) -> None:
            own = [target[first - start : first - start + self.rows] for target in into]
            with jax.enable_x64(wide):
                self._store(program(shared, rows), first, own)

        parts = [
            self._threads.submit(compute, first, [self._read(source, first) for source in sources])
            for first in range(start, stop, self.rows)
        ]
        self._parts.update(parts)

        def wait() -> None:
            for part in parts:
                part.result()

        return wait

    def like(self, call: Call, item: Item, rows: int) -> Chunks:
        size = self.size if rows == self.rows else rows * self._cores
        return ChunksOnCores(call, item, self.devices[0], rows, self.bar, size, self._cores)

    def close(self) -> None:
        for part in self._parts:
            part.cancel()


@functools.cache
def _threads(cores: int) -> ThreadPoolExecutor:
    """Kept between calls, since starting a thread takes as long as hundreds of small fits."""
    return ThreadPoolExecutor(cores, "jaxlsq")
