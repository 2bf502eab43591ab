"""Taking some of the fits of a batch."""

from typing import Any

import jax
import numpy as np

from jaxlsq._arrays import T, is_traced


def selected(fits: T, shape: tuple[int, ...], index: Any) -> T:
    """`index` applied to the leading axes of each leaf, which have `shape`, and to no others."""
    parts = index if isinstance(index, tuple) else (index,)
    if any(isinstance(part, str) for part in parts):
        raise TypeError(f"A solution is indexed by fit. For a field, write solution.{index}.")
    if not shape:
        raise TypeError("This solution is one fit, so it has no index. Its parameters are in .x.")
    parts = tuple(map(_as_index, parts))
    # JAX clips an index that is out of range, and would return the wrong fit. NumPy refuses it.
    known = (np.zeros(part.shape, part.dtype) if is_traced(part) else part for part in parts)
    np.broadcast_to(False, shape)[tuple(known)]

    def take(leaf: Any) -> Any:
        leaf = jax.numpy.asarray(leaf) if is_traced(parts) else leaf
        return leaf[parts + (slice(None),) * (leaf.ndim - len(shape))]

    return jax.tree.map(take, fits)


def _as_index(part: Any) -> Any:
    if part is None or part is Ellipsis or isinstance(part, slice | int) or is_traced(part):
        return part
    array = np.asarray(part)
    return array if array.size or array.dtype == bool else array.astype(int)
