"""The profile of the cost along one parameter."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxlsq._api.counts import fit_counts
from jaxlsq._api.fit import least_squares, minimize
from jaxlsq._inputs.bounds import box_of, fixed_fields
from jaxlsq._inputs.names import choose_parameters
from jaxlsq._layout import Layout
from jaxlsq._plot.arguments import (
    check_single,
    checked_spans,
    flattened,
    label_with_status,
)
from jaxlsq._plot.style import axes_or_new
from jaxlsq._results.solution import ModuleSolution, Solution, fitted_part

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each point is a fit, and this many on either side of the estimate make a smooth curve.
_FITS_PER_SIDE = 25
# The default span, in units of the distance to a limit, or of the standard error.
_BEYOND_A_LIMIT = 1.5
_STANDARD_ERRORS = 3


def draw_profile(
    fun: Callable[..., Any],
    solution: Solution,
    args: Any = (),
    *,
    parameter: int | str | None = None,
    span: Sequence[float] | None = None,
    counts: Any = None,
    scalar: bool = False,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """Draw how the cost rises as one parameter is held and the others are fitted again.

    The limits in `solution.intervals` are marked, and a fit that fails leaves a gap.

    Args:
        fun: The residuals, as for `least_squares`.
        solution: One fit.
        args: Further arguments of `fun`.
        parameter: Its index or name. It may be left out if there is only one.
        span: `(low, high)`. By default it follows the solution's intervals or standard errors.
        counts: If given, `fun` is their model, as for `fit_counts`.
        scalar: Whether `fun` is the cost itself, as for `minimize`.
        ax: The axes to draw on.
        **options: The keywords of the fit, such as `sigma`, `bounds` and `fixed`.

    Returns:
        The axes.
    """
    check_single(solution, "solution")
    own = fitted_part(solution)
    layout, centre = Layout.of(own.x), flattened(own.x)
    names, dtype = list(layout.names()), solution.cost.dtype
    (index,) = choose_parameters(None if parameter is None else [parameter], names, 1, "parameter")
    limits = np.array([flattened(side)[index] for side in own.intervals or ()])
    ends = _span_of(own, index, limits) if span is None else span
    ends = checked_spans(ends, (2,), "span must be (low, high)")
    bounds = options.get("bounds")
    if bounds is not None and (box := box_of(bounds, layout, dtype, not scalar)) is not None:
        ends = np.clip(ends, box.lower[index], box.upper[index])
    fixed = fixed_fields(options.get("fixed"), own.x, layout).get("removed", bytes(len(names)))
    held = np.frombuffer(fixed, bool) | (np.arange(len(names)) == index)
    parts = layout.leaves(held.astype(dtype))
    options |= {"fixed": jax.tree.unflatten(layout.structure, [np.asarray(p != 0) for p in parts])}
    options |= {"statistics": False, "intervals": None}

    def refit(flat: np.ndarray) -> Solution:
        start = layout.unflatten(jax.numpy.asarray(flat, dtype))
        if isinstance(solution, ModuleSolution):
            start = solution._partition.whole(start, solution.x)
        if counts is not None:
            return fit_counts(fun, start, counts, args, **options)
        return (minimize if scalar else least_squares)(fun, start, args, **options)

    def towards(end: float) -> list[tuple[float, float]]:
        """Each fit starts from the last, and so stays in the valley of the solution."""
        flat, points = centre.copy(), []
        for value in np.linspace(np.clip(centre[index], *ends), end, _FITS_PER_SIDE):
            flat[index] = value
            found = refit(flat)
            flat = flattened(fitted_part(found).x) if found.success else flat
            points.append((value, float(found.cost - solution.cost) if found.success else np.nan))
        return points

    values, rises = np.array(towards(ends[0])[::-1] + towards(ends[1])[1:]).T
    ax = axes_or_new(ax)
    (line,) = ax.plot(values, rises, label="profile")
    ax.plot(centre[index], 0, "o", color="black", label=label_with_status("estimate", solution))
    if len(limits):
        shade: dict[str, Any] = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0}
        label = "interval" if np.isfinite(limits).all() else "interval (open)"
        ax.axvspan(*np.clip(limits, *ends), label=label, **shade)
    ax.set(xlabel=names[index], ylabel="rise of the cost")
    ax.legend()
    return ax


def _span_of(solution: Solution, index: int, limits: np.ndarray) -> np.ndarray:
    centre, reach = flattened(solution.x)[index], np.zeros(2)
    if len(limits):
        reach = _BEYOND_A_LIMIT * np.abs(limits - centre)
    elif solution.statistics is not None:
        reach += _STANDARD_ERRORS * flattened(solution.statistics.stderr)[index]
    # An open end is followed for several times as far as the other.
    reach = np.where(np.isfinite(reach), reach, _STANDARD_ERRORS * reach[::-1])
    if not 0 < reach.sum() < np.inf:
        raise ValueError(
            "The solution has no finite interval or error to set the range. Give span."
        )
    return centre + reach * [-1, 1]
