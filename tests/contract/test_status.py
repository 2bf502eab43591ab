"""The status tells the truth, on the problems that make other solvers lie."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxlsq
from jaxlsq import PointKind, Status, circle, least_squares, minimize
from tests.batched import batched

TIMES = np.linspace(0, 10, 101)
NOISE = np.random.default_rng(0).normal(size=101)


def from_each(starts, fun, solve=least_squares, **options):
    return batched(lambda x0: solve(fun, x0, **options))(np.array(starts, float))


def kind_at(fun, x):
    return jaxlsq.classify(jaxlsq.derivatives(fun, x).hessian)


def peak(p, y):
    return p[0] * jnp.exp(-0.5 * ((TIMES - p[1]) / p[2]) ** 2) - y


@pytest.mark.collection
def test_a_maximum_is_not_a_success_and_newton_leaves_it():
    fun = lambda x: 1 - x**2
    assert kind_at(fun, 0.0) is PointKind.MAXIMUM
    fits = from_each([0, 0.3, -3], fun)
    assert fits.status.tolist() == [Status.DEGENERATE, 0, 0]
    assert_allclose(fits.x[1:], [1, -1])
    newton = least_squares(fun, 0.0, method="newton")
    assert newton.success and abs(newton.x) == pytest.approx(1, abs=1e-12)
    textbook = least_squares(fun, 0.1, method="newton-raphson")
    assert textbook.status == Status.STALLED and abs(textbook.x) < 1e-12


def test_a_saddle_that_symmetry_leads_to_is_left():
    """J has full rank at (0, 0) and the gradient is zero, so only the Hessian shows the fault."""
    fit = least_squares(lambda p: [p[0], 1 - p[0] ** 2, p[1]], [0, 3])
    assert fit.success
    assert_allclose(np.abs(fit.x), [0.5**0.5, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("method", "dtype"), [("lm", "f8"), ("lm", "f4"), ("gauss-newton", "f8"), ("newton", "f8")]
)
@pytest.mark.collection
@pytest.mark.sweep
def test_an_asymptote_is_never_a_success(method, dtype):
    def fun(p, which, floor):
        x = p[0]
        shapes = jnp.stack([1 / (1 + x**2), jnp.exp(-x), jnp.exp(-(x**2)), 1 - jnp.tanh(x)])
        return shapes[which], floor, p[1] - 1

    which, floor = np.indices((4, 2)).reshape(2, -1)
    fit = lambda *args: least_squares(fun, [1, 0], args, method=method, max_iterations=3000)
    fits = batched(fit)(which, floor.astype(dtype))
    assert not fits.success.any(), fits.status
    assert np.all(np.isfinite(fits.x))


@pytest.mark.parametrize("method", ["lm", "newton"])
@pytest.mark.collection
@pytest.mark.exhaustive
def test_no_minimiser(method):
    fits = from_each([1, 1e100], lambda x: 1 / (1 + x**2), method=method)
    assert fits.status[0] == Status.DIVERGED and not fits.success[1]


@pytest.mark.parametrize(
    ("method", "dtype"), [("lm", "f8"), ("lm", "f4"), ("gauss-newton", "f8"), ("newton", "f8")]
)
@pytest.mark.collection
@pytest.mark.sweep
def test_singular_root(method, dtype):
    fit = lambda x0, c: least_squares(lambda x: x**2 - c, x0, method=method)
    fits = batched(fit)(np.array([1, 0, 1e7], dtype), np.array([0, 0, 2], dtype))
    assert fits.success.all(), fits.status
    assert_allclose(fits.x, [0, 0, 2**0.5], rtol=1e-6, atol=1e-9)


def test_flat_minima_are_inconclusive():
    flat = lambda x: jnp.where(x == 0, 0, jnp.exp(-1 / jnp.where(x == 0, 1, x) ** 2))
    assert kind_at(flat, 0.0) is kind_at(lambda x: x**2, 0.0) is PointKind.INCONCLUSIVE


@pytest.mark.collection
@pytest.mark.exhaustive
def test_position_from_ranges():
    anchors = np.array([[0, 0], [10, 0], [0, 10.0]])
    fun = lambda p, ranges: jnp.sqrt(jnp.sum((p - anchors) ** 2, axis=1)) - ranges
    fit = lambda start, mask: least_squares(fun, start, ([5.1, 8.0, 6.6],), mask=mask)
    starts = np.array([[5.0, 5], [0, 0], [5, 1], [5, -1]])  # the second is on an anchor
    fits = batched(fit)(starts, np.array([[1, 1, 1], [1, 1, 1], [1, 1, 0], [1, 1, 0]], bool))
    x = (5.1**2 - 8**2 + 100) / 20
    y = np.sqrt(5.1**2 - x**2)
    assert fits.success.all()
    assert_allclose(fits.x, [[3.0766631, 4.1020752]] * 2 + [[x, y], [x, -y]], rtol=0, atol=5e-8)


@pytest.mark.parametrize(
    ("method", "dtype"), [("lm", "f8"), ("lm", "f4"), ("gauss-newton", "f8"), ("newton", "f8")]
)
@pytest.mark.collection
@pytest.mark.sweep
def test_units_change_nothing(method, dtype):
    y = (np.asarray(peak([3, 6, 1], 0)) + 0.1 * NOISE).astype(dtype)

    def fit(scale, units):
        fun = lambda p, y: scale * peak(p / units, y)
        return least_squares(fun, units * np.array([2, 5.5, 1.4], dtype), (y,), method=method)

    scales = np.array([1, 1e12, 1e-12, 1, 1, 1], dtype)
    units = np.array([[1, 1, 1]] * 3 + [[1e12, 1, 1], [1, 1e-12, 1], [1e-12, 1, 1e12]], dtype)
    fits = batched(fit)(scales, units)
    expected = scipy.optimize.least_squares(peak, [3, 6, 1], args=(y,), xtol=1e-15, ftol=1e-15).x
    assert fits.success.all()
    assert_allclose(fits.x / units, np.tile(expected, (6, 1)), rtol=1e-7 if dtype == "f8" else 1e-5)
    assert np.ptp(fits.iterations) <= 1


def test_an_offset_in_a_parameter_does_not_loosen_the_answer():
    y = np.asarray(peak([3, 6, 1], 0)) + 0.1 * NOISE
    fit = lambda shift: least_squares(lambda p: peak(p - shift, y), shift + np.array([2, 5.5, 1.4]))
    shifts = np.array([[0, 0, 0], [0, 1.7e9, 0]])
    fits = batched(fit)(shifts)
    assert fits.success.all()
    assert_allclose(fits.x[1] - shifts[1], fits.x[0], atol=1e-6)


def test_the_start_does_not_set_the_scale():
    fits = from_each([0, 1e-9, 1e-300, 1e30, 3, np.inf, np.nan], lambda x: x - 3)
    assert fits.status.tolist() == [0] * 5 + [Status.NON_FINITE] * 2
    assert_allclose(fits.x[:5], 3, rtol=1e-14)
    assert fits.iterations[4:].tolist() == [0, 0, 0]


@pytest.mark.parametrize("method", ["lm", "gauss-newton", "newton"])
@pytest.mark.collection
@pytest.mark.sweep
def test_a_plateau_is_not_a_minimum(method):
    clean = np.asarray(peak([1, 6, 1], 0))
    centres, noise = np.meshgrid([-50, -30, -20, -10, 25, 60.0], [0, 0.01, -0.01])
    fit = lambda c, s: least_squares(peak, [1, c, 1], (clean + s * NOISE,), method=method)
    fits = batched(fit)(centres.ravel(), noise.ravel())
    assert not fits.success[centres.ravel() == -50].any()
    for x, size in zip(fits.x[fits.success], noise.ravel()[fits.success], strict=True):
        found = jaxlsq.derivatives(peak, x, (clean + size * NOISE,))
        assert jaxlsq.classify(found.hessian) is PointKind.MINIMUM


def test_a_model_collapsed_onto_one_point_is_not_a_redundancy():
    y = 2 * np.exp(0.1 * TIMES[::10]) + 0.01 * NOISE[:11]
    fun = lambda p: p[0] * jnp.exp(p[1] * TIMES[::10]) - y
    fits = from_each([[1, 0], [1, 10], [1, 25], [1e-130, 33]], fun)
    assert fits.success[0]
    assert np.all(~fits.success | np.isclose(fits.cost, fits.cost[0]))


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.collection
@pytest.mark.sweep
def test_sliding_along_a_valley_is_not_a_redundancy(dtype):
    t = np.linspace(0, 5, 200, dtype=dtype)
    fun = lambda p, t, y: p[0] + p[1] * jnp.exp(-p[2] * t) - y
    fit = lambda start, mask: least_squares(fun, start, (t, 1000 + 5 * np.exp(-t)), mask=mask)
    starts = np.array(
        [[990, 3, 2], [990, 3, 2], [1100, -100, -0.01], [1200, -190, -0.02], [1, 1, 1]]
    )
    fits = batched(fit)(starts.astype(dtype), np.arange(5) != 1)
    assert fits.status[:2].tolist() == [0, Status.DEGENERATE]  # the second has no data left
    assert np.all(fits.cost[fits.success] < 1e-5)


def test_a_model_that_is_always_nan():
    fit = least_squares(lambda x: x * jnp.nan, 1.0)
    assert (fit.status, fit.iterations, fit.x) == (Status.NON_FINITE, 0, 1)


@pytest.mark.parametrize("method", ["lm", "gauss-newton", "newton"])
def test_a_trial_may_leave_the_domain(method):
    fit = least_squares(jnp.log, 10.0, method=method)
    assert fit.success and fit.x == pytest.approx(1, abs=1e-14)


@pytest.mark.collection
def test_rounding_floor_bad_neighbour_and_centre_on_a_point():
    keys = jax.random.split(jax.random.key(1), 1000)
    x, y = map(np.array, batched(lambda key: circle.create_circ_data(key, 30, 10, 0, 0))(keys))
    fit = batched(lambda p, x, y: least_squares(circle.residual, p, (x, y), tol=0.0))
    starts = np.tile([5.0, 2, -3], (1000, 1))
    clean = fit(starts, x, y)
    assert clean.success.all() and clean.iterations.max() < 30
    assert clean.optimality.max() < 1e-11

    on_a_point = fit(np.c_[starts[:, 0], x[:, 0], y[:, 0]], x, y)
    assert on_a_point.success.mean() > 0.95
    assert_allclose(np.median(np.abs(on_a_point.x - clean.x)), 0, atol=1e-13)

    x[7] = np.nan
    spoiled = fit(starts, x, y)
    assert spoiled.status[7] == Status.NON_FINITE
    assert np.array_equal(np.delete(spoiled.x, 7, 0), np.delete(clean.x, 7, 0))


@pytest.mark.collection
def test_a_row_whose_derivative_is_always_nan_still_counts():
    y = 2 + np.sqrt(3 * TIMES) + 0.1 * NOISE
    fit = least_squares(lambda p: p[0] + jnp.sqrt(p[1] * TIMES) - y, [1, 1], statistics=True)
    offset, root = np.linalg.lstsq(np.c_[np.ones(101), np.sqrt(TIMES)], y)[0]
    assert fit.success and np.all(np.isfinite(fit.statistics.stderr))
    assert_allclose(fit.x, [offset, root**2], rtol=1e-9)


def test_a_start_that_is_a_minimum_with_residuals_left():
    fit = batched(lambda a: least_squares(lambda x: [1 + x**2, a * x], 0.0))(np.array([0, 1.0]))
    assert fit.success.all() and not fit.x.any() and not fit.iterations.any()


@pytest.mark.parametrize(("degree", "dtype"), [(11, np.float64), (4, np.float32)])
@pytest.mark.collection
def test_the_condition_number_is_not_squared(degree, dtype):
    basis = np.vander(np.linspace(0, 1, 60), degree + 1).astype(dtype)
    ys = (basis.sum(axis=1) + np.outer([0, 1e-3], NOISE[:60])).astype(dtype)
    fit = lambda y: least_squares(lambda c: basis @ c - y, np.zeros(degree + 1, dtype))
    fits = batched(fit)(ys)
    expected = np.linalg.lstsq(basis.astype(float), ys.astype(float).T)[0].T
    bound = np.linalg.cond(basis.astype(float)) * np.finfo(dtype).eps
    assert fits.success.all()
    assert np.all(np.abs(fits.x - expected).max(axis=1) < bound * np.abs(expected).max(axis=1))


@pytest.mark.parametrize("method", ["lm", "gauss-newton", "newton"])
@pytest.mark.collection
@pytest.mark.sweep
def test_fewer_residuals_than_parameters(method):
    fit = least_squares(lambda x: x[0] + x[1] - 2, [0, 5], method=method)
    assert fit.success and abs(fit.x.sum() - 2) < 1e-14 and np.abs(fit.x).max() < 10


def test_a_minimum_on_a_kink_is_certified():
    fit = least_squares(lambda x: jnp.abs(x - 0.3) + 1, 2.0)
    assert fit.success and fit.x == pytest.approx(0.3) and fit.iterations < 300


def test_noise_hidden_inside_the_function():
    y = np.asarray(peak([3, 6, 1], 0)) + np.outer([0, 0.1], NOISE)
    fit = lambda y, lift: least_squares(lambda p: (peak(p, 0) + lift) - (y + lift), [2, 5.5, 1.4])
    fits = batched(batched(fit, (None, 0)), (0, None))(y, np.array([0, 1e6]))
    assert fits.success.all()
    assert_allclose(fits.x[:, 1], fits.x[:, 0], rtol=1e-8)


@pytest.mark.collection
def test_scalar_objectives():
    objectives = [
        lambda x, y: 100 * (y - x**2) ** 2 + (1 - x) ** 2,
        lambda x, y: x**4 + y**2,
        lambda x, y: x**4 - x**2 + y**2,
        lambda x, y: jnp.cosh(x) + jnp.cosh(y),
        lambda x, y: (x + y - 2) ** 2,
        lambda x, y: x**3 + y**2,
        lambda x, y: x + y**2,
        lambda x, y: -(x**2) - y**2,
    ]
    fun = lambda p, which: jax.lax.switch(which, objectives, *p)
    starts = np.array([[-1.2, 1], [1, 1], [0, 1], [3, -2], [5, 0], [1, 1], [0, 1], [0, 0]])
    fits = batched(lambda x0, which: minimize(fun, x0, (which,)))(starts, np.arange(8))
    assert fits.status.tolist() == [0] * 5 + [Status.DIVERGED] * 3
    assert_allclose(np.abs(fits.x[:4]), [[1, 1], [0, 0], [0.5**0.5, 0], [0, 0]], atol=1e-10)
    assert fits.x[4].sum() == pytest.approx(2, abs=1e-12)


@pytest.mark.parametrize("solver", ["auto", "cg"])
@pytest.mark.collection
@pytest.mark.sweep
def test_a_saddle_behind_a_bound_that_nothing_presses_on_is_left(solver):
    """The slope of 1e-13 holds a at zero, but the cost falls as soon as a and b rise together."""
    residual = lambda p: jnp.array([1 - p[0] * p[1] + 1e-13 * p[0], 0.1 * p[0], 0.1 * p[1]])
    method = jaxlsq.LevenbergMarquardt(linear_solver=solver)
    solution = least_squares(residual, [0.0, 0.0], bounds=([0, -np.inf], np.inf), method=method)
    assert solution.success
    np.testing.assert_allclose(solution.x, np.sqrt([0.99, 0.99]))


@pytest.mark.parametrize("solver", ["auto", "cg"])
@pytest.mark.collection
@pytest.mark.sweep
def test_a_loosely_held_bound_with_no_way_down_is_a_minimum(solver):
    residual = lambda p: jnp.array([1 + p[0] * p[1] + 1e-13 * p.sum(), 0.1 * p[0], 0.1 * p[1]])
    method = jaxlsq.LevenbergMarquardt(linear_solver=solver)
    solution = least_squares(residual, [0.0, 0.0], bounds=(0, np.inf), method=method)
    assert solution.success and not solution.x.any()


@pytest.mark.parametrize("bounds", [None, ([-30, -30, -11, 0.2], [50, 150, -3, 5])])
@pytest.mark.collection
@pytest.mark.sweep
def test_weak_dose_responses_in_float32(bounds):
    """Many of these lie in flat valleys, or end with the slope on its bound."""
    rng, dose = np.random.default_rng(1), np.repeat(np.linspace(-10, -4.3, 10), 2)
    hill = lambda p, x, y: p[0] + (p[1] - p[0]) / (1 + 10 ** ((p[2] - x) * p[3])) - y
    signal = 30 / (1 + 10 ** (-5 - dose)) if bounds is None else 2
    wells = (signal + 5 * rng.normal(size=(300, 20))).astype("f4")
    fit = lambda y: jaxlsq.least_squares(
        hill, [0, 100, -7, 1], (dose.astype("f4"), y), bounds=bounds
    )
    solutions = batched(fit)(wells)
    good = np.asarray(solutions.success)
    assert good.mean() > (0.7 if bounds is None else 0.9)
    tight = {"bounds": bounds or (-np.inf, np.inf), "ftol": 1e-12, "xtol": 1e-12, "x_scale": "jac"}
    for x, y in zip(np.asarray(solutions.x, float)[good], wells[good], strict=True):
        best = scipy.optimize.least_squares(hill, x, args=(dose, y), **tight).cost
        assert np.sum(hill(x, dose, y) ** 2) / 2 < best * (1 + 3e-5)
