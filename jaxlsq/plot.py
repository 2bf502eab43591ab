"""Pictures of fits, drawn with matplotlib, which the `plot` extra installs.

Each function draws on `ax`, or on a new figure, and returns the axes. None of them shows the
figure or changes a setting of matplotlib.

A parameter is chosen by its index among the flattened parameters, in which the keys of a dict are
sorted, or by its name: a key such as `"r"`, or a path such as `"peak.width"` or `"weights[2]"`.
"""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._api import inputs
from jaxlsq._api.bands import band
from jaxlsq._api.build import build_problem
from jaxlsq._api.solution import Solution
from jaxlsq._arrays import own_arithmetic
from jaxlsq._methods.checks import check_choice
from jaxlsq._problem.layout import Layout
from jaxlsq._problem.problem import Problem
from jaxlsq._solver.state import History
from jaxlsq._solver.status import Status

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

# Enough for a curve to look smooth at the size of a page. Odd, so that the middle is sampled.
_CURVE_POINTS = 401
# The same for each side of a grid, where the work grows with the square.
_GRID_POINTS = 151
# Points evaluated at once, so that the memory is this multiple of the data's, not the grid's.
_POINTS_AT_ONCE = 64
# About as many shades as the eye tells apart.
_CONTOUR_LEVELS = 14
# The options of `least_squares` that change the cost.
_COST_OPTIONS = ("sigma", "mask", "loss", "f_scale")

