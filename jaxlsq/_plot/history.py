"""How solves converged."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxlsq._plot.arguments import by_label, history_of, label_with_status
from jaxlsq._plot.style import axes_or_new, trail_style
from jaxlsq._results.solution import Solution
from jaxlsq._solver.checks import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    curves = {}
    for label, solution in by_label(solutions, "solutions", "solution").items():
        history = history_of(solution, f"solutions[{label!r}]")
        curves[label_with_status(label, solution)] = getattr(history, quantity)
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
