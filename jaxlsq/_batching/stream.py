"""A batch run from Python: chunks go out to the devices while earlier results come back."""

import collections
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlsq._batching.arguments import Call, Source, is_key, plain
from jaxlsq._batching.checkpoint import Folder
from jaxlsq._batching.identity import check_same_results, describe
from jaxlsq._batching.item import Item, chunk_program, shardings, spans_hosts
from jaxlsq._batching.progress import may_show, progress_bar
from jaxlsq._batching.sizing import fits_at_once, memory_of, rows_per_device

# One chunk running, one ready behind it, and one being read: no device waits for the host.
_IN_FLIGHT = 3
# Results larger than this share of an accelerator would leave no room to work on them.
_SHARE_FOR_RESULTS = 1 / 2


class _Chunks:
    """Launches the chunk that starts at a given item, and collects its results."""

    def __init__(self, call: Call, item: Item, devices: tuple[Any, ...], rows: int) -> None:
        self.call, self.item, self.devices, self.rows = call, item, devices, rows
        self.size = rows * len(devices)
        self.split, self.whole = shardings(devices)
        self.program = chunk_program(item, devices)

    @functools.cached_property
    def _shared(self) -> Any:
        return jax.tree.map(self._replicated, (self.item.consts, self.item.shared))

    def _replicated(self, value: Any) -> Array:
        if not spans_hosts(self.devices):
            return jax.device_put(value, self.whole)
        # Unlike `device_put`, this has the hosts neither send their copies nor compare them.
        host = np.asarray(plain(value))
        array = jax.make_array_from_callback(host.shape, self.whole, lambda _: host)
        return _like(array, value)

    def _first(self, start: int, offset: int) -> int:
        """A device whose rows would pass the end takes the last ones, so all have one shape."""
        return min(start + offset, self.call.count - self.rows)

    def launch(self, start: int) -> list[Array]:
        def place(source: Source, kind: Any) -> Array:
            def read(index: Any) -> Any:
                first = self._first(start, index[0].start or 0)
                return source.rows(first, first + self.rows)

            return jax.make_array_from_callback((self.size, *kind.shape), self.split, read)

        chunk = list(map(place, self.call.sources.values(), self.item.row_types))
        return self.program(*self._shared, chunk)

    def collect(self, outputs: list[Array], start: int, stop: int) -> list[np.ndarray]:
        """The results for the items from `start` to `stop`, on the host."""
        arrays = [np.asarray(output) for output in outputs]
        if start + self.size <= self.call.count:
            return [array[: stop - start] for array in arrays]
        wanted = np.arange(stop - start)
        offsets = wanted - wanted % self.rows
        firsts = np.minimum(start + offsets, self.call.count - self.rows)
        return [array[offsets + start + wanted - firsts] for array in arrays]


def stream(
    call: Call,
    item: Item,
    devices: tuple[Any, ...],
    chunk_size: int | None,
    progress: bool | None,
    checkpoint: Path | None,
) -> Any:
    count = call.count
    if not spans_hosts(devices):
        devices = devices[: max(count, 1)]
    local = next(device for device in devices if device.process_index == jax.process_index())
    watched = checkpoint is not None or may_show(progress)
    resident = all(isinstance(source.array, jax.Array) for source in call.sources.values())
    if resident and count and len(devices) == 1 and not watched:
        if count <= chunk_size if chunk_size else fits_at_once(item, count, local):
            return _shaped(_Chunks(call, item, devices, count).launch(0), item)

    rows = rows_per_device(item, max(count, 1), local, len(devices), chunk_size, watched)
    chunks = _Chunks(call, item, devices, rows)
    results = [np.empty((count, *kind.shape), kind.dtype) for kind in item.output_types]
    done = np.zeros(count, bool)
    folder = None if checkpoint is None else _resume(checkpoint, chunks, results, done)
    waiting: collections.deque[tuple[list[Array], int, int]] = collections.deque()
    with progress_bar(progress, count, int(done.sum())) as advance:

        def finish(outputs: list[Array], start: int, stop: int) -> None:
            parts = chunks.collect(outputs, start, stop)
            for result, part in zip(results, parts, strict=True):
                result[start:stop] = part
            if folder is not None:
                folder.save(start, stop, parts)
            advance(stop - start)

        for start, stop in _spans(~done, chunks.size):
            waiting.append((chunks.launch(start), start, stop))
            if len(waiting) == _IN_FLIGHT:
                finish(*waiting.popleft())
        while waiting:
            finish(*waiting.popleft())

    size = sum(result.nbytes for result in results)
    fits = local.platform == "cpu" or size <= _SHARE_FOR_RESULTS * memory_of(local)
    return _shaped(jax.device_put(results) if fits else results, item)


def _spans(wanted: np.ndarray, size: int) -> Iterator[tuple[int, int]]:
    """The runs of true flags, cut into pieces of at most `size`."""
    edges = np.flatnonzero(np.diff(wanted, prepend=False, append=False))
    for first, last in edges.reshape(-1, 2).tolist():
        for start in range(first, last, size):
            yield start, min(start + size, last)


def _like(array: Any, like: Any) -> Any:
    return jax.random.wrap_key_data(array, dtype=like.dtype) if is_key(like) else array


def _shaped(arrays: list[Any], item: Item) -> Any:
    types, structure = jax.tree.flatten(item.result)
    return jax.tree.unflatten(structure, map(_like, arrays, types))


def _resume(path: Path, chunks: _Chunks, results: list[Any], done: np.ndarray) -> Folder | None:
    """Fill in what the folder holds. Of several hosts, only the first reads it and writes to it."""
    together = spans_hosts(chunks.devices)
    failure: Exception | None = None
    folder, in_doubt = None, np.zeros(1, bool)
    if not together or jax.process_index() == 0:
        try:
            folder = Folder(path, describe(chunks.call, chunks.item))
            folder.load(results, done)
            in_doubt[0] = folder.in_doubt
        except (OSError, ValueError) as error:
            failure = error
    if together:
        failure = _share([in_doubt, done, *results], failure)
    if failure is not None:
        raise failure
    if in_doubt[0] and done.any():
        start, stop = next(_spans(done, chunks.size))
        fresh = chunks.collect(chunks.launch(start), start, stop)
        check_same_results(path, chunks.item, [result[start:stop] for result in results], fresh)
    if folder is not None:
        folder.accept()
    return folder


def _share(arrays: list[np.ndarray], failure: Exception | None) -> Exception | None:
    """Give every host the first one's arrays, or its failure, so that none is left waiting."""
    from jax.experimental.multihost_utils import broadcast_one_to_all

    if broadcast_one_to_all(np.int32(failure is not None)):
        return failure or ValueError("checkpoint was refused. Process 0 gives the reason.")
    for array in arrays:
        if array.size:
            # A broadcast is a sum, and only as bytes does every value survive one.
            raw = array.reshape(-1).view(np.uint8)
            raw[:] = broadcast_one_to_all(raw)
    return None
