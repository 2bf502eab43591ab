"""The pieces that the pictures are made of."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlsq._api.solution import Solution
from jaxlsq._plot.arguments import (
    flattened,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Enough for a curve to look smooth at the size of a page. Odd, so that the middle is sampled.
CURVE_POINTS = 401
# About as many shades as the eye tells apart.
_CONTOUR_LEVELS = 14
_COST_COLOURS = ["#fffdf0", "#d9ecd9", "#a9cfe0"]
_INFEASIBLE = (0.3, 0.3, 0.3, 0.35)
# Methods often share a path. Dashes and hollow markers of different shapes leave each one visible.
_TRAILS = (("o", "-"), ("s", "--"), ("^", "-"), ("D", "--"), ("v", ":"))


def axes_or_new(ax: "Axes | None") -> "Axes":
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


def contour_levels(cost: np.ndarray) -> np.ndarray:
    finite = cost[np.isfinite(cost)]
    if not finite.size:
        raise ValueError("The cost is not finite anywhere within spans.")
    # Squared shares of the area give evenly spaced rings around a quadratic minimum.
    levels = np.unique(np.quantile(finite, np.linspace(0, 1, _CONTOUR_LEVELS + 1) ** 2))
    # A flat cost still needs one band to be drawn in.
    return levels if len(levels) > 1 else levels + np.array([0, 1 + abs(levels[0])])


def shade_cost(ax: "Axes", grid: Sequence[Any], cost: np.ndarray, levels: np.ndarray) -> None:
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


def shade_constraints(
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


def trail_style(count: int, length: int) -> dict[str, Any]:
    # Past about fifty, markers merge into a thick line.
    every = math.ceil(max(length, 1) / 50)
    marker, dashes = _TRAILS[count % len(_TRAILS)]
    return {"marker": marker, "linestyle": dashes, "markevery": every, "markerfacecolor": "none"}


def mark_solution(ax: "Axes", solution: Solution, indices: list[int], **style: Any) -> None:
    marker, size = ("*", 14) if solution.success else ("X", 9)
    where = flattened(solution.x)[indices]
    ax.plot(*where, marker, markersize=size, markeredgecolor="white", zorder=3, **style)


def residual_panel(ax: "Axes") -> "Axes":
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


def draw_ellipse(ax: "Axes", points: np.ndarray, covariance: np.ndarray, level: float) -> None:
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
    angle = np.linspace(0, 2 * np.pi, CURVE_POINTS)
    outline = centre + scale * ((np.stack([np.cos(angle), np.sin(angle)], axis=1) * radii) @ axes.T)
    if np.all(radii > 0):
        inside = np.linalg.norm(((points - centre) / scale) @ axes / radii, axis=1) <= 1
        label += f" (holds {inside.mean():.1%})"
    ax.plot(*outline.T, color="red", label=label)
