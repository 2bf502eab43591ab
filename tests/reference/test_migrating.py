"""The manual's translations from lmfit and iminuit give those libraries' numbers."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlsq

pytestmark = pytest.mark.collection

ONE_SIGMA = 0.6827
T = np.linspace(0, 4, 30)
Y = 3 * np.exp(-1.5 * T) + 0.05 * np.random.default_rng(0).normal(size=30)
START = {"k": 1.0, "a": 1.0, "c": 0.0}


def decay(t, k, a, c):
    return a * np.e ** (-k * t) + c


def our_fit(**options):
    residual = lambda p: decay(T, **p) - Y
    return jaxlsq.least_squares(residual, START, fixed=["c"], sigma=0.1, statistics=True, **options)


@pytest.mark.parametrize("scale_covar", [True, False])
@pytest.mark.sweep
def test_lmfit(scale_covar):
    lmfit = pytest.importorskip("lmfit")
    params = lmfit.create_params(**START | {"c": {"value": 0.0, "vary": False}})
    weights = np.full(30, 1 / 0.1)
    theirs = lmfit.Model(decay).fit(Y, params, t=T, weights=weights, scale_covar=scale_covar)
    ours = our_fit(absolute_sigma=not scale_covar)
    stats = ours.statistics
    assert (theirs.var_names, stats.names) == (["k", "a"], ("a", "c", "k"))
    assert_allclose(stats.covariance[::-2, ::-2], theirs.covar, rtol=1e-4)
    assert not stats.covariance[1].any()
    assert_allclose(
        [2 * ours.cost, stats.reduced_chi2, stats.dof], [theirs.chisqr, theirs.redchi, theirs.nfree]
    )
    assert np.allclose([stats.aic, stats.bic], [theirs.aic, theirs.bic]) == scale_covar
    if scale_covar:
        band = jaxlsq.band(lambda p: decay(T, **p), ours, level=ONE_SIGMA)
        assert_allclose(band.upper - band.value, theirs.eval_uncertainty(sigma=1), rtol=1e-3)


def minimised(cost, **start):
    minuit = pytest.importorskip("iminuit").Minuit(cost, **start)
    minuit.tol = 1e-6
    return minuit


def assert_same_fit(ours, minuit, error_tolerance):
    assert minuit.migrad().hesse().valid and ours.success
    assert_allclose(2 * ours.cost, minuit.fval)
    for name in (name for name in minuit.parameters if not minuit.fixed[name]):
        assert_allclose(ours.x[name], minuit.values[name], rtol=1e-4)
        assert_allclose(ours.statistics.stderr[name], minuit.errors[name], rtol=error_tolerance)


def test_iminuit_least_squares():
    minuit = minimised(pytest.importorskip("iminuit.cost").LeastSquares(T, Y, 0.1, decay), **START)
    minuit.fixed["c"] = True
    # JᵀJ is not the whole Hessian.
    assert_same_fit(our_fit(absolute_sigma=True), minuit, 0.02)


def test_iminuit_binned():
    edges = np.linspace(0, 10, 21)
    cdf = lambda edges, n, life: n * (1 - np.e ** (-edges / life))
    counts = np.random.default_rng(0).poisson(np.diff(cdf(edges, 100, 2)))
    start = {"n": 80.0, "life": 1.5}
    cost = pytest.importorskip("iminuit.cost").ExtendedBinnedNLL(counts, edges, cdf)
    ours = jaxlsq.fit_counts(lambda p: jnp.diff(cdf(edges, **p)), start, counts, statistics=True)
    assert_same_fit(ours, minimised(cost, **start), 1e-3)


def test_iminuit_unbinned():
    data = np.random.default_rng(0).exponential(2, 100)
    pdf = lambda t, life: np.e ** (-t / life) / life
    cost = pytest.importorskip("iminuit.cost").UnbinnedNLL(data, pdf)
    ours = jaxlsq.minimize(lambda p: -jnp.log(pdf(data, **p)).sum(), {"life": 1.5}, statistics=True)
    assert_same_fit(ours, minimised(cost, life=1.5), 1e-3)
