"""The problem that reaches the solver is the one that the user gave, for random models.

JAXLSQ_MODELS sets how many are drawn. Each is tried on several sets of data, with no solve.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlsq._inputs.build import build_problem
from jaxlsq._inputs.padding import padded
from tests.problems.grammar import Model

MODELS = int(os.environ.get("JAXLSQ_MODELS", 36))
DATASETS = 6
# These models take the place of an extreme entry, which a stand-in for a masked NaN would move.
ARGMIN_OF_A_NAN = (434, 503)


def seeds(first):
    marks = lambda seed: [pytest.mark.oldest] * (seed < 10)
    found = sorted({*range(first, MODELS, 2), *(s for s in ARGMIN_OF_A_NAN if s % 2 == first)})
    return [pytest.param(seed, marks=marks(seed)) for seed in found]


def prepare(model, data):
    fun, start, args, options = model.call(data)
    return build_problem(fun, start, args, **options)


@jax.jit
def as_solved(problem):
    """The cost, the gradient and JᵀJ as a descent gets them."""
    (term,), x = problem.objective.residuals, problem.start
    if not term.modes.forward:
        problem = problem.without_masked_nans()
    return problem.objective.sums(x, gram=True)[:3]


def assert_same(found, expected, context):
    """Only a number that plain JAX leaves finite has a right value."""
    for mine, theirs in zip(found, expected, strict=True):
        if np.isfinite(theirs).all():
            assert_allclose(mine, theirs, rtol=1e-8, atol=1e-9, err_msg=str(context))
    assert np.isfinite(found[0]) == np.isfinite(expected[0]), context


@pytest.mark.parametrize("seed", seeds(0))
def test_a_plain_call(seed):
    model = Model.draw(seed)

    @jax.jit
    def by_plain_jax(data):
        residuals = model.residuals(data.start, data)
        jacobian = jax.jacfwd(model.residuals)(data.start, data)
        return residuals @ residuals / 2, residuals @ jacobian, jacobian.T @ jacobian

    for number in range(DATASETS):
        data = model.data(DATASETS * seed + number)
        problem, expected = padded(prepare(model, data)), by_plain_jax(data)
        assert_same(as_solved(problem), expected, (model, data))
        # No column of a parameter that is said to be linear changes with any other such.
        linear, gram = problem.linear, np.asarray(expected[2])
        moved = by_plain_jax(data._replace(start=data.start + linear))[2]
        if np.isfinite([gram, moved]).all():
            assert_allclose(moved[linear][:, linear], gram[linear][:, linear], err_msg=str(model))
            assert not gram[problem.unread].any()


@pytest.mark.parametrize("seed", seeds(1))
def test_reverse_mode_under_a_traced_mask(seed):
    model, rng = Model.draw(seed), np.random.default_rng(seed)

    def cost(data, start, t, y):
        problem = prepare(model, data._replace(start=start, t=t, y=y))
        return problem.without_masked_nans().objective.cost(start)

    def plain_cost(data, start, t, y):
        return model.cost(start, data._replace(t=t, y=y))

    @jax.jit
    def both(data, direction):
        point = data.start, data.t, data.y
        expected = jax.jvp(lambda *point: plain_cost(data, *point), point, direction)
        if not prepare(model, data).fun.program.modes.reverse:
            return jax.jvp(lambda *point: cost(data, *point), point, direction), expected
        value, slopes = jax.value_and_grad(cost, (1, 2, 3))(data, *point)
        return (value, sum(map(jnp.vdot, slopes, direction))), expected

    for number in range(DATASETS):
        data = model.data(DATASETS * seed + number)
        direction = tuple(rng.normal(size=len(array)) for array in data[:3])
        found, expected = both(data, direction)
        # A result that counts and reads a NaN, as through a comparison, has JAX's own reverse mode.
        finite = np.isfinite(data.t)
        tidy = data._replace(t=np.where(finite, data.t, data.t[finite].mean()))
        still = (direction[0], np.zeros_like(data.t), direction[2])
        if not np.allclose(both(tidy, still)[1], both(data, still)[1]):
            found, expected = found[:1], expected[:1]
        assert_same(found, expected, (model, data))