# Data are grey and costs are pale, which leaves the strong colours to the results.
_DATA: dict[str, Any] = {"linestyle": "none", "marker": ".", "markeredgewidth": 0, "color": "0.45"}
_COST_COLOURS = ["#fffdf0", "#d9ecd9", "#a9cfe0"]
_INFEASIBLE = (0.3, 0.3, 0.3, 0.35)
# Methods often share a path. Dashes and hollow markers of different shapes leave each one visible.
_TRAILS = (("o", "-"), ("s", "--"), ("^", "-"), ("D", "--"), ("v", ":"))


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
    x, y = _points(x, y)
    circles: list[tuple[str, np.ndarray, Any]] = [
        (name, _circle(circle, name), style)
        for name, circle, style in (
            ("true", true, {"color": "blue"}),
            # Dashes leave the true circle visible under a good fit.
            ("fitted", fitted, {"color": "red", "linestyle": "-" if true is None else "--"}),
        )
        if circle is not None
    ]
    ax = _axes(ax)
    ax.plot(x, y, label="data", **_DATA)
    angle = np.linspace(0, 2 * np.pi, _CURVE_POINTS)
    for name, (r, cx, cy), style in circles:
        label = _flagged(name, fitted if name == "fitted" else true)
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
    problem = _problem(fun, x, args, scalar, options)
    names = _names(problem.layout)
    (index,) = _choose(None if parameter is None else [parameter], names, 1, "parameter")
    low, high = _spans(span, (2,), "span must be (low, high)")
    values = np.linspace(low, high, _CURVE_POINTS)
    cost_at = lambda values: np.asarray(_survey(problem, np.array([index]), values[:, None]))[:, 0]
    cost = cost_at(values)
    ax = _axes(ax)
    (curve,) = ax.plot(values, cost)
    if isinstance(x, Solution):
        at = np.asarray(problem.parameters)[[index]]
        ax.plot(at, cost_at(at), "o", color=curve.get_color(), label=_flagged("solution", x))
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
    problem = _problem(fun, x, args, scalar, options, bounds=bounds, eq=eq, ineq=ineq)
    names = _names(problem.layout)
    indices = _choose(parameters, names, 2, "parameters")
    limits = _spans(spans, (2, 2), "spans must be ((low, high), (low, high))")
    solutions = {} if paths is None else _labelled(paths, "paths", "path")
    tracks = [_track(s, f"paths[{label!r}]", names)[:, indices] for label, s in solutions.items()]
    grid = np.meshgrid(*(np.linspace(low, high, _GRID_POINTS) for low, high in limits))
    rows = _survey(problem, np.array(indices), np.stack(grid, axis=-1).reshape(-1, 2))
    cost, excess, *equalities = np.asarray(rows, float).T.reshape(-1, *grid[0].shape)
    levels = _levels(cost)

    ax = _axes(ax)
    _shade_cost(ax, grid, cost, levels)
    _shade_constraints(ax, grid, equalities, excess)
    for count, ((label, solution), track) in enumerate(zip(solutions.items(), tracks, strict=True)):
        (line,) = ax.plot(*track.T, label=_flagged(label, solution), **_trail(count, len(track)))
        _mark(ax, solution, indices, color=line.get_color())
    if isinstance(x, Solution):
        _mark(ax, x, indices, color="black", label=_flagged("solution", x))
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
        _flagged(label, solution): getattr(_history(solution, f"solutions[{label!r}]"), quantity)
        for label, solution in _labelled(solutions, "solutions", "solution").items()
    }
    ax = _axes(ax)
    for count, (label, values) in enumerate(curves.items()):
        ax.plot(values, label=label, **_trail(count, len(values)))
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
    _check_single(solution, "solution")
    x, y = _points(x, y)
    if not np.isfinite(x).any():
        raise ValueError("x holds no finite value, so there is no range to draw the curve over.")
    if sigma is not None:
        sigma = np.asarray(inputs.as_array(sigma), float)
        if sigma.shape not in ((), x.shape):
            raise ValueError(f"sigma must be a number or of shape {x.shape}, not {sigma.shape}.")
    if level is not None and solution.statistics is None:
        raise ValueError("A band needs a fit with statistics=True. For no band, pass level=None.")
    fine = np.linspace(x[np.isfinite(x)].min(), x[np.isfinite(x)].max(), _CURVE_POINTS)

    def curve(parameters: Any, at: np.ndarray) -> Array:
        values = jnp.asarray(model(parameters, jnp.asarray(at, solution.cost.dtype)))
        if values.shape not in ((), at.shape):
            raise ValueError(f"model must return one value for each x, not shape {values.shape}.")
        return jnp.broadcast_to(values, at.shape)

    fitted, residuals = curve(solution.x, fine), y - np.asarray(curve(solution.x, x))
    interval = None
    if level is not None:
        interval = band(curve, solution, (fine,), level=level, absolute_sigma=absolute_sigma)

    ax = _axes(ax)
    # Thin bars, so that dense data do not hide the curve.
    ax.errorbar(x, y, sigma, elinewidth=0.7, label="data", **_DATA)
    (line,) = ax.plot(fine, fitted, label=_flagged("fit", solution), zorder=3)
    if interval is not None and level is not None:
        label = f"{100 * level:g}% confidence band"
        label += "" if np.all(np.isfinite(interval.stderr)) else " (undetermined where absent)"
        shade: dict[str, Any] = {"color": line.get_color(), "alpha": 0.3, "linewidth": 0}
        ax.fill_between(fine, interval.lower, interval.upper, label=label, **shade)
    ax.set(ylabel="y")
    ax.legend()
    coloured: dict[str, Any] = _DATA | {"color": line.get_color()}
    _residual_panel(ax).errorbar(x, residuals, sigma, elinewidth=0.7, **coloured)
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
    rows, names = _table(jax.tree.map(lambda leaf: np.asarray(leaf)[good], solutions.x))
    indices = _choose(parameters, names, 2, "parameters")
    points = rows[:, indices]
    if covariance is not None:
        covariance = np.asarray(covariance, float)
        if covariance.shape != (len(names),) * 2:
            raise ValueError(
                f"covariance must have a row and a column for each of {_listed(names)}; "
                f"got shape {covariance.shape}."
            )
        if np.any(np.diag(covariance) < 0):
            raise ValueError("covariance has a negative variance on its diagonal.")
    elif solutions.statistics is not None and good.any():
        covariance = np.asarray(solutions.statistics.covariance, float)[good].mean(axis=0)
    if true is not None:
        true = _flat(inputs.clean_parameters(true, "true"))
        if len(true) != len(names):
            raise ValueError(f"true must hold {_listed(names)}; got {len(true)} values.")

    ax = _axes(ax)
    label = f"{len(points):,} estimates"
    label += "" if good.all() else f" ({np.sum(~good):,} failed fits left out)"
    # Translucent, so that the density shows.
    ax.plot(*points.T, label=label, alpha=0.5, **_DATA)
    if covariance is not None and good.any():
        _draw_ellipse(ax, points, covariance[np.ix_(indices, indices)], level)
    if true is not None:
        ax.plot(*true[indices], "P", color="blue", markersize=11, mec="white", label="true")
    ax.set(xlabel=names[indices[0]], ylabel=names[indices[1]])
    # A fixed place, since the search for the best one is slow among many points.
    ax.legend(loc="upper left")
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "jaxlsq.plot needs matplotlib. Install the plot extra: pip install 'jaxlsq[plot]'."
        ) from error
    return pyplot.subplots(layout="constrained")[1]


