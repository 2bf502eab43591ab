"""Steps by a sparse factor, and steps in the dimension of the residuals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares as scipy_least_squares
from scipy.sparse.linalg import spsolve

from jaxlsq import AugmentedLagrangian, LevenbergMarquardt, least_squares
from jaxlsq._inputs.build import build_problem
from jaxlsq._inputs.settings import Settings, choose_settings
from jaxlsq._linear.iterative import MatrixFree
from jaxlsq._linear.sparse import factor
from jaxlsq._linear.sparse.system import Sparsity
from jaxlsq._linear.wide import FewResiduals
from jaxlsq._tracing.pattern import flow_of
from tests.problems import graphs
from tests.problems.minpack import broyden_tridiagonal

SPARSE = LevenbergMarquardt(linear_solver="sparse")
collection = pytest.mark.collection


@pytest.fixture
def factorisations(monkeypatch):
    calls, splu = [], factor.splu
    monkeypatch.setattr(factor, "splu", lambda *a, **k: calls.append(1) or splu(*a, **k))
    return calls


def every_way_to_read(x, index):
    table, ramp = x.reshape(4, 6), jnp.arange(1.0, 7)
    parts = [
        jnp.sin(x[index]) * x[index[::-1] - 3],
        x.at[index + 15].get(mode="fill", fill_value=0),
        table[index % 4, index % 6],
        table[:, index[:2] % 6].T,
        jnp.take_along_axis(table, index[:4, None] % 6, 1),
        jax.vmap(lambda i: lax.dynamic_slice(x, (i,), (2,)))(index),
        lax.dynamic_slice(table, (index[0], index[1]), (2, 3)),
        lax.dynamic_update_slice(x, x[:3], (index[1],)),
        jax.ops.segment_sum(x[:5], index % 3, 3),
        table.at[index[:2] % 4].add(table[:2]),
        lax.pad(table, x[0], [(1, -1, 1), (-1, 2, 0)]),
        jnp.roll(table, 1, 1) - table[::-1],
        jnp.stack([x[::2], x[1::2]], 1),
        jnp.tile(x[:2], 3) + jnp.split(x, 4)[2],
        table.sum(0) + table[:, :1],
        jnp.einsum("ij,k->kji", table, ramp),
        jnp.einsum("j,ij->i", ramp, table) + jnp.einsum("ij,ij->i", table, table),
        jnp.convolve(x, ramp[:3], "same"),
        jax.scipy.signal.convolve2d(table, jnp.ones((2, 3)), "valid"),
        lax.reduce_window(table, 0.0, lax.add, (2, 2), (1, 2), "SAME"),
        jnp.abs(x[:4] + 1j * x[4:8]),
        lax.stop_gradient(x[:2]) + jax.nn.softplus(x[2:4]),
    ]
    parts += [jnp.cumsum(table, 0), x.at[index].set(x[:5])]
    return jnp.concatenate([part.ravel() for part in parts])


def test_the_pattern_is_that_of_the_dense_jacobian():
    x, index, flows = np.linspace(0.1, 1, 24), np.array([3, 10, 7, 23, 12]), []

    @jax.jit
    def both(x, index):
        push = jax.linearize(lambda x: every_way_to_read(x, index), x)[1]
        flow, indices = flow_of(push, x)
        flows.append(flow)
        return jax.vmap(push, out_axes=1)(jnp.eye(len(x))), indices

    jacobian, indices = jax.device_get(both(x, index))
    pattern = flows[0].pattern(indices).toarray()
    assert_array_equal(pattern[:-48], jacobian[:-48] != 0)
    # A running sum is taken to read its whole axis, and an assignment what it overwrites.
    assert pattern[jacobian != 0].all() and pattern[-48:].sum() <= 4 * 24 + 24 + 5


def test_what_auto_chooses():
    def chosen(fun, size, **options):
        problem = build_problem(fun, np.ones(size), (), **options)
        return type(choose_settings(problem, LevenbergMarquardt(), None, False).structure)

    dense = np.ones((40, 1200))
    assert chosen(broyden_tridiagonal, 2000) is Sparsity
    assert chosen(lambda x: jnp.tanh(dense @ x), 1200) is FewResiduals
    assert chosen(broyden_tridiagonal, 500) is type(None)
    assert chosen(broyden_tridiagonal, 10**6) is MatrixFree
    assert chosen(lambda x: (x, x.sum()), 2000) is MatrixFree
    assert chosen(jnp.cumsum, 20_000) is MatrixFree
    with pytest.raises(ValueError, match="not eq or ineq"):
        least_squares(broyden_tridiagonal, np.ones(5), eq=jnp.sum, method=SPARSE)


@collection
@pytest.mark.parametrize(("name", "cost"), [("intel", 22.502348), ("manhattan", 1774.518)])
@pytest.mark.sweep
def test_pose_graphs(name, cost):
    poses, edges = graphs.read_g2o(name)
    fit = least_squares(graphs.edge_errors, poses, edges, fixed=graphs.first_pose(poses))
    assert fit.success and fit.iterations <= 12
    assert_allclose(fit.cost, cost, rtol=3e-7)


@collection
def test_a_stiff_smoother_has_a_factor_and_a_soft_one_needs_none(factorisations):
    y = graphs.noisy_wave(20_000)
    for stiffness in (0.5, 1e2, 1e4):
        fit = least_squares(graphs.smoother, np.zeros_like(y), (y, stiffness))
        rows = graphs.smoother_jacobian(len(y), stiffness)
        assert fit.success and bool(factorisations) == (stiffness > 1)
        assert_allclose(fit.x, spsolve(rows.T @ rows, y), atol=1e-6)


@collection
def test_traced_indices_with_bounds_mask_loss_fixed_and_a_gradient(factorisations):
    rng, size = np.random.default_rng(0), 40
    ends = np.c_[np.arange(120) % size, (np.arange(120) + rng.integers(1, 6, 120)) % size]
    truth, mask = np.sin(np.arange(size) / 4), np.arange(120) % 11 != 0
    link = lambda x, ends, xp: xp.sinh(x[ends[:, 0]] - x[ends[:, 1]])
    y = np.where(mask, link(truth, ends, np) + 0.05 * rng.normal(size=120), np.nan)
    options = {"loss": "soft_l1", "f_scale": 0.05, "bounds": (-2, 0.8)}

    def total(y, ends):
        fun, fixed = lambda x, y, ends: link(x, ends, jnp) - y, np.arange(size) == 0
        start = np.zeros(size)
        fit = least_squares(fun, start, (y, ends), method=SPARSE, mask=mask, fixed=fixed, **options)
        return fit.x.sum(), fit

    def by_scipy(y):
        fun = lambda x: (link(np.r_[0, x], ends, np) - y)[mask]
        tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "cs"}
        return scipy_least_squares(fun, np.zeros(size - 1), **options, **tight).x

    slopes, fit = jax.jit(jax.grad(total, has_aux=True))(y, ends)
    assert fit.success and np.any(fit.x == 0.8) and factorisations
    assert_allclose(fit.x[1:], by_scipy(y), atol=1e-7)
    change = 1e-4 * rng.normal(size=120)
    expected = (by_scipy(y + change) - by_scipy(y - change)).sum() / 2
    assert_allclose(slopes @ change, expected, rtol=1e-3)


@collection
def test_a_pattern_that_changes_on_the_way_falls_back_in_each_fit_of_a_batch(factorisations):
    """Each value is tied to the neighbour on one side, and its own sign says which."""

    def fun(x, y):
        places = jnp.arange(len(x))
        return x - y, 0.3 * (x - x[(places + jnp.where(x > 0, 1, -1)) % len(x)])

    y = 2 + np.random.default_rng(0).uniform(size=30)
    fits = jax.vmap(lambda x0: least_squares(fun, x0, (y,), method=SPARSE))(np.stack([y, -y]))
    ties = 0.3 * (np.eye(30) - np.roll(np.eye(30), 1, axis=1))
    assert fits.success.all() and factorisations
    assert_allclose(fits.x, [np.linalg.solve(np.eye(30) + ties.T @ ties, y)] * 2, atol=1e-9)


@collection
def test_an_exported_fit_does_without_the_host(factorisations):
    y = graphs.noisy_wave(60)
    fit = jax.jit(lambda y: least_squares(graphs.smoother, 0 * y, (y, 3.0), method=SPARSE).x)
    rows = graphs.smoother_jacobian(len(y), 3.0)
    assert_allclose(jax.export.export(fit)(y).call(y), spsolve(rows.T @ rows, y), atol=1e-9)
    assert not factorisations


@collection
def test_few_residuals_within_bounds():
    rng = np.random.default_rng(0)
    matrix, y = rng.normal(size=(30, 1500)), rng.uniform(-0.9, 0.9, 30)
    fun = lambda x, y: jnp.tanh(matrix @ x) - y
    fit = lambda limit: least_squares(fun, np.zeros(1500), (y,), bounds=(-limit, 2 * limit))
    roomy, tight = fit(4e-3), fit(1e-4)
    assert roomy.success and roomy.iterations < 20 and np.any(roomy.x == -4e-3)
    assert_allclose(matrix @ roomy.x, np.arctanh(y), atol=1e-10)
    # No root lies within these bounds, so the gradient must press on them or vanish.
    slope = jax.grad(lambda x: jnp.sum(fun(x, y) ** 2))(tight.x)
    assert tight.success and tight.cost > 1
    assert_allclose(np.clip(tight.x - slope, -1e-4, 2e-4), tight.x, atol=1e-9)


@collection
def test_an_exported_stiff_smoother_converges_without_a_factor():
    y = graphs.noisy_wave(1500)
    fit = jax.jit(lambda y, stiffness: least_squares(graphs.smoother, 0 * y, (y, stiffness)))
    exported = jax.export.export(fit)(y, np.float64(1))
    for stiffness in (30.0, 1000.0):
        found, rows = (
            exported.call(y, np.float64(stiffness)),
            graphs.smoother_jacobian(1500, stiffness),
        )
        assert found.success and found.iterations < 200
        assert_allclose(found.x, spsolve(rows.T @ rows, y), atol=1e-7)


def test_a_first_damping_that_was_asked_for_is_used():
    def first_damping(**given):
        method = LevenbergMarquardt(linear_solver="sparse", **given)
        return (
            Settings(method, AugmentedLagrangian(), structure=Sparsity(60, True))
            .plan(True)
            .strategy.first_damping
        )

    assert first_damping() == 1e-10
    assert first_damping(initial_damping=1e-4) == 1e-4
