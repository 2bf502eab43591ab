"""Whether a problem's steps are found by block elimination."""

from typing import Any

from jaxlsq._methods.gauss_newton import GaussNewton
from jaxlsq._methods.levenberg_marquardt import LevenbergMarquardt
from jaxlsq._problem.groups import find_groups
from jaxlsq._problem.problem import Problem
from jaxlsq._statistics.eliminated import Coverage
from jaxlsq._systems.schur import Schur


def elimination_for(problem: Problem, method: Any, matrix_free: bool) -> Schur | None:
    """`"auto"` looks for groups only in a problem that is too large for dense matrices."""
    if not matrix_free or not isinstance(method, LevenbergMarquardt | GaussNewton):
        return None
    insist = method.linear_solver == "schur"
    if insist and problem.is_constrained:
        raise ValueError(
            "linear_solver='schur' takes bounds, but not eq or ineq. Use linear_solver='auto'."
        )
    if not insist and method.linear_solver != "auto":
        return None
    if problem.is_constrained or problem.preconditioner is not None or not problem.size:
        return None
    # A covariance of the residuals joins every group to every other.
    if problem.weights.covariance_factor is not None:
        return None
    groups = find_groups(problem.fun.program, problem.layout, insist)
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
