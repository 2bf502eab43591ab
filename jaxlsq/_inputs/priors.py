"""Checking and flattening `priors`."""

import dataclasses
from typing import Any

import numpy as np

from jaxlsq._arrays import is_traced
from jaxlsq._inputs.conversion import spread_over
from jaxlsq._layout import Layout, namespace
from jaxlsq._problem.priors import Priors
from jaxlsq._problem.problem import Problem


def with_priors(problem: Problem, priors: Any) -> Problem:
    if priors is None:
        return problem
    layout, dtype = problem.layout, problem.parameters.dtype
    means, spreads = means_and_deviations(priors, layout)
    for mean, spread, is_complex in zip(means, spreads, layout.complex, strict=True):
        if np.iscomplexobj(spread) or (np.iscomplexobj(mean) and not is_complex):
            raise TypeError("A deviation in priors must be real, as must a real parameter's mean.")
        if not is_traced(spread) and not np.all(np.asarray(spread) > 0):
            raise ValueError(
                "A deviation in priors must be positive, or infinite for no prior. To hold a "
                "parameter exactly, use fixed=."
            )
        if not is_traced((mean, spread)) and not np.all(np.isfinite(mean) | np.isinf(spread)):
            raise ValueError("priors must have a finite mean wherever the deviation is finite.")
    given = [np.full(s.shape, True) if is_traced(s) else np.isfinite(s) for s in spreads]
    places = np.flatnonzero(layout.for_each_entry(given, bool))
    if not places.size:
        return problem
    mean, deviation = layout.flatten(means, dtype), layout.for_each_entry(spreads, dtype)
    found = Priors(tuple(places.tolist()), mean[places], deviation[places])
    return dataclasses.replace(problem, priors=found)


def means_and_deviations(priors: Any, layout: Layout) -> tuple[list[Any], list[Any]]:
    """An array of each for every leaf of the parameters, with NaN and infinity for no prior."""
    means, deviations = (_part(priors, index, "priors") for index in (0, 1))
    return (
        spread_over(means, layout, "The mean in priors", "x0", np.nan),
        spread_over(deviations, layout, "The deviation in priors", "x0", np.inf),
    )


def _part(priors: Any, index: int, name: str) -> Any:
    """The means, or the deviations, in the form of the parameters."""
    if isinstance(priors, dict):
        pairs = ((key, pair) for key, pair in priors.items() if pair is not None)
        return {key: _part(pair, index, f"{name}[{key!r}]") for key, pair in pairs}
    if isinstance(priors, list) and all(pair is None or type(pair) is tuple for pair in priors):
        # A pair for each entry of a vector.
        absent = (np.nan, np.inf)
        parts = [_part(pair or absent, index, f"{name}[{i}]") for i, pair in enumerate(priors)]
        return namespace(parts).asarray(parts)
    is_sequence = isinstance(priors, list | tuple) or getattr(priors, "ndim", 0) > 0
    if not is_sequence or len(priors) != 2:
        raise ValueError(
            f"{name} must be a pair (mean, deviation), a dict of such pairs, or a list with a pair "
            f"or None for each entry of a vector; got {priors!r}."
        )
    return priors[index]
