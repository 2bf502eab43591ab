"""Reading the options that ask for errors and intervals."""

import dataclasses
import numbers
from typing import Any

from jaxlsq._arrays import is_traced
from jaxlsq._inputs.settings import Settings
from jaxlsq._problem.problem import Problem


def check_level(level: Any, name: str = "level") -> None:
    is_number = isinstance(level, numbers.Real) or getattr(level, "shape", None) == ()
    if not is_number or not 0 < level < 1:
        raise ValueError(
            f"{name} must be a probability between 0 and 1, such as 0.95; got {level!r}."
        )


def with_inference(
    settings: Settings, problem: Problem, absolute_sigma: Any, intervals: Any
) -> Settings:
    if is_traced((absolute_sigma, intervals)):
        raise TypeError("absolute_sigma and intervals must be Python values, not traced ones.")
    if intervals is not None:
        check_level(intervals, "intervals")
        if settings.structure is not None or settings.by_columns:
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
    known_noise = bool(absolute_sigma) or problem.is_likelihood
    if problem.priors is not None and not known_noise:
        raise ValueError(
            "With priors, errors need absolute_sigma=True and a sigma that is the true size of the "
            "noise, since that sets the weight of the data against the priors. If you do not know "
            "it, estimate it from the reduced_chi2 of a fit without priors."
        )
    return dataclasses.replace(settings, known_noise=known_noise, intervals=intervals)
