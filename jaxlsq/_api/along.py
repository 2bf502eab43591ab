"""`fit_along`."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlsq._api.batch import batch
from jaxlsq._api.labelled import fit_labelled
from jaxlsq._api.maps import checked_where, fit_map
from jaxlsq._inputs.conversion import as_numbers
from jaxlsq._layout import namespace

_BATCH_OPTIONS = tuple(inspect.getfullargspec(batch).kwonlyargs)


def fit_along(
    fit: Callable[..., Any], *arrays: Any, dim: Any = -1, where: Any = None, **batch_options: Any
) -> Any:
    """Run `fit` along one axis of a cube, at each position of its other axes.

    Example:
        >>> import jaxlsq, numpy as np
        >>> mean = lambda y: jaxlsq.least_squares(lambda m: y - m, 0.0)
        >>> jaxlsq.fit_along(mean, np.arange(12.0).reshape(2, 2, 3), dim=0).x.round(4).tolist()
        [[3.0, 4.0, 5.0], [6.0, 7.0, 8.0]]

    Args:
        fit: A function that takes one position's part of each array, and returns a `Solution`, or
            any pytree of arrays and solutions. Masked entries reach it as NaN.
        *arrays: The cube is the first array with the most axes. `DataArray`s are lined up with
            it by name. A plain array that is shaped like the fitted axes is shared by all the fits,
            one shaped like the map gives each a number, and any other is broadcast to the cube.
        dim: The axis to fit along, by number or by name, or a tuple of several.
        where: Booleans shaped like the map, true where a fit is wanted. Elsewhere none is made, the
            results are NaN, and the status is −1.
        **batch_options: `chunk_size`, `devices`, `progress` and `checkpoint`, as for `batch`.

    Returns:
        From plain arrays, what `fit` returns, with the axes of the map before those of each leaf.
        From `DataArray`s, a `Dataset` of the columns of `Solution.table`, with NaN for a parameter
        that is undetermined or whose fit failed. The attributes of `status` name its values. If
        any array is chunked with dask, so is the `Dataset`, and nothing is fitted yet.

    Raises:
        ValueError: An argument has the wrong shape or value.
        TypeError: An argument is of the wrong kind.
    """
    if not callable(fit):
        raise TypeError(f"fit must be a function of one position's data, not {fit!r}.")
    if not arrays:
        raise TypeError("fit_along needs at least one array after fit.")
    if unknown := sorted(batch_options.keys() - _BATCH_OPTIONS):
        raise TypeError(
            f"fit_along takes dim, where, {', '.join(_BATCH_OPTIONS)}; got {', '.join(unknown)}. "
            "The options of the fit itself go inside fit."
        )
    dims = tuple(dim) if isinstance(dim, tuple | list) else (dim,)
    # Whoever has one of xarray's objects has imported it.
    xarray = sys.modules.get("xarray")
    if xarray and any(isinstance(a, xarray.DataArray | xarray.Dataset) for a in arrays):
        return fit_labelled(fit, arrays, dims, where, batch_options)

    given = [_readable(array, f"arrays[{place}]") for place, array in enumerate(arrays)]
    cube = max(given, key=np.ndim)
    try:
        axes = np.lib.array_utils.normalize_axis_tuple(dims, cube.ndim)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "dim must be an axis, or a tuple of different axes, of an array of shape "
            f"{cube.shape}; got {dim!r}. Only xarray's DataArrays have named axes."
        ) from error
    moved, cores = zip(
        *(_fitted_axes_last(array, cube.shape, axes) for array in given), strict=True
    )
    maps = [array.shape[: array.ndim - core] for array, core in zip(moved, cores, strict=True)]
    try:
        shape = np.broadcast_shapes(*maps)
    except ValueError as error:
        raise ValueError(
            "arrays must each be shaped like the cube, its map or its fitted axes. With "
            f"dim={dim!r} their shapes are {[array.shape for array in given]}."
        ) from error
    return fit_map(fit, moved, cores, checked_where(where, shape), batch_options)


def _readable(array: Any, name: str) -> Any:
    """A file that is mapped into memory stays where it is, whatever the order of its bytes."""
    is_plain = isinstance(array, np.ndarray) and not np.ma.isMaskedArray(array)
    return np.asarray(array) if is_plain and array.dtype.kind == "f" else as_numbers(array, name)


def _fitted_axes_last(array: Any, cube: tuple[int, ...], axes: tuple[int, ...]) -> tuple[Any, int]:
    """Also the number of those axes that the array has."""
    if array.ndim < len(cube):
        if array.shape in ((), tuple(cube[axis] for axis in axes)):
            return array, array.ndim
        if array.shape == tuple(size for axis, size in enumerate(cube) if axis not in axes):
            return array, 0
        array = array[(None,) * (len(cube) - array.ndim)]
    return namespace(array).moveaxis(array, axes, range(-len(axes), 0)), len(axes)
