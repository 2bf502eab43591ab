"""Reading `search`, and whether a problem allows one."""

import dataclasses
from typing import Any

import numpy as np

from jaxlsq._inputs.settings import Settings
from jaxlsq._problem.problem import Problem
from jaxlsq._search.settings import MOST_NONLINEAR, MOST_PARAMETERS, Search
from jaxlsq._solver.control import Control


def obstacle(problem: Problem) -> str | None:
    """Why this problem cannot be searched, and what to do. None if it can."""
    if problem.is_constrained:
        return (
            "search does not work with eq or ineq. Search without them, and give that answer as "
            "the start of the constrained fit."
        )
    if not problem.size:
        return "search has nothing to look for, since every parameter is fixed."
    if problem.size > MOST_PARAMETERS or (
        problem.size > MOST_NONLINEAR and problem.size - problem.linear.sum() > MOST_NONLINEAR
    ):
        return (
            f"search takes at most {MOST_NONLINEAR} nonlinear parameters and {MOST_PARAMETERS} in "
            f"all, and this fit has more ({problem.size:,} in all). Hold some with fixed=, or give "
            "a start and leave search out."
        )
    return None


def with_search(
    settings: Settings, control: Control, problem: Problem, search: Any, absolute_sigma: bool
) -> tuple[Settings, Control]:
    if search is not None and not isinstance(search, bool | np.bool_ | Search):
        raise TypeError(f"search must be True, False or a jaxlsq.Search, not {search!r}.")
    if not search:
        return settings, control
    if reason := obstacle(problem):
        raise ValueError(reason)
    search = search if isinstance(search, Search) else Search()
    # The seed goes with the data, so that all seeds share one compiled program.
    control = dataclasses.replace(control, seed=np.asarray(int(search.seed) % 2**32, np.uint32))  # type: ignore[arg-type]
    search = dataclasses.replace(search, seed=0)
    known_noise = settings.known_noise or bool(absolute_sigma) or problem.is_likelihood
    return dataclasses.replace(settings, search=search, known_noise=known_noise), control
