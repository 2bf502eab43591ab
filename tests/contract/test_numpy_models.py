"""`curve_fit` with models that are written for SciPy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from jaxlsq import curve_fit
from jaxlsq._scipy.numpy_model import call_through_dispatch

X = np.linspace(0.2, 4, 40)
P = np.array([1.7, 0.6])
COLUMN = pd.Series(np.cos(X))


def accumulated(x, a, b):
    y, z = np.zeros_like(x), np.zeros(len(x))
    for order in range(2):
        y += a * np.sin(order * b * x)
        z += np.cos(order * b * x)
    y[x < 2] = np.exp(-b * x[x < 2])
    y[:3] *= a
    y[x > 2 * a] = b
    return y + z


def aliased(x, a, b):
    y = np.zeros_like(x)
    head = y[:5]
    head += a * np.exp(b)
    return y + b * x


def scaled_view(x, a, b):
    y = np.exp(b * x)
    head = y[:5]
    head *= a
    return y


def shifted_view(x, a, b):
    y = np.exp(b * x)
    head = y[:5]
    head += a - b
    return y


MODELS = {
    "ufuncs": lambda x, a, b: np.power(x, a) * np.exp(-b * x) + np.hypot(a, x) - abs(np.log(b)),
    "functions": lambda x, a, b: np.where(x > a, np.polyval([a, b, 1], x), np.clip(b * x, 0, 0.7)),
    "methods": lambda x, a, b: np.exp(b * x).reshape(4, -1).T.ravel() / np.cumsum(a * x).max(),
    "stacks": lambda x, a, b: np.concatenate([np.sin(a * x[:9]), np.outer(x[9:], [a, b]).sum(1)]),
    "matrices": lambda x, a, b: np.linalg.inv(a + b * np.eye(2))[0] @ np.stack([x, x**2]),
    "own arrays": lambda x, a, b: np.outer(X, [1, 2]).dot(np.exp(np.array([a, b]))),
    "convolution": lambda x, a, b: np.convolve(np.exp(-b * x), [a, 1, a], mode="same"),
    "special": lambda x, a, b: special.erf(a * x) * special.gamma(b) + special.psi(a + x),
    "voigt": lambda x, a, b: special.voigt_profile(x, a, b),
    "data alone": lambda x, a, b: special.j0(x) * np.exp(a) + b * scipy.stats.norm.pdf(x),
    "piecewise": lambda x, a, b: np.piecewise(
        x, [x < a], [lambda x: b * x, lambda x: np.exp(a - x)]
    ),
    "pandas": lambda x, a, b: COLUMN * np.exp(a) + np.sin(b * x) * COLUMN,
    "with jax": lambda x, a, b: np.exp(-b * x) * jnp.sin(a * x),
    "in place": accumulated,
}


@pytest.mark.parametrize("name", MODELS)
def test_values_and_derivatives_are_numpys(name):
    model, x = MODELS[name], X.copy()
    traced = lambda p: call_through_dispatch(model, x, list(p), P)
    value, slope = jax.jit(lambda p: jax.jvp(traced, (p,), (np.array([1.0, 2.0]),)))(P)
    at = lambda step: np.asarray(model(X, *(P + step * np.array([1, 2]))))
    assert_allclose(value, at(0), rtol=1e-10)
    assert_allclose(slope, (at(1e-6) - at(-1e-6)) / 2e-6, rtol=1e-6, atol=1e-8)
    assert_array_equal(x, X)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda x, a, b: np.exp(a) * special.j0(b * x), "JAX has no j0"),
        (lambda x, a, b: np.exp(a) * scipy.stats.norm.pdf(x, b), r"norm\.pdf.*jax\.numpy"),
        (lambda x, a, b: np.exp(a * x) * math.exp(b), r"math\.exp"),
        (lambda x, a, b: math.exp(b) * x, "in place of math"),
        (aliased, "under another name"),
        # At the default start of ones, neither of these writes changes anything.
        (scaled_view, "under another name"),
        (shifted_view, "under another name"),
    ],
)
def test_what_cannot_be_followed_is_named(model, words):
    with pytest.raises(TypeError, match=words):
        curve_fit(model, X, X)


@pytest.mark.collection
def test_a_fit_plain_and_batched():
    model = lambda x, a, b: a * np.exp(-b * x) + special.erfc(b * x)
    ys = model(X, *P) + 0.05 * np.random.default_rng(0).normal(size=(2, 40))
    popt, pcov, info, *_ = curve_fit(model, X, ys[0], full_output=True)
    expected = scipy.optimize.curve_fit(model, X, ys[0], ftol=1e-14, xtol=1e-14)
    assert_allclose(popt, expected[0], rtol=1e-6)
    assert_allclose(pcov, expected[1], rtol=1e-5)
    factor = np.triu(info["fjac"].T[:2])[:, np.argsort(info["ipvt"])]
    assert_allclose(np.linalg.inv(factor.T @ factor) * np.sum(info["fvec"] ** 2) / 38, pcov)
    batch, _ = jax.vmap(lambda x, y: curve_fit(model, x, y))(np.stack([X, X]), ys)
    assert_allclose(batch[0], popt)


@pytest.mark.collection
def test_errors_in_x():
    y = 2 * np.exp(-X) + 0.02 * np.cos(9 * X)
    fit = lambda exp: curve_fit(lambda x, a, k: a * exp(-k * x), X, y, sigma_x=0.5)[0]
    assert_allclose(fit(np.exp), fit(jnp.exp), rtol=1e-12)
