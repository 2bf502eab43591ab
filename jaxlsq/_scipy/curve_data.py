"""The start and the data of `curve_fit`, read by SciPy's rules."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlsq._arrays import is_traced
from jaxlsq._inputs import conversion, precision
from jaxlsq._inputs.noise import checked_mask
from jaxlsq._layout import namespace
from jaxlsq._scipy.original import original_of


def start_of(f: Callable[..., Any], p0: Any, bounds: tuple[Any, ...]) -> Any:
    if p0 is not None:
        start = conversion.as_numbers(p0, "p0").reshape(-1)
        if not is_traced((start, bounds)) and all(side.size in (1, len(start)) for side in bounds):
            outside = (start < bounds[0]) | (start > bounds[1])
            if np.any(outside & (bounds[0] <= bounds[1])):
                raise ValueError("p0 is outside of the bounds.")
        return start
    kinds = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    count = sum(p.kind in kinds for p in inspect.signature(f).parameters.values()) - 1
    if count < 1:
        raise ValueError("Unable to determine the number of fit parameters from f. Give p0.")
    if any(side.size not in (1, count) for side in bounds):
        raise ValueError(f"Each side of bounds must be a number or have {count} entries, as f has.")
    xp = namespace(bounds)
    has_lower, has_upper = (xp.isfinite(side) for side in bounds)
    lower, upper = (xp.where(xp.isfinite(side), side, 0) for side in bounds)
    above = xp.where(has_upper, (lower + upper) / 2, lower + 1)
    return xp.broadcast_to(
        xp.where(has_lower, above, xp.where(has_upper, upper - 1, 1.0)), (count,)
    )


def data_of(
    xdata: Any, ydata: Any, sigma: Any, mask: Any, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, Any, Any, Any]:
    """The data as arrays, with gaps turned into a mask. Any other `xdata` stays as it is."""
    x, y = xdata, _as_numbers(conversion.as_array(ydata), "ydata")
    if isinstance(x, list | tuple | np.ndarray | jax.Array) or getattr(x, "ndim", 0) == 1:
        # A ragged tuple stays a tuple, and a column of labels a column.
        with contextlib.suppress(ValueError, TypeError if hasattr(x, "to_numpy") else ValueError):
            x = _as_numbers(conversion.as_array(x), "xdata")
    if not y.size:
        raise ValueError("ydata must not be empty.")
    y = y.reshape(1) if y.ndim == 0 else y
    is_masked, mask = mask is not None, None if mask is None else checked_mask(mask)
    arrays = [
        (raw, a) for raw, a in ((xdata, x), (ydata, y)) if isinstance(a, np.ndarray | jax.Array)
    ]
    for raw, array in arrays:
        if array.dtype.kind not in "fc":
            continue
        absent = np.ma.getmaskarray(raw) if np.ma.is_masked(raw) else None
        if not is_traced(array) and not is_masked:
            values = np.asarray(array) if absent is None else np.asarray(array)[~absent]
            strict = nan_policy is None if check_finite is None else check_finite
            if strict and not np.all(np.isfinite(values)):
                raise ValueError("The data must not contain infs or NaNs. Try nan_policy='omit'.")
            if nan_policy == "raise" and np.any(np.isnan(values)):
                raise ValueError("The input contains nan values. Try nan_policy='omit'.")
        if nan_policy == "omit":
            absent = namespace(array).isnan(array)
        if absent is not None and (is_traced(absent) or absent.any()):
            present = ~_for_each_point(absent, y.shape)
            mask = present if mask is None else checked_mask(mask, present)
    if mask is not None and not is_traced(mask) and not mask.any():
        raise ValueError("ydata must not be empty, and every point was left out.")
    if sigma is not None and not np.ma.is_masked(sigma):
        sigma = conversion.as_array(sigma)
        sigma = sigma.reshape(()) if sigma.size == 1 else sigma
    return x, y, sigma, mask


def without_gaps(
    f: Callable[..., Any], start: Any, xdata: Any, x: Any, y: Any, sigma: Any, mask: Any
) -> tuple[Any, ...]:
    """The same five arrays, without the points that hold NaN if `xdata` holds any.

    A mask leaves the model all of `xdata`, but a model may fail on a NaN or spread it. So such
    points are taken out, as SciPy takes them, unless the model needs their number unchanged.
    """
    data = xdata, x, y, sigma, mask
    is_known = isinstance(x, np.ndarray) and x.dtype.kind == "f"
    if not is_known or x.shape[-1:] != y.shape or not np.isnan(x).any():
        return data
    # The gaps in a traced y are not known yet, and stay masked.
    kept = ~(np.isnan(x).reshape(-1, len(y)).any(axis=0) | (not is_traced(y) and np.isnan(y)))
    fewer = xdata[kept] if hasattr(xdata, "to_numpy") else x[..., kept]
    point = np.ones(len(start)) if is_traced(start) else np.asarray(start, float)
    try:
        shape = original_of(f, forms_of(fewer, x[..., kept]), point).shape
    except (ValueError, IndexError):
        return data
    if shape != (kept.sum(),) or np.shape(sigma) not in ((), y.shape, 2 * y.shape):
        return data
    sigma = sigma[np.ix_(*[kept] * sigma.ndim)] if np.ndim(sigma) else sigma
    return fewer, x[..., kept], y[kept], sigma, mask[kept]


def forms_of(xdata: Any, x: Any) -> list[Any]:
    """What the model may expect as its first argument, with SciPy's choice first.

    SciPy makes floats of a list, a tuple or a NumPy array, and passes anything else as it is.
    """
    if is_traced(x):
        return [x]
    (converted,) = as_floats((x,), np.dtype(np.float64))
    is_floats = isinstance(xdata, jax.Array) and xdata.dtype.kind in "fc"
    is_converted = isinstance(xdata, list | tuple | np.ndarray) or is_floats
    return [converted] if is_converted or xdata is x is converted else [xdata, converted]


def _as_numbers(array: Any, name: str) -> Any:
    """As in SciPy, dates and durations count in their own unit, and text is read as numbers."""
    if array.dtype.kind in "mM":
        return np.where(np.isnat(array), np.nan, array.astype(float))
    if array.dtype.kind in "OSU":
        with contextlib.suppress(TypeError, ValueError):
            return array.astype(float)
    return array if array.dtype.names else conversion.as_numbers(array, name)


def advice_on_times(xdata: Any) -> str | None:
    """Why a fit to dates or durations may have failed: as numbers they are vast."""
    dtype = getattr(xdata, "dtype", None)
    if getattr(dtype, "kind", "") not in ("m", "M"):
        return None
    return (
        f"{conversion.not_numbers(np.asarray(xdata), 'xdata')} As {dtype} they could not be fitted."
    )


def _for_each_point(absent: Any, shape: tuple[int, ...]) -> Any:
    """Flags on the data, as flags on the points: a point is absent if any of its predictors is."""
    # One number as `ydata` stands for as many points as there are.
    shape = absent.shape[-1:] if shape == (1,) else shape
    if absent.shape[-len(shape) :] == shape:
        return absent.reshape(-1, *shape).any(axis=0)
    if absent.shape[: len(shape)] == shape:
        return absent.reshape(*shape, -1).any(axis=-1)
    raise ValueError(
        f"xdata of shape {absent.shape} has gaps, and does not line up with ydata, {shape}."
    )


def as_floats(data: Any, dtype: Any) -> Any:
    def convert(array: Any) -> Any:
        if not isinstance(array, np.ndarray | jax.Array) or array.dtype.names:
            return array
        if dtype == np.float32 and isinstance(array, np.ndarray):
            precision.warn_if_rounded(array)
        array = array if is_traced(array) else np.asarray(array)
        return array.astype(np.result_type(dtype, 1j) if array.dtype.kind == "c" else dtype)

    return tuple(map(convert, data))
