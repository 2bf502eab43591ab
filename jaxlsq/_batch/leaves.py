"""The leaves of a result by name, which is how a checkpoint matches them to those it has stored.

A result may hold types of this package, such as `Solution`. Their private fields may be renamed,
added or removed from one release to the next, so no comparison includes them.
"""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlsq._batch.item import Item

# A leaf's `name`, `dtype` and `shape`, as in the manifest.
Entry = dict[str, Any]


def type_entry(kind: Any) -> Entry:
    return {"dtype": kind.dtype.name, "shape": list(kind.shape)}


def _is_own(node: Any) -> bool:
    return type(node).__module__.partition(".")[0] == "jaxlsq"


class Leaves:
    """Those of one item's result, in JAX's order."""

    def __init__(self, item: Item) -> None:
        named, self._structure = jax.tree.flatten_with_path(item.result)
        self.names = [jax.tree_util.keystr(path) for path, _ in named]
        types = zip(self.names, item.computation.output_types, strict=True)
        self.entries = [{"name": name, **type_entry(kind)} for name, kind in types]
        nodes = jax.tree.leaves_with_path(item.result, is_leaf=_is_own)
        self._own = [jax.tree_util.keystr(path) for path, node in nodes if _is_own(node)]
        self.solutions = [path for path in self._own if f"{path}.success" in self.names]

    def _public_part(self, name: str) -> str:
        """The name, cut short just after the underscore if it is that of a private field."""
        for path in self._own:
            if private := re.match(re.escape(path) + r"(\.\w+)*?\._", name):
                return private[0]
        return name

    def is_private(self, name: str) -> bool:
        return self._public_part(name) != name

    def public(self, entries: list[Entry]) -> list[Entry]:
        return [entry for entry in entries if not self.is_private(entry["name"])]

    def places_in(self, stored: list[Entry]) -> list[int | None]:
        """Where each leaf is among the stored ones, and None for a private one that is not."""

        def unnamed(entries: list[Entry]) -> list[Entry]:
            return [entry | {"name": self._public_part(entry["name"])} for entry in entries]

        # A field that was only renamed has its old place and type, and a name that is new.
        same_types = unnamed(stored) == unnamed(self.entries)
        return [
            stored.index(entry)
            if entry in stored
            else (place if same_types and stored[place] not in self.entries else None)
            for place, entry in enumerate(self.entries)
        ]

    def completed(self, parts: list[np.ndarray | None], count: int) -> list[np.ndarray]:
        """The leaves of `count` items, with each missing one made from the public fields."""
        known = [
            _blank(entry, count) if part is None else part
            for part, entry in zip(parts, self.entries, strict=True)
        ]
        if all(part is not None for part in parts):
            return known
        can_rebuild = lambda node: _is_own(node) and hasattr(node, "_rebuilt")
        rebuild = lambda node: node._rebuilt() if can_rebuild(node) else node
        result = jax.tree.unflatten(self._structure, known)
        result = jax.tree.map(rebuild, result, is_leaf=can_rebuild)
        pairs = zip(parts, jax.tree.leaves(result), strict=True)
        return [made if part is None else part for part, made in pairs]


def _blank(entry: Entry, count: int) -> np.ndarray:
    dtype = jnp.dtype(entry["dtype"])
    unknown = np.nan if jnp.issubdtype(dtype, jnp.inexact) else 0
    return np.full((count, *entry["shape"]), unknown, dtype)
