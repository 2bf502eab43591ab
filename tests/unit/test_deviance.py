"""The residuals of a Poisson fit, against fifty-digit arithmetic."""

from decimal import Decimal, localcontext

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlsq._problem.deviance import deviance_residuals


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_deviance_and_its_derivatives_are_accurate_everywhere(dtype):
    m = np.array([3, 3 + 1e-5, 3.3, 3.66, 3.7, 2.4, 300, 1e-3, 0, 0, 1e-30, 2], dtype)
    y = np.array([3] * 9 + [0] * 3, dtype)
    with localcontext(prec=50):
        pairs = (map(Decimal, pair) for pair in zip(m[:8].tolist(), y[:8].tolist(), strict=True))
        halves = [float(a - b - b * (a / b).ln()) for a, b in pairs]
    cost = lambda m: deviance_residuals(m, y) ** 2 / 2
    slope_of = lambda f: jax.grad(lambda m: f(m).sum())
    first = slope_of(cost)
    orders = cost, first, slope_of(first), slope_of(slope_of(first))
    found = np.array(jax.jit(lambda m: [f(m) for f in orders])(m))
    tolerance = 200 * np.finfo(dtype).eps
    assert found.dtype == dtype and np.isfinite(found).all()
    assert_allclose(found[0, :8], halves, rtol=tolerance)
    assert_allclose(found[1, :8], (m - y)[:8] / m[:8], rtol=tolerance)
    assert_allclose(found[2, :8], 3 / m[:8] ** 2, rtol=10 * tolerance)
    assert_allclose(found[1, 9:], 1, rtol=tolerance)
