"""From the user's choice of method to the parts of a solve."""

import dataclasses
import numbers
from typing import Any

import numpy as np

from jaxlsq._arrays import is_traced
from jaxlsq._constraints import augmented_lagrangian, barrier, penalty
from jaxlsq._constraints.outer import MOST_WEIGHTS
from jaxlsq._driver.answer import Plan
from jaxlsq._inputs.elimination import coverage_for, elimination_for
from jaxlsq._inputs.statistics import read_statistics
from jaxlsq._inputs.structure import choose_structure
from jaxlsq._layout import is_scalar, namespace
from jaxlsq._linear.interface import Structure
from jaxlsq._linear.iterative import MatrixFree
from jaxlsq._linear.sparse.system import FIRST_DAMPING, Sparsity
from jaxlsq._problem.objective import MOST_FUSED_COLUMNS
from jaxlsq._problem.problem import Problem
from jaxlsq._search.settings import Search
from jaxlsq._solver import optimiser
from jaxlsq._solver.control import Control
from jaxlsq._solver.convergence import default_tolerance
from jaxlsq._solver.methods import strategy_of
from jaxlsq._statistics.eliminated import Coverage

_TREATMENTS: dict[type, Any] = {
    augmented_lagrangian.AugmentedLagrangian: augmented_lagrangian.treatment,
    penalty.Penalty: penalty.treatment,
    barrier.Barrier: barrier.treatment,
}
# The hardest NIST start takes about half of this. Constraints take several descents, and a
# first-order method takes many more steps.
_ITERATIONS = 1000
_CONSTRAINED_FACTOR = 5
_FIRST_ORDER_FACTOR = 20
# Past this many parameters the n³ of a dense step outweighs the iterations of a matrix-free one.
_LARGEST_DENSE = 1000
# Dense work that needs more than this is refused, rather than left to exhaust the memory.
# The default goes matrix-free at half of it.
_MOST_DENSE_BYTES = 2**33
# The n × n matrices that a dense solve, or a covariance, holds at once.
_DENSE_MATRICES = 10


@dataclasses.dataclass(frozen=True)
class Settings:
    """Everything but the problem that selects a compiled solver."""

    method: Any
    constraint_method: Any
    statistics: bool = False
    as_scipy: bool = False  # the covariance that SciPy's curve_fit would give
    structure: Structure | None = None  # of J, where it is not treated as dense
    known_noise: bool = False  # the errors are not scaled by the quality of the fit
    intervals: float | None = None  # their level
    coverage: Coverage | None = None  # of the statistics, where they come from eliminated groups
    chosen: bytes | None = None  # flags the parameters that the statistics cover, if not all
    by_columns: bool = False  # their covariance comes from a solve for each
    search: Search | None = None

    def plan(self, is_least_squares: bool) -> Plan:
        method = self.method
        strategy = strategy_of(method, is_least_squares)._replace(structure=self.structure)
        if isinstance(self.structure, Sparsity) and getattr(method, "_is_damping_unset", False):
            strategy = strategy._replace(first_damping=FIRST_DAMPING)
        constraints = self.constraint_method
        treatment = _TREATMENTS[type(constraints)](constraints)
        return Plan(strategy, treatment, getattr(constraints, "schedule", None))


def choose_settings(
    problem: Problem, method: Any, constraint_method: Any, statistics: Any
) -> Settings:
    if constraint_method is not None and type(constraint_method) not in _TREATMENTS:
        raise TypeError(
            "constraint_method must be AugmentedLagrangian(), Penalty() or Barrier(), "
            f"not {constraint_method!r}."
        )
    constrained = problem.is_constrained
    if constraint_method is not None and not constrained:
        raise ValueError(
            "constraint_method applies to eq and ineq, and neither was given. Bounds need none."
        )
    _check_method_suits(problem, method)
    matrix_free = _is_matrix_free(problem, method)
    elimination = elimination_for(problem, method, matrix_free)
    found = elimination or choose_structure(problem, method, matrix_free)
    structure = found or (MatrixFree() if matrix_free else None)
    statistics, chosen = read_statistics(statistics, problem)
    by_columns = chosen is not None and _is_large(problem) and not constrained
    by_columns = by_columns and problem.fun.program.modes.reverse
    coverage = None
    if statistics and chosen is None and elimination is not None:
        dense_fits = _dense_bytes(problem) <= _MOST_DENSE_BYTES
        small = dense_fits and problem.size <= _LARGEST_DENSE
        coverage = coverage_for(problem, method, elimination, dense_fits, small)
    if statistics and coverage is None and not by_columns:
        instead = "Choose a few parameters for it, in the forms that fixed takes."
        _refuse_if_too_dense(problem, "statistics=True", instead)
    if constrained:
        instead = "Use bounds, or add the constraints to the residuals as a penalty."
        _refuse_if_too_dense(problem, "eq or ineq", instead)
    if structure is None:
        instead = "Use linear_solver='cg' with LevenbergMarquardt, GaussNewton or Newton."
        _refuse_if_too_dense(problem, f"method={method!r}", instead)
    return Settings(
        method,
        constraint_method or augmented_lagrangian.AugmentedLagrangian(),
        bool(statistics),
        structure=structure,
        coverage=coverage,
        chosen=chosen,
        by_columns=by_columns,
    )


