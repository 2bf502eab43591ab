"""Reading `search`, and whether a problem allows one."""

import dataclasses
from typing import Any

import numpy as np

from jaxlsq._inputs.padding import row_count, with_rows
from jaxlsq._inputs.settings import Settings
from jaxlsq._problem.problem import Problem
from jaxlsq._search.settings import MOST_NONLINEAR, MOST_PARAMETERS, Search
from jaxlsq._solver.control import Control

# The trials see at most this many rows, which resolve a feature a thousandth as wide as the data.
_MOST_ROWS = 2048


def obstacle(problem: Problem) -> str | None:
    """Why this problem cannot be searched, and what to do. None if it can."""
    if not problem.is_least_squares:
        return "search needs residuals. Use least_squares, or multistart."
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


def read_search(search: Any) -> Search | None:
    if search is None or isinstance(search, Search):
        return search
    if not isinstance(search, bool | np.bool_):
        raise TypeError(f"search must be True, False or a jaxlsq.Search, not {search!r}.")
    return Search() if search else None


def with_search(
    settings: Settings, control: Control, problem: Problem, search: Any, absolute_sigma: bool
) -> tuple[Settings, Control]:
    if (search := read_search(search)) is None:
        return settings, control
    if reason := obstacle(problem):
        raise ValueError(reason)
    # The seed goes with the data, so that all seeds share one compiled program.
    control = dataclasses.replace(control, seed=np.asarray(int(search.seed) % 2**32, np.uint32))  # type: ignore[arg-type]
    search = dataclasses.replace(search, seed=0)
    known_noise = settings.known_noise or bool(absolute_sigma) or problem.is_likelihood
    return dataclasses.replace(settings, search=search, known_noise=known_noise), control


def is_worth_searching(problem: Problem) -> bool:
    """Whether to search for a user who gave no start, and did not ask for a search either.

    A loop or a callback is slow, and without bounds would be searched only near the start.
    """
    if obstacle(problem) or (problem.linear.all() and problem.f_scale is None):
        return False
    is_bounded = problem.bounds is not None and bool(np.isfinite(problem.bounds).all())
    return is_bounded or not problem.fun.program.calls_out


def thinned(problem: Problem) -> Problem:
    """The problem on a sample of its rows, if they are many and independent."""
    is_long = (row_count(problem) or 0) > _MOST_ROWS
    return (is_long and with_rows(problem, _scattered, _MOST_ROWS)) or problem


def _scattered(length: int, count: int) -> np.ndarray:
    """A random row from each of `count` equal parts. Even steps would give aliases."""
    ends = np.linspace(0, length, count + 1).astype(int)
    return np.random.default_rng(0).integers(ends[:-1], ends[1:])
