"""Each method against its textbook: the circle problems, and the contract under jit and vmap."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxlsq
from jaxlsq import GaussNewton, LevenbergMarquardt, Status, circle

# A constant of the wrong dtype shows only in float32, and lost digits only in float64.
METHODS = [
    ("lm", "f8"),
    ("lm", "f4"),
    ("gauss-newton", "f4"),
    ("newton", "f4"),
    ("newton-raphson", "f8"),
    (LevenbergMarquardt(linear_solver="qr"), "f4"),
    (GaussNewton(linear_solver="qr"), "f8"),
]


def circles(count, m, dtype=np.float64, sigma=1.0):
    keys = jax.random.split(jax.random.key(0), count)
    data = jax.vmap(lambda key: circle.create_circ_data(key, m, 10, 0, 0, sigma))(keys)
    return tuple(np.asarray(axis, dtype) for axis in data)


def scipy_circle(x, y):
    residual = lambda p: np.hypot(x - p[1], y - p[2]) - p[0]
    return scipy.optimize.least_squares(
        residual, [10, 0, 0], "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15
    ).x


@pytest.mark.parametrize(("method", "dtype"), METHODS, ids=str)
@pytest.mark.collection
def test_contract(method, dtype):
    """A fit in a batch is the fit alone, is right, and keeps its dtype, in strict modes too."""
    x, y = circles(5, 40, dtype)
    fit = lambda x, y: jaxlsq.least_squares(circle.residual, [9, 1, -1], (x, y), method=method)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        batch, alone = jax.jit(jax.vmap(fit))(x, y), jax.jit(fit)(x[3], y[3])
    eps = np.finfo(dtype).eps
    assert batch.success.all()
    assert {leaf.dtype for leaf in jax.tree.leaves(batch)} == set(map(np.dtype, (dtype, "i4", "?")))
    assert batch.iterations[3] == alone.iterations
    chex.assert_trees_all_close(
        (batch.x[3], batch.cost[3]), (alone.x, alone.cost), rtol=0, atol=100 * eps
    )
    expected = [scipy_circle(*pair) for pair in zip(x.astype(float), y.astype(float), strict=True)]
    assert_allclose(batch.x, expected, rtol=0, atol=max(1e-7, 100 * eps))


@pytest.mark.collection
def test_radius_alone_takes_one_newton_step():
    (x,), (y,) = circles(1, 500)
    residual = lambda r: jnp.hypot(x, y) - r
    assert jaxlsq.derivatives(residual, 3.0).hessian == 500
    fit = lambda r: jaxlsq.least_squares(residual, r, method="newton-raphson", max_iterations=1)
    fits = jax.vmap(fit)(np.array([-7.0, 0.0, 10.0, 1e3]))
    assert fits.success.all()
    assert_allclose(fits.x, np.hypot(x, y).mean(), rtol=1e-13)


def test_derivatives_of_radius_and_one_coordinate():
    (x,), (y,) = circles(1, 500)
    at = lambda r, cx: jaxlsq.derivatives(lambda p: circle.residual([*p, 0], x, y), [r, cx])
    distance = np.hypot(x - 2, y)
    f, u = distance - 8, (2 - x) / distance
    found = at(8, 2)
    assert_allclose(found.residuals, f, atol=1e-14)
    assert_allclose(found.jacobian, np.c_[-np.ones(500), u], atol=1e-14)
    assert_allclose(found.cost, f @ f / 2)
    assert_allclose(found.gradient, [-f.sum(), f @ u])
    assert_allclose(found.gauss_newton, [[500, -u.sum()], [-u.sum(), u @ u]])
    bend = np.sum(u**2 + f * y**2 / distance**3)
    assert_allclose(found.hessian, [[500, -u.sum()], [-u.sum(), bend]])
    assert jaxlsq.classify(at(30, 0).hessian) is jaxlsq.PointKind.SADDLE


@pytest.mark.collection
def test_newton_raphson_converges_quadratically():
    (x,), (y,) = circles(1, 50, sigma=0.0)
    fit = jaxlsq.least_squares(
        circle.residual,
        [8, 2, 0],
        (x, y),
        method="newton-raphson",
        fixed=[False, False, True],
        history=True,
    )
    errors = np.linalg.norm(fit.history.x - np.array([10, 0, 0]), axis=1)
    a, b, c = np.log(errors[errors > 1e-13][-3:])
    assert 1.8 < (c - b) / (b - a) < 2.3


@pytest.mark.collection
def test_monte_carlo_bias_and_spread():
    count, m = 4000, 500
    fits = jax.vmap(circle.fit)(*circles(count, m))
    assert fits.success.all()
    spread = np.sqrt(np.array([1, 2, 2]) / m)
    assert np.all(np.abs(fits.x.mean(0) - np.array([10.05, 0, 0])) < 4 * spread / np.sqrt(count))
    assert_allclose(fits.x.std(0), spread, rtol=0.05)


def test_a_large_batch_of_small_fits_ends_as_its_parts_do():
    """It is compiled in a form of its own. Half of these hold only noise, and are hard."""
    t, rng = np.linspace(0, 4, 16), np.random.default_rng(0)
    y = np.outer(np.arange(2000) % 2, np.exp(-t)) + 0.02 * rng.normal(size=(2000, 16))
    residual = lambda p, y: p[0] * jnp.exp(-p[1] * t) - y
    fit = lambda y: jaxlsq.least_squares(residual, [1.0, 1.0], (y,), statistics=True)
    whole, part = (jax.jit(jax.vmap(fit))(rows) for rows in (y, y[:100]))
    assert np.array_equal(whole.status[:100], part.status) and not part.success.all()
    assert_allclose(whole.cost[:100][part.success], part.cost[part.success], rtol=1e-9)
    assert_allclose(whole.statistics.stderr[1:100:2], part.statistics.stderr[1::2], rtol=1e-7)


def rosenbrock(p):
    return 10 * (p[1] - p[0] ** 2), 1 - p[0]


@pytest.mark.parametrize(
    ("method", "shift"),
    [
        (GaussNewton(line_search=False), np.zeros(2)),
        (LevenbergMarquardt(scaling=False, initial_damping=30.0), np.full(2, 30.0)),
        (LevenbergMarquardt(initial_damping=0.1), 0.1 * np.array([577, 100])),
    ],
    ids=str,
)
@pytest.mark.collection
def test_first_step_is_the_textbook_one(method, shift):
    start, jacobian, f = np.array([-1.2, 1]), np.array([[24, 10], [-1, 0]]), np.array([-4.4, 2.2])
    fit = jaxlsq.least_squares(rosenbrock, start, method=method, history=True)
    step = np.linalg.solve(jacobian.T @ jacobian + np.diag(shift), -jacobian.T @ f)
    assert_allclose(fit.history.x[:2], [start, start + step], rtol=1e-10)
    assert fit.success
    assert_allclose(fit.x, 1, rtol=1e-12)


@pytest.mark.collection
def test_history_and_verbose(capsys):
    fit = jaxlsq.least_squares(rosenbrock, [-1.2, 1], history=True, verbose=True, max_iterations=90)
    jax.effects_barrier()
    path, end = fit.history, int(fit.iterations)
    assert path.x.shape == (91, 2)
    assert_allclose([path.cost[0], path.optimality[0]], [12.1, 107.8])
    assert np.all(np.diff(path.cost[: end + 1]) <= 0)
    assert np.array_equal(path.x[end], fit.x)
    assert all(np.isnan(rows[end + 1 :]).all() for rows in path)
    lines = capsys.readouterr().out.splitlines()
    assert lines[1].split()[:2] == ["0", "1.2100000e+01"]
    assert len(lines) in (end + 1, end + 2)


def test_iteration_limit_returns_the_best_point():
    limited = lambda most: jaxlsq.least_squares(rosenbrock, [-1.2, 1], max_iterations=most)
    fits = jax.vmap(limited)(np.arange(12))
    assert np.all(fits.status == Status.MAX_ITERATIONS)
    assert np.array_equal(fits.iterations, np.arange(12))
    assert np.all(np.diff(fits.cost) <= 0) and fits.cost[-1] < fits.cost[0]
    assert_allclose(fits.cost, np.sum(np.square(rosenbrock(np.asarray(fits.x).T)), axis=0) / 2)


@pytest.mark.parametrize("size", [12, 40])
def test_more_parameters_than_are_fused(size):
    rng = np.random.default_rng(size)
    a, truth = rng.normal(size=(3 * size, size)) / size**0.5, rng.normal(size=size)
    data = np.sinh(a @ truth) + 0.01 * rng.normal(size=3 * size)
    fit = jaxlsq.least_squares(lambda x: jnp.sinh(a @ x) - data, np.zeros(size))
    assert fit.success
    assert np.max(np.abs(a.T @ (np.cosh(a @ fit.x) * (np.sinh(a @ fit.x) - data)))) < 1e-11


@pytest.mark.parametrize("method", ["qr", "cholesky", "svd"])
def test_linear_least_squares(method):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(9, 4)), rng.normal(size=9)
    solve = lambda a, b: jaxlsq.linear_least_squares(a, b, method=method)
    repeated, units = np.c_[a[:, :3], 2 * a[:, 0]], np.array([1e-12, 1, 1e12, 1])
    fits = jax.vmap(solve, (0, None))(np.stack([a, repeated, a * units, a * np.nan]), b)
    expected, (squares,) = np.linalg.lstsq(a, b)[:2]
    assert fits.status.tolist() == [0, 0, 0, Status.NON_FINITE]
    assert_allclose(
        fits.x[:3], [expected, np.linalg.pinv(repeated) @ b, expected / units], rtol=1e-10
    )
    assert_allclose(fits.cost[0], squares / 2)
    wide = a.T + 1j * a.T[::-1]
    assert_allclose(solve(wide, b[:4]).x, np.linalg.pinv(wide) @ b[:4], rtol=1e-10)


@pytest.mark.parametrize(
    ("hessian", "kind"),
    [
        ([[2, 1], [1, 2]], "MINIMUM"),
        ([[2e24, 1], [1, 2e-24]], "MINIMUM"),
        ([[-2, 1], [1, -2]], "MAXIMUM"),
        ([[0, 1], [1, 0]], "SADDLE"),
        ([[0.1, 0.3], [0.3, 0.9]], "INCONCLUSIVE"),
        ([[np.nan, 0], [0, 1]], "INCONCLUSIVE"),
    ],
)
def test_classify(hessian, kind):
    assert jaxlsq.classify(hessian) is jaxlsq.PointKind[kind]
    assert jax.jit(jaxlsq.classify)(np.array(hessian)) == jaxlsq.PointKind[kind]
