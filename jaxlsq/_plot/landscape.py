"""The cost along one parameter, and over two."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import own_arithmetic
from jaxlsq._compile.remembered import jit_per_model
from jaxlsq._inputs.build import build_problem
from jaxlsq._inputs.names import choose_parameters
from jaxlsq._inputs.priors import with_priors
from jaxlsq._plot.arguments import (
    by_label,
    check_single,
    checked_spans,
    flattened,
    label_with_status,
    track_of,
)
from jaxlsq._plot.style import CURVE_POINTS, axes_or_new, trail_style
from jaxlsq._problem.problem import Problem
from jaxlsq._results.solution import Solution, fitted_part

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Fewer than a curve has, since the work of a grid grows with the square.
_GRID_POINTS = 151
# Points evaluated at once, so that the memory is this multiple of the data's, not the grid's.
_POINTS_AT_ONCE = 64
# The options of `least_squares` that change the cost.
_COST_OPTIONS = ("sigma", "mask", "loss", "f_scale", "loss_axis")
# About as many shades as the eye tells apart.
_CONTOUR_LEVELS = 14
_COST_COLOURS = ["#fffdf0", "#d9ecd9", "#a9cfe0"]
_INFEASIBLE = (0.3, 0.3, 0.3, 0.35)


def draw_cost(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    span: Sequence[float],
    parameter: int | str | None = None,
    scalar: bool = False,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """Draw the cost along one parameter, with the others held. `draw_profile` fits them again.

    Args:
        fun: The residuals, as for `least_squares`.
        x: The values of the other parameters, or a `Solution`, which is then marked.
        args: Further arguments of `fun`.
        span: `(low, high)`, the range of the parameter.
        parameter: Its index or name. It may be left out if there is only one.
        scalar: Whether `fun` is the cost itself, as for `minimize`.
        ax: The axes to draw on.
        **options: `sigma`, `mask`, `loss`, `f_scale`, `loss_axis` and `priors`, as in the fit.

    Returns:
        The axes.
    """
    problem = _problem_for(fun, x, args, scalar, options)
    names = list(problem.layout.names())
    (index,) = choose_parameters(None if parameter is None else [parameter], names, 1, "parameter")
    low, high = checked_spans(span, (2,), "span must be (low, high)")
    values = np.linspace(low, high, CURVE_POINTS)
    cost_at = lambda at: np.asarray(_evaluate_on(problem, np.array([index]), at[:, None])[:, 0])
    ax = axes_or_new(ax)
    (curve,) = ax.plot(values, cost_at(values))
    if isinstance(x, Solution):
        at = np.asarray(problem.parameters)[[index]]
        label = label_with_status("solution", x)
        ax.plot(at, cost_at(at), "o", color=curve.get_color(), label=label)
        ax.legend()
    ax.set(xlabel=names[index], ylabel="cost", xlim=(low, high))
    _say_if_slice(ax, names, [index], "profile")
    return ax


def draw_contours(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    spans: Sequence[Sequence[float]],
    parameters: Sequence[int | str] | None = None,
    paths: Solution | Mapping[str, Solution] | None = None,
    bounds: Any = None,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    scalar: bool = False,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """Draw the contours of the cost over two parameters, with paths and the feasible region.

    The levels are quantiles of the cost, closer together near its lowest value, so a narrow valley
    shows whatever the scale. Any other parameters are held, so the picture is a slice of the cost.
    For a confidence region, use `draw_confidence`.

    Args:
        fun: The residuals, as for `least_squares`.
        x: The values of the other parameters, or a `Solution`, which is then marked.
        args: Further arguments of `fun`, `eq` and `ineq`.
        spans: `((low, high), (low, high))`, the horizontal and the vertical range.
        parameters: The two indices or names. They may be left out if there are only two.
        paths: A `Solution` made with `history=True`, or a dict of them by label. A star marks the
            end of a success, and a cross the best point of a failure.
        bounds: As for `least_squares`. What lies outside is shaded.
        eq: As for `least_squares`. Each equality is a dashed curve.
        ineq: As for `least_squares`. What breaks any inequality is shaded.
        scalar: Whether `fun` is the cost itself, as for `minimize`.
        ax: The axes to draw on.
        **options: `sigma`, `mask`, `loss`, `f_scale`, `loss_axis` and `priors`, as in the fit.

    Returns:
        The axes.
    """
    problem = _problem_for(fun, x, args, scalar, options, bounds=bounds, eq=eq, ineq=ineq)
    names = list(problem.layout.names())
    indices = choose_parameters(parameters, names, 2, "parameters")
    limits = checked_spans(spans, (2, 2), "spans must be ((low, high), (low, high))")
    solutions = {} if paths is None else by_label(paths, "paths", "path")
    tracks = [track_of(s, f"paths[{label!r}]", names)[:, indices] for label, s in solutions.items()]
    grid = np.meshgrid(*(np.linspace(low, high, _GRID_POINTS) for low, high in limits))
    rows = _evaluate_on(problem, np.array(indices), np.stack(grid, axis=-1).reshape(-1, 2))
    cost, excess, *equalities = np.asarray(rows, float).T.reshape(-1, *grid[0].shape)
    levels = _contour_levels(cost)

    ax = axes_or_new(ax)
    _shade_cost(ax, grid, cost, levels)
    _shade_constraints(ax, grid, equalities, excess)
    for count, ((label, solution), track) in enumerate(zip(solutions.items(), tracks, strict=True)):
        (line,) = ax.plot(
            *track.T, label=label_with_status(label, solution), **trail_style(count, len(track))
        )
        _mark_solution(ax, solution, indices, color=line.get_color())
    if isinstance(x, Solution):
        _mark_solution(ax, x, indices, color="black", label=label_with_status("solution", x))
    ax.set(xlabel=names[indices[0]], ylabel=names[indices[1]], xlim=limits[0], ylim=limits[1])
    _say_if_slice(ax, names, indices, "confidence region")
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def _say_if_slice(ax: "Axes", names: list[str], shown: list[int], mistaken_for: str) -> None:
    if held := [name for index, name in enumerate(names) if index not in shown]:
        which = held[0] if len(held) == 1 else f"{len(held)} parameters"
        ax.set_title(f"A slice with {which} held, not a {mistaken_for}", fontsize="medium")


def _problem_for(
    fun: Callable[..., Any], x: Any, args: Any, scalar: bool, options: dict[str, Any], **limits: Any
) -> Problem:
    """The problem as the solver would see it, so that the cost drawn is the cost minimised."""
    options = dict(options)
    priors = options.pop("priors", None)
    if unknown := sorted(options.keys() - set(() if scalar else _COST_OPTIONS)):
        raise TypeError(
            f"Unexpected keyword arguments: {', '.join(unknown)}. The cost of residuals takes "
            f"{', '.join(_COST_OPTIONS)} and priors, and a scalar cost takes only priors."
        )
    if isinstance(x, Solution):
        check_single(x, "x")
        x = x.x
    options = {**options, **limits, "is_least_squares": not scalar}
    problem = build_problem(fun, x, args, start_name="x", will_be_solved=False, **options)
    return with_priors(problem, priors)


@jit_per_model
def _evaluate_on(problem: Problem, indices: Array, points: Array) -> Array:
    """A row for each point: the cost, the worst inequality or bound, and then the equalities."""
    count = int(problem.is_equality.sum())

    def at(point: Array) -> Array:
        x = problem.parameters.at[indices].set(point.astype(problem.parameters.dtype))
        values = problem.constraints(x)
        excess = [values[count:]]
        if (box := problem.box) is not None:
            excess += [box.lower - x, x - box.upper]
        worst = jnp.max(jnp.concatenate(excess), initial=-jnp.inf)
        return jnp.hstack([problem.objective.cost(x), worst, values[:count]])

    with own_arithmetic():
        return lax.map(at, points, batch_size=_POINTS_AT_ONCE)


def _contour_levels(cost: np.ndarray) -> np.ndarray:
    finite = cost[np.isfinite(cost)]
    if not finite.size:
        raise ValueError("The cost is not finite anywhere within spans.")
    # Squared shares of the area give evenly spaced rings around a quadratic minimum.
    levels = np.unique(np.quantile(finite, np.linspace(0, 1, _CONTOUR_LEVELS + 1) ** 2))
    # A flat cost still needs one band to be drawn in.
    return levels if len(levels) > 1 else levels + np.array([0, 1 + abs(levels[0])])


def _shade_cost(ax: "Axes", grid: Sequence[Any], cost: np.ndarray, levels: np.ndarray) -> None:
    from matplotlib.colors import LinearSegmentedColormap
    from matplotlib.ticker import FuncFormatter

    shades = LinearSegmentedColormap.from_list("cost", _COST_COLOURS)
    cost = np.ma.masked_invalid(cost)
    filled = ax.contourf(*grid, cost, levels, colors=shades(np.linspace(0, 1, len(levels) - 1)))
    ax.contour(*grid, cost, levels[1:-1], colors="0.6", linewidths=0.5, linestyles="solid")
    # Three digits, or as many more as it takes to tell the levels apart; a float64 has 17.
    distinct = lambda digits: len({f"{level:.{digits}g}" for level in levels}) == len(levels)
    digits = next(filter(distinct, range(3, 18)))
    # Rounded, and then written again, so that 1230 does not become 1.23e+03.
    text = lambda level, _: f"{float(f'{level:.{digits}g}'):.{max(digits, 6)}g}"
    ax.figure.colorbar(filled, ax=ax, label="cost", format=FuncFormatter(text))


def _shade_constraints(
    ax: "Axes", grid: Sequence[Any], equalities: list[np.ndarray], excess: np.ndarray
) -> None:
    # Contours have no entry in a legend, so an empty artist stands for each kind.
    if not np.all(excess <= 0):
        # A constraint that cannot be evaluated is not met.
        size = np.max(np.abs(excess[np.isfinite(excess)]), initial=0) or 1.0
        excess = np.nan_to_num(excess, nan=size, posinf=size, neginf=-size)
        ax.contourf(*grid, excess, [0, 2 * size], colors=[_INFEASIBLE])
        ax.contour(*grid, excess, [0], colors="black", linewidths=1)
        ax.fill([], [], facecolor=_INFEASIBLE, edgecolor="black", label="infeasible")
    for values in equalities:
        ax.contour(*grid, np.ma.masked_invalid(values), [0], colors="black", linestyles="dashed")
    if equalities:
        ax.plot([], [], "--", color="black", label="equality")


def _mark_solution(ax: "Axes", solution: Solution, indices: list[int], **style: Any) -> None:
    marker, size = ("*", 14) if solution.success else ("X", 9)
    where = flattened(fitted_part(solution).x)[indices]
    ax.plot(*where, marker, markersize=size, markeredgecolor="white", zorder=3, **style)
