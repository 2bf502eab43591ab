"""Whether a problem's steps are found by block elimination."""

import dataclasses
from typing import Any

from jaxlsq._inputs.structure import allows
from jaxlsq._linear.schur import Schur
from jaxlsq._problem.problem import Problem
from jaxlsq._statistics.eliminated import Coverage
from jaxlsq._tracing.groups import find_groups


def elimination_for(problem: Problem, method: Any, matrix_free: bool) -> Schur | None:
    """`"auto"` looks for groups only in a problem that is too large for dense matrices."""
    if not matrix_free or not allows(problem, method, "schur"):
        return None
    # A covariance of the residuals joins every group to every other.
    if problem.weights.covariance_factor is not None:
        return None
    groups = find_groups(problem.fun.program, problem.layout, method.linear_solver == "schur")
    if groups is not None and problem.priors is not None:
        # The rows of the priors do not lie along the axis of the groups.
        groups = dataclasses.replace(groups, run=0)
    return None if groups is None else Schur(groups, problem.removed)


def coverage_for(
    problem: Problem, method: Any, structure: Schur, dense_fits: bool, small: bool
) -> Coverage | None:
    """None leaves the statistics to dense matrices.

    With `"auto"` the matrices cover every parameter wherever dense ones would fit in memory, so
    that what a user gets does not depend on a guess that they did not ask for.
    """
    whole, linked = dense_fits and method.linear_solver == "auto", structure.groups.is_linked
    # Between linked blocks only JᵀJ is read off, and its inverse has no reverse-mode derivative.
    if linked and (whole or problem.is_likelihood):
        return None
    return Coverage(structure, whole, falls_back=whole or small)
