"""`curve_fit` with models that are written for SciPy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose
from scipy import special

from jaxlsq import batch, curve_fit

X = np.linspace(0.2, 4, 40)
P = np.array([1.7, 0.6])
START = [1.5, 0.7]
NOISE = 0.01 * np.random.default_rng(0).normal(size=40)
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}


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


def decay(x, a, b):
    return np.array([decay_at(each, a, b) for each in x])


def decay_at(t, a, b):
    return a * math.exp(-b * t)


def by_ode(x, a, b):
    slope = lambda t, y: -b * y
    return scipy.integrate.solve_ivp(slope, (0, x[-1]), [a], t_eval=x, rtol=1e-8, atol=1e-10).y[0]


def lower_triangle(x, a, b):
    return np.linalg.eigvalsh(a * np.diag([1, 2]) + b * np.eye(2, k=-1)) @ np.stack([x, x**2])


def differs_near_the_answer(x, a, b):
    y = a * x + b
    head = y[:5]
    head += np.maximum(a - 1.6, 0) * (a < 1.8)
    return y


def beside_scipy(model, x=X, y=None, rtol=1e-6, **options):
    """Which way the model was evaluated, once its fit has been compared with SciPy's."""
    y = model(x, *P) + NOISE if y is None else y
    popt, pcov, info, *_ = curve_fit(model, x, y, START, full_output=True, **options)
    expected = scipy.optimize.curve_fit(model, x, y, START, **options, **TIGHT)
    assert_allclose(popt, expected[0], rtol=rtol)
    assert_allclose(pcov, expected[1], rtol=100 * rtol, atol=rtol * np.min(np.diag(pcov)))
    return info["model"]


# These all share one compiled solver.
ON_THE_HOST = {
    "math": decay,
    "if": lambda x, a, b: a * x**b if a > 0 else x,
    "scipy.stats": lambda x, a, b: scipy.stats.norm.pdf(x, a, b),
    "j0": lambda x, a, b: a * special.j0(b * x),
    "quad": np.vectorize(lambda x, a, b: scipy.integrate.quad(decay_at, 0, x, (a, b))[0]),
    "solve_ivp": by_ode,
    "a view": aliased,
    "a piece": lambda x, a, b: np.piecewise(x, [x < 2], [b, lambda x: a * (x - x[0])]),
    "a triangle": lower_triangle,
    "a scalar": lambda x, a, b: a * x + (b if np.isscalar(a) else 2 * b),
    "hyp1f1": lambda x, a, b: a * special.hyp1f1(-0.5, 1, -25 * b * x),
    "hyp2f1": lambda x, a, b: a * special.hyp2f1(0.5, 0.7, 1.5, -b * x),
}


@pytest.mark.oldest
@pytest.mark.parametrize("name", ON_THE_HOST)
def test_what_jax_cannot_compute_is_called_on_the_host(name):
    assert beside_scipy(ON_THE_HOST[name]) == "host"


@pytest.mark.oldest
def test_a_new_model_on_the_host_compiles_nothing(compilations):
    beside_scipy(decay)
    compilations.clear()
    beside_scipy(lambda x, a, b: math.sqrt(a) * x + b, X + 1)
    assert not compilations


@pytest.mark.collection
def test_a_translation_is_checked_at_the_answer():
    assert beside_scipy(differs_near_the_answer) == "host"
    fit = jax.vmap(lambda y: curve_fit(differs_near_the_answer, X, y, START)[0])
    with pytest.warns(UserWarning, match="NumPy's value"):
        popt = fit(np.stack([differs_near_the_answer(X, *p) for p in (P, (1.2, 3))]))
    assert_allclose(popt, [[np.nan, np.nan], [1.2, 3]])


@pytest.mark.collection
@pytest.mark.parametrize(
    "model",
    [lambda x, a, b: a * (x - x.mean()) / x.std() + b, lambda x, a, b: a * x.values + b],
    ids=["std", "values"],
)
def test_a_column_stays_a_column(model):
    assert beside_scipy(model, pd.Series(X)) != "host"


@pytest.mark.collection
def test_the_host_with_bounds_weights_gaps_and_a_loss():
    def within(x, a, b):
        assert 1 <= a <= 1.6 and 0 <= b <= 1
        return decay(x, a, b)

    y = np.where(X == X[3], np.nan, decay(X, *P) + NOISE)
    options = {"sigma": 1 + X, "nan_policy": "omit", "loss": "soft_l1", "f_scale": 0.05}
    assert beside_scipy(within, y=y, bounds=([1, 0], [1.6, 1]), **options) == "host"


@pytest.mark.collection
@pytest.mark.exhaustive
def test_an_unused_parameter_on_the_host_warns():
    with pytest.warns(scipy.optimize.OptimizeWarning):
        popt, pcov = curve_fit(lambda x, a, unused: float(a) * x, X, 2 * X + NOISE, START)
    assert_allclose(popt, [2 + X @ NOISE / (X @ X), START[1]])
    assert np.isinf(np.diag(pcov)).tolist() == [False, True]


def test_nan_in_xdata_is_kept_from_the_model():
    x, y = np.append(X, np.nan), np.append(decay(X, *P) + NOISE, 0)
    assert beside_scipy(by_ode, x, y, nan_policy="omit") == "host"
    fit = lambda y, by=curve_fit: by(by_ode, x, y, START, nan_policy="omit")[0]
    assert_allclose(jax.vmap(fit)(y[None])[0], fit(y, scipy.optimize.curve_fit), rtol=1e-5)


