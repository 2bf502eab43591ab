"""What makes two runs the same run, in a form that holds from one process to the next.

The inputs and the types of the results are compared exactly. So is the traced program, while the
software is unchanged. An upgrade or a switch of the compiler changes the trace of the very same
function, so after one the function is recognised by its results instead (`agreement.py`).
"""

import hashlib
import math
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxlsq._batch.arguments import BLOCK_BYTES, Call, Source, plain
from jaxlsq._batch.item import Item
from jaxlsq._batch.leaves import Leaves, type_entry
from jaxlsq._batch.walker import Hashed


def describe(call: Call, item: Item, leaves: Leaves) -> dict[str, Any]:
    """The manifest's entries."""
    program = (item.computation.fingerprint, *(np.asarray(plain(const)) for const in item.consts))
    numeric = jax.Array | np.ndarray | np.number | int | float | complex
    shared = [np.asarray(plain(v)) for v in call.unmapped.values() if isinstance(v, numeric)]
    sources = list(zip(call.sources.values(), item.computation.row_types, strict=True))
    return {
        "count": call.count,
        "inputs": [type_entry(kind) for _, kind in sources],
        "outputs": leaves.entries,
        "data": _digest(block for pair in sources for block in _blocks(*pair, call.count)),
        "shared": _digest(map(_little_endian, (a for a in shared if not a.dtype.hasobject))),
        "software": _software(),
        "program": _digest(_pieces(program)),
        # What a callback computes is not in the trace.
        "opaque": item.computation.calls_host,
    }


def _digest(pieces: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)
    return digest.hexdigest()


def _little_endian(array: np.ndarray) -> bytes:
    return array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()


def _blocks(source: Source, kind: Any, count: int) -> Iterator[bytes]:
    rows = math.ceil(BLOCK_BYTES / max(kind.size * kind.dtype.itemsize, 1))
    for start in range(0, count, rows):
        yield _little_endian(np.asarray(source.rows(start, min(start + rows, count))))


def _pieces(value: Any) -> Iterator[bytes]:
    """A fingerprint as bytes, with nothing that depends on addresses or on the order of a set."""
    if isinstance(value, Hashed):
        yield from _pieces(value.parts)
    elif isinstance(value, tuple):
        yield b"("
        for part in value:
            yield from _pieces(part)
        yield b")"
    elif isinstance(value, frozenset):
        yield from _pieces(tuple(sorted(_digest(_pieces(part)) for part in value)))
    elif isinstance(value, np.ndarray):
        yield from _pieces((value.dtype.name, value.shape, value.tobytes()))
    elif isinstance(value, bytes):
        yield b"%d:" % len(value) + value
    else:
        yield re.sub(r"0x[0-9a-fA-F]+", "", repr(value)).encode() + b","


def _software() -> dict[str, Any]:
    return {
        "jax": jax.__version__,
        "jaxlib": jaxlib.__version__,
        "jaxlsq": _source_digest(),
        "fuse": os.environ.get("JAXLSQ_FUSE") != "0",
        # This changes the random numbers and leaves the trace as it was.
        "threefry_partitionable": jax.config.values.get("jax_threefry_partitionable"),
    }


def _source_digest() -> str:
    """Unlike a version number, this also follows a working copy."""
    return _digest(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
