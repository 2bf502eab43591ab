"""From starts that are far off a fit may fail, but one that succeeds is at a minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jaxlsq import LevenbergMarquardt, Status, least_squares, minimize
from tests.batched import batched
from tests.problems import nist

pytestmark = pytest.mark.collection

TIMES = np.linspace(0, 10, 40)
NOISE = np.random.default_rng(0).normal(size=40)
CURVES = {
    "hyperbola": (lambda p, t: p[0] * t / (p[1] + t), [5, 2]),
    "saturation": (lambda p, t: -p[0] * jnp.expm1(-p[1] * t), [5, 0.5]),
}


def gain_on_offer(fun, x, *args):
    """The share of the cost that an exact Gauss–Newton step promises, where J is well posed."""
    residual, jacobian = np.asarray(fun(x, *args)), np.asarray(jax.jacfwd(fun)(x, *args))
    left, values, _ = np.linalg.svd(jacobian / np.linalg.norm(jacobian, axis=0), False)
    return np.sum((residual @ left)[values > 3e-3] ** 2) / np.sum(residual**2)


@pytest.mark.exhaustive
def test_a_second_try_does_not_take_its_start_for_an_answer():
    problem, rng = nist.load("Chwirut1"), np.random.default_rng(0)
    near_a_pole = np.array([1.0279, -2.2686e-3, 4.0174e-4]) * rng.uniform(0.99, 1.01, (60, 3))
    data = problem.x, problem.y
    fits = batched(lambda start: least_squares(problem.residual, start, data))(near_a_pole)
    assert not np.any(fits.success & np.all(fits.x == near_a_pole, axis=1))


def test_an_amplitude_that_has_all_but_vanished_still_counts():
    """One decay fitted by two. The spare one often turns into a spike on the last point."""
    rng, t = np.random.default_rng(1), TIMES.astype("f4")
    fun = lambda p, t, y: p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) - y
    starts = (np.array([1, 1, 1, 0.3]) * 3 ** rng.uniform(-1, 1, (1500, 4))).astype("f4")
    data = (2 * np.exp(-0.6 * t) + 0.05 * rng.normal(size=(1500, 40))).astype("f4")
    fits = batched(lambda start, y: least_squares(fun, start, (t, y)))(starts, data)
    x = np.asarray(fits.x, float)
    spiked = np.asarray(fits.success) & (x[:, 1::2].min(axis=1) < 0)
    assert fits.success.mean() > 0.5 and spiked.sum() > 20
    pairs = zip(x[spiked], data[spiked], strict=True)
    assert max(gain_on_offer(fun, found, TIMES, y) for found, y in pairs) < 3e-5


@pytest.mark.parametrize(
    ("curve", "dtype", "lowest", "highest"),
    [
        ("hyperbola", "f8", [3, 3], [18, 18]),
        ("hyperbola", "f4", [3, 3], [18, 18]),
        ("saturation", "f4", [0, -12], [5, -3]),
    ],
)
@pytest.mark.sweep
def test_a_plateau_that_holds_the_start_is_no_redundancy(curve, dtype, lowest, highest):
    """Each curve is a straight line there, which only the ratio or the product decides."""
    (model, truth), rng = CURVES[curve], np.random.default_rng(0)
    fun = lambda p, t, y: model(p, t) - y
    y = np.asarray(model(np.array(truth), TIMES)) + 0.05 * NOISE
    data = TIMES.astype(dtype), y.astype(dtype)
    starts = (10 ** rng.uniform(lowest, highest, (1000, 2))).astype(dtype)
    fits = batched(lambda start: least_squares(fun, start, data))(starts)
    best = scipy.optimize.least_squares(fun, truth, args=(TIMES, y)).cost
    assert fits.success.mean() > 0.1
    assert_allclose(fits.cost[fits.success], best, rtol=1e-4)


def test_a_tiny_answer_is_not_a_singular_root_at_zero():
    fit = lambda square: least_squares(lambda x: x**2 - square, np.float32(1e9))
    fits = batched(fit)(np.array([0, 1, 1e-4, 1e-8], "f4"))
    assert fits.success.all()
    assert_allclose(fits.x[1:], [1, 1e-2, 1e-4], rtol=1e-5)


def test_a_redundant_product_may_pass_through_zero():
    rng, y = np.random.default_rng(0), 2 * TIMES + 3 + 0.05 * NOISE
    fun = lambda p, t, y: p[0] * p[1] * t + p[2] - y
    data, starts = (TIMES.astype("f4"), y.astype("f4")), 3 * rng.normal(size=(200, 3))
    fits = batched(lambda start: least_squares(fun, start, data))(starts.astype("f4"))
    assert fits.success.all()
    assert_allclose(fits.x[:, 0] * fits.x[:, 1], np.polyfit(TIMES, y, 1)[0], rtol=1e-5)


def test_a_scalar_descent_does_not_stop_while_it_crosses_a_plain():
    """In float32 the gains along this curved valley are lost in the rounding of the cost."""
    model, truth = CURVES["saturation"]
    t, y = TIMES.astype("f4"), np.asarray(model(np.array(truth), TIMES / 20), "f4")
    cost = lambda p: jnp.sum((model(p, t / 20) - y) ** 2)
    sizes = np.geomspace(5, 1000, 100)
    starts = np.c_[sizes, 2.3 / sizes].astype("f4")
    fits = batched(lambda start: minimize(cost, start))(starts)
    assert fits.success.mean() > 0.1
    assert_allclose(fits.x[fits.success, 0], truth[0], rtol=0.05)


def test_an_endless_slope_along_a_valley_diverges():
    fit = lambda start: minimize(lambda x: x[0] + (x[0] + x[1]) ** 2, start)
    fits = batched(fit)(np.random.default_rng(0).normal(size=(20, 2)))
    assert np.all(fits.status == Status.DIVERGED)


def test_singular_minima_of_scalar_objectives():
    objectives = [
        lambda a, b: (a - b) ** 2 + (a + b) ** 4,
        lambda a, b: (a - b) ** 2 + (a + b - 2) ** 6,
        lambda a, b: (a * b - 1) ** 2,
        lambda a, b: a**2 + 2 * a * b + b**2 - 0.3 * a - 0.3 * b,
    ]
    fun = lambda p, which: jax.lax.switch(which, objectives, *p)
    starts, which = np.random.default_rng(0).uniform(0.2, 2, (80, 2)), np.arange(80) % 4
    fits = batched(lambda start, which: minimize(fun, start, (which,)))(starts, which)
    assert fits.success.all()
    assert_allclose(fits.cost, np.array([0, 0, 0, -(0.15**2)])[which], atol=1e-14)


def test_a_valley_under_an_idle_constraint_is_no_redundancy():
    model, truth = CURVES["hyperbola"]
    y = np.asarray(model(np.array(truth), TIMES)) + 0.05 * NOISE
    fun = lambda p: model(p, TIMES) - y
    fit = lambda start: least_squares(fun, start, ineq=lambda p: -p[0])
    fits = batched(fit)(np.array([[4.0, 1], [1e15, 2e15], [3e16, 1e17]]))
    assert fits.success[0]
    assert_allclose(fits.cost[fits.success], scipy.optimize.least_squares(fun, truth).cost)


@pytest.mark.parametrize(
    ("name", "solver"), [("Bennett5", "dense"), ("Bennett5", "cg"), ("Chwirut2", "scalar")]
)
@pytest.mark.sweep
def test_float32_claims_no_minimum_along_a_valley_that_it_cannot_resolve(name, solver):
    problem, rng = nist.load(name), np.random.default_rng(0)
    fun = lambda p: problem.residual(p, problem.x.astype("f4"), problem.y.astype("f4"))
    solve = {
        "dense": lambda start: least_squares(fun, start),
        "cg": lambda start: least_squares(
            fun, start, method=LevenbergMarquardt(linear_solver="cg")
        ),
        "scalar": lambda start: minimize(lambda p: jnp.sum(fun(p) ** 2), start),
    }[solver]
    starts = problem.certified * 30 ** rng.uniform(-1, 1, (100, len(problem.certified)))
    fits = batched(solve)(starts.astype("f4"))
    exact = jax.jit(lambda p: problem.residual(p, problem.x, problem.y))
    for x in np.asarray(fits.x, float)[fits.success]:
        onward = scipy.optimize.least_squares(exact, x, method="lm", x_scale="jac", ftol=1e-14)
        assert onward.cost > 0.95 * np.sum(exact(x) ** 2) / 2
    assert np.nanmin(fits.cost) < 1.1 * problem.rss


def test_matrix_free_steps_claim_no_minimum_where_a_far_probe_is_level():
    problem, method = nist.load("MGH10"), LevenbergMarquardt(linear_solver="cg")
    fun = lambda p: problem.residual(p, problem.x.astype("f4"), problem.y.astype("f4"))
    fit = least_squares(fun, np.array([0.009194795, 1757.363, -783.4144], "f4"), method=method)
    assert not fit.success or fit.cost < problem.rss
