"""Every way to run a fit reports the cost of the user's own function, and they all agree.

JAXLSQ_SOLVED_MODELS sets how many random models are added. Each compiles three solvers.
"""

import os

import jax
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxlsq
from tests.problems.grammar import Model

MODELS = [
    Model(
        "centred on the rest", ("scalar carry", "arithmetic"), "vector", {"mask", "sigma", "bounds"}
    ),
    *map(Model.draw, range(int(os.environ.get("JAXLSQ_SOLVED_MODELS", 0)))),
]


@pytest.mark.oldest
def test_a_loop_whose_first_result_is_a_scalar():
    x = np.linspace(1, 2, 10)
    decayed = lambda k: lax.fori_loop(0, 10, lambda i, c: c - 0.01 * k * c, x)
    fit = jaxlsq.least_squares(lambda k: decayed(k) - 0.98**10 * x, 1.0)
    assert fit.success
    assert_allclose(fit.x, 2)


@pytest.mark.collection
@pytest.mark.parametrize("model", MODELS, ids=lambda model: "-".join(model.names))
def test_the_reported_cost_is_the_functions_own(model):
    def fit(data):
        fun, start, args, options = model.call(data)
        return jaxlsq.least_squares(fun, start, args, **options)

    stacked = lambda items: jax.tree.map(lambda *leaves: np.stack(leaves), *items)
    datasets = [model.data(number, noise=0.01) for number in range(9)]
    data, plain = stacked(datasets), stacked(map(fit, datasets))
    true_cost = jax.jit(jax.vmap(model.cost))
    assert not np.any(plain.cost > true_cost(data.start, data) * (1 + 1e-9))
    for fits in (plain, jax.jit(jax.vmap(fit))(data), jaxlsq.batch(fit)(data)):
        assert_allclose(fits.cost, true_cost(fits.x, data), rtol=1e-6)
        # From a rough start rounding may choose between minima, but not from one near the truth.
        near = np.arange(9) % 3 == 2
        both = near & plain.success & fits.success
        assert_allclose(fits.cost[both], plain.cost[both], rtol=1e-6)
        assert np.array_equal(np.isfinite(fits.cost), np.isfinite(plain.cost))
