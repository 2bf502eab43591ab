"""Data, with the circle or the curve that was fitted to them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlsq._api.bands import band
from jaxlsq._inputs import conversion
from jaxlsq._plot.arguments import (
    check_single,
    checked_circle,
    checked_points,
    label_with_status,
)
from jaxlsq._plot.models import curve_of, solution_of
from jaxlsq._plot.style import CURVE_POINTS, DATA_STYLE, axes_or_new
from jaxlsq._results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_circle(
    x: Any, y: Any, true: Any = None, fitted: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw points, with the true circle in blue and the fitted one in red, on equal axes.

    Args:
        x: The points' first coordinates. They may be empty.
        y: Their second coordinates.
        true: The true circle: `(r, cx, cy)`, a dict with those keys, or a `Solution` of either.
            The sign of the radius is ignored.
        fitted: The fitted circle, in the same form.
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
    ax.plot(x, y, label="data", **DATA_STYLE)
    angle = np.linspace(0, 2 * np.pi, CURVE_POINTS)
    for name, (r, cx, cy), style in circles:
        label = label_with_status(name, fitted if name == "fitted" else true)
        ax.plot(cx + abs(r) * np.cos(angle), cy + abs(r) * np.sin(angle), label=label, **style)
    ax.set(xlabel="x", ylabel="y", aspect="equal")
    ax.legend()
    return ax


def draw_fit(
    model: Callable[..., Any],
    solution: Solution | tuple[Any, ...],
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
        model: The curve `model(parameters, x)`, for a vector `x` of any length. With one vector
            of parameters, `model(x, *parameters)` as `curve_fit` takes it works too.
        solution: One fit, made with `statistics=True` unless `level` is `None`. Or `(popt, pcov)`
            from `curve_fit`.
        x: The positions of the data, a vector.
        y: The measurements.
        sigma: Their error bars: a number, or one value for each.
        absolute_sigma: As for `band`.
        level: The probability that the band covers at each point, or `None` for no band.
        ax: The axes to draw on.

    Returns:
        The axes that hold the curve.
    """
    x, y = checked_points(x, y)
    if isinstance(solution, tuple):
        solution = solution_of(solution, int(np.isfinite(x + y).sum()))
    check_single(solution, "solution")
    if not np.isfinite(x).any():
        raise ValueError("x holds no finite value, so there is no range to draw the curve over.")
    if sigma is not None:
        sigma = np.asarray(conversion.as_array(sigma), float)
        if sigma.shape not in ((), x.shape):
            raise ValueError(f"sigma must be a number or of shape {x.shape}, not {sigma.shape}.")
    if level is not None and solution.statistics is None:
        raise ValueError("A band needs a fit with statistics=True. For no band, pass level=None.")
    # Evenly spaced, and also as dense as the data, which suits an axis that is made logarithmic.
    dense = np.quantile(x[np.isfinite(x)], np.linspace(0, 1, CURVE_POINTS))
    fine = np.union1d(dense, np.linspace(dense[0], dense[-1], CURVE_POINTS))

    call = curve_of(model, solution, x, y)

    def curve(parameters: Any, at: np.ndarray) -> Array:
        values = jnp.asarray(call(parameters, at))
        if values.shape not in ((), at.shape):
            raise ValueError(f"model must return one value for each x, not shape {values.shape}.")
        return jnp.broadcast_to(values, at.shape)

    fitted, residuals = curve(solution.x, fine), y - np.asarray(curve(solution.x, x))
    interval = None
    if level is not None:
        interval = band(
            lambda p: curve(p, fine), solution, level=level, absolute_sigma=absolute_sigma
        )

    ax = axes_or_new(ax)
    # Thin bars, so that dense data do not hide the curve.
    ax.errorbar(x, y, sigma, elinewidth=0.7, label="data", **DATA_STYLE)
    (line,) = ax.plot(fine, fitted, label=label_with_status("fit", solution), zorder=3)
    if interval is not None and level is not None:
        label = f"{100 * level:g}% confidence band"
        label += "" if np.all(np.isfinite(interval.stderr)) else " (undetermined where absent)"
        shade: dict[str, Any] = {"color": line.get_color(), "alpha": 0.3, "linewidth": 0}
        ax.fill_between(fine, interval.lower, interval.upper, label=label, **shade)
    ax.set(ylabel="y")
    ax.legend()
    coloured: dict[str, Any] = DATA_STYLE | {"color": line.get_color()}
    _residual_panel(ax).errorbar(x, residuals, sigma, elinewidth=0.7, **coloured)
    return ax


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
