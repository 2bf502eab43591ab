"""Fits in which rounding, or a parameter that has grown, can pass for something else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jaxlsq import Status, least_squares

pytestmark = pytest.mark.collection


def fit_each(model, start, ys, **options):
    fit = lambda y: least_squares(lambda p: model(p, jnp) - y, start, **options)
    return jax.device_get(jax.jit(jax.vmap(fit))(ys))


def test_a_curve_that_has_collapsed_to_a_line_does_not_pass():
    x = np.linspace(0, 0.01, 11)
    model = lambda p, xp: p[0] * xp.exp(-p[1] * x) - p[2]
    truth = np.array([-1e-6, 500, -1e-6])
    noise = np.random.default_rng(0).normal(size=(30, 11)) * np.r_[0, [1e-8] * 29][:, None]
    ys = model(truth, np) + noise
    fits = fit_each(model, np.ones(3), ys)
    assert fits.success[0]
    assert_allclose(fits.x[0], truth, rtol=1e-9)
    assert_allclose(fits.x[fits.success] / truth, 1, rtol=0.2)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_the_rounding_of_two_equal_rates_is_not_fitted(dtype):
    t = np.array([0.5, 1, 2, 4, 6, 8, 12, 24], dtype)
    model = lambda p, xp: p[0] * p[1] / (p[1] - p[2]) * (xp.exp(-p[2] * t) - xp.exp(-p[1] * t))
    limit = lambda p, xp: p[0] * p[1] * t * xp.exp(-p[1] * t)
    ys = limit([11, 0.28], np) + 0.3 * np.random.default_rng(0).normal(size=(200, 8))
    ys[0] = 1.31, 2.41, 3.37, 4.46, 3.77, 2.47, 1.27, -0.31
    ys, start = ys.astype(dtype), np.array([8, 1, 0.1], dtype)
    fits, tolerance = fit_each(model, start, ys), 1e-6 if dtype == "f8" else 1e-3
    # In float32 the formula's noise at equal rates is as large as the cost, so a few fits stall.
    assert fits.success[0] and fits.success.mean() >= (1 if dtype == "f8" else 0.98)
    assert_allclose(fits.x[0], [11.409683, 0.2805767, 0.2805767], rtol=tolerance**0.5)
    for y, x in zip(ys[fits.success].astype(float), fits.x[fits.success], strict=True):
        best = scipy.optimize.least_squares(lambda p, y=y: limit(p, np) - y, [11, 0.28], ftol=1e-14)
        # Where the rates are apart at the minimum, its cost is below that of their limit.
        apart = scipy.optimize.least_squares(lambda p, y=y: model(p, np) - y, start.astype(float))
        cost = np.sum((model(x.astype(np.longdouble), np) - y) ** 2) / 2
        assert cost == pytest.approx(min(best.cost, apart.cost), rel=10 * tolerance)
    assert_allclose(fits.cost[0], 0.21821654, rtol=tolerance if dtype == "f8" else 0.01)


@pytest.mark.parametrize("divides_first", [False, True])
def test_a_width_that_is_best_at_zero(divides_first):
    x = np.arange(-5.0, 6)

    def voigt(p, xp):
        a, c, g, w = p
        shape = jax.scipy.special.wofz((x - c + 1j * g) / (w * 2**0.5)).real
        scale = w * (2 * np.pi) ** 0.5
        return a * (shape / scale) if divides_first else a * shape / scale

    lorentzian = lambda p, xp: p[0] * p[2] / np.pi / ((x - p[1]) ** 2 + p[2] ** 2)
    ys = lorentzian([10, 0.3, 1], np) + 0.03 * np.random.default_rng(0).normal(size=(200, 11))
    ys[0] = 0.12, 0.18, 0.29, 0.47, 1.16, 2.91, 2.10, 0.87, 0.37, 0.23, 0.13
    fits = fit_each(voigt, [8, 0, 0.5, 0.5], ys, bounds=([0, -np.inf, 0, 0], np.inf))
    assert fits.success.all()
    assert_allclose(fits.cost[0], 0.003272867, rtol=1e-5)
    assert_allclose(fits.x[0, :3], [9.945007, 0.3001015, 1.002409], rtol=1e-5)
    for y, cost in zip(ys, fits.cost, strict=True):
        best = scipy.optimize.least_squares(lambda p, y=y: lorentzian(p, np) - y, [10, 0.3, 1])
        assert cost <= best.cost * (1 + 1e-4)


def test_a_parameter_that_enters_as_its_square_may_be_best_at_zero():
    """A ringing that may be critically damped, where the formula is 0/0 and its slopes noise."""
    t = np.linspace(0, 8, 20)
    model = lambda p, xp: p[0] * xp.exp(-p[1] * t) * xp.sin(p[2] * t) / p[2]
    ys = model([3, 0.8, 0.02], np) + 0.02 * np.random.default_rng(0).normal(size=(100, 20))
    fits = fit_each(model, np.ones(3), ys)
    # In a few, one step leaps from too far off into the noise, and no curvature is seen to last.
    assert np.sum(abs(fits.x[:, 2]) < 1e-5) > 30 and fits.success.mean() >= 0.93
    by_square = lambda p: p[0] * np.exp(-p[1] * t) * t * np.sinc(p[2] ** 0.5 * t / np.pi)
    for y, cost in zip(ys, fits.cost, strict=True):
        fun = lambda p, y=y: by_square(p) - y
        best = scipy.optimize.least_squares(fun, [3, 0.8, 0.01], bounds=(0, 9), gtol=1e-14)
        assert cost == pytest.approx(best.cost, rel=1e-6)


def test_rounding_that_the_fit_has_made_is_no_root():
    """A cubic in calendar years. From ones, float32 runs far out along a flat direction."""
    u = np.linspace(0, 1, 40)
    ys = 3 + 6 * u - 3.6 * u**2 + 0.05 * np.random.default_rng(0).normal(size=(20, 40))
    t = (2000 + 20 * u).astype("f4")
    model = lambda p, xp: p[0] + p[1] * t + p[2] * t**2 + p[3] * t**3
    fits = fit_each(model, np.ones(4, "f4"), ys.astype("f4"))
    least = np.polyfit(u, ys.T, 3, full=True)[1] / 2
    assert np.all(fits.cost < 1.5 * least)


def test_a_redundant_product_converges_whatever_the_noise():
    t = np.linspace(0, 4, 50)
    ys = 3 * np.exp(-1.3 * t) + 0.5 + 0.02 * np.random.default_rng(0).normal(size=(300, 50))
    model = lambda p, xp: p[0] * p[1] * xp.exp(-p[2] * t) + p[3]
    fits = fit_each(model, [2.2, 1.6, 1.4, 0.6], ys, statistics=True)
    assert fits.success.all()
    for (a, b, rate, _), cost, errors in zip(
        np.asarray(fits.x), fits.cost, np.asarray(fits.statistics.stderr), strict=True
    ):
        columns = np.c_[np.exp(-rate * t), a * b * t * np.exp(-rate * t), np.ones(50)]
        variances = np.diag(np.linalg.inv(columns.T @ columns)) * 2 * float(cost) / 47
        assert_allclose(errors, [np.inf, np.inf, *np.sqrt(variances[1:])], rtol=1e-6)


def test_a_linear_problem_does_not_diverge():
    u = np.linspace(0, 1, 60)
    y = 3 + 6 * u - 3.6 * u**2 + 0.05 * (-1) ** np.arange(60)
    fit = lambda t: least_squares(lambda p: p[0] + p[1] * t + p[2] * t**2 - y, np.ones(3))
    fits = jax.jit(jax.vmap(fit))(1.7e9 + np.outer([3600, 2000, 2e4, 1e5, 1e7], u))
    for one in (fits[i] for i in range(5)):
        assert one.iterations < 100
        if one.success:
            assert_allclose(2 * one.cost, 0.14987, rtol=1e-2)
        else:
            assert one.status == Status.STALLED and "offset" in one.message
    assert fits.success[3:].all()


def test_a_finite_minimum_is_not_at_infinity():
    t = np.arange(20.0, 170, 10)
    ys = 20 * np.random.default_rng(0).normal(size=(300, 15))
    ys[0, :8] = 56.7, 0.1, -0.6, 18.8, 7.2, 3.6, -3.6, 34.1
    ys[0, 8:] = -17.3, -23.5, 2.7, 11.2, -14.3, 1.5, -12.1
    bounds = [-np.inf, 1], [np.inf, 500]
    fits = fit_each(lambda p, xp: p[0] * xp.exp(-t / p[1]), [56.7, 60], ys, bounds=bounds)
    # With T bounded the best amplitude is finite, so every one of these has a minimum.
    assert fits.success.all()
    assert_allclose(fits.cost[0], 1465.8951, atol=1e-4)


def test_a_function_with_noise_of_its_own():
    """It rounds the model to float32, as much compiled code does, and its slopes are exact."""
    t = np.linspace(0, 4, 40)
    smooth = lambda p, xp: p[0] * xp.exp(-p[1] * t) + p[2]

    def rounded(p, xp):
        value = smooth(p, xp)
        return value + jax.lax.stop_gradient(jnp.round(value * 2**20) / 2**20 - value)

    noise = np.geomspace(1e-3, 0.1, 50)[:, None] * np.random.default_rng(0).normal(size=(50, 40))
    ys = smooth([3, 1.3, 0.5], np) + np.r_[np.zeros((1, 40)), noise]
    fits = fit_each(rounded, np.ones(3), ys)
    assert fits.success.all()
    for y, x in zip(ys, fits.x, strict=True):
        best = scipy.optimize.least_squares(lambda p, y=y: smooth(p, np) - y, [3, 1.3, 0.5]).x
        assert_allclose(x, best, rtol=1e-3)
