"""A batch run from Python: chunks go out to the devices while earlier results come back.

The items run through their light program first. Those that it leaves pending are then gathered from
all the chunks, and go through the whole program together.
"""

import collections
import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlsq._batch.arguments import Call, with_keys_of
from jaxlsq._batch.chunks import Chunks, ChunksOnCores, Launched
from jaxlsq._batch.item import Item, spans_hosts
from jaxlsq._batch.progress import may_show, progress_bar
from jaxlsq._batch.resume import resume, spans
from jaxlsq._batch.sizing import cores_to_use, fits_at_once, memory_of, rows_per_worker
from jaxlsq._compile.solver import block_size, filled_out

# One chunk running, one ready behind it, and one being read: no device waits for the host.
_IN_FLIGHT = 3
# Results larger than this share of an accelerator would leave no room to work on them.
_SHARE_FOR_RESULTS = 1 / 2
# This many hard fits hide the cost of a launch, and a few stragglers still spread over the cores.
_HARD_FITS_A_LAUNCH = 16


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
    work = item.computation
    cores = cores_to_use(work, count, devices)
    workers = cores * len(devices)
    resident = all(isinstance(source.array, jax.Array) for source in call.sources.values())
    shapes = [source.item.shape for source in call.sources.values()]
    with progress_bar(progress, count, shapes) as bar:
        if resident and count and workers == 1 and not watched:
            if count <= chunk_size if chunk_size else fits_at_once(work, count, local):
                return _shaped(_run_at_once(Chunks(call, item, devices, count, bar)), item)
        rows = rows_per_worker(work, max(count, 1), local, workers, chunk_size, watched)
        if cores == 1:
            chunks = Chunks(call, item, devices, rows, bar)
        else:
            chunks = ChunksOnCores(call, item, local, rows, bar, chunk_size or rows * cores, cores)
        with contextlib.closing(chunks):
            results = _run(chunks, checkpoint)
    size = sum(result.nbytes for result in results)
    fits = local.platform == "cpu" or size <= _SHARE_FOR_RESULTS * memory_of(local)
    return _shaped(jax.device_put(results) if fits else results, item)


def _light(chunks: Chunks) -> Chunks | None:
    """The same chunks with light solves. Their last result flags the items that are pending."""
    if (work := chunks.item.computation.light) is None:
        return None
    return chunks.like(chunks.call, dataclasses.replace(chunks.item, computation=work), chunks.rows)


def _run_at_once(chunks: Chunks) -> list[Any]:
    """One chunk, whose results stay on the device unless some item is pending."""
    if (light := _light(chunks)) is None:
        return chunks.on_devices(0)
    *outputs, flags = light.on_devices(0)
    if not (pending := np.asarray(flags)).any():
        return outputs
    results = list(map(np.array, outputs))
    _finish(chunks, results, pending, 0)
    return jax.device_put(results, outputs[0].sharding) if results else results


def _run(chunks: Chunks, checkpoint: Path | None) -> list[np.ndarray]:
    count, bar = chunks.call.count, chunks.bar
    results = chunks.room_for(count)
    done, pending = np.zeros(count, bool), np.zeros(count, bool)
    folder = None if checkpoint is None else resume(checkpoint, chunks, results, done)
    bar.skip(int(done.sum()))
    light = _light(chunks)
    targets = results if light is None else [*results, pending]
    with contextlib.closing(light or chunks) as first:
        for start, stop in _computed(first, ~done, targets):
            bar.advance(int(np.count_nonzero(~pending[start:stop])))
            if folder is not None:
                # A checkpoint holds only finished results, so these items cannot wait for others.
                _finish(chunks, results, pending[start:stop], start)
                folder.save(start, stop, [result[start:stop] for result in results])
        if folder is None:
            _finish(chunks, results, pending, 0)
    return results


def _finish(chunks: Chunks, results: list[np.ndarray], pending: np.ndarray, offset: int) -> None:
    """Run the whole program on the pending items, whose flags begin with that of item `offset`."""
    if not (count := np.count_nonzero(pending)):
        return
    rows = block_size(chunks.rows, chunks.devices[0].platform)
    if isinstance(chunks, ChunksOnCores):
        rows = min(rows, _HARD_FITS_A_LAUNCH)
    places = offset + filled_out(pending, rows)
    with contextlib.closing(chunks.like(chunks.call.picked(places), chunks.item, rows)) as whole:
        parts = whole.room_for(len(places))
        for start, stop in _computed(whole, np.arange(len(places)) < count, parts):
            for result, part in zip(results, parts, strict=True):
                result[places[start:stop]] = part[start:stop]
            chunks.bar.advance(stop - start)


def _computed(
    chunks: Chunks, wanted: np.ndarray, targets: list[np.ndarray]
) -> Iterator[tuple[int, int]]:
    """The start and stop of each chunk of the wanted items, once its results are in `targets`."""
    launched: collections.deque[tuple[int, int, Launched]] = collections.deque()

    def oldest() -> tuple[int, int]:
        start, stop, wait = launched.popleft()
        wait()
        return start, stop

    for start, stop in spans(wanted, chunks.size):
        into = [target[start:stop] for target in targets]
        launched.append((start, stop, chunks.launch(start, stop, into)))
        if len(launched) == _IN_FLIGHT:
            yield oldest()
    while launched:
        yield oldest()


def _shaped(arrays: list[Any], item: Item) -> Any:
    types, structure = jax.tree.flatten(item.result)
    return jax.tree.unflatten(structure, map(with_keys_of, types, arrays))
