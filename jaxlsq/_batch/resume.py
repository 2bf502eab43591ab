"""Taking up a run from its checkpoint folder."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlsq._batch.agreement import compare, perturbing
from jaxlsq._batch.checkpoint import Folder, refusal
from jaxlsq._batch.chunks import Chunks
from jaxlsq._batch.identity import describe
from jaxlsq._batch.item import spans_hosts, trace_item
from jaxlsq._batch.leaves import Leaves
from jaxlsq._compile.deferred import deferring

# Enough items to tell a few that differ from most, and few beside a run that needs a checkpoint.
_SAMPLE = 64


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
    """The name of a leaf that shows the stored items to be from another function, if one does.

    Each step costs more than the last, and is taken only if the last left a doubt.
    """

    def computed(by: Chunks, wanted: np.ndarray) -> list[np.ndarray]:
        parts = []
        for start, stop in spans(wanted, by.size):
            parts.append(by.room_for(stop - start))
            by.launch(start, stop, parts[-1])()
        return list(map(np.concatenate, zip(*parts, strict=True)))

    first = np.zeros_like(done)
    first[slice(*next(spans(done, chunks.size)))] = True
    counts = list(compare(leaves, [r[first] for r in results], computed(chunks, first)))
    if all(count.compared and not count.differing for count in counts):
        return None

    sample = first.copy()
    sample[np.flatnonzero(done)[:_SAMPLE]] = True
    stored, fresh = [result[sample] for result in results], computed(chunks, sample)
    counts = list(compare(leaves, stored, fresh))
    if leaves.solutions and not any(count.is_excessive for count in counts):
        return None

    with perturbing(True), deferring(True):
        item = trace_item(chunks.call)
    if item.computation == chunks.item.computation:
        # No iterative solve is involved, so nothing excuses a difference.
        return next((count.name for count in counts if count.differing), None)
    perturbed = computed(Chunks(chunks.call, item, chunks.devices, chunks.rows), sample)
    counts = list(compare(leaves, stored, fresh, perturbed))
    return next((count.name for count in counts if count.is_excessive), None)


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
