"""Derivatives with their zeros left out equal JAX's own, and the zeros are indeed left out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlsq
from jaxlsq._tracing.columns import length_of_columns, second_derivatives

T = np.linspace(0.1, 1, 5)
# Each keeps the shape of a table that has a row for each of three peaks.
STEPS = [
    lambda v, q: jnp.exp(-v * q[:, None]),
    lambda v, q: v / (2 + q[:, None] ** 2) - q[0],
    lambda v, q: jnp.where(v > 0.5, v, q[::-1, None]),
    lambda v, q: jnp.abs(v * (q[:, None] + 1j)),
    lambda v, q: v[::2].sum(0) * v + v[1],
    lambda v, q: q[1] - v.sum(1, keepdims=True) * T,
    lambda v, q: (q @ v) * v,
    lambda v, q: jnp.einsum("ij,i->ij", v, q),
    lambda v, q: jnp.outer(q, T) @ np.eye(5, k=1) + v,
    lambda v, q: v.reshape(3, 1, 5).squeeze(1) * v.reshape(5, 3).T,
    lambda v, q: v * jnp.stack([q[2], 1.0, q[0]])[:, None],
    lambda v, q: v * jnp.concatenate([q[1:], np.ones(1)])[:, None],
    lambda v, q: jnp.sin(v) + jnp.outer(q, q)[:, 1:2],
]


@pytest.mark.parametrize("seed", range(6))
def test_random_tables_of_peaks(seed):
    rng = np.random.default_rng(seed // 3)
    chain = np.array_split(rng.permutation(len(STEPS)), 3)[seed % 3]

    def function(p):
        table = p.reshape(3, 2)
        v = table[:, :1] * T
        for place, step in enumerate(chain):
            v = STEPS[step](v, table[:, (place + 1) % 2])
        return v.sum(0)

    def separately(p):
        _, columns, entries = second_derivatives(function, p)
        lower = [[entries.get((i, j), 0 * T) for j in range(6)] for i in range(6)]
        return jnp.array(columns), jnp.array(lower)

    p = rng.uniform(0.3, 1, 6)
    (columns, lower), hessian = jax.jit(separately)(p), jax.jit(jax.hessian(function))(p)
    assert_allclose(columns.T, jax.jit(jax.jacfwd(function))(p), rtol=1e-11, atol=1e-14)
    assert_allclose(np.moveaxis(lower, 2, 0), np.tril(hessian), rtol=1e-11, atol=1e-14)


def peaks(p, t):
    height, centre, width = p[:-1].reshape(3, -1, 1)
    return jnp.sum(height * jnp.exp(-(((t - centre) / width) ** 2)), axis=0) + p[-1]


def test_peaks_are_not_coupled_and_cost_the_same_each():
    function = lambda p: peaks(p, T)
    entries = second_derivatives(function, jnp.ones(13))[2]
    assert len(entries) == 4 * 5
    assert all(i % 4 == j % 4 for i, j in entries)
    lengths = [length_of_columns(function, jnp.ones(3 * count + 1), 2) for count in (3, 6)]
    assert lengths[1] < 2 * lengths[0]


def test_many_peaks_with_one_width_fixed():
    truth, t = np.array([1, 2, 3, 4, 1, 3, 5, 7, 0.5, 0.4, 0.6, 0.5, 0.1]), np.linspace(0, 8, 90)
    fixed = np.arange(13) == 9
    start = np.where(fixed, truth, 1.03 * truth)
    fit = jaxlsq.least_squares(lambda p: peaks(p, t) - peaks(truth, t), start, fixed=fixed)
    assert fit.success and fit.iterations < 10
    assert_allclose(fit.x, truth, rtol=1e-10)
