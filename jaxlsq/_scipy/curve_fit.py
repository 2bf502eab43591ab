"""`curve_fit`, with SciPy's call and SciPy's results."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlsq._api.run import run
from jaxlsq._arrays import is_traced
from jaxlsq._inputs import conversion, messages, precision
from jaxlsq._inputs.bounds import Sides
from jaxlsq._inputs.search import is_worth_searching, read_search, with_search
from jaxlsq._inputs.settings import choose_control, choose_settings
from jaxlsq._problem.problem import Problem
from jaxlsq._results.solution import Solution
from jaxlsq._scipy import as_scipy, errors_in_x
from jaxlsq._scipy.curve_data import advice_on_times, data_of, forms_of, start_of, without_gaps
from jaxlsq._scipy.curve_model import Curve
from jaxlsq._scipy.fitting import fit_now, fit_traced
from jaxlsq._scipy.ways import Way, Ways
from jaxlsq._search.settings import Guided, Search
from jaxlsq._solver.methods import resolve_method

_SCIPY_METHODS = (None, "lm", "trf", "dogbox")
_TOLERANCES = ("ftol", "xtol", "gtol")
_LIMITS = ("maxfev", "max_nfev")
_PASSED_ON = ("loss", "f_scale", "fixed", "eq", "ineq")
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
    sigma_x: Any = None,
    search: bool | Search | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *params)` to `ydata`, as `scipy.optimize.curve_fit` does.

    `f` is any function that SciPy's takes. It is traced if it is written with `jax.numpy`, and
    translated if it is written with NumPy and the translation gives NumPy's values. Otherwise it is
    called on the host, with central differences, and the fit has no derivative.

    With concrete data the fit is made in float64 whatever JAX's setting, and a failure raises.
    Under `jit`, `vmap` or `grad` it follows the inputs' dtype, and a failed fit is NaN.

    Args:
        f: The model.
        xdata: Its first argument.
        ydata: The measurements, or one number for them all.
        p0: The start. Without it a plain call searches for one, and a traced call starts from ones
            (or a point within the bounds) with a warning.
        sigma: The measurements' standard deviations, or their covariance.
        absolute_sigma: Whether `sigma` is the true size of the noise, and not only its pattern.
        check_finite: Whether to refuse NaN and infinity. True unless `nan_policy` is given.
        bounds: `(lower, upper)`, or a `scipy.optimize.Bounds`.
        method: SciPy's `"lm"`, `"trf"` and `"dogbox"` all mean this package's default. Any `method`
            of `least_squares` works too.
        jac: Accepted and not used.
        full_output: Whether to return `infodict`, `mesg` and `ier` as well.
        nan_policy: `"raise"`, or `"omit"` to leave out the points that hold NaN.
        sigma_x: The standard deviations of `xdata`, zero where it is exact. The fit is then an
            orthogonal distance regression, and `fvec` ends with the shifts of x over `sigma_x`.
        search: `True` or a `Search`, to search even with a `p0` or under tracing; `False` never to.
        **kwargs: `maxfev` or `max_nfev`; `ftol`, `xtol` and `gtol`, of which the smallest is the
            `tol`; `verbose`; and `loss`, `f_scale`, `fixed`, `mask`, `eq` and `ineq` as in
            `least_squares`, the last two as functions of the vector of parameters.

    Returns:
        `popt` and `pcov`; with `full_output`, also `infodict` (`nfev`, `fvec` and, where SciPy
        gives them, `fjac`, `ipvt` and `qtf`), `mesg` and `ier`. `infodict["model"]` says how `f`
        was evaluated: `"jax"`, `"translated"` or `"host"`.

    Raises:
        ValueError: The data are empty or not finite, or the arguments do not agree.
        RuntimeError: The fit failed.
    """
    _check_keywords(kwargs, nan_policy)
    if hasattr(bounds, "lb"):
        bounds = (bounds.lb, bounds.ub)
    if len(bounds) != 2:
        raise ValueError("bounds must be a pair (lower, upper).")
    bounds = tuple(map(conversion.as_array, bounds))
    start = start_of(f, p0, bounds)
    bounded = is_traced(bounds) or bool(np.any(bounds[0] != -np.inf) or np.any(bounds[1] != np.inf))
    if method == "lm" and bounded:
        raise ValueError("Method 'lm' takes no bounds in SciPy. Leave method out, or use 'trf'.")
    x, y, sigma, mask = data_of(xdata, ydata, sigma, kwargs.get("mask"), check_finite, nan_policy)
    is_plain = not is_traced((x, y, start, sigma, sigma_x, mask, bounds, kwargs))
    lacks_start = p0 is None and search is None
    if sigma_x is not None:
        sigma_x = errors_in_x.deviations_of(sigma_x, x, y, sigma, mask)
        if search or (lacks_start and is_plain):
            # The shifts of x are too many to search over, and the ordinary fit is a good start.
            same = dict(absolute_sigma=absolute_sigma, check_finite=check_finite, bounds=bounds)
            same |= dict(kwargs, nan_policy=nan_policy)
            start = _ordinary_fit(f, xdata, ydata, p0, sigma, search=search, **same)
            start, search, lacks_start = start_of(f, start, bounds), False, False
    elif nan_policy == "omit":
        xdata, x, y, sigma, mask = without_gaps(f, start, xdata, x, y, sigma, mask)
    like_leastsq = method == "lm" or (method is None and not bounded)
    all_free = kwargs.get("fixed") is None and kwargs.get("eq") is None
    solver = resolve_method("lm" if method in _SCIPY_METHODS else method)
    options = {key: kwargs[key] for key in _PASSED_ON if key in kwargs}
    options |= {"bounds": Sides(*bounds) if bounded else None, "sigma": sigma, "mask": mask}
    curve = Curve(x, y, start, sigma_x, options)
    ways = Ways(f, forms_of(xdata, x), curve)

    def solve(problem: Problem, way: Way) -> tuple[Solution, Any]:
        points = problem.fun.program.output.as_real().size - (0 if sigma_x is None else x.size)
        if like_leastsq and all_free and len(start) > points:
            raise TypeError(
                f"The {len(start)} parameters must not outnumber the {points} data points."
            )
        chosen = solver if sigma_x is None else errors_in_x.method_for(problem, solver, len(start))
        settings = choose_settings(problem, chosen, None, statistics=True)
        settings = dataclasses.replace(settings, as_scipy=True)
        if chosen is not solver and settings.coverage is not None:
            # These groups have passed a trial, and in a batch every fit would pay for a fallback.
            coverage = settings.coverage._replace(falls_back=False)
            settings = dataclasses.replace(settings, coverage=coverage)
        tol = min((kwargs[key] for key in _TOLERANCES if kwargs.get(key) is not None), default=None)
        if way.least_tol and (tol is None or (not is_traced(tol) and 0 <= tol < way.least_tol)):
            tol = max(way.least_tol, float(np.finfo(problem.parameters.dtype).eps) ** 0.75)
        limit = next((kwargs[key] for key in _LIMITS if kwargs.get(key)), None)
        control = choose_control(problem, settings, tol, limit, False, kwargs.get("verbose", False))
        wanted = read_search(is_worth_searching(problem) if lacks_start and is_plain else search)
        if wanted and p0 is None:
            wanted = Guided(wanted.effort, wanted.seed, has_start=False)
        settings, control = with_search(settings, control, problem, wanted, absolute_sigma)
        solution = run(problem, control, settings)
        if not full_output:
            return solution, None
        with_jacobian = like_leastsq and sigma_x is None and not is_traced((problem, solution))
        return solution, as_scipy.details_of(problem, solution.x, with_jacobian)

    if is_plain and (fitted := fit_now(ways, curve, solve)):
        if not fitted.solution.success and (advice := advice_on_times(xdata)):
            raise ValueError(advice)
        return as_scipy.concrete_results(*fitted, len(start), absolute_sigma, like_leastsq)
    is_plain = False  # the model may close over a traced value
    if lacks_start:
        messages.warn(
            "curve_fit has no p0 and is being traced, so it starts from ones. Give p0, or "
            "search=True to look for a start, or search=False to keep the ones."
        )
    leaves = [leaf for leaf in jax.tree.leaves((x, y, start)) if isinstance(leaf, jax.Array)]
    dtype = precision.working_dtype(precision.float_types(leaves) or precision.float_types((x, y)))
    fitted = fit_traced(ways, curve, dtype, solve)
    return as_scipy.traced_results(*fitted, len(start), absolute_sigma)


def _ordinary_fit(*args: Any, search: Any, **options: Any) -> Any:
    """The parameters of a fit with exact x. None if it fails, unless `search` was given."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return curve_fit(*args, search=search, **options)[0]
    except (RuntimeError, ValueError):
        if search:
            raise
        return None


def _check_keywords(kwargs: dict[str, Any], nan_policy: str | None) -> None:
    if "args" in kwargs:
        raise ValueError("'args' is not supported. Close over the extra values in f.")
    if unknown := kwargs.keys() - {
        *_TOLERANCES,
        *_LIMITS,
        *_PASSED_ON,
        *_IGNORED,
        "mask",
        "verbose",
    }:
        raise TypeError(
            f"curve_fit got unexpected keyword arguments: {', '.join(sorted(unknown))}."
        )
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be None, 'raise' or 'omit', not {nan_policy!r}.")
