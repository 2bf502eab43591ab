"""The estimates of many fits, beside their predicted spread."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxlsq._inputs import conversion
from jaxlsq._inputs.inference import check_level
from jaxlsq._inputs.names import choose_parameters, listed
from jaxlsq._plot.arguments import flattened, table_of
from jaxlsq._plot.style import CURVE_POINTS, DATA_STYLE, axes_or_new
from jaxlsq._results.solution import Solution, fitted_part
from jaxlsq._statistics.record import Statistics

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
            mean of the fits' own, and there is no ellipse unless their statistics cover these two.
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
    check_level(level)
    good = np.asarray(solutions.success)
    fitted = fitted_part(solutions).x
    rows, names = table_of(jax.tree.map(lambda leaf: np.asarray(leaf)[good], fitted))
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
        covariance = covariance[np.ix_(indices, indices)]
    elif solutions.statistics is not None and good.any():
        covariance = _mean_covariance(solutions.statistics, good, [names[i] for i in indices])
    if true is not None:
        true = flattened(conversion.clean_parameters(true, "true"))
        if len(true) != len(names):
            raise ValueError(f"true must hold {listed(names)}; got {len(true)} values.")

    ax = axes_or_new(ax)
    label = f"{len(points):,} estimates"
    label += "" if good.all() else f" ({np.sum(~good):,} failed fits left out)"
    # Translucent, so that the density shows.
    ax.plot(*points.T, label=label, alpha=0.5, **DATA_STYLE)
    if covariance is not None and good.any():
        _draw_ellipse(ax, points, covariance, level)
    if true is not None:
        ax.plot(*true[indices], "P", color="blue", markersize=11, mec="white", label="true")
    ax.set(xlabel=names[indices[0]], ylabel=names[indices[1]])
    # A fixed place, since the search for the best one is slow among many points.
    ax.legend(loc="upper left")
    return ax


def _mean_covariance(stats: Statistics, good: np.ndarray, names: list[str]) -> np.ndarray | None:
    """The mean covariance of these parameters. Rows are found by name, as some may be absent."""
    covered = stats.names
    if not set(names) <= set(covered):
        return None
    rows = [covered.index(name) for name in names]
    return np.asarray(stats.covariance)[..., rows, :][..., rows][good].mean(axis=0, dtype=float)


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
    angle = np.linspace(0, 2 * np.pi, CURVE_POINTS)
    outline = centre + scale * ((np.stack([np.cos(angle), np.sin(angle)], axis=1) * radii) @ axes.T)
    if np.all(radii > 0):
        inside = np.linalg.norm(((points - centre) / scale) @ axes / radii, axis=1) <= 1
        label += f" (holds {inside.mean():.1%})"
    ax.plot(*outline.T, color="red", label=label)
