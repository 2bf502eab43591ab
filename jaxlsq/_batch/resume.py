"""Resuming a run from its checkpoint folder."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlsq._batch.agreement import Results, first_difference, unexplained
from jaxlsq._batch.checkpoint import Folder, refusal
from jaxlsq._batch.chunks import Chunks
from jaxlsq._batch.identity import describe
from jaxlsq._batch.item import spans_hosts, trace_item
from jaxlsq._batch.leaves import Leaves
from jaxlsq._batch.restart import Starts, restarted, sizes_of_fits

# A sample of this size almost surely detects a change to one item in fifty, and costs little.
# A longer run recomputes this share of its items.
_SAMPLE = 256
_SHARE_SAMPLED = 1 / 100


def spans(wanted: np.ndarray, size: int) -> Iterator[tuple[int, int]]:
    """The runs of true flags, cut into pieces of at most `size`."""
    edges = np.flatnonzero(np.diff(wanted, prepend=False, append=False))
    for first, last in edges.reshape(-1, 2).tolist():
        for start in range(first, last, size):
            yield start, min(start + size, last)


def resume(path: Path, chunks: Chunks, results: list[Any], done: np.ndarray) -> Folder | None:
    """Fill in what the folder holds. Of several hosts, only the first reads it and writes to it."""
    together = spans_hosts(chunks.devices)
    leaves = Leaves(chunks.item)
    failure: Exception | None = None
    folder, in_doubt = None, np.zeros(1, bool)
    if not together or jax.process_index() == 0:
        try:
            folder = Folder(path, describe(chunks.call, chunks.item, leaves), leaves)
            folder.load(results, done)
            in_doubt[0] = folder.in_doubt
        except (OSError, ValueError) as error:
            failure = error
    if together:
        failure = _share([in_doubt, done, *results], failure)
    if failure is not None:
        raise failure
    if in_doubt[0] and results and done.any():
        if (name := _other_result(chunks, leaves, results, done)) is not None:
            reason = f"computing some of its items again gave another result{name}"
            raise refusal(path, f"it is from another function: {reason}")
    if folder is not None:
        folder.accept()
    return folder


def _other_result(
    chunks: Chunks, leaves: Leaves, results: list[np.ndarray], done: np.ndarray
) -> str | None:
    """The name of a leaf that shows the stored items to be from another function, if one does."""
    places = np.flatnonzero(done)
    count = min(len(places), max(_SAMPLE, math.ceil(len(places) * _SHARE_SAMPLED)))
    # Drawn at random, since even steps might keep to one column of a map.
    places = np.sort(np.random.default_rng(0).choice(places, count, replace=False))
    stored = {name: result[places] for name, result in zip(leaves.names, results, strict=True)}
    # Padded to one chunk, the sample needs no program of its own.
    filled = np.resize(places, max(count, chunks.size))
    sample = chunks.call.picked(filled)

    def computed(by: Chunks) -> Results:
        parts = by.room_for(count)
        for start, stop in spans(np.ones(count, bool), by.size):
            by.launch(start, stop, [part[start:stop] for part in parts])()
        return dict(zip(leaves.names, parts, strict=True))

    fresh = computed(chunks.like(sample, chunks.item, chunks.rows))
    if (name := first_difference(leaves, stored, fresh)) is None:
        return None
    if not (sizes := sizes_of_fits(trace_item(sample).computation.jaxpr)):
        return name

    def restart(given: Starts) -> Results:
        starts = {size: np.full((len(filled), size), np.nan) for size in sizes}
        for size, values in given.items():
            starts[size][:count] = values
        call = restarted(sample, starts)
        return computed(chunks.like(call, trace_item(call), min(chunks.rows, count)))

    return unexplained(leaves, stored, fresh, sizes, restart)


def _share(arrays: list[np.ndarray], failure: Exception | None) -> Exception | None:
    """Give every host the first one's arrays, or its failure, so that none is left waiting."""
    from jax.experimental.multihost_utils import broadcast_one_to_all

    if broadcast_one_to_all(np.int32(failure is not None)):
        return failure or ValueError("checkpoint was refused. Process 0 gives the reason.")
    for array in arrays:
        if array.size:
            # JAX broadcasts by summing, which keeps every value exact only if it is sent as bytes.
            raw = array.reshape(-1).view(np.uint8)
            raw[:] = broadcast_one_to_all(raw)
    return None
