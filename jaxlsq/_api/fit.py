"""`least_squares` and `minimize`."""

from collections.abc import Callable
from typing import Any

from jaxlsq._api.run import run
from jaxlsq._arrays import finished
from jaxlsq._inputs.build import read_call
from jaxlsq._inputs.inference import with_inference
from jaxlsq._inputs.padding import padded
from jaxlsq._inputs.priors import with_priors
from jaxlsq._inputs.rotations import warn_of_rotations
from jaxlsq._inputs.search import with_search
from jaxlsq._inputs.settings import Settings, choose_control, choose_settings
from jaxlsq._problem.partition import Partition
from jaxlsq._problem.problem import Problem
from jaxlsq._results.solution import Solution, with_whole_start
from jaxlsq._search.settings import Search
from jaxlsq._solver.control import Control
from jaxlsq._solver.methods import resolve_method


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: Any = "lm",
    bounds: Any = None,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    constraint_method: Any = None,
    fixed: Any = None,
    priors: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    mask: Any = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: Any = 1.0,
    loss_axis: int | None = None,
    search: bool | Search = False,
    tol: Any = None,
    max_iterations: Any = None,
    history: bool = False,
    statistics: Any = False,
    intervals: float | None = None,
    verbose: bool = False,
) -> Solution:
    """Minimise ½‖F‖², where F = `fun(x, *args)`.

    The call works under `jit`, `vmap` and `grad`. A numerical failure never raises: it is that
    fit's `status`, and the fit then has zero derivative.

    Example:
        >>> import jax.numpy as jnp, jaxlsq
        >>> t, y = jnp.array([0.0, 1.0, 2.0]), jnp.array([8.0, 4.0, 2.0])
        >>> decay = lambda p, t, y: p["a"] * p["b"] ** t - y
        >>> solution = jaxlsq.least_squares(decay, {"a": 5.0, "b": 1.0}, args=(t, y))
        >>> bool(solution.success), round(float(solution.x["b"]), 4)
        (True, 0.5)

    Args:
        fun: The residuals, written with `jax.numpy`: an array of any shape or a pytree of arrays,
            real or complex.
        x0: The start: a number, an array or a pytree. A flat list or tuple of scalars becomes one
            vector, and integers become floats. Leaves that are not numbers pass through. In a
            module such as Equinox's, only the floating-point arrays are fitted.
        args: Further arguments of `fun`, `eq` and `ineq`. Arrays, floats and lists of numbers are
            data. Anything else, such as an integer, a string or a shape, is passed as it is.
        method: `"lm"`, `"gauss-newton"`, `"newton"` or `"newton-raphson"`; a settings object such
            as `LevenbergMarquardt(linear_solver="qr")`; or an optax optimiser.
        bounds: `(lower, upper)`, each a number or shaped like `x0`, with ±inf or None for none; a
            `scipy.optimize.Bounds`; a pair `(low, high)` for each entry of a vector; or a dict of
            pairs. A dict may leave keys out. `fun` is never evaluated outside, and a start outside
            is moved in.
        eq: Constraints `eq(x, *args) == 0`.
        ineq: Constraints `ineq(x, *args) <= 0`.
        constraint_method: `AugmentedLagrangian()` (the default), `Penalty()` or `Barrier()`.
        fixed: Booleans shaped like `x0`, true for the parameters that keep their starting values.
            Where `x0` is a dict, a list of its keys works too.
        priors: Gaussian priors: `(mean, deviation)`, each a number or shaped like `x0`, or a dict
            of such pairs that may leave keys out. Each adds ½((x − mean)/deviation)² to the cost,
            whatever `sigma`, `mask` and `loss` are. Errors then need `absolute_sigma=True`.
        sigma: Divides the residuals: a number, one value for each, or their m × m covariance.
        absolute_sigma: Whether `stderr`, `covariance` and the intervals take `sigma` as the true
            size of the noise. If not, the size comes from the residuals.
        mask: True for the residuals that count. The data of the others may be NaN.
        loss: `"linear"`, `"soft_l1"`, `"huber"`, `"cauchy"`, `"arctan"`, `"tukey"`, or a function
            ρ(z). The cost becomes ½ Σ c² ρ(F²/c²), as in SciPy.
        f_scale: The c above: the size of residual at which the loss starts to soften.
        loss_axis: An axis of the residuals, such as that of a point's coordinates. The loss then
            acts on their length along it.
        search: `True` or a `Search`, to look for the best minimum wherever it is. `x0` then gives
            the form of the parameters, and is one candidate.
        tol: The relative accuracy wanted. The default is eps^¾ of the dtype.
        max_iterations: The most steps to try. The default is 1,000; five times that with `eq` or
            `ineq`, and twenty times for an optax optimiser.
        history: Whether to record the path in `solution.history`.
        statistics: Whether to compute `solution.statistics`. A choice of parameters, in the forms
            of `fixed`, gives the matrices over those alone, with the others marginalised.
        intervals: A level such as 0.95, for profile-likelihood limits in `solution.intervals`.
        verbose: Whether to print a line for each iteration, through a host callback.

    Returns:
        The `Solution`.

    Raises:
        ValueError: An argument has the wrong shape or value.
        TypeError: An argument is of the wrong kind, or JAX cannot trace a function.
    """
    return fit(
        fun,
        x0,
        args,
        method=method,
        bounds=bounds,
        eq=eq,
        ineq=ineq,
        constraint_method=constraint_method,
        fixed=fixed,
        priors=priors,
        sigma=sigma,
        absolute_sigma=absolute_sigma,
        mask=mask,
        loss=loss,
        f_scale=f_scale,
        loss_axis=loss_axis,
        search=search,
        tol=tol,
        max_iterations=max_iterations,
        history=history,
        statistics=statistics,
        intervals=intervals,
        verbose=verbose,
    )


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: Any = "newton",
    bounds: Any = None,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    constraint_method: Any = None,
    fixed: Any = None,
    priors: Any = None,
    tol: Any = None,
    max_iterations: Any = None,
    history: bool = False,
    statistics: Any = False,
    intervals: float | None = None,
    verbose: bool = False,
) -> Solution:
    """Minimise the scalar `fun(x, *args)`.

    The arguments are those of `least_squares`. `method` is `"newton"`, `"newton-raphson"`, their
    settings objects, or an optax optimiser. `statistics` and `intervals` read `fun` as a negative
    log-likelihood, so the covariance is the inverse of its Hessian.

    Example:
        >>> import jaxlsq
        >>> nearest = jaxlsq.minimize(lambda x: x @ x, [2.0, 0.0], ineq=lambda x: 1 - x.sum())
        >>> [round(float(v), 4) for v in (*nearest.x, nearest.multipliers.ineq)]
        [0.5, 0.5, 1.0]
    """
    return fit(
        fun,
        x0,
        args,
        is_least_squares=False,
        method=method,
        bounds=bounds,
        eq=eq,
        ineq=ineq,
        constraint_method=constraint_method,
        fixed=fixed,
        priors=priors,
        tol=tol,
        max_iterations=max_iterations,
        history=history,
        statistics=statistics,
        intervals=intervals,
        verbose=verbose,
    )


