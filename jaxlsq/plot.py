"""Pictures of fits, drawn with matplotlib, which the `plot` extra installs.

Each function draws on `ax`, or on a new figure, and returns the axes. None of them shows the
figure or changes a setting of matplotlib.

A parameter is chosen by its index among the flattened parameters, in which the keys of a dict are
sorted, or by its name: a key such as `"r"`, or a path such as `"peak.width"` or `"weights[2]"`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlsq._api import inputs
from jaxlsq._api.bands import band
from jaxlsq._api.solution import Solution
from jaxlsq._methods.checks import check_choice
from jaxlsq._plot.arguments import (
    by_label,
    check_single,
    checked_circle,
    checked_points,
    checked_spans,
    choose_parameters,
    evaluate_on,
    flattened,
    history_of,
    label_with_status,
    listed,
    names_of,
    problem_for,
    table_of,
    track_of,
)
from jaxlsq._plot.artists import (
    CURVE_POINTS,
    axes_or_new,
    contour_levels,
    draw_ellipse,
    mark_solution,
    residual_panel,
    shade_constraints,
    shade_cost,
    trail_style,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "draw_circle",
    "draw_contours",
    "draw_cost",
    "draw_estimates",
    "draw_fit",
    "draw_history",
]

# The same for each side of a grid, where the work grows with the square.
_GRID_POINTS = 151
# Data are grey and costs are pale, which leaves the strong colours to the results.
_DATA: dict[str, Any] = {"linestyle": "none", "marker": ".", "markeredgewidth": 0, "color": "0.45"}


def draw_circle(
    x: Any, y: Any, true: Any = None, fitted: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw points, with the true circle in blue and the fitted one in red, on equal axes.

    Args:
        x: The points' first coordinates. They may be empty.
        y: Their second coordinates.
        true: A circle: `(r, cx, cy)`, a dict with those keys, or a `Solution` that holds either.
            A negative radius gives the circle of its size.
        fitted: Another, in the same form.
        ax: The axes to draw on.

    Returns:
        The axes.
    """
    x, y = checked_points(x, y)
    circles: list[tuple[str, np.ndarray, Any]] = [
        (name, checked_circle(circle, name), style)
        for name, circle, style in (
            ("true", true, {"color": "blue"}),
            # Dashes leave the true circle visible under a good fit.
            ("fitted", fitted, {"color": "red", "linestyle": "-" if true is None else "--"}),
        )
        if circle is not None
    ]
    ax = axes_or_new(ax)
    ax.plot(x, y, label="data", **_DATA)
    angle = np.linspace(0, 2 * np.pi, CURVE_POINTS)
    for name, (r, cx, cy), style in circles:
        label = label_with_status(name, fitted if name == "fitted" else true)
        ax.plot(cx + abs(r) * np.cos(angle), cy + abs(r) * np.sin(angle), label=label, **style)
    ax.set(xlabel="x", ylabel="y", aspect="equal")
    ax.legend()
    return ax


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
    """Draw the cost along one parameter.

    Args:
        fun: The residuals, as for `least_squares`.
        x: The values of the other parameters, or a `Solution`, which is then marked.
        args: Further arguments of `fun`.
        span: `(low, high)`, the range of the parameter.
        parameter: Its index or name. It may be left out if there is only one.
        scalar: Whether `fun` is the cost itself, as for `minimize`.
        ax: The axes to draw on.
        **options: `sigma`, `mask`, `loss` and `f_scale`, as in the fit.

    Returns:
        The axes.
    """
    problem = problem_for(fun, x, args, scalar, options)
    names = names_of(problem.layout)
    (index,) = choose_parameters(None if parameter is None else [parameter], names, 1, "parameter")
    low, high = checked_spans(span, (2,), "span must be (low, high)")
    values = np.linspace(low, high, CURVE_POINTS)
    cost_at = lambda values: np.asarray(evaluate_on(problem, np.array([index]), values[:, None]))[
        :, 0
    ]
    cost = cost_at(values)
    ax = axes_or_new(ax)
    (curve,) = ax.plot(values, cost)
    if isinstance(x, Solution):
        at = np.asarray(problem.parameters)[[index]]
        ax.plot(
            at, cost_at(at), "o", color=curve.get_color(), label=label_with_status("solution", x)
        )
        ax.legend()
    ax.set(xlabel=names[index], ylabel="cost", xlim=(low, high))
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
    shows whatever the scale.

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
        **options: `sigma`, `mask`, `loss` and `f_scale`, as in the fit.

    Returns:
        The axes.
    """
    problem = problem_for(fun, x, args, scalar, options, bounds=bounds, eq=eq, ineq=ineq)
    names = names_of(problem.layout)
    indices = choose_parameters(parameters, names, 2, "parameters")
    limits = checked_spans(spans, (2, 2), "spans must be ((low, high), (low, high))")
    solutions = {} if paths is None else by_label(paths, "paths", "path")
    tracks = [track_of(s, f"paths[{label!r}]", names)[:, indices] for label, s in solutions.items()]
    grid = np.meshgrid(*(np.linspace(low, high, _GRID_POINTS) for low, high in limits))
    rows = evaluate_on(problem, np.array(indices), np.stack(grid, axis=-1).reshape(-1, 2))
    cost, excess, *equalities = np.asarray(rows, float).T.reshape(-1, *grid[0].shape)
    levels = contour_levels(cost)

    ax = axes_or_new(ax)
    shade_cost(ax, grid, cost, levels)
    shade_constraints(ax, grid, equalities, excess)
    for count, ((label, solution), track) in enumerate(zip(solutions.items(), tracks, strict=True)):
        (line,) = ax.plot(
            *track.T, label=label_with_status(label, solution), **trail_style(count, len(track))
        )
        mark_solution(ax, solution, indices, color=line.get_color())
    if isinstance(x, Solution):
        mark_solution(ax, x, indices, color="black", label=label_with_status("solution", x))
    ax.set(xlabel=names[indices[0]], ylabel=names[indices[1]], xlim=limits[0], ylim=limits[1])
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def draw_history(
    solutions: Solution | Mapping[str, Solution],
    *,
    quantity: str = "optimality",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw how one or several solves converged.

    The scale is logarithmic, with exact zeros left out, unless a value is negative. With `eq` or
    `ineq`, an iteration is one weight of the outer loop.

    Args:
        solutions: A `Solution` made with `history=True`, or a dict of them by label.
        quantity: `"optimality"`, `"cost"` or `"damping"`, as in `Solution.history`.
        ax: The axes to draw on.

    Returns:
        The axes.
    """
    check_choice("quantity", quantity, ("optimality", "cost", "damping"))
    curves = {
        label_with_status(label, solution): getattr(
            history_of(solution, f"solutions[{label!r}]"), quantity
        )
        for label, solution in by_label(solutions, "solutions", "solution").items()
    }
    ax = axes_or_new(ax)
    for count, (label, values) in enumerate(curves.items()):
        ax.plot(values, label=label, **trail_style(count, len(values)))
    everything = np.concatenate([line.get_ydata() for line in ax.lines])
    if np.any(everything > 0) and not np.any(everything < 0):
        ax.set_yscale("log", nonpositive="mask")
    else:
        ax.set_yscale("linear")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="iteration", ylabel=quantity)
    ax.legend()
    return ax


