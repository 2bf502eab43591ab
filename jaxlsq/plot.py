"""Pictures of fits, drawn with matplotlib, which the `plot` extra installs.

Each function draws on `ax`, or on a new figure, and returns the axes. None of them shows the
figure or changes a setting of matplotlib.

A parameter is chosen by its index among the flattened parameters, in which the keys of a dict are
sorted, or by its name: a key such as `"r"`, or a path such as `"peak.width"` or `"weights[2]"`.
"""

from jaxlsq._plot.components import draw_components
from jaxlsq._plot.confidence import draw_confidence
from jaxlsq._plot.estimates import draw_estimates
from jaxlsq._plot.fits import draw_circle, draw_fit
from jaxlsq._plot.history import draw_history
from jaxlsq._plot.landscape import draw_contours, draw_cost
from jaxlsq._plot.profile import draw_profile

__all__ = [
    "draw_circle",
    "draw_components",
    "draw_confidence",
    "draw_contours",
    "draw_cost",
    "draw_estimates",
    "draw_fit",
    "draw_history",
    "draw_profile",
]
