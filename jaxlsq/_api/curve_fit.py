"""`curve_fit`, with SciPy's call and SciPy's results."""

import contextlib
import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlsq._api import inputs
from jaxlsq._api.build import build_problem
from jaxlsq._api.run import run
from jaxlsq._api.settings import choose_control, choose_settings, resolve_method
from jaxlsq._api.solution import Solution
from jaxlsq._arrays import is_traced
from jaxlsq._problem.layout import namespace
from jaxlsq._problem.problem import Problem
from jaxlsq._solver.status import Status

_SCIPY_METHODS = (None, "lm", "trf", "dogbox")
_TOLERANCES = ("ftol", "xtol", "gtol")
_LIMITS = ("maxfev", "max_nfev")
_PASSED_ON = ("loss", "f_scale", "fixed", "mask", "eq", "ineq")
# These steer SciPy's finite differences, scaling and subproblems, and cannot change the minimum.
_IGNORED = (
    *("Dfun", "col_deriv", "diag", "diff_step", "epsfcn", "factor"),
    *("jac_sparsity", "tr_options", "tr_solver", "workers", "x_scale"),
)


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: Any = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *params)` to `ydata`, as `scipy.optimize.curve_fit` does.

    Write `f` with `jax.numpy`. With concrete data the fit is made in float64 whatever JAX's
    setting, and a failure raises. Under `jit`, `vmap` or `grad` it follows the inputs' dtype, and
    a failed fit is NaN.

    Args:
        f: The model.
        xdata: Its first argument.
        ydata: The measurements.
        p0: The start. By default, ones (or a point within the bounds) for each parameter of `f`.
        sigma: The measurements' standard deviations, or their covariance.
        absolute_sigma: Whether `sigma` is the true size of the noise, and not only its pattern.
        check_finite: Whether to refuse NaN and infinity. True unless `nan_policy` is given.
        bounds: `(lower, upper)`, or a `scipy.optimize.Bounds`.
        method: SciPy's `"lm"`, `"trf"` and `"dogbox"` all mean this package's default. Any `method`
            of `least_squares` works too.
        jac: Accepted and not used: JAX supplies the exact Jacobian.
        full_output: Whether to return `infodict`, `mesg` and `ier` as well.
        nan_policy: `"raise"`, or `"omit"` to leave out the points that hold NaN.
        **kwargs: `maxfev` or `max_nfev`; `ftol`, `xtol` and `gtol`, of which the smallest is the
            `tol`; `verbose`; and `loss`, `f_scale`, `fixed`, `mask`, `eq` and `ineq` as in
            `least_squares`, the last two as functions of the vector of parameters.

    Returns:
        `popt` and `pcov`; with `full_output`, also `infodict` (`nfev` and `fvec`), `mesg`, `ier`.

    Raises:
        ValueError: The data are empty or not finite, or the arguments do not agree.
        RuntimeError: The fit failed.
    """
    _check_keywords(kwargs, nan_policy)
    if hasattr(bounds, "lb"):
        bounds = (bounds.lb, bounds.ub)
    if len(bounds) != 2:
        raise ValueError("bounds must be a pair (lower, upper).")
    bounds = tuple(map(inputs.as_array, bounds))
    start = _start(f, p0, bounds)
    bounded = is_traced(bounds) or bool(np.any(bounds[0] > -np.inf) or np.any(bounds[1] < np.inf))
    if method == "lm" and bounded:
        raise ValueError("Method 'lm' takes no bounds in SciPy. Leave method out, or use 'trf'.")
    x, y, sigma, kwargs["mask"] = _data(
        xdata, ydata, sigma, kwargs.get("mask"), check_finite, nan_policy
    )
    like_leastsq = method == "lm" or (method is None and not bounded)
    if (
        like_leastsq
        and len(start) > y.size
        and not any(kwargs.get(k) is not None for k in ("fixed", "eq"))
    ):
        raise TypeError(f"The {len(start)} parameters must not outnumber the {y.size} data points.")
    solver = resolve_method("lm" if method in _SCIPY_METHODS else method)

    def build(dtype: Any) -> Problem:
        options = {key: kwargs[key] for key in _PASSED_ON if key in kwargs}
        for key in ("eq", "ineq"):
            if options.get(key) is not None:
                options[key] = lambda p, *_, constraint=options[key]: constraint(p)
        data = _as_floats((x, y), dtype)
        return build_problem(
            lambda p, x, y: _misfit(f(x, *p), y),
            start,
            data,
            bounds=bounds,
            sigma=sigma,
            dtype=dtype,
            start_name="p0",
            **options,
        )

    def solve(problem: Problem) -> tuple[Solution, Any]:
        settings = choose_settings(problem, solver, None, statistics=True)
        settings = dataclasses.replace(settings, as_scipy=True)
        tol = min((kwargs[key] for key in _TOLERANCES if kwargs.get(key) is not None), default=None)
        limit = next((kwargs[key] for key in _LIMITS if kwargs.get(key)), None)
        control = choose_control(problem, settings, tol, limit, False, kwargs.get("verbose", False))
        solution = run(problem, control, settings)
        return solution, _weighted_residuals(problem, solution.x) if full_output else None

    if not is_traced((x, y, start, sigma, bounds, kwargs)):
        with jax.enable_x64(True):
            problem = build(np.dtype(np.float64))
            # The model may still close over a traced value.
            if not is_traced(problem):
                with jax.core.eval_context():
                    solution, fvec = jax.tree.map(np.array, solve(problem))
                if fvec is not None and problem.weights.mask is not None:
                    fvec = fvec[problem.weights.mask]
                return _concrete_results(solution, fvec, absolute_sigma, like_leastsq)
    given = [leaf for leaf in jax.tree.leaves((x, y, start)) if isinstance(leaf, jax.Array)]
    solution, fvec = solve(
        build(inputs.working_dtype(inputs.float_types(given) or inputs.float_types((x, y))))
    )
    popt, pcov = (
        jnp.where(solution.success, a, jnp.nan) for a in _estimates(solution, absolute_sigma)
    )
    if fvec is None:
        return popt, pcov
    # A string cannot leave a traced function, so the status stands in for the message.
    info = {"nfev": solution.iterations + 1, "fvec": fvec}
    return popt, pcov, info, solution.status, jnp.where(solution.success, 1, 5)


def _check_keywords(kwargs: dict[str, Any], nan_policy: str | None) -> None:
    if "args" in kwargs:
        raise ValueError("'args' is not supported. Close over the extra values in f.")
    if unknown := kwargs.keys() - {*_TOLERANCES, *_LIMITS, *_PASSED_ON, *_IGNORED, "verbose"}:
        raise TypeError(
            f"curve_fit got unexpected keyword arguments: {', '.join(sorted(unknown))}."
        )
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be None, 'raise' or 'omit', not {nan_policy!r}.")


def _start(f: Callable[..., Any], p0: Any, bounds: tuple[Any, ...]) -> Any:
    if p0 is not None:
        start = inputs.as_array(p0).reshape(-1)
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


def _data(
    xdata: Any, ydata: Any, sigma: Any, mask: Any, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, Any, Any, Any]:
    """The data as arrays, with gaps turned into a mask. Any other `xdata` stays as it is."""
    x, y = xdata, inputs.as_array(ydata)
    if isinstance(x, list | tuple | np.ndarray | jax.Array) or getattr(x, "ndim", 0) == 1:
        with contextlib.suppress(ValueError):  # a ragged tuple stays a tuple
            x = inputs.as_array(x)
    if not y.size:
        raise ValueError("ydata must not be empty.")
    y = y.reshape(1) if y.ndim == 0 else y
    masks = [] if mask is None else [inputs.as_array(mask).astype(bool)]
    arrays = [
        (raw, a) for raw, a in ((xdata, x), (ydata, y)) if isinstance(a, np.ndarray | jax.Array)
    ]
    for raw, array in arrays:
        if array.dtype.kind not in "fc":
            continue
        absent = np.ma.getmaskarray(raw) if np.ma.is_masked(raw) else None
        if not is_traced(array) and mask is None:
            values = np.asarray(array) if absent is None else np.asarray(array)[~absent]
            strict = nan_policy is None if check_finite is None else check_finite
            if strict and not np.all(np.isfinite(values)):
                raise ValueError("The data must not contain infs or NaNs. Try nan_policy='omit'.")
            if nan_policy == "raise" and np.any(np.isnan(values)):
                raise ValueError("The input contains nan values. Try nan_policy='omit'.")
        if nan_policy == "omit":
            absent = namespace(array).isnan(array)
        if absent is not None and (is_traced(absent) or absent.any()):
            masks.append(~_for_each_point(absent, y.shape))
    for other in masks[1:]:
        masks[0] = masks[0] & other
    if masks and not is_traced(masks[0]) and not masks[0].any():
        raise ValueError("ydata must not be empty, and every point was left out.")
    if sigma is not None and not np.ma.is_masked(sigma):
        sigma = inputs.as_array(sigma)
        sigma = sigma.reshape(()) if sigma.size == 1 else sigma
    return x, y, sigma, masks[0] if masks else None


def _for_each_point(absent: Any, shape: tuple[int, ...]) -> Any:
    """Flags on the data, as flags on the points: a point is absent if any of its predictors is."""
    if absent.shape[-len(shape) :] == shape:
        return absent.reshape(-1, *shape).any(axis=0)
    if absent.shape[: len(shape)] == shape:
        return absent.reshape(*shape, -1).any(axis=-1)
    raise ValueError(
        f"xdata of shape {absent.shape} has gaps, and does not line up with ydata, {shape}."
    )


def _as_floats(data: Any, dtype: Any) -> Any:
    def convert(array: Any) -> Any:
        if not isinstance(array, np.ndarray | jax.Array):
            return array
        if dtype == np.float32 and isinstance(array, np.ndarray):
            inputs.warn_if_rounded(array)
        array = array if is_traced(array) else np.asarray(array)
        return array.astype(np.result_type(dtype, 1j) if array.dtype.kind == "c" else dtype)

    return tuple(map(convert, data))


def _misfit(model: Any, y: Any) -> Any:
    model = jnp.asarray(model)
    if model.size != 1 and model.shape != y.shape:
        raise ValueError(
            f"f returned shape {model.shape}, but ydata has shape {y.shape}. Make them agree."
        )
    return (model if model.shape == y.shape else model.reshape(())) - y


@jax.jit
def _weighted_residuals(problem: Problem, popt: jax.Array) -> jax.Array:
    return problem.weighted(problem.unknowns(problem.layout.flatten([popt], problem.start.dtype)))


def _estimates(solution: Solution, absolute_sigma: bool) -> tuple[Any, Any]:
    stats = solution.statistics
    assert stats is not None
    return solution.x, stats.unscaled_covariance if absolute_sigma else stats.covariance


def _concrete_results(
    solution: Solution, fvec: Any, absolute_sigma: bool, like_leastsq: bool
) -> tuple[Any, ...]:
    if solution.status == Status.NON_FINITE and not like_leastsq:
        raise ValueError(f"Residuals are not finite in the initial point. {solution.message}")
    if not solution.success:
        raise RuntimeError(f"Optimal parameters not found: {solution.message}")
    popt, pcov = _estimates(solution, absolute_sigma)
    if not np.all(np.isfinite(pcov)):
        from scipy.optimize import OptimizeWarning

        warnings.warn("Covariance of the parameters could not be estimated", OptimizeWarning, 3)
    if fvec is None:
        return popt, pcov
    return popt, pcov, {"nfev": int(solution.iterations) + 1, "fvec": fvec}, solution.message, 1
