"""Profile-likelihood limits, against lmfit, MINOS and closed forms."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

from jaxlsq import fit_counts, least_squares, minimize

pytestmark = pytest.mark.collection
T = np.linspace(0.5, 6, 12)
NOISE = np.random.default_rng(3).normal(size=12)
# The less that the data show of the saturation, the further its constant may lie above them.
SATURATIONS = {"mild": (1.0, 0.01), "skewed": (6.0, 0.18), "open": (25.0, 0.18)}


def saturation(slope, k, t=T):
    return slope * t / (1 + t / k)


def fit_saturation(name, **options):
    k, noise = SATURATIONS[name]
    y = saturation(1.0, k) + noise * NOISE
    residual = lambda p, y: saturation(p["slope"], p["k"]) - y
    start, bounds = {"slope": 1.0, "k": k}, {"k": (0.01, None)}
    fit = least_squares(residual, start, (y,), bounds=bounds, intervals=0.95, **options)
    below, above = fit.x["k"] - fit.intervals.lower["k"], fit.intervals.upper["k"] - fit.x["k"]
    assert fit.success and fit.statistics is None
    assert {"mild": above < 1.5 * below, "skewed": 2 * below < above < np.inf}.get(
        name, above == np.inf
    )
    return fit, y


@pytest.mark.parametrize("name", SATURATIONS)
@pytest.mark.sweep
def test_against_lmfit(name):
    lmfit = pytest.importorskip("lmfit")
    fit, y = fit_saturation(name)
    start = lmfit.create_params(**{key: float(value) for key, value in fit.x.items()})
    start["k"].min = 0.01
    minimizer = lmfit.Minimizer(lambda p: saturation(p["slope"].value, p["k"].value) - y, start)
    with warnings.catch_warnings(action="ignore"):
        theirs = lmfit.conf_interval(minimizer, minimizer.minimize(), sigmas=[0.95])
    for key, ((_, lower), _, (_, upper)) in theirs.items():
        ours = fit.intervals.lower[key], fit.intervals.upper[key]
        assert_allclose(ours, [lower, upper], rtol=1e-3)


@pytest.mark.parametrize("name", SATURATIONS)
@pytest.mark.sweep
def test_against_minos(name):
    iminuit = pytest.importorskip("iminuit")
    sigma = SATURATIONS[name][1] * 4 / 3
    fit, y = fit_saturation(name, sigma=sigma, absolute_sigma=True)
    chi2 = lambda slope, k: np.sum(((saturation(slope, k) - y) / sigma) ** 2)
    minuit = iminuit.Minuit(chi2, **{key: float(value) for key, value in fit.x.items()})
    minuit.limits["k"], minuit.tol = (0.01, None), 1e-4
    for key, error in minuit.migrad().minos(cl=0.95).merrors.items():
        lower, upper = minuit.values[key] + np.array([error.lower, error.upper])
        is_open = not error.upper_valid or error.at_upper_limit
        ours = fit.intervals.lower[key], fit.intervals.upper[key]
        assert_allclose(ours, [lower, np.inf if is_open else upper], rtol=3e-3)


def test_lines_with_fixed_idle_and_bounded_parameters_and_failures():
    residual = lambda p, y: p["slope"] * T + p["offset"] - y
    start = {"slope": 1.0, "offset": 0.5, "idle": 3.0}
    options = {"fixed": ["offset"], "bounds": {"slope": (0, 9)}, "intervals": 0.9}
    ys = 0.5 + np.stack(
        [2 * T + NOISE, NOISE - 0.05 * T + NOISE @ T / (T @ T) * -T, np.nan * T, 2 * T]
    )
    lower, upper = jax.vmap(lambda y: least_squares(residual, start, (y,), **options))(ys).intervals
    (slope,), (squares,), *_ = np.linalg.lstsq(T[:, None], ys[0] - 0.5)
    reach = scipy.stats.t.ppf(0.95, 11) * np.sqrt(squares / 11 / (T @ T))
    # On the bound, (s + 0.05)² − 0.05² is the rise, and all twelve degrees of freedom are left.
    rise = scipy.stats.t.ppf(0.95, 12) ** 2 * np.sum((ys[1] - 0.5) ** 2) / 12 / (T @ T)
    assert_allclose(lower["slope"], [slope - reach, 0, 0, 2], rtol=1e-8)
    assert_allclose(
        upper["slope"], [slope + reach, (rise + 0.05**2) ** 0.5 - 0.05, 9, 2], rtol=1e-8
    )
    assert_allclose([lower["offset"], upper["offset"]], 0.5)
    assert np.all(lower["idle"] == -np.inf) and np.all(upper["idle"] == np.inf)


def test_an_upper_limit_from_no_counts_in_float32():
    fit = fit_counts(lambda rate: rate, 1.0, np.zeros(4, "f4"), bounds=(0, np.inf), intervals=0.95)
    assert fit.success and fit.x == 0 and fit.intervals.upper.dtype == np.float32
    assert_allclose(fit.intervals, [0, 1.959964**2 / 8], rtol=1e-4)


def test_limits_under_a_constraint():
    fit = minimize(lambda x: jnp.sum(x**2) / 2, [1.0, 1.0], ineq=lambda x: x[0] - 1, intervals=0.95)
    assert_allclose(fit.intervals, [[-1.959964, -1.959964], [1, 1.959964]], rtol=2e-5)


def test_a_limit_is_not_sought_beyond_a_pole():
    """The error bar of K reaches past the poles at −s, to a branch where the cost is low again."""
    s = np.array([0.2, 0.4, 0.7, 1, 1.5, 2, 3, 4])
    y = np.array([1.13, 0.54, 0.87, 3.17, 2.05, 2.46, 5.06, 5.65])
    fit = least_squares(lambda p: p[0] * s / (p[1] + s) - y, [5.0, 1.0], intervals=0.95)
    profile = lambda k: np.linalg.lstsq((s / (k + s))[:, None], y)[1][0]
    level = 2 * fit.cost * (1 + scipy.stats.t.ppf(0.975, 6) ** 2 / 6)
    expected = scipy.optimize.brentq(lambda k: profile(k) - level, 0.1, fit.x[1])
    assert_allclose(fit.intervals.lower[1], expected, rtol=1e-6)
    assert 0 < fit.intervals.lower[0] < fit.x[0] and fit.intervals.upper[1] == np.inf
