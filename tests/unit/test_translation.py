"""NumPy's functions through dispatch, and the differences that serve where that fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from jaxlsq._scipy.differences import jacobian
from jaxlsq._scipy.dispatch import translated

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
    traced = lambda p: translated(model, x, *p)
    value, slope = jax.jit(lambda p: jax.jvp(traced, (p,), (np.array([1.0, 2.0]),)))(P)
    at = lambda step: np.asarray(model(X, *(P + step * np.array([1, 2]))))
    assert_allclose(value, at(0), rtol=1e-10)
    assert_allclose(slope, (at(1e-6) - at(-1e-6)) / 2e-6, rtol=1e-6, atol=1e-8)
    assert_array_equal(x, X)


def peak(center):
    return np.exp(-((1.7e9 + 10 * X - center) ** 2) / 50)


SLOPES = {
    "ordinary": (lambda k: np.exp(-k * X), 0.6, -X * np.exp(-0.6 * X), 1e-9),
    "far from zero": (peak, 1.7e9, (1.7e9 + 10 * X - 1.7e9) / 25 * peak(1.7e9), 1e-7),
    "lost in a sum": (lambda c: 1e3 * X + c, 1e-17, np.ones(40), 1e-7),
    "tiny": (lambda t: np.exp(-1e-12 * X / t), 1e-12, 1e12 * X * np.exp(-X), 1e-9),
    "at zero": (lambda a: X * (1 + a) if a >= 0 else 1 / 0, 0.0, X, 1e-9),
    "end of the domain": (lambda a: X * a**2 + (0 if a <= 1 else np.nan), 1.0, 2 * X, 1e-9),
    "rounded": (lambda k: np.exp(-k * X).round(7), 0.6, -X * np.exp(-0.6 * X), 1e-3),
    "float32": (
        lambda k: np.exp(-np.float32(k) * X.astype("f4")),
        0.6,
        -X * np.exp(-0.6 * X),
        3e-4,
    ),
    "a jump": (lambda a: 1.0 * (X > a), 1.01, np.zeros(40), 0),
}


@pytest.mark.parametrize("name", SLOPES)
def test_a_difference_finds_its_step(name):
    function, at, expected, tolerance = SLOPES[name]
    free = np.array([np.inf])
    (slope,) = jacobian(lambda p: function(p[0]), np.array([at]), function(at), -free, free)
    assert_allclose(slope, expected, rtol=0, atol=tolerance * np.max(np.abs(expected)))