def fit(fun: Callable[..., Any], x0: Any, args: Any, **options: Any) -> Solution:
    """Check the call, solve it, and return the result in the form of `x0`."""
    problem, control, settings, partition = prepare(fun, x0, args, **options)
    return with_whole_start(finished(run(problem, control, settings)), partition, x0)


def prepare(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    *,
    method: Any = "lm",
    constraint_method: Any = None,
    priors: Any = None,
    absolute_sigma: bool = False,
    search: Any = False,
    tol: Any = None,
    max_iterations: Any = None,
    history: bool = False,
    statistics: Any = False,
    intervals: Any = None,
    verbose: bool = False,
    **description: Any,
) -> tuple[Problem, Control, Settings, Partition | None]:
    """Check the call and choose its parts. `description` holds the options of the problem."""
    method = resolve_method(method)
    preconditioner = getattr(method, "preconditioner", None)
    problem, partition = read_call(fun, x0, args, preconditioner=preconditioner, **description)
    problem = with_priors(problem, priors)
    if problem.eq is None:  # which may hold a quaternion to its length
        warn_of_rotations(x0)
    if problem.is_least_squares:
        problem = padded(problem)
    settings = choose_settings(problem, method, constraint_method, statistics)
    settings = with_inference(settings, problem, absolute_sigma, intervals)
    control = choose_control(problem, settings, tol, max_iterations, history, verbose)
    settings, control = with_search(settings, control, problem, search, absolute_sigma)
    return problem, control, settings, partition
