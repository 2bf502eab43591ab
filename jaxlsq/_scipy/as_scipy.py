"""A solution in the form that SciPy's `curve_fit` returns."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import qr

from jaxlsq._arrays import own_arithmetic
from jaxlsq._compile.remembered import jit_per_model
from jaxlsq._problem.problem import Problem
from jaxlsq._results.solution import Solution
from jaxlsq._solver.status import Status


@jax.tree_util.register_static
class _Label(str):
    """A string that is part of a pytree's structure, and so can leave a traced function."""


@jit_per_model
def weighted_residuals(problem: Problem, popt: jax.Array) -> jax.Array:
    return problem.weighted(problem.unknowns(problem.layout.flatten([popt], problem.start.dtype)))


@jit_per_model
def _jacobian(problem: Problem, popt: jax.Array) -> tuple[jax.Array, jax.Array]:
    x = problem.unknowns(problem.layout.flatten([popt], problem.start.dtype))
    with own_arithmetic():
        return problem.without_masked_nans().objective.residuals[0].jacobian(x)


def details_of(problem: Problem, popt: jax.Array, with_jacobian: bool) -> dict[str, Any]:
    """What `infodict` is made from."""
    if not with_jacobian:
        return {"fvec": weighted_residuals(problem, popt), "mask": problem.weights.mask}
    return details_of(problem, popt, False) | {"linearised": _jacobian(problem, popt)}


def _factors_of_minpack(mask: Any, residuals: Any, columns: Any) -> dict[str, np.ndarray]:
    """J[:, ipvt] = QR, with Rᵀ at the front of `fjac`, and the first entries of QᵀF in `qtf`."""
    if mask is not None:
        kept = np.resize(mask, len(residuals))
        residuals, columns = residuals[kept], columns[:, kept]
    q, r, order = qr(columns.T, mode="economic", pivoting=True, check_finite=False)
    fjac = np.zeros_like(columns)
    fjac[:, : len(r)] = r.T
    return {"fjac": fjac, "ipvt": order, "qtf": q.T @ residuals}


def _estimates(solution: Solution, count: int, absolute_sigma: bool) -> tuple[Any, Any]:
    """Those of the `count` parameters of the model, which any shifts of x follow."""
    stats = solution.statistics
    assert stats is not None
    covariance = stats.unscaled_covariance if absolute_sigma else stats.covariance
    return solution.x[:count], covariance[:count, :count]


def traced_results(
    solution: Solution, details: Any, way: str, count: int, absolute_sigma: bool
) -> tuple[Any, ...]:
    """Nothing can be raised for a traced fit, so a failure is NaN."""
    found = _estimates(solution, count, absolute_sigma)
    popt, pcov = (jnp.where(solution.success, part, jnp.nan) for part in found)
    if details is None:
        return popt, pcov
    # A string cannot leave a traced function, so the status stands in for the message.
    info = {"nfev": solution.iterations + 1, "fvec": details["fvec"]}
    if way == "host":
        info["model"] = _Label(way)
    return popt, pcov, info, solution.status, jnp.where(solution.success, 1, 5)


def concrete_results(
    solution: Solution, details: Any, way: str, count: int, absolute_sigma: bool, like_leastsq: bool
) -> tuple[Any, ...]:
    if solution.status == Status.NON_FINITE and not like_leastsq:
        raise ValueError(f"Residuals are not finite in the initial point. {solution.message}")
    if not solution.success:
        raise RuntimeError(f"Optimal parameters not found: {solution.message}")
    popt, pcov = _estimates(solution, count, absolute_sigma)
    if not np.all(np.isfinite(pcov)):
        from scipy.optimize import OptimizeWarning

        warnings.warn("Covariance of the parameters could not be estimated", OptimizeWarning, 3)
    if details is None:
        return popt, pcov
    fvec, mask = details["fvec"], details["mask"]
    info = {"nfev": int(solution.iterations) + 1, "fvec": fvec if mask is None else fvec[mask]}
    if "linearised" in details:
        info |= _factors_of_minpack(mask, *details["linearised"])
    return popt, pcov, info | {"model": way}, solution.message, 1
