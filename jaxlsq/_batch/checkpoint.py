"""The checkpoint folder. docs/checkpoints.md gives the format, which every release must read."""

import io
import json
import os
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxlsq._batch.leaves import Entry, Leaves

FORMAT = 1
_MANIFEST = "jaxlsq-checkpoint.json"
_CHUNK = re.compile(r"chunk-(\d+)-(\d+)\.npz")
_PARTIAL = ".partial"
# The member by which a chunk lists its own leaves, if they are not those of the manifest.
_OUTPUTS = "outputs"
_MUST_MATCH = {
    "count": "it is from a run of {stored} items, not {given}",
    "inputs": "it is from inputs of another dtype or shape: {stored}, not {given}",
    "data": "it is from other data",
    "shared": "it is from another key, or other unmapped arguments",
    "outputs": "it is from a function with other results: {stored}, not {given}",
}


def refusal(path: Path, reason: str) -> ValueError:
    return ValueError(
        f"checkpoint {str(path)!r} cannot be used, because {reason}. Nothing in it was changed. "
        "Give an empty folder to start a new run."
    )


class Folder:
    """A folder that is new, or belongs to this run. Nothing is written before `accept`."""

    def __init__(self, path: Path, run: dict[str, Any], leaves: Leaves) -> None:
        self._path, self._run, self._leaves = path, run, leaves
        self._outputs: list[Entry] = run["outputs"]  # as the manifest has them
        if path.exists() and not path.is_dir():
            raise refusal(path, "it is not a folder")
        names = sorted(entry.name for entry in path.iterdir()) if path.exists() else []
        self._is_new = _MANIFEST not in names
        # The manifest comes first: a newer format may have files that look foreign.
        self.in_doubt = not self._is_new and self._compare()
        foreign = [name for name in names if not _is_ours(name.removesuffix(_PARTIAL))]
        if foreign:
            raise refusal(
                path, f"it holds files that are not a checkpoint's, such as {foreign[0]!r}"
            )
        self._chunks = [match for name in names if (match := _CHUNK.fullmatch(name))]
        if self._chunks and self._is_new:
            raise refusal(path, f"it has chunks but no {_MANIFEST} to say what they are")
        self._litter = [name for name in names if name.endswith(_PARTIAL)]

    def _compare(self) -> bool:
        """Refuse another run. True if only its results can show that the function is the same."""
        try:
            stored = json.loads((self._path / _MANIFEST).read_bytes())
            is_newer = stored["format"] > FORMAT
            is_whole = stored["format"] == FORMAT and stored.keys() >= self._run.keys()
            if is_whole:
                self._outputs = stored["outputs"]
                stored["outputs"] = self._leaves.public(self._outputs)
        except (ValueError, KeyError, TypeError):
            is_newer = is_whole = False
        if is_newer:
            reason = f"it has format {stored['format']}, and this jaxlsq reads up to {FORMAT}"
            raise refusal(self._path, reason)
        if not is_whole:
            raise refusal(self._path, f"its {_MANIFEST} is damaged")
        given = self._run | {"outputs": self._leaves.public(self._run["outputs"])}
        for key, reason in _MUST_MATCH.items():
            if stored[key] != given[key]:
                raise refusal(self._path, reason.format(stored=stored[key], given=given[key]))
        if stored["software"] != self._run["software"]:
            return True
        if stored["program"] != self._run["program"]:
            raise refusal(self._path, "it is from another function, or one with other constants")
        return self._run["opaque"]

    def load(self, results: list[np.ndarray], done: np.ndarray) -> None:
        """Copy every undamaged chunk into `results`, and mark its items as done."""
        for match in self._chunks:
            span = slice(int(match[1]), int(match[2]))
            if self._read(match[0], [result[span] for result in results]):
                done[span] = True
            else:
                self._litter.append(match[0])

    def _read(self, name: str, targets: list[np.ndarray]) -> bool:
        """False for a damaged chunk."""
        if (arrays := _unpacked((self._path / name).read_bytes())) is None:
            return False
        outputs = json.loads(arrays.pop(_OUTPUTS).item()) if _OUTPUTS in arrays else self._outputs
        if arrays.keys() != {f"arr_{place}" for place in range(len(outputs))}:
            return False
        parts: list[np.ndarray | None] = []
        for target, place in zip(targets, self._leaves.places_in(outputs), strict=True):
            part = None if place is None else arrays[f"arr_{place}"]
            if part is not None:
                kind = _stored(target).dtype
                if (part.shape, part.dtype.name) != (target.shape, kind.name):
                    return False
                part = part.astype(kind, copy=False).view(target.dtype)
            parts.append(part)
        if targets:
            whole = self._leaves.completed(parts, len(targets[0]))
            for target, part in zip(targets, whole, strict=True):
                target[...] = part
        return True

    def accept(self) -> None:
        self._path.mkdir(parents=True, exist_ok=True)
        for name in self._litter:
            (self._path / name).unlink(missing_ok=True)
        if self._is_new:
            text = json.dumps({"format": FORMAT, **self._run}, indent=1)
            self._write(_MANIFEST, lambda file: file.write(text.encode()))

    def save(self, start: int, stop: int, parts: list[np.ndarray]) -> None:
        arrays: dict[str, Any] = {}
        if self._outputs != self._run["outputs"]:
            # It goes first, because damage to an archive's directory can hide the last members.
            arrays[_OUTPUTS] = np.array(json.dumps(self._run["outputs"]).encode())
        arrays |= {f"arr_{place}": _stored(part) for place, part in enumerate(parts)}
        self._write(f"chunk-{start}-{stop}.npz", lambda file: np.savez(file, **arrays))

    def _write(self, name: str, write: Callable[[IO[bytes]], Any]) -> None:
        """A file gets its name only when all of it is on the disk."""
        partial = self._path / (name + _PARTIAL)
        with partial.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(self._path / name)


def _is_ours(name: str) -> bool:
    return name == _MANIFEST or _CHUNK.fullmatch(name) is not None


def _stored(array: np.ndarray) -> np.ndarray:
    """NumPy's files cannot name a dtype such as bfloat16, so its bits go as unsigned integers."""
    is_numpys_own = issubclass(array.dtype.type, np.number | np.bool_)
    return array if is_numpys_own else array.view(f"u{array.itemsize}")


def _unpacked(content: bytes) -> dict[str, np.ndarray] | None:
    """The arrays of an archive, or None if it is damaged.

    A member's checksum is tested only when its last byte is read. So each is read whole, before
    NumPy believes what its header says about where the array starts and ends.
    """
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return {
                member.filename.removesuffix(".npy"): np.lib.format.read_array(
                    io.BytesIO(archive.read(member)), allow_pickle=False
                )
                for member in archive.infolist()
            }
    except MemoryError:
        raise
    except Exception:
        # The bytes are in memory, so any other error is about them. Its type depends on which
        # decompressor the damage happens to name.
        return None
