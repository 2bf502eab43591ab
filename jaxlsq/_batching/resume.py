"""Taking up a run from its checkpoint folder."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlsq._batching.checkpoint import Folder
from jaxlsq._batching.chunks import Chunks
from jaxlsq._batching.identity import check_same_results, describe
from jaxlsq._batching.item import spans_hosts


def spans(wanted: np.ndarray, size: int) -> Iterator[tuple[int, int]]:
    """The runs of true flags, cut into pieces of at most `size`."""
    edges = np.flatnonzero(np.diff(wanted, prepend=False, append=False))
    for first, last in edges.reshape(-1, 2).tolist():
        for start in range(first, last, size):
            yield start, min(start + size, last)


def resume(path: Path, chunks: Chunks, results: list[Any], done: np.ndarray) -> Folder | None:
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
        start, stop = next(spans(done, chunks.size))
        fresh = chunks.launch(start, stop)()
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
