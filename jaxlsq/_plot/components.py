"""The parts of a model from `jaxlsq.models`, over the data."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlsq._plot.fits import draw_fit
from jaxlsq._results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_components(
    model: Any, solution: Solution, x: Any, y: Any, *, sigma: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw what `draw_fit` draws, with a dashed line for each term in place of the band.

    Args:
        model: A model from `jaxlsq.models`.
        solution: One fit of it.
        x: The positions of the data, a vector.
        y: The measurements.
        sigma: Their error bars: a number, or one value for each.
        ax: The axes to draw on.

    Returns:
        The axes that hold the curves.
    """
    if not hasattr(model, "components"):
        raise TypeError("model must come from jaxlsq.models. For a plain function use draw_fit.")
    ax = draw_fit(model, solution, x, y, sigma=sigma, level=None, ax=ax)
    fine = np.asarray(ax.lines[-1].get_xdata())
    for name, values in model.components(solution.x, fine).items():
        for term, curve in enumerate(np.atleast_2d(values)):
            label = f"{name}[{term}]" if np.ndim(values) > 1 else name
            ax.plot(fine, np.broadcast_to(curve, fine.shape), "--", linewidth=1, label=label)
    ax.legend()
    return ax
