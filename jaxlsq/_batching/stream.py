"""A batch run from Python: chunks go out to the devices while earlier results come back."""

import collections
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlsq._batching.arguments import Call, with_keys_of
from jaxlsq._batching.chunks import Chunks, ChunksOnCores, Pending
from jaxlsq._batching.item import Item, spans_hosts
from jaxlsq._batching.progress import may_show, progress_bar
from jaxlsq._batching.resume import resume, spans
from jaxlsq._batching.sizing import cores_to_use, fits_at_once, memory_of, rows_per_worker

# One chunk running, one ready behind it, and one being read: no device waits for the host.
_IN_FLIGHT = 3
# Results larger than this share of an accelerator would leave no room to work on them.
_SHARE_FOR_RESULTS = 1 / 2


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
    if resident and count and workers == 1 and not watched:
        if count <= chunk_size if chunk_size else fits_at_once(work, count, local):
            return _shaped(Chunks(call, item, devices, count).on_devices(0), item)

    rows = rows_per_worker(work, max(count, 1), local, workers, chunk_size, watched)
    if cores == 1:
        chunks = Chunks(call, item, devices, rows)
    else:
        chunks = ChunksOnCores(call, item, local, rows, chunk_size or rows * cores, cores)
    try:
        results = _run(chunks, progress, checkpoint)
    finally:
        chunks.cancel()
    size = sum(result.nbytes for result in results)
    fits = local.platform == "cpu" or size <= _SHARE_FOR_RESULTS * memory_of(local)
    return _shaped(jax.device_put(results) if fits else results, item)


def _run(chunks: Chunks, progress: bool | None, checkpoint: Path | None) -> list[np.ndarray]:
    count = chunks.call.count
    results = [
        np.empty((count, *kind.shape), kind.dtype) for kind in chunks.item.computation.output_types
    ]
    done = np.zeros(count, bool)
    folder = None if checkpoint is None else resume(checkpoint, chunks, results, done)
    waiting: collections.deque[tuple[Pending, int, int]] = collections.deque()
    with progress_bar(progress, count, int(done.sum())) as advance:

        def finish(pending: Pending, start: int, stop: int) -> None:
            parts = pending()
            for result, part in zip(results, parts, strict=True):
                result[start:stop] = part
            if folder is not None:
                folder.save(start, stop, parts)
            advance(stop - start)

        for start, stop in spans(~done, chunks.size):
            waiting.append((chunks.launch(start, stop), start, stop))
            if len(waiting) == _IN_FLIGHT:
                finish(*waiting.popleft())
        while waiting:
            finish(*waiting.popleft())
    return results


def _shaped(arrays: list[Any], item: Item) -> Any:
    types, structure = jax.tree.flatten(item.result)
    return jax.tree.unflatten(structure, map(with_keys_of, types, arrays))
