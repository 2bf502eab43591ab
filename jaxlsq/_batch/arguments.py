"""The arguments of a batched call: which are mapped, and how to read some rows of them."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# Large enough to read a disk at full speed, and small beside any memory.
BLOCK_BYTES = 2**24


def is_key(leaf: Any) -> bool:
    dtype = getattr(leaf, "dtype", None)
    is_foreign = dtype is None or isinstance(dtype, np.dtype)
    return not is_foreign and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def is_integer(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def plain(leaf: Any) -> Any:
    """A key as its integers, which can go to the host and to a file. Anything else as it is."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def with_keys_of(like: Any, array: Any) -> Any:
    """The inverse of `plain`: integers become keys again where `like` holds keys."""
    return jax.random.wrap_key_data(array, dtype=like.dtype) if is_key(like) else array


class Source:
    """One mapped array. No more of it is read than the rows that are asked for."""

    def __init__(self, array: Any, axis: int) -> None:
        self.array, self.axis = array, axis

    @functools.cached_property
    def item(self) -> jax.ShapeDtypeStruct:
        """The type of one row, as the function sees it."""
        shape, dtype = tuple(self.array.shape), self.array.dtype
        if isinstance(dtype, np.dtype):
            dtype = jax.dtypes.canonicalize_dtype(dtype.newbyteorder("="))
        weak = getattr(self.array, "weak_type", False)
        own = shape[: self.axis] + shape[self.axis + 1 :]
        return jax.ShapeDtypeStruct(own, dtype, weak_type=weak)

    @functools.cached_property
    def _readable(self) -> Any:
        array = plain(self.array)
        if isinstance(array, jax.Array):
            first, *others = array.devices()
            # On a CPU this is a view, and aligned slices of it go back to a device with no copy.
            if first.platform == "cpu" or others:
                return np.asarray(array)
        return array

    def rows(self, start: int, stop: int) -> Any:
        """These rows, with the mapped axis first and keys as integers."""
        array = self._readable
        if isinstance(array, jax.Array):
            part = lax.dynamic_slice_in_dim(array, start, stop - start, self.axis)
            return jnp.moveaxis(part, self.axis, 0)
        return self._read(slice(start, stop))

    def rows_at(self, places: np.ndarray) -> Any:
        """Like `rows`, for indices that are not contiguous."""
        array = self._readable
        if isinstance(array, jax.Array):
            return jnp.moveaxis(jnp.take(array, places, self.axis), self.axis, 0)
        if isinstance(array, np.ndarray):
            return self._read(places)
        # Other arrays, such as those in an HDF5 file, need only support slicing.
        return np.concatenate([self.rows(place, place + 1) for place in places.tolist()])

    def as_given(self) -> np.ndarray:
        """The rows in their own dtype: all that are in main memory, and otherwise the first few."""
        array = self._readable
        if type(array) is not np.ndarray:
            count = math.ceil(BLOCK_BYTES / (self.item.size * array.dtype.itemsize))
            array = np.asarray(array[(*[slice(None)] * self.axis, slice(count))])
        return np.moveaxis(array, self.axis, 0)

    def _read(self, index: slice | np.ndarray) -> np.ndarray:
        array = self._readable
        window = np.asarray(array[(*[slice(None)] * self.axis, index)])
        dtype = array.dtype if is_key(self.array) else self.item.dtype
        return np.ascontiguousarray(np.moveaxis(window, self.axis, 0), dtype)


class Picked(Source):
    """Some rows of another source, in a given order."""

    def __init__(self, source: Source, places: np.ndarray) -> None:
        super().__init__(source.array, source.axis)
        self._source, self._places = source, places

    def rows(self, start: int, stop: int) -> Any:
        return self._source.rows_at(self._places[start:stop])