def draw_fit(
    model: Callable[..., Any],
    solution: Solution,
    x: Any,
    y: Any,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    level: float | None = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw data and a fitted curve with its confidence band, above a panel of the residuals.

    The panel takes the lowest quarter of the space of `ax`, and is the figure's last axes. It
    shows y − model, and carries the label of the horizontal axis.

    Args:
        model: The curve `model(parameters, x)`, for a vector `x` of any length.
        solution: One fit, made with `statistics=True` unless `level` is `None`.
        x: The positions of the data, a vector.
        y: The measurements.
        sigma: Their error bars: a number, or one value for each.
        absolute_sigma: As for `band`.
        level: The probability that the band covers at each point, or `None` for no band.
        ax: The axes to draw on.

    Returns:
        The axes that hold the curve.
    """
    check_single(solution, "solution")
    x, y = checked_points(x, y)
    if not np.isfinite(x).any():
        raise ValueError("x holds no finite value, so there is no range to draw the curve over.")
    if sigma is not None:
        sigma = np.asarray(inputs.as_array(sigma), float)
        if sigma.shape not in ((), x.shape):
            raise ValueError(f"sigma must be a number or of shape {x.shape}, not {sigma.shape}.")
    if level is not None and solution.statistics is None:
        raise ValueError("A band needs a fit with statistics=True. For no band, pass level=None.")
    fine = np.linspace(x[np.isfinite(x)].min(), x[np.isfinite(x)].max(), CURVE_POINTS)

    def curve(parameters: Any, at: np.ndarray) -> Array:
        values = jnp.asarray(model(parameters, jnp.asarray(at, solution.cost.dtype)))
        if values.shape not in ((), at.shape):
            raise ValueError(f"model must return one value for each x, not shape {values.shape}.")
        return jnp.broadcast_to(values, at.shape)

    fitted, residuals = curve(solution.x, fine), y - np.asarray(curve(solution.x, x))
    interval = None
    if level is not None:
        interval = band(curve, solution, (fine,), level=level, absolute_sigma=absolute_sigma)

    ax = axes_or_new(ax)
    # Thin bars, so that dense data do not hide the curve.
    ax.errorbar(x, y, sigma, elinewidth=0.7, label="data", **_DATA)
    (line,) = ax.plot(fine, fitted, label=label_with_status("fit", solution), zorder=3)
    if interval is not None and level is not None:
        label = f"{100 * level:g}% confidence band"
        label += "" if np.all(np.isfinite(interval.stderr)) else " (undetermined where absent)"
        shade: dict[str, Any] = {"color": line.get_color(), "alpha": 0.3, "linewidth": 0}
        ax.fill_between(fine, interval.lower, interval.upper, label=label, **shade)
    ax.set(ylabel="y")
    ax.legend()
    coloured: dict[str, Any] = _DATA | {"color": line.get_color()}
    residual_panel(ax).errorbar(x, residuals, sigma, elinewidth=0.7, **coloured)
    return ax


def draw_estimates(
    solutions: Solution,
    *,
    covariance: Any = None,
    true: Any = None,
    parameters: Sequence[int | str] | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw two parameters of many fits, with the ellipse that is predicted to hold them.

    Failed fits are left out, and the legend counts them. The ellipse is centred on the mean of the
    estimates, so a bias shows as its distance from `true`. The legend gives the share inside it.

    Args:
        solutions: A batch of fits, as from `monte_carlo` or `jax.vmap`.
        covariance: The predicted covariance of all the flattened parameters. By default it is the
            mean of the fits' own, and without `statistics=True` there is then no ellipse.
        true: The true parameters, shaped like those of one fit.
        parameters: The two indices or names. They may be left out if there are only two.
        level: The share of the estimates that the ellipse should hold.
        ax: The axes to draw on.

    Returns:
        The axes.
    """
    if not isinstance(solutions, Solution):
        raise TypeError(f"solutions must be a Solution, not {type(solutions).__name__}.")
    if not np.ndim(solutions.cost):
        raise ValueError("solutions holds one fit. Make a batch with monte_carlo or jax.vmap.")
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    good = np.asarray(solutions.success)
    rows, names = table_of(jax.tree.map(lambda leaf: np.asarray(leaf)[good], solutions.x))
    indices = choose_parameters(parameters, names, 2, "parameters")
    points = rows[:, indices]
    if covariance is not None:
        covariance = np.asarray(covariance, float)
        if covariance.shape != (len(names),) * 2:
            raise ValueError(
                f"covariance must have a row and a column for each of {listed(names)}; "
                f"got shape {covariance.shape}."
            )
        if np.any(np.diag(covariance) < 0):
            raise ValueError("covariance has a negative variance on its diagonal.")
    elif solutions.statistics is not None and good.any():
        covariance = np.asarray(solutions.statistics.covariance, float)[good].mean(axis=0)
    if true is not None:
        true = flattened(inputs.clean_parameters(true, "true"))
        if len(true) != len(names):
            raise ValueError(f"true must hold {listed(names)}; got {len(true)} values.")

    ax = axes_or_new(ax)
    label = f"{len(points):,} estimates"
    label += "" if good.all() else f" ({np.sum(~good):,} failed fits left out)"
    # Translucent, so that the density shows.
    ax.plot(*points.T, label=label, alpha=0.5, **_DATA)
    if covariance is not None and good.any():
        draw_ellipse(ax, points, covariance[np.ix_(indices, indices)], level)
    if true is not None:
        ax.plot(*true[indices], "P", color="blue", markersize=11, mec="white", label="true")
    ax.set(xlabel=names[indices[0]], ylabel=names[indices[1]])
    # A fixed place, since the search for the best one is slow among many points.
    ax.legend(loc="upper left")
    return ax
