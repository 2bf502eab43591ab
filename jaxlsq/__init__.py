"""Nonlinear least squares in JAX."""

from jaxlsq import _moved, circle, models, plot
from jaxlsq._api.along import fit_along
from jaxlsq._api.bands import band
from jaxlsq._api.batch import batch, monte_carlo
from jaxlsq._api.confidence import contour, profile_interval
from jaxlsq._api.counts import fit_counts
from jaxlsq._api.fit import least_squares, minimize
from jaxlsq._api.inspect import PointKind, classify, derivatives
from jaxlsq._api.linear import linear_least_squares
from jaxlsq._api.multistart import multistart
from jaxlsq._constraints.augmented_lagrangian import AugmentedLagrangian
from jaxlsq._constraints.barrier import Barrier
from jaxlsq._constraints.penalty import Penalty
from jaxlsq._results.solution import Solution
from jaxlsq._results.summary import Summary, summarize
from jaxlsq._scipy.curve_fit import curve_fit
from jaxlsq._search.settings import Search
from jaxlsq._solver.gauss_newton import GaussNewton
from jaxlsq._solver.levenberg_marquardt import LevenbergMarquardt
from jaxlsq._solver.newton import Newton
from jaxlsq._solver.newton_raphson import NewtonRaphson
from jaxlsq._solver.status import Status

_moved.keep_old_names()

__all__ = [
    "AugmentedLagrangian",
    "Barrier",
    "GaussNewton",
    "LevenbergMarquardt",
    "Newton",
    "NewtonRaphson",
    "Penalty",
    "PointKind",
    "Search",
    "Solution",
    "Status",
    "Summary",
    "band",
    "batch",
    "circle",
    "classify",
    "contour",
    "curve_fit",
    "derivatives",
    "fit_along",
    "fit_counts",
    "least_squares",
    "linear_least_squares",
    "minimize",
    "models",
    "monte_carlo",
    "multistart",
    "plot",
    "profile_interval",
    "summarize",
]