@dataclasses.dataclass(frozen=True)
class Call:
    """A function and its arguments, as a flat list of leaves."""

    fun: Callable[..., Any]
    structure: Any
    leaves: list[Any]
    sources: dict[int, Source]  # by place among the leaves
    count: int

    @property
    def unmapped(self) -> dict[int, Any]:
        return {i: leaf for i, leaf in enumerate(self.leaves) if i not in self.sources}

    def picked(self, places: np.ndarray) -> "Call":
        """The call on these items alone."""
        sources: dict[int, Source] = {
            i: Picked(source, places) for i, source in self.sources.items()
        }
        return dataclasses.replace(self, sources=sources, count=len(places))

    def on(self, items: Sequence[Any], others: dict[int, Any] | None = None) -> Any:
        """The function's result for one row of each source, and stand-ins for other leaves."""
        given = dict(zip(self.sources, items, strict=True)) | (others or {})
        leaves = [given.get(place, leaf) for place, leaf in enumerate(self.leaves)]
        args, kwargs = jax.tree.unflatten(self.structure, leaves)
        return self.fun(*args, **kwargs)


def check_in_axes(in_axes: Any) -> None:
    is_whole = in_axes is None or is_integer(in_axes) or isinstance(in_axes, tuple | list)
    if not is_whole or not all(map(is_integer, jax.tree.leaves(in_axes))):
        raise TypeError(
            "in_axes must be an integer, None, or a tuple with an entry for each positional "
            f"argument that is an integer, None or a pytree of them; got {in_axes!r}."
        )


def split(fun: Callable[..., Any], in_axes: Any, args: Any, kwargs: dict[str, Any]) -> Call:
    """Sort the arguments by `jax.vmap`'s rules, in which keywords are mapped along axis 0."""
    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    outline: Any
    prefix, outline = jax.tree.flatten((in_axes, 0), is_leaf=lambda axis: axis is None)
    try:
        parts = outline.flatten_up_to((args, kwargs))
    except ValueError as error:
        raise ValueError(
            f"in_axes, {in_axes!r}, does not match the {len(args)} positional arguments, whose "
            f"structure is {jax.tree.structure(args)}."
        ) from error
    axes = [axis for axis, part in zip(prefix, parts, strict=True) for _ in jax.tree.leaves(part)]
    named, structure = jax.tree.flatten_with_path((args, kwargs))
    leaves, sources, lengths = [], {}, {}
    for place, ((path, leaf), axis) in enumerate(zip(named, axes, strict=True)):
        if axis is not None:
            name = ("args", "kwargs")[path[0].idx] + jax.tree_util.keystr(path[1:])
            sources[place] = source = _source(leaf, int(axis), name)
            lengths[name] = source.array.shape[source.axis]
        elif isinstance(leaf, np.ndarray) and not leaf.dtype.isnative:
            leaf = leaf.astype(leaf.dtype.newbyteorder("="))
        leaves.append(leaf)
    if not sources:
        raise ValueError("in_axes must map at least one array among the arguments.")
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The axes that in_axes maps must have one length, not {lengths}.")
    return Call(fun, structure, leaves, sources, next(iter(lengths.values())))


def _source(leaf: Any, axis: int, name: str) -> Source:
    leaf = leaf.to_numpy() if hasattr(leaf, "to_numpy") else leaf
    rank = len(getattr(leaf, "shape", ()))
    if not -rank <= axis < rank:
        found = f"has shape {leaf.shape}" if hasattr(leaf, "shape") else f"is {leaf!r}"
        raise ValueError(
            f"in_axes maps {name} along axis {axis}, but it {found}. Stack the datasets in an "
            "array, or give None for an argument that they share."
        )
    if np.ma.isMaskedArray(leaf):
        raise TypeError(f"{name} is a masked array. Pass its data and its mask as two arguments.")
    if getattr(leaf.dtype, "kind", "f") in "OSUMm" or getattr(leaf.dtype, "names", None):
        raise TypeError(f"{name} is mapped, so it must hold numbers, not {leaf.dtype}.")
    return Source(leaf, axis % rank)
