"""Counts, likelihoods, noise of known size, and losses on groups of residuals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxlsq
from jaxlsq import Status, fit_counts, least_squares, minimize
from tests.problems.data import data_folder, read_table

COUNTS = np.arange(5.0)
T = np.linspace(0, 1, 12)
Y = 1 + 2 * T + 0.1 * np.random.default_rng(0).normal(size=12)


@pytest.mark.oldest
def test_a_constant_rate():
    fit = fit_counts(lambda rate: rate, 1, [0, 1, 2, 3, 4], statistics=True, intervals=0.95)
    deviance = 2 * np.sum(COUNTS[1:] * np.log(COUNTS[1:] / 2))
    assert_allclose([fit.x, fit.statistics.stderr, fit.cost], [2, 0.4**0.5, deviance / 2])
    assert_allclose(fit.intervals, [1.002153, 3.507869], atol=1e-6)
    assert_allclose([fit.statistics.aic, fit.statistics.bic], deviance + np.array([2, np.log(5)]))
    assert_allclose(fit.table()["x_upper"], 3.507869, atol=1e-6)
    assert "3.507869" in str(fit)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"counts": [1, -1]}, ValueError, "not negative, but one is -1"),
        ({"counts": [1, np.nan]}, ValueError, "mask="),
        ({"counts": [1, np.inf]}, ValueError, "finite"),
        ({"counts": [1j, 1]}, TypeError, "real"),
        ({"counts": np.ones((3, 2))}, ValueError, "counts has shape"),
        ({"counts": [1, 2], "sigma": 1}, TypeError, "does not take sigma"),
        ({"counts": [1, 2], "intervals": 95}, ValueError, "such as 0.95"),
        ({"counts": [1, 2], "intervals": True}, ValueError, "such as 0.95"),
    ],
)
def test_mistakes(options, error, words):
    with pytest.raises(error, match=words):
        fit_counts(lambda rates: rates, [1.0, 1.0], **options)


def test_a_loss_axis_must_exist():
    with pytest.raises(ValueError, match="loss_axis is 1"):
        least_squares(lambda p: p - T, 0.0, loss="huber", loss_axis=1)


@pytest.mark.collection
def test_masked_and_invalid_counts_and_derivatives_in_a_batch():
    def results(counts):
        mask = jnp.arange(6) < 5
        fit = fit_counts(lambda rate: rate, 1.0, counts, mask=mask, statistics=True, intervals=0.9)
        values = jnp.stack([fit.x, fit.statistics.stderr, fit.intervals.upper])
        return values, (values, fit.status)

    counts = np.tile(np.append(COUNTS, np.nan), (3, 1))
    counts[1:, 0] = -1, np.inf
    slopes, (values, status) = jax.jit(jax.vmap(jax.jacrev(results, has_aux=True)))(counts)
    assert list(status) == [Status.CONVERGED, Status.NON_FINITE, Status.NON_FINITE]
    # With a total of n, the rate is n/5 ± √n/5, and 5u − n − n ln(5u/n) is constant at a limit u.
    upper = values[0, 2]
    expected = np.array([1 / 5, 0.1 / 10**0.5, np.log(upper / 2) / (5 - 10 / upper)])
    assert_allclose(slopes[0], np.outer(expected, [1] * 5 + [0]), rtol=1e-7)
    assert not slopes[1:].any()


@pytest.mark.collection
def test_muon_counts():
    table = read_table(data_folder("spectra") / "muon_counts.csv")

    def model(p, t):
        asymmetry = p[1] * jnp.cos(p[2] * t + p[3]) * jnp.exp(-((p[4] * t) ** 2))
        return p[0] * ((1 + asymmetry) * jnp.exp(-t / 2.197) + p[5])

    start, bounds = [7, 0.3, 0.9, 0.2, 0.12, 0.001], ([-np.inf] * 5 + [0], np.inf)
    fit = fit_counts(model, start, table["counts"], (table["x"],), bounds=bounds)
    assert fit.success
    assert_allclose(fit.cost, 315.005272, atol=1e-6)
    assert_allclose(fit.x, [6.96486, 0.298883, 0.865542, 0.0769997, 0.158035, 0], rtol=5e-6)


@pytest.mark.collection
def test_the_errors_of_a_normal_likelihood():
    negative_log = lambda p: jnp.sum(jnp.log(p["s"]) + ((Y - p["mean"]) / p["s"]) ** 2 / 2)
    fit = minimize(negative_log, {"mean": 1.5, "s": 1.0}, statistics=True)
    assert_allclose(fit.statistics.covariance, np.diag([1 / 12, 1 / 24]) * Y.var(), atol=1e-10)
    assert_allclose(fit.statistics.aic, 12 * (np.log(Y.var()) + 1) + 4)
    assert np.isnan(fit.statistics.bic) and "chi-square" not in str(fit)
    mean = jaxlsq.band(lambda p: p["mean"], fit)
    assert_allclose(mean.upper, Y.mean() + 1.959964 * Y.std() / 12**0.5, rtol=1e-6)


@pytest.mark.collection
def test_absolute_sigma_and_its_export():
    options = {"sigma": 0.3, "absolute_sigma": True}
    line = lambda p, y: p[0] + p[1] * T - y
    call = jax.jit(
        lambda y: least_squares(line, [0, 0], (y,), statistics=True, intervals=0.95, **options)
    )
    fit = jax.export.deserialize(jax.export.export(call)(Y).serialize()).call(Y)
    x, covariance = scipy.optimize.curve_fit(lambda t, a, b: a + b * t, T, Y, **options)
    assert_allclose(fit.statistics.covariance, covariance, rtol=1e-6)
    assert_allclose(fit.intervals.lower, x - 1.959964 * np.diag(covariance) ** 0.5, rtol=1e-6)


@pytest.mark.collection
def test_a_loss_on_points_has_errors_that_match_the_scatter():
    rng = np.random.default_rng(1)
    clouds = rng.normal(size=(2000, 60, 3)) * np.where(rng.random((2000, 60, 1)) < 0.1, 10, 1)
    options = {"loss": "huber", "f_scale": 2.0, "loss_axis": -1, "statistics": True}
    fit = lambda cloud: least_squares(lambda p: p - cloud, np.zeros(3), **options)
    fits = jax.vmap(fit)(clouds)
    lengths = np.linalg.norm(clouds - fits.x[:, None], axis=2)
    assert_allclose(fits.cost, np.where(lengths < 2, lengths**2 / 2, 2 * lengths - 2).sum(axis=1))
    assert_allclose(np.mean(fits.statistics.stderr**2) ** 0.5, fits.x.std(), rtol=0.04)
    # A plain call is padded to a standard length.
    assert_allclose(fit(clouds[0]).statistics.stderr, fits.statistics.stderr[0], rtol=1e-7)
