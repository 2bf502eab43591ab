"""`multistart`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlsq
from jaxlsq import Status


def waves(x):
    return jnp.array([jnp.sin(x), jnp.sin(x**2)])


def root(x, p):
    """NaN below zero, with a minimum of zero cost at p²."""
    return jnp.sqrt(x) - p


@pytest.mark.unfused
def test_finds_the_global_minimum_among_many():
    best = jaxlsq.multistart(waves, np.linspace(-4, 4, 20))
    assert best.success and best.x.shape == ()
    assert best.x == pytest.approx(0, abs=1e-8)
    local = jaxlsq.multistart(waves, list(np.linspace(2.9, 4, 20)))
    assert local.success and local.x == pytest.approx(3.07, abs=0.01)


def test_a_success_beats_a_failure_of_lower_cost():
    # On the right the cost falls toward zero for ever. At −2 it has a true minimum, above zero.
    fun = lambda x: jnp.where(x > 0, jnp.array([1 / x, 0]), jnp.array([x + 2, 1]))
    best = jaxlsq.multistart(fun, [2.0, -3.0], max_iterations=20)
    assert best.success and (best.x, best.cost) == pytest.approx((-2, 0.5), abs=1e-6)


def test_without_a_success_the_lowest_finite_cost_keeps_its_status():
    best = jaxlsq.multistart(root, [-1.0, 900.0, 5.0], (2.0,), max_iterations=1)
    assert best.status == Status.MAX_ITERATIONS and abs(best.x - 4) < 1
    assert jaxlsq.multistart(root, [-1.0, -2.0, -3.0], (2.0,)).status == Status.NON_FINITE


def test_under_jit_vmap_and_grad_failed_starts_leak_nothing():
    best = lambda p: jaxlsq.multistart(root, np.array([-1.0, np.nan, 0.0, 3.0]), (p,)).x
    p = np.array([1.0, 2.0, 3.0])
    x, slope = jax.jit(jax.vmap(jax.value_and_grad(best)))(p)
    np.testing.assert_allclose([x, slope], [p**2, 2 * p])


def test_a_losing_start_with_no_derivative_leaks_nothing():
    # The loser ends at −2, where the Hessian is zero.
    fun = lambda x, p: jnp.where(x > 0, jnp.array([x - p, 0]), jnp.array([p * (x + 2) ** 3, p]))
    slope = jax.jit(jax.grad(lambda p: jaxlsq.multistart(fun, [-2.0, -2.5, 1.0], (p,)).x))(3.0)
    assert slope == pytest.approx(1)


def test_forms_of_starts_and_options():
    fun = lambda p: jnp.array([p["a"] ** 2 - 4, p["a"] - 2, *(p["b"] - 1)])
    stacked = {"a": np.array([-3.0, 3.0]), "b": np.zeros((2, 2))}
    listed = [{"a": -3, "b": np.zeros(2)}, {"a": 3, "b": np.zeros(2)}]
    for starts in (stacked, listed):
        best = jaxlsq.multistart(fun, starts, bounds=(-9, {"b": 0.5}))
        np.testing.assert_allclose([best.x["a"], *best.x["b"]], [2, 0.5, 0.5])


@pytest.mark.parametrize("starts", [[[0.0, 1.0], [2, 3], [4.0, 5.0]], [(0, 1), (2, 3), (4, 5)]])
def test_python_numbers_take_the_precision_of_the_data(starts):
    data = np.ones(2, np.float32)
    best = jax.eval_shape(lambda: jaxlsq.multistart(lambda p, y: p - y, starts, (data,)))
    assert (best.x.shape, best.x.dtype) == ((2,), np.float32)


@pytest.mark.parametrize(
    "starts", [1.0, [], np.zeros((0, 2)), [[1.0], [1.0, 2.0]], {"a": np.ones(2), "b": np.ones(3)}]
)
def test_mistakes(starts):
    with pytest.raises(ValueError, match="starts"):
        jaxlsq.multistart(waves, starts)
