"""`contour` and `profile_interval`: confidence regions from the profile of the cost."""

import functools
import inspect
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlsq._api.counts import counts_and_model
from jaxlsq._api.fit import least_squares, prepare
from jaxlsq._api.run import run
from jaxlsq._arrays import epsilon, finished, is_traced, own_arithmetic
from jaxlsq._compile.remembered import jit_per_model
from jaxlsq._inputs.bounds import Sides
from jaxlsq._inputs.build import build_problem
from jaxlsq._inputs.derived import with_derived_parameter
from jaxlsq._inputs.inference import check_level
from jaxlsq._inputs.names import choose_parameters
from jaxlsq._inputs.settings import Settings, choose_control, choose_settings
from jaxlsq._inputs.start import of_fitted_part
from jaxlsq._linalg.dense import diagonal
from jaxlsq._problem.problem import Problem
from jaxlsq._results.solution import Intervals, ModuleSolution, Solution
from jaxlsq._solver.control import Control
from jaxlsq._statistics import profile
from jaxlsq._statistics.contour import EXTREMES, contour_points
from jaxlsq._statistics.profile import Minimum

# Options that tell how a fit was found, or what it was to report, and not what its cost is.
_IGNORED = ("search", "history", "statistics", "intervals", "verbose")
# Options that only residuals take.
_OF_RESIDUALS = {"sigma", "absolute_sigma", "mask", "loss", "f_scale", "loss_axis"}
# The cost may differ from the solution's by this share of the threshold, as after a loose `tol`.
_MOST_DISAGREEMENT = 0.01


def contour(
    fun: Callable[..., Any],
    solution: Solution,
    pair: Any,
    args: Any = (),
    *,
    level: float = 0.95,
    points: int = 64,
    **options: Any,
) -> Array:
    """The profile-likelihood contour of two parameters, with all the others fitted again.

    The region inside holds both true values at once with probability `level`. The call works under
    `jit`, `vmap` and `grad`, where each point moves across the contour and not along it.

    Example:
        >>> import jaxlsq
        >>> bowl = lambda p: (p["a"] ** 2 + p["b"] ** 2 / 4) / 2
        >>> solution = jaxlsq.minimize(bowl, {"a": 1.0, "b": 1.0})
        >>> [round(float(v), 2) for v in jaxlsq.contour(bowl, solution, ("a", "b")).max(axis=0)]
        [2.45, 4.9]

    Args:
        fun: The function that was fitted; for a ready-made model, its residuals. One that returns
            a single number is taken for a negative log-likelihood, as `minimize` takes it.
        solution: One fit. Use `jax.vmap` for a batch.
        pair: The two parameters, by name or by index among the flattened parameters.
        args: Further arguments of `fun`, as in the fit.
        level: The probability that the region covers.
        points: The number of points, at least four.
        **options: The keywords of the fit, such as `sigma`, `bounds` and `priors`. After
            `fit_counts`, pass its `counts=` too.

    Returns:
        An array of shape (points, 2), in anticlockwise order. Where a bound cuts the region off,
        the points lie on it. Where the region is open or a search failed, they are NaN, as they all
        are for a fit that failed.

    Raises:
        ValueError: An argument is wrong, or the arguments do not reproduce the solution's cost.
        TypeError: An argument is of the wrong kind.
    """
    if not isinstance(points, numbers.Integral) or points < EXTREMES:
        raise ValueError(f"points must be a whole number, at least {EXTREMES}; got {points!r}.")
    problem, control, settings = _read(fun, solution, args, level, options)
    names = list(problem.layout.names())
    chosen = choose_parameters(pair, names, 2, "pair")
    unknowns = problem.unknowns(np.arange(len(names))).tolist()
    if fixed := [names[index] for index in chosen if index not in unknowns]:
        raise ValueError(f"pair must choose parameters that were fitted, and {fixed[0]} is fixed.")
    places = np.array([unknowns.index(index) for index in chosen], np.int32)
    start = _start(problem, control, settings, solution, level, of_pair=True)
    return finished(_contour(problem, control, *start, places, settings, int(points)))


def profile_interval(
    quantity: Callable[[Any], Any],
    fun: Callable[..., Any],
    solution: Solution,
    args: Any = (),
    *,
    level: float = 0.95,
    **options: Any,
) -> Intervals:
    """The profile-likelihood limits of a scalar `quantity(x)`, such as a ratio or a half-life.

    Unlike those of `band`, they need not be symmetric, and do not depend on how the model is
    parametrised. The other arguments, and the errors raised, are those of `contour`. The call works
    under `jit`, `vmap` and `grad`.

    Returns:
        The pair `lower`, `upper`. An end that is not found is infinite, and one that the bounds or
        constraints impose is the furthest value that they allow.
    """
    if not callable(quantity):
        raise TypeError(f"quantity must be a function of the parameters, not {quantity!r}.")
    problem, control, settings = _read(fun, solution, args, level, options)
    if isinstance(solution, ModuleSolution):
        quantity = of_fitted_part(quantity, solution._partition, solution.x)  # type: ignore[assignment]
    wider = with_derived_parameter(problem, quantity)
    start = _start(problem, control, settings, solution, level, of_pair=False)
    settings = choose_settings(wider, settings.method, settings.constraint_method, False)
    control = choose_control(
        wider, settings, control.tol, options.get("max_iterations"), False, False
    )
    return finished(_interval(wider, control, *start, settings))


