"""Curves and results in this package's form, or in that of `curve_fit`."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlsq._inputs.messages import CALL_FAILURES
from jaxlsq._results.solution import Multipliers, Solution
from jaxlsq._scipy.fitting import differentiable
from jaxlsq._solver.status import Status
from jaxlsq._statistics.record import Statistics

Curve = Callable[[Any, np.ndarray], Any]
# A model with its arguments the wrong way round misses the data by far more than this factor.
_CLEARLY_BETTER = 2


def curve_of(model: Callable[..., Any], solution: Solution, x: np.ndarray, y: np.ndarray) -> Curve:
    """The model as a function of the parameters and x, however it takes them."""
    parameters, dtype = solution.x, solution.cost.dtype
    gathered = lambda p, x: model(p, jnp.asarray(x, dtype))
    if getattr(parameters, "ndim", 2) > 1 or not _takes(model, 1 + parameters.size):
        return gathered

    def spread(p: Any, x: np.ndarray) -> Any:
        return differentiable(model, x, np.ravel(parameters))(jnp.ravel(p))

    def misfit(form: Curve) -> float:
        try:
            errors = np.abs(np.broadcast_to(form(jnp.asarray(parameters), x), x.shape) - y)
        except CALL_FAILURES:
            return np.inf
        return float(np.median(np.nan_to_num(errors[np.isfinite(x + y)], nan=np.inf)))

    if not _takes(model, 2):
        return spread
    # A model that takes two arguments may be of either form, and only the data can tell.
    is_spread = np.isfinite(x + y).any() and _CLEARLY_BETTER * misfit(spread) < misfit(gathered)
    return spread if is_spread else gathered


def _takes(model: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(model).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True


def solution_of(results: tuple[Any, ...], points: int) -> Solution:
    """What `curve_fit` returned for this many points, as far as a picture needs it."""
    if len(results) < 2:
        raise TypeError("solution must be a Solution, or the pair (popt, pcov).")
    popt, pcov = (jnp.asarray(part, float) for part in results[:2])
    if popt.ndim != 1 or pcov.shape != 2 * popt.shape:
        raise ValueError(
            f"solution must be a Solution or (popt, pcov); got shapes {popt.shape}, {pcov.shape}."
        )
    one = jnp.ones((), popt.dtype)
    known: dict[str, Any] = dict.fromkeys(
        field.name
        for field in dataclasses.fields(Statistics)
        if field.default is dataclasses.MISSING
    )
    known |= {"covariance": pcov, "unscaled_covariance": pcov, "reduced_chi2": one}
    stats = Statistics(**known | {"dof": jnp.asarray(points - len(popt))})._rebuilt()
    success = jnp.all(jnp.isfinite(popt))
    status = jnp.where(success, Status.CONVERGED, Status.NON_FINITE)
    none = Multipliers(None, None, None, None)
    return Solution(popt, one, success, status, one, one, one, none, statistics=stats)
