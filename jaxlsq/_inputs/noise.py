"""Checking and flattening what describes the noise: `sigma`, `mask`, `counts` and `loss_axis`."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlsq._arrays import is_traced
from jaxlsq._inputs import conversion
from jaxlsq._inputs.conversion import spread_over
from jaxlsq._layout import Layout, namespace
from jaxlsq._problem.weights import Weights


def weights_of(sigma: Any, mask: Any, gaps: list[Any], output: Layout, dtype: np.dtype) -> Weights:
    """`gaps` are the NumPy masked arrays among the data."""
    output = output.as_real()
    mask = _flat_mask(mask, gaps + [sigma] * np.ma.is_masked(sigma), output)
    if mask is None or mask.dtype == bool:
        return _with_sigma(sigma, mask, output, dtype)
    # A traced mask of numbers cannot be refused, so a wrong one fails its fit as a NaN sigma does.
    weights = _with_sigma(1.0 if sigma is None else sigma, mask != 0, output, dtype)
    spoil = lambda noise: jnp.where(jnp.all(_is_flag(mask)), noise, jnp.nan)
    return jax.tree.map(spoil, weights._replace(mask=None))._replace(mask=weights.mask)


def _with_sigma(sigma: Any, mask: Any, output: Layout, dtype: np.dtype) -> Weights:
    if sigma is None:
        return Weights(mask=mask)
    if not isinstance(sigma, dict) and (len(output.shapes) == 1 or hasattr(sigma, "shape")):
        sigma = conversion.as_numbers(sigma, "sigma")
        if sigma.shape == (output.size, output.size) and output.shapes != (sigma.shape,):
            return Weights(covariance_factor=_cholesky(sigma, mask, dtype), mask=mask)
    if getattr(sigma, "shape", None) in ((), (output.size,)):
        sigma = sigma if sigma.dtype == dtype else namespace(sigma).asarray(sigma, dtype)
    else:
        sigma = output.flatten(spread_over(sigma, output, "sigma", "the residuals"), dtype)
    if not is_traced(sigma) and not is_traced(mask):
        if np.any(~(np.asarray(sigma) > 0) & (True if mask is None else mask)):
            raise ValueError(
                "sigma must be positive, and not NaN. Use mask= to leave residuals out."
            )
    elif not is_traced(sigma) and sigma.ndim == 0 and not sigma > 0:
        raise ValueError(f"sigma must be positive, not {sigma}.")
    return Weights(sigma=sigma, mask=mask)


def counts_of(counts: Any, mask: Any, output: Layout, dtype: np.dtype) -> Any:
    leaves = spread_over(counts, output, "counts", "the value of model")
    if any(output.complex) or any(leaf.dtype.kind == "c" for leaf in leaves):
        raise TypeError("counts, and the expectations that model returns, must be real.")
    counts = output.flatten(leaves, dtype)
    if not is_traced((counts, mask)):
        invalid = ~((counts >= 0) & (counts < np.inf)) & (True if mask is None else mask)
        if invalid.any():
            raise ValueError(
                f"counts must be finite and not negative, but one is {counts[invalid][0]}. Put a "
                "background into the model in place of subtracting it, and use mask= to leave "
                "bins out."
            )
    return counts


def loss_axis_of(axis: Any, output: Layout) -> int | None:
    if axis is None:
        return None
    if not isinstance(axis, numbers.Integral) or isinstance(axis, bool):
        raise TypeError(f"loss_axis must be None or an integer, such as -1; got {axis!r}.")
    if not all(-len(shape) <= int(axis) < len(shape) for shape in output.shapes):
        raise ValueError(
            f"loss_axis is {axis}, but the residuals have shapes {list(output.shapes)}. Return "
            "arrays that have this axis, such as one with a row for each point."
        )
    return int(axis)


def checked_mask(mask: Any, present: Any = True) -> Any:
    """The user's `mask`, less the entries that are not `present`.

    The result holds booleans, unless `mask` holds traced numbers. Those stay numbers, so that
    `weights_of` can fail a fit in which any is neither 0 nor 1. So never cast the result.
    """
    mask = conversion.as_array(mask)
    if mask.dtype == bool:
        return mask & present
    if is_traced(mask):
        return jnp.where(present | ~_is_flag(mask), mask, 0)
    if not np.all(_is_flag(np.asarray(mask))):
        raise TypeError(
            "mask must hold booleans, true for the residuals that count, or zeros and ones. "
            "To negate integer flags write flags == 0, since ~flags is -1 or -2. Pass weights as "
            "sigma."
        )
    return np.asarray(mask, bool) & present


def _is_flag(mask: Any) -> Any:
    return (mask == 0) | (mask == 1)


def _flat_mask(mask: Any, gaps: list[Any], output: Layout) -> Any:
    if mask is not None:
        leaves = list(map(checked_mask, spread_over(mask, output, "mask", "the residuals")))
        mask = output.flatten(leaves, jnp.result_type(*leaves))
    for array in gaps:
        if (array.shape,) == output.shapes:
            present = ~np.ma.getmaskarray(array).ravel()
            mask = present if mask is None else checked_mask(mask, present)
        elif mask is None:
            raise ValueError(
                f"A masked array of shape {array.shape} does not line up with the residuals, "
                f"{list(output.shapes)}. Pass mask= to say which residuals count."
            )
    return mask


def _cholesky(covariance: Any, mask: Any, dtype: np.dtype) -> Any:
    xp = namespace((covariance, mask))
    covariance = xp.asarray(covariance)
    if covariance.dtype.kind == "c":
        dtype = np.result_type(dtype, 1j)
    if mask is not None:
        # What is left is the covariance of the residuals that count.
        covariance = xp.where(
            mask[:, None] & mask[None, :], covariance, np.eye(len(mask), dtype=dtype)
        )
    if xp is jnp:
        return jnp.linalg.cholesky(covariance.astype(dtype))
    message = "sigma is a matrix, so it must be a symmetric, positive definite covariance."
    roots = np.sqrt(np.abs(np.diag(covariance)))
    # Loose enough for a matrix that was made in float32.
    if not np.all(np.abs(covariance - covariance.conj().T) <= 1e-4 * np.outer(roots, roots)):
        raise ValueError(message)
    try:
        return np.linalg.cholesky(covariance).astype(dtype)
    except np.linalg.LinAlgError as error:
        raise ValueError(message) from error
