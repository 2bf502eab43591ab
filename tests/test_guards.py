"""Guards against a false success that other guards usually forestall, so each is tried alone."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxlsq._descent.state import Control, Point, begin
from jaxlsq._descent.survey import survey_residuals
from jaxlsq._descent.task import Task
from jaxlsq._descent.verdict import is_illusion
from jaxlsq._linalg.factor import factor_by_qr
from jaxlsq._problem.objective import Objective


def point_of(x, jacobian, residuals):
    return Point(x, residuals @ residuals / 2, residuals @ jacobian, jnp.sum(jacobian**2, axis=0))


@pytest.mark.parametrize(("bend", "trusted"), [(1.0, True), (1e20, False)])
def test_a_vast_curvature_does_not_hide_the_slope_of_another_parameter(bend, trusted):
    """F = (a + b − 1, a + 2b − 3, 1 + bend a²/2) at (0, 5), where b alone gains 32.4."""
    jacobian, residuals = jnp.array([[1.0, 1], [1, 2], [0, 0]]), jnp.array([4.0, 7, 1])
    point = point_of(jnp.array([0.0, 5]), jacobian, residuals)
    second = jnp.diag(jnp.array([bend, 0]))
    factor, free = factor_by_qr(jacobian, residuals), jnp.ones(2, bool)
    curvature, linear = survey_residuals(point, factor, second, free)
    assert (curvature.decrement / 2 >= 32.4) == trusted
    assert linear.trusted == trusted


@pytest.mark.parametrize(
    ("start", "end", "illusion"), [(1, 1e3, False), (1, 1e17, True), (1e17, 1e17, False)]
)
def test_terms_that_grew_until_their_rounding_swamps_the_residuals(start, end, illusion):
    """F = a − b + 1 along a = b. Doubles near 1e17 are 16 apart."""
    start, end = jnp.full(2, start, float), jnp.full(2, end, float)
    point = point_of(end, np.array([[1.0, -1]]), np.ones(1))
    control = Control(tol=1e-12, max_iterations=100)
    run = begin(start, 0, control)
    run = run._replace(point=point, trail=run.trail._replace(first_cost=point.cost))
    assert is_illusion(Task(Objective(), None, start, control), run, jnp.zeros(2)) == illusion
