"""A start that holds more than numbers, such as a network with its activation functions."""

import dataclasses
from typing import Any

import jax


@dataclasses.dataclass(frozen=True)
class Partition:
    """Which leaves of a pytree are fitted. A part of the tree has None for the other leaves."""

    structure: Any
    fitted: tuple[bool, ...]

    def leaves(self, tree: Any) -> list[Any]:
        return self.structure.flatten_up_to(tree)

    def part(self, tree: Any, kept: tuple[bool, ...] | None = None) -> Any:
        """The leaves that are `kept`, which by default are the fitted ones."""
        pairs = zip(self.leaves(tree), self.fitted if kept is None else kept, strict=True)
        return jax.tree.unflatten(self.structure, [leaf if keep else None for leaf, keep in pairs])

    def whole(self, part: Any, start: Any) -> Any:
        """The fitted leaves of `part`, and the others of `start`."""
        triples = zip(self.leaves(part), self.leaves(start), self.fitted, strict=True)
        return jax.tree.unflatten(self.structure, [a if fit else b for a, b, fit in triples])
