"""Whether a problem's steps come from a sparse factor, or from the residuals' own dimension."""

from typing import Any

import jax

from jaxlsq._linear.sparse.analysis import check_rows
from jaxlsq._linear.sparse.system import Sparsity
from jaxlsq._linear.wide import FewResiduals
from jaxlsq._problem.operators import Operators
from jaxlsq._problem.problem import Problem
from jaxlsq._solver.methods import may_use_structure
from jaxlsq._tracing.pattern import flow_of
from jaxlsq._tracing.sources import NotSparse
from jaxlsq._tracing.traced import Program, once_per_program

# Being ready for a factor adds a quarter to a fit that conjugate gradients serve well. Up to this
# many parameters that is a few hundredths of a second, and past it the user must ask.
_LARGEST_UNASKED = 2**16
# Stand-ins for the index arrays can miss entries, by naming one parameter twice in a row of J.
_SPARE_CAPACITY = 1.25
# Room for this many more costs nothing, and covers a poor estimate in a small problem.
_SPARE_ENTRIES = 2048
# A row of J with more than this share of the columns is treated as dense.
_FULLEST = 0.1
# Below this many parameters a dense step takes milliseconds, and also reveals the rank of J.
_FEWEST_WIDE = 300
# A step in the residuals' dimension takes m²n multiplications. It is worth as many passes through
# the function as this, which a long solve by conjugate gradients makes,
_PASSES = 2000
# and this many take a tenth of a second in any case.
_NEGLIGIBLE_WORK = 1e9
# That solver holds several copies of J.
_MOST_WIDE_BYTES = 2**28


def allows(problem: Problem, method: Any, solver: str) -> bool:
    """Whether the call asks for this structured solver, or leaves room for it."""
    if not may_use_structure(method):
        return False
    if method.linear_solver == solver and problem.is_constrained:
        raise ValueError(
            f"linear_solver={solver!r} takes bounds, but not eq or ineq. Use linear_solver='auto'."
        )
    plain = not problem.is_constrained and problem.preconditioner is None and problem.size > 0
    return plain and method.linear_solver in ("auto", solver)


def choose_structure(
    problem: Problem, method: Any, matrix_free: bool
) -> Sparsity | FewResiduals | None:
    """None leaves the choice between dense matrices and conjugate gradients as it stands."""
    if not allows(problem, method, "sparse"):
        return None
    insist = method.linear_solver == "sparse"
    if insist or (matrix_free and problem.size <= _LARGEST_UNASKED):
        entries = _entries(problem)
        if entries and (insist or entries <= _FULLEST * _rows(problem) * problem.size):
            return Sparsity(int(_SPARE_CAPACITY * entries) + _SPARE_ENTRIES, insist)
    return FewResiduals() if not insist and _is_wide(problem, matrix_free) else None


def _rows(problem: Problem) -> int:
    priors = 0 if problem.priors is None else len(problem.priors.places)
    return problem.fun.program.output.size + priors


def _is_wide(problem: Problem, matrix_free: bool) -> bool:
    program, rows, size = problem.fun.program, _rows(problem), problem.size
    if rows >= size or not program.modes.reverse:
        return False
    if not matrix_free:
        return size > _FEWEST_WIDE and 2 * rows <= size
    fits = rows * size * problem.parameters.dtype.itemsize <= _MOST_WIDE_BYTES
    quick = rows**2 * size <= max(_NEGLIGIBLE_WORK, _PASSES * program.operations)
    # The rows of J take a pass each, however long a loop makes that.
    return fits and quick and rows <= _PASSES


def _entries(problem: Problem) -> int:
    """About how many entries J has, or zero if it is not sparse. This reads none of the data."""
    modes = problem.objective.residuals[0].modes
    if not (modes.forward and modes.reverse):
        return 0
    known, key = _counted(problem.fun.program), jax.tree.structure(problem)
    if key not in known:
        flows = []

        def trace(problem: Problem) -> None:
            x = problem.start
            flows.append(flow_of(Operators(problem.objective).linearised(x)[1], x)[0])

        try:
            jax.eval_shape(trace, problem)
            check_rows(pattern := flows[0].pattern())
            known[key] = pattern.nnz
        except NotSparse:
            known[key] = 0
    return known[key]


@once_per_program
def _counted(program: Program) -> dict[Any, int]:
    return {}
