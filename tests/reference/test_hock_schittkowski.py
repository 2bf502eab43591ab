"""The hard kinds of constrained problem. `benchmarks.accuracy` solves the whole collection."""

import pytest

from tests.problems import hock_schittkowski

pytestmark = pytest.mark.collection

ORDINARY = [104, 71]
BADLY_SCALED = [54, 72, 84, 99, 106]
# A singular Hessian, a zero multiplier or dependent gradients at the answer.
DEGENERATE = [17, 26, 30, 46, 108]


@pytest.mark.parametrize("number", ORDINARY + BADLY_SCALED + DEGENERATE)
@pytest.mark.sweep
def test_hock_schittkowski(number):
    problem = hock_schittkowski.PROBLEMS[number]
    fit = hock_schittkowski.solve(problem)
    assert fit.success and hock_schittkowski.is_solved(problem, fit.x)
