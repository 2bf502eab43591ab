"""Confidence regions of two parameters."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlsq._api.confidence import bounds_of_fit, contour
from jaxlsq._inputs.bounds import box_of
from jaxlsq._inputs.names import choose_parameters
from jaxlsq._layout import Layout
from jaxlsq._plot.arguments import check_single, flattened, label_with_status
from jaxlsq._plot.style import axes_or_new
from jaxlsq._results.solution import Solution, fitted_part

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_confidence(
    fun: Callable[..., Any],
    solution: Solution,
    pair: Sequence[int | str] | None = None,
    args: Any = (),
    *,
    levels: float | Sequence[float] = (0.68, 0.95),
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """Draw the profile-likelihood contours of two parameters, with the others fitted again.

    An open contour is left open, and one that meets a bound ends on a dotted line.

    Args:
        fun: The function that was fitted.
        solution: One fit.
        pair: The two indices or names. They may be left out if there are only two.
        args: Further arguments of `fun`.
        levels: The probability that each region covers.
        ax: The axes to draw on.
        **options: Those of `contour`: `points`, and the keywords of the fit.

    Returns:
        The axes.
    """
    check_single(solution, "solution")
    x = fitted_part(solution).x
    layout = Layout.of(x)
    names = list(layout.names())
    indices = choose_parameters(pair, names, 2, "pair")
    levels = np.atleast_1d(levels).tolist()
    curves = [contour(fun, solution, indices, args, level=level, **options) for level in levels]
    bounds = bounds_of_fit(solution, options)
    box = None if bounds is None else box_of(bounds, layout, solution.cost.dtype, True)

    ax = axes_or_new(ax)
    for level, points in zip(levels, curves, strict=True):
        ring = np.vstack([points, points[:1]])
        on_side = np.hstack(
            [ring == side[indices] for side in box or np.full((1, layout.size), np.nan)]
        )
        along = np.any(on_side[:-1] & on_side[1:], axis=1)
        notes = ["open"] * bool(np.isnan(ring).any()) + ["meets a bound"] * bool(on_side.any())
        label = f"{100 * level:.4g}%" + (f" ({', '.join(notes)})" if notes else "")
        (line,) = ax.plot(*_broken(ring, along).T, label=label)
        if along.any():
            ax.plot(*_broken(ring, ~along).T, ":", color=line.get_color())
    ax.plot(
        *flattened(x)[indices], "o", color="black", label=label_with_status("estimate", solution)
    )
    ax.set(xlabel=names[indices[0]], ylabel=names[indices[1]])
    ax.legend()
    return ax


def _broken(ring: np.ndarray, left_out: np.ndarray) -> np.ndarray:
    """The line without some of its segments."""
    return np.insert(ring, 1 + np.flatnonzero(left_out), np.nan, axis=0)