def _check_method_suits(problem: Problem, method: Any) -> None:
    needs_hessian = strategy_of(method, problem.is_least_squares).exact
    if not problem.is_least_squares and not needs_hessian:
        name = type(method).__name__
        raise ValueError(f"method {name} needs residuals. Use least_squares, or method='newton'.")
    for label, part in (("fun", problem.fun), ("eq", problem.eq), ("ineq", problem.ineq)):
        if part is None:
            continue
        modes = part.program.modes
        if not modes.forward and not modes.reverse:
            raise TypeError(
                f"JAX cannot differentiate {label}. Give any callback in it a custom_jvp."
            )
        if needs_hessian and modes.second is None:
            raise TypeError(
                f"This method needs second derivatives of {label}, and JAX has none. "
                "Use least_squares with method='lm'."
            )


def _is_matrix_free(problem: Problem, method: Any) -> bool:
    default = "auto" if optimiser.is_optimiser(method) else "cholesky"
    solver = getattr(method, "linear_solver", default)
    transposable = problem.fun.program.modes.reverse
    if solver == "auto":
        return (_is_large(problem) and transposable) or problem.preconditioner is not None
    if solver in ("cg", "schur", "sparse") and not transposable:
        raise TypeError(
            f"linear_solver={solver!r} needs reverse mode, which JAX lacks for fun, as it does for "
            "a while_loop. Use lax.scan in its place, or linear_solver='cholesky'."
        )
    return solver in ("cg", "schur", "sparse")


def _is_large(problem: Problem) -> bool:
    return problem.size > _LARGEST_DENSE or _dense_bytes(problem) > _MOST_DENSE_BYTES // 2


def _dense_bytes(problem: Problem) -> int:
    """The memory for n × n matrices and for J.

    A J of few columns does not count. It is either never stored, or about as large as the
    intermediates that a matrix-free step would keep in its place.
    """
    size = problem.size
    rows = problem.fun.program.output.size if size > MOST_FUSED_COLUMNS else 0
    return problem.parameters.dtype.itemsize * size * (_DENSE_MATRICES * size + rows)


def _refuse_if_too_dense(problem: Problem, what: str, instead: str) -> None:
    if (needed := _dense_bytes(problem)) > _MOST_DENSE_BYTES:
        square = problem.parameters.dtype.itemsize * problem.size**2
        raise ValueError(
            f"{what} needs dense matrices over {problem.size:,} parameters: about "
            f"{needed / 1e9:,.1f} GB of memory, of which each n × n matrix takes "
            f"{square / 1e9:,.1f} GB. {instead}"
        )


def choose_control(
    problem: Problem,
    settings: Settings,
    tol: Any,
    max_iterations: Any,
    history: bool,
    verbose: bool,
) -> Control:
    if tol is None:
        tol = default_tolerance(problem.parameters)
    elif not is_scalar(tol) or (not is_traced(tol) and not 0 <= tol < 1):
        raise ValueError(f"tol is relative, and must be a number in [0, 1); got {tol!r}.")
    constrained = problem.is_constrained
    if max_iterations is None:
        max_iterations = _ITERATIONS * (_CONSTRAINED_FACTOR if constrained else 1)
        max_iterations *= _FIRST_ORDER_FACTOR if optimiser.is_optimiser(settings.method) else 1
    elif is_traced(max_iterations):
        if history and not constrained:
            raise TypeError("max_iterations sets the size of the history, so it cannot be traced.")
    elif not (
        (isinstance(max_iterations, numbers.Real) or getattr(max_iterations, "shape", None) == ())
        and 0 <= max_iterations < 2**31
        and max_iterations == int(max_iterations)
    ):
        raise ValueError(
            f"max_iterations must be a whole number, zero or more; got {max_iterations!r}."
        )
    rows = 0
    if history and problem.is_equality.size:
        rows = 1 + len(getattr(settings.constraint_method, "schedule", None) or range(MOST_WEIGHTS))
    elif history:
        rows = 1 + int(max_iterations)
        needed = rows * len(problem.parameters) * problem.parameters.dtype.itemsize
        if needed > _MOST_DENSE_BYTES // 4:
            raise ValueError(
                f"history=True needs {needed / 1e9:,.1f} GB. Lower max_iterations, or use "
                "verbose=True."
            )
    return Control(
        namespace(tol).asarray(tol, problem.parameters.dtype),
        namespace(max_iterations).asarray(max_iterations, np.int32),
        rows,
        bool(verbose),
    )
