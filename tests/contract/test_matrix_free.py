"""Steps by conjugate gradients."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlsq import GaussNewton, LevenbergMarquardt, Newton, Status, least_squares, minimize
from tests.problems import nist
from tests.problems.data import data_folder
from tests.problems.minpack import broyden_tridiagonal

CG = LevenbergMarquardt(linear_solver="cg")


@pytest.mark.parametrize("kind", [LevenbergMarquardt, GaussNewton, Newton])
@pytest.mark.collection
@pytest.mark.sweep
def test_certified_values(kind):
    problem = nist.load("Chwirut2")
    method = kind(linear_solver="cg")
    fit = lambda b: least_squares(problem.residual, b, (problem.x, problem.y), method=method)
    fits = jax.vmap(fit)(problem.starts)
    assert fits.success.all()
    assert min(nist.digits(x, problem.certified) for x in fits.x) >= 9


def test_statuses_match_the_dense_path():
    def fun(p, which):
        x, y = p
        rows = [
            [x, 1 - x**2, y],  # a saddle on the way
            [x + y - 2, 0 * x, 0 * x],
            [x**2, y - 1, 0 * x],
            [1 / (1 + (x + 1) ** 2), y, 0 * x],
            [jnp.exp(-((x - 50) ** 2)) - 1, y, 0 * x],
            [jnp.abs(x - 0.3) + 1, y, 0 * x],
        ]
        return jnp.array(rows)[which]

    starts = np.array([[0, 3.0]] * 2 + [[1, 3]] + [[0, 3]] * 3)
    fits = jax.vmap(lambda x0, which: least_squares(fun, x0, (which,), method=CG))(
        starts, np.arange(6)
    )
    assert fits.success.tolist() == [True] * 3 + [False] * 3
    assert_allclose(fits.cost[:3], [0.375, 0, 0], atol=1e-14)


def test_newton_leaves_negative_curvature():
    fit = minimize(
        lambda x: jnp.sum(x**4 - 2 * x**2),
        np.r_[np.zeros(3), np.full(147, 0.1)],
        method=Newton(linear_solver="cg"),
    )
    assert fit.success
    assert_allclose(np.abs(fit.x), 1, rtol=1e-10)


@pytest.mark.collection
def test_a_stalled_inner_solve_is_no_success_and_a_preconditioner_cures_it():
    size = 20_000
    target = np.sin(np.arange(size) / 3000)
    bend = lambda x: jnp.diff(x, prepend=0.0)
    fun = lambda x, target: bend(x) - bend(target)
    stalled = least_squares(fun, np.zeros(size), (target,), method=CG, max_iterations=12)
    assert stalled.status in (Status.MAX_ITERATIONS, Status.STALLED)
    exact = lambda x, vector, shift, target: jnp.cumsum(jnp.cumsum(vector[::-1])[::-1])
    cured = least_squares(
        fun, np.zeros(size), (target,), method=GaussNewton(preconditioner=exact), max_iterations=12
    )
    assert cured.success
    assert_allclose(cured.x, target, atol=1e-9)


def test_auto_goes_matrix_free_and_dense_work_is_refused():
    start = -np.ones(100_000)
    fit = least_squares(broyden_tridiagonal, start)
    assert fit.success and np.linalg.norm(broyden_tridiagonal(fit.x)) < 1e-10
    for options in ({"statistics": True}, {"method": "newton-raphson"}, {"eq": jnp.sum}):
        with pytest.raises(ValueError, match=r"80\.0 GB"):
            least_squares(broyden_tridiagonal, start, **options)


@pytest.mark.parametrize("coupled", [False, True], ids=["blocks", "blocks that share rows"])
@pytest.mark.collection
@pytest.mark.sweep
@pytest.mark.exhaustive
def test_tables_with_bounds_mask_loss_fixed_and_a_gradient(coupled):
    rng = np.random.default_rng(0)
    subject, t = np.repeat(np.arange(8), 6), rng.uniform(0, 2, 48)
    mask = np.arange(48) % 11 != 0
    y = np.where(mask, (1 + subject / 4) * np.exp(-t) + 0.05 * rng.normal(size=48), np.nan)
    start = {"own": np.ones((8, 2)), "shared": np.zeros(2)}

    def fun(p, y):
        gain, rate = p["own"][subject].T
        return (
            gain * jnp.exp(-rate * t)
            + p["shared"].sum()
            + coupled * p["own"][subject - 1, 0] / 9
            - y
        )

    def summary(y, method):
        fixed = {"shared": np.array([True, False])}
        fit = least_squares(
            fun,
            start,
            (y,),
            method=method,
            mask=mask,
            loss="huber",
            f_scale=0.05,
            bounds=(-1, 2.2),
            fixed=fixed,
        )
        return fit.x["own"].sum(), fit

    (slopes, fit), (dense_slopes, dense) = (
        jax.jit(jax.grad(summary, has_aux=True), static_argnums=1)(y, m) for m in (CG, "lm")
    )
    assert fit.success and dense.success and np.any(fit.x["own"] == 2.2)
    assert_allclose(fit.x["own"], dense.x["own"], atol=1e-8)
    assert_allclose(slopes, dense_slopes, atol=1e-6)


@pytest.mark.collection
def test_bundle_adjustment_example(monkeypatch, capsys):
    path = data_folder("bal") / "problem-49-7776-pre.txt.bz2"
    monkeypatch.setattr("sys.argv", ["", str(path)])
    example = Path(__file__).parents[2] / "examples" / "bundle_adjustment.py"
    solution = runpy.run_path(str(example), run_name="__main__")["solution"]
    # The cost has settled by step 50, and after that distant points only drift.
    assert solution.status == Status.DIVERGED and solution.cost <= 13_344.4
    assert solution.iterations < 70
    assert "8.509124" in capsys.readouterr().out


def test_one_heavy_row_does_not_hide_the_others():
    y = np.random.default_rng(0).normal(size=1500)
    fit = lambda weight: least_squares(
        lambda x: (x - y, weight * (x.sum() - 1)), np.zeros_like(y), max_iterations=100
    )
    fits = jax.vmap(fit)(10.0 ** np.arange(4, 13))
    assert fits.success[:3].all()
    for x in fits.x[fits.success]:
        assert_allclose(x, y - (y.sum() - 1) / len(y), atol=1e-5)


@pytest.mark.collection
def test_a_stiff_spline_converges():
    size, stiffness = 1500, 1000
    y = np.sin(np.linspace(0, 9, size)) + 0.01 * np.random.default_rng(0).normal(size=size)
    fit = least_squares(lambda x: (x - y, stiffness * jnp.diff(x, 2)), np.zeros(size), method=CG)
    bending = stiffness * np.diff(np.eye(size), 2, axis=0)
    assert fit.success
    expected = np.linalg.solve(np.eye(size) + bending.T @ bending, y)
    assert_allclose(fit.x, expected, atol=1e-8)