@pytest.mark.parametrize("start", [[5, 5], None])
@pytest.mark.collection
def test_a_model_need_not_take_a_point_on_a_bound(start):
    model = lambda x, a, life: a * np.exp(-x / life) + math.log(a)
    popt, _ = curve_fit(model, X, model(X, 0.3, 0.1), start, bounds=(0, 10))
    assert_allclose(popt, [0.3, 0.1], rtol=1e-6)


class Cached:
    def __init__(self):
        self.rate, self.work = None, {"shape": np.zeros(40), "rates": []}

    def __call__(self, x, a, b):
        last, self.rate = self.rate, b
        self.work["rates"].append(b)
        if last != b:
            self.work["shape"] = np.exp(-b * x)
        return a * self.work["shape"]


def with_last_value():
    last = np.zeros(40)

    def model(x, a, b):
        nonlocal last
        last = 0 * last + a * np.exp(-b * x)
        return np.array(last.tolist())

    return model


@pytest.mark.parametrize("make", [Cached, with_last_value])
def test_a_model_that_keeps_state_is_left_with_numbers(make):
    model = make()
    assert beside_scipy(model) == "host"
    assert type(model(X, *P)) is np.ndarray
    assert all(isinstance(rate, float) for rate in getattr(model, "work", {}).get("rates", ()))


@pytest.mark.parametrize("limit", [0, 1.6], ids=["at the start", "on the way"])
def test_an_exception_reaches_the_caller_as_it_is(limit):
    error = KeyError("out of the table")

    def model(x, a, b):
        if a > limit:
            raise error
        return decay(x, a, b)

    with pytest.raises(KeyError) as caught:
        curve_fit(model, X, decay(X, *P), START)
    assert caught.value is error


@pytest.mark.collection
@pytest.mark.parametrize("mapped", [jax.vmap, batch])
def test_the_host_in_a_batch(mapped):
    xs, truths = np.stack([X, X / 2]), np.array([P, [1.2, 0.9]])
    ys = np.stack([decay(x, *p) for x, p in zip(xs, truths, strict=True)])
    popt, _, info, *_ = mapped(lambda x, y: curve_fit(decay, x, y, START, full_output=True))(xs, ys)
    assert_allclose(popt, truths, rtol=1e-8)
    assert info["model"] == "host"


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (ON_THE_HOST["j0"], "JAX has no j0"),
        (ON_THE_HOST["scipy.stats"], r"norm\.pdf"),
        # At a start of ones, this write changes nothing.
        (scaled_view, "other values"),
    ],
)
def test_a_fit_on_the_host_has_no_derivative(model, words):
    with pytest.raises(TypeError, match=f"cannot be differentiated.*{words}.*jax.numpy"):
        jax.grad(lambda y: curve_fit(model, X, y, [1, 1])[0][0])(X)


def with_draws(x, a, b):
    spread = b + 0.3 * jax.random.normal(jax.random.key(0), (50, 1))
    return a * jnp.exp(-spread * x).mean(axis=0)


def with_callback(x, a, b):
    like = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return a * jax.pure_callback(lambda z: np.exp(-np.asarray(z)), like, b * x)


@pytest.mark.parametrize("model", [with_draws, with_callback])
def test_64_bit_mode_does_not_change_the_model(model):
    with jax.enable_x64(False):
        x = jnp.asarray(X.astype("f4"))
        popt, _ = curve_fit(model, x, model(x, *P.tolist()), START)
    assert popt.dtype == np.float64
    assert_allclose(popt, P, rtol=1e-5)


@pytest.mark.parametrize("mask", [[3], 1 + X, ~(X > 1).astype(int)], ids=["index", "weights", "~"])
def test_a_mask_holds_flags(mask):
    with pytest.raises(TypeError, match="mask must hold booleans"):
        curve_fit(decay, X, X, mask=mask)


@pytest.mark.collection
def test_a_fit_plain_and_batched():
    model = lambda x, a, b: a * np.exp(-b * x) + special.erfc(b * x)
    ys = model(X, *P) + 0.05 * np.random.default_rng(0).normal(size=(2, 40))
    popt, pcov, info, *_ = curve_fit(model, X, ys[0], [1, 1], full_output=True)
    expected = scipy.optimize.curve_fit(model, X, ys[0], ftol=1e-14, xtol=1e-14)
    assert_allclose(popt, expected[0], rtol=1e-6)
    assert_allclose(pcov, expected[1], rtol=1e-5)
    assert info["model"] == "translated"
    factor = np.triu(info["fjac"].T[:2])[:, np.argsort(info["ipvt"])]
    assert_allclose(np.linalg.inv(factor.T @ factor) * np.sum(info["fvec"] ** 2) / 38, pcov)
    both, _ = jax.vmap(lambda x, y: curve_fit(model, x, y, [1, 1]))(np.stack([X, X]), ys)
    assert_allclose(both[0], popt)


@pytest.mark.collection
def test_errors_in_x():
    y = 2 * np.exp(-X) + 0.02 * np.cos(9 * X)
    fit = lambda exp: curve_fit(lambda x, a, k: a * exp(-k * x), X, y, [1, 1], sigma_x=0.5)[0]
    assert_allclose(fit(np.exp), fit(jnp.exp), rtol=1e-12)
    assert_allclose(fit(np.vectorize(math.exp)), fit(jnp.exp), rtol=1e-6)
