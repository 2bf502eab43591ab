"""`band`: the uncertainty of any function of the fitted parameters."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlsq._arrays import epsilon, finished, is_traced, own_arithmetic
from jaxlsq._compile.remembered import jit_per_model
from jaxlsq._inputs.build import build_problem
from jaxlsq._inputs.conversion import spread_over
from jaxlsq._inputs.inference import check_level
from jaxlsq._inputs.messages import warn
from jaxlsq._problem.problem import Problem
from jaxlsq._results import report
from jaxlsq._results.export import name_for_export
from jaxlsq._results.solution import Solution
from jaxlsq._solver.checks import check_choice
from jaxlsq._statistics.covariance import safe_root
from jaxlsq._statistics.record import Statistics
from jaxlsq._statistics.student import normal_quantile, two_sided_quantile


class Band(NamedTuple):
    """Pointwise intervals. Each field is shaped like the function's value.

    `print(band)` gives a table.

    Attributes:
        value: The function at the fitted parameters.
        lower: The lower end of the interval.
        upper: The upper end.
        stderr: The standard error; infinite where the data do not determine the value.
    """

    value: Any
    lower: Any
    upper: Any
    stderr: Any

    def __str__(self) -> str:
        is_array = lambda leaf: isinstance(leaf, jax.Array | np.ndarray | np.generic)
        if is_traced(self) or not all(map(is_array, jax.tree.leaves(self))):
            return repr(self)

        def row(*entries: tuple[str, np.ndarray]) -> list[str]:
            value, lower, upper, stderr = (number for _, number in entries)
            digits = report.digits_for(value, stderr)
            cells = [f"{number.item():.{digits}g}" for number in (value, lower, upper)]
            return [entries[0][0], cells[0], f"± {stderr.item():.4g}", *cells[1:]]

        # An unnamed value would be called x, like the parameters.
        named = lambda part: part if isinstance(part, dict) else {"f": part}
        rows = map(row, *(report.entries(named(part)) for part in self))
        header = ["quantity", "value", "std. error", "lower limit", "upper limit"]
        return "\n".join(report.table(header, rows))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


name_for_export(Band)


class _Default(float):
    """A default value, distinguishable from the same number passed by the user."""


_NOT_GIVEN = _Default(1.0)


def band(
    fun: Callable[..., Any],
    solution: Solution,
    args: Any = (),
    *,
    level: float = 0.95,
    kind: str = "confidence",
    sigma: Any = _NOT_GIVEN,
    absolute_sigma: bool = False,
) -> Band:
    """A confidence or prediction band for `fun(solution.x, *args)`, by the delta method.

    Args:
        fun: Any function of the parameters, such as the model on a fine grid.
        solution: One fit, made with `statistics=True`. Use `jax.vmap` for a batch.
        args: Further arguments of `fun`.
        level: The probability that each interval covers.
        kind: `"confidence"` for the function's true value, or `"prediction"` for a new
            measurement of it.
        sigma: For a prediction, what the new measurement's `sigma` would have been in the fit.
            If it is not given, it is the fit's own `sigma` where that was one number.
        absolute_sigma: Whether the fit's `sigma` is the true size of the noise. If not, the size
            comes from the residuals, and the intervals use Student's t. It is implied for a fit
            that was made with it, and for a likelihood.
    """
    check_choice("kind", kind, ("confidence", "prediction"))
    check_level(level)
    if not isinstance(solution, Solution) or solution.statistics is None:
        raise ValueError("solution must come from a fit with statistics=True.")
    if solution.statistics._rows is not None:
        raise ValueError(
            "A band needs the covariance of every parameter, and this solution's covers only some."
        )
    if jnp.ndim(solution.cost):
        raise ValueError("solution holds a batch of fits. Use jax.vmap over band.")
    problem = build_problem(fun, solution.x, args, dtype=solution.cost.dtype, will_be_solved=False)
    output, noise = problem.fun.program.output, None
    if kind == "prediction":
        sigma = _sigma_of_fit(solution.statistics) if sigma is _NOT_GIVEN else sigma
        leaves = spread_over(sigma, output, "sigma", "the value of fun")
        leaves = [
            leaf * (1 + 1j) if both else leaf
            for leaf, both in zip(leaves, output.complex, strict=True)
        ]
        noise = output.flatten(leaves, solution.cost.dtype)
    absolute = bool(absolute_sigma) or solution.statistics._deviance is not None
    return finished(_band(problem, solution.statistics, noise, float(level), absolute))


def _sigma_of_fit(stats: Statistics) -> Any:
    if (ends := stats._sigma) is None:
        return 1.0
    is_single = ends[0] == ends[-1]
    if not (len(ends) == 1 if is_traced(is_single) else is_single):
        warn(
            "The fit does not have one known sigma, so this prediction takes sigma=1. Give band "
            "the sigma of the new measurement. For counts, use the root of the expected count."
        )
    return jnp.where(is_single, ends[0], 1)


@functools.partial(jit_per_model, static_argnames=("level", "absolute"))
def _band(
    problem: Problem, stats: Statistics, noise: Array | None, level: float, absolute: bool
) -> Band:
    with own_arithmetic():
        value, rows = problem.plain_term(problem.fun).jacobian(problem.start)
        quadratic = lambda matrix, rows: jnp.sum(rows * (matrix @ rows), axis=0)
        variance = quadratic(stats._determined, rows) * (1 if absolute else stats._variance)
        if noise is not None:
            variance += noise**2 * (1 if absolute else stats._variance)
        # A combination such as a·b is determined if its terms along the null space cancel.
        gross = quadratic(jnp.abs(stats._null), jnp.abs(rows))
        unknown = quadratic(stats._null, rows) > epsilon(value) ** 0.5 * gross
        if absolute:
            reach: Any = normal_quantile(level)
        else:
            unknown |= stats.dof <= 0
            reach = two_sided_quantile(level, jnp.maximum(stats.dof, 1), value.dtype)
        stderr = jnp.where(unknown, jnp.inf, safe_root(variance))
        parts = value, value - reach * stderr, value + reach * stderr, stderr
        return Band(*map(problem.fun.program.output.unflatten, parts))
