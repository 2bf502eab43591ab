"""`monte_carlo` and `summarize`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxlsq
from jaxlsq import Status

KEY = jax.random.key(3)


def draw(key):
    return jax.random.bits(key, (2,))


@pytest.mark.parametrize("key", [KEY, jax.random.PRNGKey(3)], ids=["typed", "legacy"])
@pytest.mark.parametrize("n, chunk_size, devices", [(11, None, None), (11, 3, 1), (7, 4, 2)])
def test_a_trial_depends_on_the_key_and_its_number_alone(key, n, chunk_size, devices):
    expected = [draw(jax.random.fold_in(key, i)) for i in range(n)]
    run = lambda key: jaxlsq.monte_carlo(draw, key, n, chunk_size=chunk_size, devices=devices)
    np.testing.assert_array_equal(run(key), expected)
    np.testing.assert_array_equal(jax.jit(run)(key), expected)


def test_no_trials():
    assert jaxlsq.monte_carlo(draw, KEY, 0).shape == (0, 2)


def test_gradient_of_an_expectation():
    def mean_square(scale):
        return jaxlsq.monte_carlo(lambda k: (scale * jax.random.normal(k)) ** 2, KEY, 4000).mean()

    # The derivative of σ² is 2σ, and this estimate of it has a deviation of 0.13.
    assert jax.grad(mean_square)(3.0) == pytest.approx(6, abs=0.5)


@pytest.mark.collection
def test_the_standard_circle_agrees_with_theory():
    def trial(key):
        data = jaxlsq.circle.create_circ_data(key, 500, 10.0, 0.0, 0.0)
        return jaxlsq.least_squares(jaxlsq.circle.residual, [5.0, 2.0, -3.0], data, statistics=True)

    summary = jaxlsq.summarize(jaxlsq.monte_carlo(trial, KEY, 2000), (10, 0, 0))
    assert summary.statuses[Status.CONVERGED] == summary.count == 2000
    # Each tolerance is about four deviations of its estimate.
    np.testing.assert_allclose(summary.bias, [0.05, 0, 0], atol=0.006)
    np.testing.assert_allclose(summary.spread, np.sqrt(np.array([1, 2, 2]) / 500), rtol=0.065)
    np.testing.assert_allclose(summary.coverage[1:], 0.95, atol=0.02)


SAMPLES = np.random.default_rng(0).normal(2, 1, (200, 4))
SAMPLES[[3, 50, 51], 0] = np.nan
GOOD = np.delete(SAMPLES, [3, 50, 51], axis=0)


@pytest.fixture(scope="module")
def means():
    fit = lambda y: jaxlsq.least_squares(lambda p: p["mu"] - y, {"mu": 1e6}, statistics=True)
    return jax.jit(jax.vmap(fit))(SAMPLES)


@pytest.mark.parametrize("level", [0.5, 0.95])
@pytest.mark.collection
def test_the_figures_are_those_of_the_successful_fits(means, level):
    summary = jaxlsq.summarize(means, {"mu": 2}, level=level)
    assert (summary.count, summary.left_out, summary.statuses[Status.NON_FINITE]) == (200, 3, 3)
    assert summary.mean["mu"] == pytest.approx(GOOD.mean())
    assert summary.bias["mu"] == pytest.approx(GOOD.mean() - 2)
    assert summary.spread["mu"] == pytest.approx(GOOD.mean(axis=1).std(ddof=1))
    accepted = stats.ttest_1samp(GOOD, 2, axis=1).pvalue > 1 - level
    assert summary.coverage["mu"] == pytest.approx(accepted.mean())
    for words in ("197 CONVERGED, 3 NON_FINITE", "3 failed and are left out", "% coverage", "mu"):
        assert words in str(summary)


def test_each_fit_may_have_its_own_truth_and_batches_may_nest(means):
    nested = jax.tree.map(lambda a: a.reshape(10, 20, *a.shape[1:]), means)
    summary = jaxlsq.summarize(nested, {"mu": SAMPLES.mean(axis=1).reshape(10, 20) - 0.5})
    assert (summary.bias["mu"], summary.spread["mu"]) == pytest.approx((0.5, 0), abs=1e-8)


def test_what_cannot_be_known_is_none(means):
    without_truth = jaxlsq.summarize(means)
    assert without_truth.bias is None and without_truth.coverage is None
    assert "bias" not in str(without_truth)
    assert jaxlsq.summarize(dataclasses.replace(means, statistics=None), 2).coverage is None


def test_a_parameter_whose_error_was_not_computed_has_no_coverage(means):
    stderr = {"mu": np.full(len(SAMPLES), np.nan)}
    unchosen = dataclasses.replace(means.statistics, stderr=stderr)
    summary = jaxlsq.summarize(dataclasses.replace(means, statistics=unchosen), 2)
    assert np.isnan(summary.coverage["mu"])


def test_complex_parts_are_described_apart(means):
    both = dataclasses.replace(means, x=means.x["mu"] * (1 + 2j), statistics=None)
    summary = jaxlsq.summarize(both, 2 + 4j)
    assert summary.spread == pytest.approx(GOOD.mean(axis=1).std(ddof=1) * (1 + 2j))
    assert "j" in str(summary)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [slice(50, 52), slice(0)])
def test_no_successes(means, rows):
    summary = jaxlsq.summarize(jax.tree.map(lambda a: np.asarray(a)[rows], means), 2)
    assert np.isnan([summary.bias["mu"], summary.spread["mu"], summary.coverage["mu"]]).all()
    assert "No fit succeeded" in str(summary)


def test_mistakes_in_summarize(means):
    with pytest.raises(TypeError, match="solutions must be a Solution"):
        jaxlsq.summarize(means.x)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(jaxlsq.summarize)(means)
    with pytest.raises(ValueError, match="one fit"):
        jaxlsq.summarize(jax.tree.map(lambda a: np.asarray(a)[0], means))
    with pytest.raises(ValueError, match="level"):
        jaxlsq.summarize(means, level=95)
    for truth in ({"other": 1}, {"mu": [1, 2]}):
        with pytest.raises(ValueError, match="truth must be shaped"):
            jaxlsq.summarize(means, truth)


@pytest.mark.parametrize(
    "args, error, words",
    [
        ((None, KEY, 3), TypeError, "trial"),
        ((draw, 0, 3), TypeError, "key must be one key"),
        ((draw, jnp.stack([KEY, KEY]), 3), TypeError, "key must be one key"),
        ((draw, KEY, 1e3), TypeError, "n is a shape"),
        ((draw, KEY, -1), ValueError, "n must be"),
    ],
)
def test_mistakes_in_monte_carlo(args, error, words):
    with pytest.raises(error, match=words):
        jaxlsq.monte_carlo(*args)