def _points(x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    x, y = (np.asarray(inputs.as_array(values), float) for values in (x, y))
    if x.ndim != 1 or x.shape != y.shape:
        raise ValueError(
            f"x and y must be vectors of one length; got shapes {x.shape} and {y.shape}."
        )
    return x, y


def _circle(circle: Any, name: str) -> np.ndarray:
    if isinstance(circle, Solution):
        _check_single(circle, name)
        circle = circle.x
    try:
        values = [circle[key] for key in ("r", "cx", "cy")] if isinstance(circle, dict) else circle
        return np.asarray(values, float).reshape(3)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be (r, cx, cy), a dict with those keys, or a Solution that holds either; "
            f"got {circle!r}."
        ) from error


def _check_single(solution: Any, name: str) -> None:
    if not isinstance(solution, Solution):
        raise TypeError(f"{name} must be a Solution, not {type(solution).__name__}.")
    if np.ndim(solution.cost):
        raise ValueError(
            f"{name} holds a batch of fits. Take one with jax.tree.map(lambda a: a[i], solutions)."
        )


def _labelled(solutions: Any, name: str, label: str) -> Mapping[str, Solution]:
    if isinstance(solutions, Solution):
        return {label: solutions}
    if not isinstance(solutions, Mapping) or not solutions:
        raise TypeError(f"{name} must be a Solution, or a dict of one or more of them by label.")
    return solutions


def _flagged(label: str, solution: Any) -> str:
    """The label, with the status of a failure, so that no picture passes one off as a result."""
    if not isinstance(solution, Solution) or solution.success:
        return str(label)
    return f"{label} ({Status(int(solution.status)).name})"


def _history(solution: Solution, name: str) -> History:
    """The rows of the history that were filled."""
    _check_single(solution, name)
    if solution.history is None:
        raise ValueError(f"{name} has no history. Solve with history=True.")
    filled = ~np.isnan(solution.history.cost)
    return jax.tree.map(lambda rows: np.asarray(rows)[filled], solution.history)


def _track(solution: Solution, name: str, names: list[str]) -> np.ndarray:
    rows, own = _table(_history(solution, name).x)
    if own != names:
        raise ValueError(f"{name} has the parameters {_listed(own)}, but x has {_listed(names)}.")
    return rows


def _flat(parameters: Any) -> np.ndarray:
    return Layout.of(parameters).flatten(jax.tree.leaves(parameters), float)


def _table(stack: Any) -> tuple[np.ndarray, list[str]]:
    """Parameters with a leading axis, as a row for each entry and a name for each column."""
    layout = Layout.of(jax.tree.map(lambda leaf: np.empty(leaf.shape[1:], leaf.dtype), stack))
    columns = []
    for leaf, is_complex in zip(jax.tree.leaves(stack), layout.complex, strict=True):
        leaf = leaf.reshape(len(leaf), math.prod(leaf.shape[1:]))
        columns += [leaf.real, leaf.imag] if is_complex else [leaf]
    return np.concatenate(columns, axis=1, dtype=float), _names(layout)


def _names(layout: Layout) -> list[str]:
    template = jax.tree.unflatten(layout.structure, range(len(layout.shapes)))
    names = []
    for path, leaf in jax.tree.leaves_with_path(template):
        stem = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
        entries = [f"{stem}{list(at) if at else ''}" for at in np.ndindex(layout.shapes[leaf])]
        parts = ("Re ", "Im ") if layout.complex[leaf] else ("",)
        names += [part + entry for part in parts for entry in entries]
    return names


def _listed(names: list[str]) -> str:
    # About a line of an error message.
    return ", ".join(names if len(names) <= 12 else [*names[:10], "…", names[-1]])


def _choose(chosen: Any, names: list[str], count: int, argument: str) -> list[int]:
    """The flat indices of `count` parameters that are given by index or by name."""
    if chosen is None and len(names) == count:
        return list(range(count))
    wanted = "one" if count == 1 else "two"
    advice = f"{argument} must choose {wanted} of {_listed(names)}, by index or by name"
    if isinstance(chosen, str) or not hasattr(chosen, "__len__") or len(chosen) != count:
        raise ValueError(f"{advice}; got {chosen!r}.")
    found = []
    for choice in chosen:
        if isinstance(choice, numbers.Integral) and -len(names) <= int(choice) < len(names):
            found.append(int(choice) % len(names))
        elif isinstance(choice, str) and choice in names:
            found.append(names.index(choice))
        else:
            raise ValueError(f"{advice}; got {choice!r}.")
    if len(set(found)) < count:
        raise ValueError(f"{advice}; got {names[found[0]]} twice.")
    return found