def _read(
    fun: Callable[..., Any], solution: Any, args: Any, level: Any, options: dict[str, Any]
) -> tuple[Problem, Control, Settings]:
    """The call that made the solution, started from its answer."""
    check_level(level)
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, not {type(solution).__name__}.")
    if jnp.ndim(solution.cost):
        raise ValueError("solution holds a batch of fits. Take one, or use jax.vmap.")
    known = {*inspect.signature(least_squares).parameters, "counts", "scalar"}
    if unknown := sorted(options.keys() - known):
        raise TypeError(f"The options must be those of the fit, which has no {', '.join(unknown)}.")
    options = {name: value for name, value in options.items() if name not in _IGNORED}
    options["bounds"] = bounds_of_fit(solution, options)
    is_scalar = options.pop("scalar", None)
    if "counts" in options:
        options["counts"], fun = counts_and_model(options["counts"], fun)
    elif is_scalar is None and not options.keys() & _OF_RESIDUALS:
        plain = build_problem(fun, solution.x, args, will_be_solved=False)
        is_scalar = plain.fun.program.output.size == 1
    if is_scalar:
        options = {"method": "newton", **options, "is_least_squares": False}
    if solution.statistics is not None and solution.statistics._deviance is not None:
        options.setdefault("absolute_sigma", True)
    problem, control, settings, _ = prepare(fun, solution.x, args, statistics=True, **options)
    if settings.structure is not None:
        raise ValueError(
            f"A profile needs dense matrices over the {problem.size:,} parameters. Give a method "
            "with a dense linear_solver, or use band."
        )
    return problem, control, settings


def bounds_of_fit(solution: Solution, options: dict[str, Any]) -> Any:
    """A ready-made model has bounds that the user never gave, so its solution holds them."""
    return options.get("bounds") if solution._bounds is None else Sides(*solution._bounds)


class _Start(NamedTuple):
    minimum: Minimum
    rise: Array


def _start(
    problem: Problem,
    control: Control,
    settings: Settings,
    solution: Solution,
    level: float,
    of_pair: bool,
) -> _Start:
    """Fit again, which gives the statistics and shows whether this is the solution's problem."""
    again = run(problem, control, settings)
    start, differs = _compare(
        problem, again, solution.cost, solution.success, float(level), of_pair
    )
    if not is_traced(differs) and differs:
        raise ValueError(
            f"These arguments give a least cost of {float(again.cost):.8g}, but the solution's is "
            f"{float(solution.cost):.8g}. Pass the function that was fitted (the residuals, or for "
            "counts the model) with the fit's own args and keywords, such as sigma, mask, bounds, "
            "fixed, loss, priors and counts."
        )
    return start


@functools.partial(jit_per_model, static_argnames=("level", "of_pair"))
def _compare(
    problem: Problem, again: Solution, cost: Array, success: Array, level: float, of_pair: bool
) -> tuple[_Start, Array]:
    with own_arithmetic():
        eps, stats = epsilon(again.cost), again.statistics
        assert stats is not None
        flat = lambda tree: problem.layout.flatten(jax.tree.leaves(tree), again.cost.dtype)
        x, lower, upper = (problem.unknowns(flat(t)) for t in (again.x, *again.multipliers[2:]))
        rise = profile.threshold(problem, x, stats, level, of_pair)
        covariance, undetermined = profile.curvature_of(problem, stats)
        # Where the model meets the data exactly, both costs are only rounding.
        variances = diagonal(covariance)
        reach = jnp.sqrt(2 * rise * variances)
        is_exact = jnp.any((variances > 0) & (reach <= eps ** (2 / 3) * jnp.abs(x)))
        allowed = _MOST_DISAGREEMENT * rise + eps**0.5 * jnp.abs(cost)
        differs = success & ~(jnp.abs(again.cost - cost) <= allowed) & ~(is_exact & again.success)
        converged = success & again.success & ~differs
        total = again.cost - problem.reported(jnp.zeros_like(rise))
        minimum = Minimum(x, total, lower - upper, converged, covariance, undetermined)
        return _Start(minimum, rise), differs


@functools.partial(jit_per_model, static_argnames=("settings", "count"))
def _contour(
    problem: Problem,
    control: Control,
    minimum: Minimum,
    rise: Array,
    pair: Array,
    settings: Settings,
    count: int,
) -> Array:
    with own_arithmetic():
        plan, control = settings.plan(problem.is_least_squares), profile.for_costs_alone(control)
        return contour_points(problem, control, plan, minimum, rise, pair, count)


@functools.partial(jit_per_model, static_argnames="settings")
def _interval(
    problem: Problem, control: Control, minimum: Minimum, rise: Array, settings: Settings
) -> Intervals:
    """The last parameter of `problem` is the derived one, which `minimum` does not have yet."""
    with own_arithmetic():
        # The last equality is the quantity minus that parameter.
        x, row = jnp.pad(minimum.x, (0, 1)), int(problem.is_equality.sum()) - 1
        values, slopes = jax.lax.stop_gradient(problem).constraints.jacobian(
            jax.lax.stop_gradient(x)
        )
        slope = slopes[:-1, row]
        spread = jnp.vstack([jnp.eye(len(slope), dtype=x.dtype), slope])
        minimum = minimum._replace(
            x=x.at[-1].set(values[row]),
            gradient=jnp.pad(minimum.gradient, (0, 1)),
            covariance=spread @ minimum.covariance @ spread.T,
            undetermined=jnp.any((spread != 0) & minimum.undetermined, axis=1),
        )
        plan, last = settings.plan(problem.is_least_squares), np.eye(len(x), dtype=bool)[-1:]
        lower, upper, _ = profile.limits_of(
            problem, control, plan, minimum, rise, jnp.asarray(last)
        )
        return Intervals(lower[0], upper[0])
