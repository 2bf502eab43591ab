"""Reading the options that ask for errors and intervals."""

import dataclasses
import numbers
from typing import Any

from jaxlsq._arguments.settings import Settings
from jaxlsq._arrays import is_traced
from jaxlsq._problem.problem import Problem


def with_inference(
    settings: Settings, problem: Problem, known_noise: Any, intervals: Any
) -> Settings:
    if is_traced((known_noise, intervals)):
        raise TypeError("absolute_sigma and intervals select the program, so cannot be traced.")
    if intervals is not None:
        is_number = isinstance(intervals, numbers.Real) or getattr(intervals, "shape", None) == ()
        if not is_number or not 0 < intervals < 1:
            raise ValueError(
                f"intervals must be None or a level between 0 and 1, such as 0.95; got "
                f"{intervals!r}."
            )
        if settings.matrix_free or settings.by_columns:
            raise ValueError(
                f"intervals takes several fits for each of the {problem.size:,} parameters, and "
                "needs dense matrices over them. Leave it off, or use a dense linear_solver."
            )
        intervals = float(intervals)
    elif not settings.statistics:
        return settings
    if problem.is_likelihood and not problem.objective.has_hessian:
        raise TypeError(
            "The errors of a likelihood take second derivatives of the model, and JAX has none."
        )
    return dataclasses.replace(settings, known_noise=bool(known_noise), intervals=intervals)
