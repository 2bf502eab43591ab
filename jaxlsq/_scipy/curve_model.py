"""A call of `curve_fit` as a problem in its residuals, for any form of the model."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlsq._inputs import conversion
from jaxlsq._inputs.bounds import Sides
from jaxlsq._inputs.build import build_problem
from jaxlsq._layout import namespace
from jaxlsq._problem.problem import Problem
from jaxlsq._scipy import errors_in_x
from jaxlsq._scipy.curve_data import as_floats


@dataclasses.dataclass(frozen=True)
class Curve:
    """All that defines the problem but the model."""

    x: Any
    y: Any
    start: Any
    sigma_x: Any
    options: dict[str, Any]  # those of `least_squares`

    def parts(self) -> tuple[Any, ...]:
        return self.x, self.y, self.start, self.sigma_x, self.options

    def problem(self, model: Callable[..., Any], dtype: np.dtype, takes_x: bool) -> Problem:
        """`model(x, *params)` gets x as traced data if `takes_x`, and otherwise as values."""
        options = self.options | {"dtype": dtype}
        for key in ("eq", "ineq"):
            if options.get(key) is not None:
                options[key] = lambda p, *_, constraint=options[key]: constraint(p)
        x, y = as_floats((self.x, self.y), dtype)
        residuals = lambda p, x, y: misfit(model(x, *p), y)
        if self.sigma_x is not None:
            return errors_in_x.problem_of(residuals, self.start, x, y, self.sigma_x, options)
        options["start_name"] = "p0"
        if takes_x:
            names = ("xdata", "ydata")
            return build_problem(residuals, self.start, (x, y), arg_names=names, **options)
        of_y = lambda p, y: residuals(p, x, y)
        return build_problem(of_y, self.start, (y,), arg_names=("ydata",), **options)

    def sides(self) -> tuple[Any, Any]:
        """The least and the greatest value of each parameter. Both are the start if it is fixed."""
        fixed = self.options.get("fixed")
        fixed = conversion.as_array(False if fixed is None else fixed)
        xp = namespace((self.start, fixed, self.options.get("bounds")))
        sides = self.options.get("bounds") or Sides(-np.inf, np.inf)
        # Bounds or flags of the wrong size are refused when the problem is built.
        sized = lambda given: xp.resize(given, len(self.start))
        lower, upper = (xp.where(sized(fixed), self.start, sized(side)) for side in sides)
        return lower, upper

    def counted(self) -> Any:
        """Flags for the points that count, shaped like `y`."""
        mask = self.options.get("mask")
        if mask is None or np.shape(mask) != self.y.shape:
            return np.ones(self.y.shape, bool)
        return mask != 0


def misfit(model: Any, y: Any) -> jax.Array:
    model = jnp.asarray(model)
    if y.size == 1 and model.size > 1:
        return model - y.reshape(())
    if model.size != 1 and model.shape != y.shape:
        raise ValueError(
            f"f returned shape {model.shape}, but ydata has shape {y.shape}. Make them agree."
        )
    return (model if model.shape == y.shape else model.reshape(())) - y
