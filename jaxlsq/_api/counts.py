"""`fit_counts`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlsq._api.fit import fit
from jaxlsq._inputs import conversion
from jaxlsq._results.solution import Solution

_OPTIONS = (
    *("method", "bounds", "eq", "ineq", "constraint_method", "fixed", "mask", "priors"),
    *("tol", "max_iterations", "history", "statistics", "intervals", "verbose", "search"),
)


def fit_counts(
    model: Callable[..., Any], x0: Any, counts: Any, args: Any = (), **options: Any
) -> Solution:
    """Fit counts by maximising their Poisson likelihood.

    `solution.cost` is half the deviance. The covariance is the inverse of its Hessian, and is never
    scaled by the quality of the fit. The call works under `jit`, `vmap` and `grad`.

    Example:
        >>> import jaxlsq
        >>> rate = jaxlsq.fit_counts(lambda x: x, 1.0, [0, 1, 2, 3, 4], intervals=0.95)
        >>> [round(float(v), 3) for v in (rate.x, *rate.intervals)]
        [2.0, 1.002, 3.508]

    Args:
        model: `model(x, *args)` gives the expected counts: an array shaped like `counts`, or one
            number for them all. A negative count is invalid, so give `bounds` to any
            parameter, such as a background, that could produce one.
        x0: The start, as for `least_squares`.
        counts: An array of any shape, or a dict of arrays. They need not be whole numbers.
        args: Further arguments of `model`, `eq` and `ineq`.
        **options: Those of `least_squares`, except the ones that describe the noise: `sigma`,
            `absolute_sigma`, `loss`, `f_scale` and `loss_axis`.

    Returns:
        The `Solution`. Traced counts that are negative or not finite give `NON_FINITE`.

    Raises:
        ValueError: A count is negative or not finite, or an argument has the wrong shape or value.
        TypeError: An argument is of the wrong kind, or JAX cannot trace a function.
    """
    if unknown := sorted(options.keys() - set(_OPTIONS)):
        raise TypeError(
            f"fit_counts does not take {', '.join(unknown)}. The noise of a count follows from its "
            f"expectation, and the options are {', '.join(_OPTIONS)}."
        )
    counts, model = counts_and_model(counts, model)
    return fit(model, x0, args, counts=counts, **options)


def counts_and_model(counts: Any, model: Callable[..., Any]) -> tuple[Any, Callable[..., Any]]:
    """The counts as numbers, and a model that gives an expectation for each."""
    if not callable(model):
        raise TypeError(f"model must be a function of (x, *args), not {model!r}.")
    if counts is None:
        raise TypeError("counts must be an array of numbers, not None.")
    if not isinstance(counts, dict):
        if not np.ma.is_masked(counts):
            counts = conversion.as_numbers(counts, "counts")
        model = _for_each_bin(model, counts.shape)
    return counts, model


def _for_each_bin(model: Callable[..., Any], shape: tuple[int, ...]) -> Callable[..., Any]:
    def expected(x: Any, *args: Any) -> Any:
        value = jnp.asarray(model(x, *args))
        lengths = zip(value.shape, shape, strict=False)
        fits = value.ndim == len(shape) and all(own in (1, other) for own, other in lengths)
        if value.size != 1 and not fits:
            raise ValueError(
                f"model returned shape {value.shape}, but counts has shape {shape}. Make them "
                "agree, and use jax.vmap for a batch of fits."
            )
        return jnp.broadcast_to(value if fits else value.reshape(()), shape)

    return expected