def _spans(given: Any, shape: tuple[int, ...], advice: str) -> np.ndarray:
    message = f"{advice}, finite and with low < high; got {given!r}."
    try:
        spans = np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise ValueError(message) from error
    if spans.shape != shape or not np.all(np.isfinite(spans)) or np.any(np.diff(spans) <= 0):
        raise ValueError(message)
    return spans


def _problem(
    fun: Callable[..., Any], x: Any, args: Any, scalar: bool, options: dict[str, Any], **limits: Any
) -> Problem:
    """The problem as the solver would see it, so that the cost drawn is the cost minimised."""
    if unknown := sorted(options.keys() - set(() if scalar else _COST_OPTIONS)):
        raise TypeError(
            f"Unexpected keyword arguments: {', '.join(unknown)}. The cost of residuals takes "
            f"{', '.join(_COST_OPTIONS)}, and a scalar cost takes none."
        )
    if isinstance(x, Solution):
        _check_single(x, "x")
        x = x.x
    return build_problem(
        fun, x, args, is_least_squares=not scalar, start_name="x", **options, **limits
    )


@jax.jit
def _survey(problem: Problem, indices: Array, points: Array) -> Array:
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


def _levels(cost: np.ndarray) -> np.ndarray:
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


def _trail(count: int, length: int) -> dict[str, Any]:
    # Past about fifty, markers merge into a thick line.
    every = math.ceil(max(length, 1) / 50)
    marker, dashes = _TRAILS[count % len(_TRAILS)]
    return {"marker": marker, "linestyle": dashes, "markevery": every, "markerfacecolor": "none"}


def _mark(ax: "Axes", solution: Solution, indices: list[int], **style: Any) -> None:
    marker, size = ("*", 14) if solution.success else ("X", 9)
    where = _flat(solution.x)[indices]
    ax.plot(*where, marker, markersize=size, markeredgecolor="white", zorder=3, **style)


def _residual_panel(ax: "Axes") -> "Axes":
    """The axes under `ax`. A second fit on the same axes shares the first one's panel."""
    label = f"residuals of {id(ax)}"
    for other in ax.figure.axes:
        if other.get_label() == label:
            return other
    if (cell := ax.get_subplotspec()) is not None:
        # A nested grid keeps both under the figure's layout engine.
        rows = cell.subgridspec(2, 1, height_ratios=(3, 1), hspace=0.05)
        ax.set_subplotspec(rows[0])
        panel = ax.figure.add_subplot(rows[1], sharex=ax, label=label)
    else:
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom + height / 4, width, height * 3 / 4))
        panel = ax.figure.add_axes((left, bottom, width, height / 4), sharex=ax, label=label)
    ax.tick_params(labelbottom=False)
    panel.axhline(0, color="black", linewidth=0.7)
    panel.set(xlabel="x", ylabel="residual")
    return panel


def _draw_ellipse(ax: "Axes", points: np.ndarray, covariance: np.ndarray, level: float) -> None:
    label, centre = f"predicted {100 * level:g}% ellipse", points.mean(axis=0)
    if not np.all(np.isfinite(covariance)):
        ax.plot([], [], color="red", label=f"{label}: undetermined")
        return
    # The quantile of χ² with two degrees of freedom.
    reach = math.sqrt(-2 * math.log1p(-level))
    # In units of each deviation, so that parameters of very different sizes lose no accuracy.
    scale = np.where(np.diag(covariance) > 0, np.sqrt(np.diag(covariance)), 1)
    variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    radii = reach * np.sqrt(np.maximum(variances, 0))
    angle = np.linspace(0, 2 * np.pi, _CURVE_POINTS)
    outline = centre + scale * ((np.stack([np.cos(angle), np.sin(angle)], axis=1) * radii) @ axes.T)
    if np.all(radii > 0):
        inside = np.linalg.norm(((points - centre) / scale) @ axes / radii, axis=1) <= 1
        label += f" (holds {inside.mean():.1%})"
    ax.plot(*outline.T, color="red", label=label)
