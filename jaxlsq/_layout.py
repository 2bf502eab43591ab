"""The map between a pytree of parameters and one real vector."""

import dataclasses
import math
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import is_traced


def is_scalar(value: Any) -> bool:
    return isinstance(value, numbers.Number) or getattr(value, "shape", None) == ()


def is_scalar_sequence(value: Any) -> bool:
    """A plain list or tuple of scalars, which stands for one vector. A named tuple is a tree."""
    return type(value) in (list, tuple) and len(value) > 0 and all(map(is_scalar, value))


def namespace(tree: Any) -> Any:
    """NumPy for known values, which can then be checked and cost no dispatch; otherwise JAX."""
    return jnp if is_traced(tree) else np


def vector_if_sequence(tree: Any) -> Any:
    return namespace(tree).asarray(tree) if is_scalar_sequence(tree) else tree


@dataclasses.dataclass(frozen=True)
class Layout:
    """Leaves follow JAX's order. A complex leaf gives its real parts, then its imaginary parts."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    complex: tuple[bool, ...]

    @classmethod
    def of(cls, tree: Any, batch_axes: int = 0) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(tuple(getattr(leaf, "shape", ()))[batch_axes:] for leaf in leaves)
        kinds = (getattr(leaf, "dtype", type(leaf)) for leaf in leaves)
        return cls(structure, shapes, tuple(np.dtype(kind).kind == "c" for kind in kinds))

    def as_real(self) -> "Layout":
        """The layout with one entry for each number, complex or not."""
        return dataclasses.replace(self, complex=(False,) * len(self.shapes))

    @property
    def size(self) -> int:
        pairs = zip(self.shapes, self.complex, strict=True)
        return sum(math.prod(shape) * (1 + is_complex) for shape, is_complex in pairs)

    def names(self) -> Iterator[str]:
        """A readable name for each entry of the vector. A report reads only the first few."""
        template = jax.tree.unflatten(self.structure, range(len(self.shapes)))
        for path, leaf in jax.tree.leaves_with_path(template):
            stem = jax.tree_util.keystr(path, simple=True, separator=".")
            if not path or isinstance(path[0], jax.tree_util.SequenceKey):
                stem = "x" + jax.tree_util.keystr(path)
            for part in ("Re ", "Im ") if self.complex[leaf] else ("",):
                for at in np.ndindex(self.shapes[leaf]):
                    yield f"{part}{stem}{list(at) if at else ''}"

    def flatten(self, leaves: list[Any], dtype: Any) -> Any:
        xp = namespace(leaves)
        parts = []
        for leaf, is_complex in zip(leaves, self.complex, strict=True):
            leaf = xp.ravel(xp.asarray(leaf))
            parts += [leaf.real, leaf.imag] if is_complex else [leaf]
        parts = [part.astype(dtype) for part in parts]
        return parts[0] if len(parts) == 1 else xp.concatenate([np.zeros(0, dtype), *parts])

    def for_each_entry(self, leaves: list[Any], dtype: Any) -> Any:
        """A flat vector in which a complex leaf's real and imaginary parts share one value."""
        pairs = zip(leaves, self.complex, strict=True)
        parts = [leaf for leaf, is_complex in pairs for _ in range(1 + is_complex)]
        return Layout.of(parts).flatten(parts, dtype)

    def leaves(self, vector: Array) -> list[Array]:
        leaves, start = [], 0
        for shape, is_complex in zip(self.shapes, self.complex, strict=True):
            size = math.prod(shape)
            leaf = vector[start : start + size]
            if is_complex:
                leaf = lax.complex(leaf, vector[start + size : start + 2 * size])
            leaves.append(leaf.reshape(shape))
            start += size * (1 + is_complex)
        return leaves

    def unflatten(self, vector: Any) -> Any:
        return jax.tree.unflatten(self.structure, self.leaves(vector))
