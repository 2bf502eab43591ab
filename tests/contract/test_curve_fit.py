"""`curve_fit` beside SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jaxlsq import curve_fit

X = np.arange(12.0)
Y = np.round(40 * np.exp(-0.3 * X) + 5 + np.random.default_rng(0).normal(size=12))
SIGMA = 1 + X / 10
GAPPY = np.where(X == 3, np.nan, Y)
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}


def decay(xp):
    return lambda x, a, k, c: a * xp.exp(-k * x) + c


FORMS = {
    "no start": {"p0": None},
    "lists": {"xdata": list(range(12)), "ydata": list(Y), "p0": (30, 1, 0)},
    "unsigned": {"xdata": X.astype("u1"), "ydata": Y.astype("u2")},
    "pandas": {"xdata": pd.Series(X), "ydata": pd.Series(Y)},
    "big-endian": {"xdata": X.astype(">f4"), "ydata": Y.astype(">i2")},
    "trf": {"method": "trf", "max_nfev": 500, "x_scale": "jac", "jac": "3-point"},
    "lm": {"method": "lm", "maxfev": 5000},
    "sigma": {"sigma": SIGMA},
    "absolute": {"sigma": list(SIGMA), "absolute_sigma": True},
    "covariance": {"sigma": np.diag(SIGMA) + 0.2},
    "active bound": {"bounds": (0, [100, 1, 4])},
    "Bounds, no start": {
        "bounds": scipy.optimize.Bounds([0, 0, -np.inf], [90, np.inf, 9]),
        "p0": None,
    },
    "omit": {"ydata": GAPPY, "nan_policy": "omit", "sigma": SIGMA},
    "loss": {"loss": "soft_l1", "f_scale": 0.5, "method": "dogbox"},
}


@pytest.mark.parametrize("form", FORMS)
def test_agrees_with_scipy(form):
    call = {"xdata": X, "ydata": Y, "p0": [30, 1, 0], **FORMS[form]}
    with jax.enable_x64(False):
        popt, pcov = curve_fit(decay(jnp), **call)
        assert not jax.config.jax_enable_x64
    expected = scipy.optimize.curve_fit(decay(np), **call, **TIGHT)
    assert type(popt) is type(pcov) is np.ndarray and popt.dtype == np.float64
    assert_allclose(popt, expected[0], rtol=1e-6)
    assert_allclose(pcov, expected[1], rtol=1e-4)


def test_two_predictors_gaps_and_full_output():
    plane = lambda xs, a, b: a * xs[0] + b * xs[1]
    popt, pcov, info, message, code = curve_fit(
        plane, (X, SIGMA), np.ma.masked_invalid(GAPPY), full_output=True
    )
    expected = scipy.optimize.curve_fit(
        plane, (X, SIGMA), GAPPY, nan_policy="omit", full_output=True
    )
    assert_allclose(popt, expected[0], rtol=1e-6)
    assert_allclose(pcov, expected[1], rtol=1e-5)
    assert_allclose(info["fvec"], expected[2]["fvec"], atol=1e-4)
    assert code == 1 and "Converged" in message and info["nfev"] > 0


@pytest.mark.parametrize(
    ("error", "call"),
    [
        (ValueError, {"ydata": GAPPY}),
        (ValueError, {"ydata": GAPPY, "nan_policy": "raise"}),
        (ValueError, {"nan_policy": "propagate"}),
        (ValueError, {"xdata": [], "ydata": []}),
        (ValueError, {"ydata": Y[1:]}),
        (ValueError, {"sigma": SIGMA[1:]}),
        (ValueError, {"bounds": (0, 1)}),
        (ValueError, {"bounds": (50, 0)}),
        (ValueError, {"bounds": (0, 99), "method": "lm"}),
        (ValueError, {"method": "simplex"}),
        (ValueError, {"args": (1,)}),
        (TypeError, {"xdata": X[:2], "ydata": Y[:2]}),
        (TypeError, {"p0": [1, 1]}),
        (TypeError, {"colour": "red"}),
        (ValueError, {"sigma": -np.eye(12)}),
        (RuntimeError, {"maxfev": 2}),
    ],
    ids=lambda value: getattr(value, "__name__", None) or ",".join(value),
)
def test_raises_what_scipy_raises(error, call):
    call = {"xdata": X, "ydata": Y, "p0": [30, 1, 0], **call}
    for function, xp in ((scipy.optimize.curve_fit, np), (curve_fit, jnp)):
        with pytest.raises(error):
            function(decay(xp), **call)


def test_a_column_of_data_is_not_broadcast():
    with pytest.raises(ValueError, match=r"\(12,\).*\(12, 1\)"):
        curve_fit(decay(jnp), X, Y[:, None])


def test_an_undetermined_parameter_warns():
    with pytest.warns(scipy.optimize.OptimizeWarning):
        popt, pcov = curve_fit(lambda x, a, unused: a * x, X, Y)
    assert popt[0] == pytest.approx(X @ Y / (X @ X)) and np.isinf(pcov).tolist() == [[0, 0], [0, 1]]


@pytest.mark.collection
def test_under_tracing_the_dtype_is_kept_and_a_failure_is_nan():
    fit = lambda y: curve_fit(decay(jnp), X, y, [30, 1, 0])
    ys = np.stack([Y, GAPPY]).astype("f4")
    (popt, pcov), (change, _) = jax.jvp(jax.vmap(fit), (ys,), (np.ones_like(ys),))
    assert popt.dtype == np.float32 and np.isnan(popt[1]).all() and np.isnan(pcov[1]).all()
    assert_allclose(popt[0], fit(Y)[0], rtol=1e-5)
    assert_allclose(change, [[0, 0, 1], [0, 0, 0]], atol=1e-5)
