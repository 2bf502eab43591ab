"""Every part of the package with JAX's 64-bit mode off, as it is unless the user sets it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxlsq

T = np.linspace(0, 2, 20)
Y = 2 * np.exp(-T)
CG = jaxlsq.LevenbergMarquardt(linear_solver="cg")
SLACK = lambda p, *_: p[1] - 5
WEIGHTS = {"sigma": 0.1, "mask": T > 0, "loss": "huber", "statistics": True, "history": True}
OPTIONS = {
    "cg, weights": {"method": CG, "bounds": (0, 9), **WEIGHTS},
    "newton by cg, barrier": {
        "method": jaxlsq.Newton(linear_solver="cg"),
        "ineq": SLACK,
        "constraint_method": jaxlsq.Barrier(),
    },
    "qr, constraints": {
        "method": jaxlsq.GaussNewton(linear_solver="qr"),
        "eq": lambda p, *_: p[0] - 2 * p[1],
        "ineq": SLACK,
    },
    "newton-raphson": {"method": "newton-raphson"},
    "optax": {"method": optax.lbfgs()},
    "penalty": {"ineq": SLACK, "constraint_method": jaxlsq.Penalty(kind="l1")},
}


@pytest.fixture(autouse=True)
def _single_precision():
    with jax.enable_x64(False):
        yield


def decay(p, t, y):
    return p[0] * jnp.exp(-p[1] * t) - y


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.collection
@pytest.mark.sweep
def test_each_way_to_fit_traces_with_its_gradient(name):
    fit = lambda y: jaxlsq.least_squares(decay, [1.9, 0.9], (T, y), **OPTIONS[name]).x[0]
    program = jax.jit(jax.vmap(jax.grad(fit))).lower(np.stack([Y, Y]))
    assert program.out_info.dtype == np.float32


def test_matrix_free_steps_over_a_table():
    heights = np.array([[1.0], [2.0], [3.0]])
    solution = jaxlsq.least_squares(
        lambda p: decay(p.T[:, :, None], T, heights * np.exp(-T)), np.full((3, 2), 1.5), method=CG
    )
    assert solution.success
    assert_allclose(solution.x, np.c_[heights, np.ones(3)], rtol=1e-4)


@pytest.mark.oldest
@pytest.mark.unfused
def test_a_study_from_the_data_to_the_bands(tmp_path):
    def trial(key):
        data = jaxlsq.circle.create_circ_data(key, 50, 10, 0, 0)
        return jaxlsq.circle.fit(*data, statistics=True)

    solutions = jaxlsq.monte_carlo(trial, jax.random.key(0), 400, checkpoint=tmp_path, devices=1)
    assert_allclose(jaxlsq.summarize(solutions, [10, 0, 0]).coverage, 0.95, atol=0.05)
    first = jax.tree.map(lambda leaf: leaf[0], solutions)
    assert_allclose(jaxlsq.band(lambda p: p, first).stderr, first.statistics.stderr, rtol=1e-5)
