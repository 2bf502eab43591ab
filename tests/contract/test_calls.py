"""Calls as users make them: pytrees, closures, dtypes and caches."""

import collections
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxlsq
from jaxlsq import circle, least_squares

T = np.arange(6.0)
Y = np.array([1.0, 3, 4, 8, 9, 12])
LINE = np.polyfit(T, Y, 1)


def line(p, t, y):
    return p[0] * t + p[1] - y


@pytest.mark.oldest
def test_pytrees_fixed_keys_and_arguments_that_are_not_arrays():
    Pair = collections.namedtuple("Pair", "left right")

    def fun(p, target, key, transform, shape):
        rows = transform(p["w"].reshape(shape)) - target[key] * p["gain"]
        return {"rows": rows, "pair": [p["pair"].left - p["w"][0], p["pair"].right - 7]}

    start = {"w": np.zeros(4, int), "gain": 2, "pair": Pair(0, np.zeros(2))}
    target = np.array([[1.0, 2], [3, 4]])
    fit = least_squares(fun, start, ({"k": target}, "k", jnp.exp, (2, 2)), fixed=["gain"])
    assert fit.success and fit.x["gain"] == 2 and isinstance(fit.x["pair"], Pair)
    assert_allclose(fit.x["w"], np.log(2 * target).ravel())
    assert_allclose([fit.x["pair"].left, *fit.x["pair"].right], [np.log(2), 7, 7])
    assert all(name in str(fit) for name in ("CONVERGED", "gain", "pair.right[1]", "w[3]"))


def test_fixed_may_differ_between_fits_or_cover_everything():
    fit = lambda fixed: least_squares(line, [1, 2], (T, Y), fixed=fixed)
    fits = jax.vmap(fit)(np.array([[False, False], [False, True], [True, True]]))
    assert fits.success.all()
    assert_allclose(fits.x, [LINE, [T @ (Y - 2) / (T @ T), 2], [1, 2]])
    assert fit(True).success and fit(True).cost == np.sum((T + 2 - Y) ** 2) / 2
    assert "3 fits, 3 converged" in str(fits)


@pytest.mark.oldest
def test_new_data_and_fresh_lambdas_compile_once_and_are_never_stale(compilations):
    scope = {"y": Y.copy()}
    closed = lambda: least_squares(lambda p: jnp.asarray(T) * p[0] + p[1] - scope["y"], [0, 0]).x
    passed = lambda y, gain: least_squares(lambda p, y, g: line(p, T, g * y), [0, 0], (y, gain)).x
    closed(), passed(Y, 1.0)
    assert compilations
    compilations.clear()
    scope["y"] = 2 * Y
    assert_allclose(closed(), 2 * LINE)
    scope["y"] *= 3
    assert_allclose(closed(), 6 * LINE)
    assert_allclose(passed(2 * Y, 0.25), LINE / 2)
    assert not compilations


@pytest.mark.oldest
def test_a_changed_constant_or_derivative_rule_is_seen():
    def with_slope(slope):
        @jax.custom_jvp
        def identity(x):
            return x

        identity.defjvp(lambda x, t: (x[0], slope * t[0]))
        return identity

    assert [jaxlsq.derivatives(with_slope(s), 1.0).jacobian for s in (2.0, 3.0)] == [2, 3]
    assert [jaxlsq.derivatives(lambda x, c=c: x - c, 1.0).residuals for c in (2, 3)] == [-1, -2]


def test_data_as_people_hold_them():
    holders = [list, pd.Series, lambda a: a.astype(">f8"), np.ma.array, lambda a: a.astype("u1")]
    for hold in holders:
        assert_allclose(least_squares(line, (0, 0), (hold(T), hold(Y))).x, LINE)
    gappy = np.ma.masked_equal(Y, 4)
    assert_allclose(least_squares(line, (0, 0), (T, gappy)).x, np.ma.polyfit(T, gappy, 1))


@pytest.mark.oldest
def test_float32_stays_float32():
    t, y = T.astype("f4"), Y.astype("f4")
    closed = least_squares(lambda p: line(p, t, y), [0, 0])
    with jax.enable_x64(False):
        off = least_squares(line, np.array([0, 0]), (T, Y))
    for fit in (closed, off):
        assert fit.success and fit.x.dtype == fit.cost.dtype == np.float32
        assert_allclose(fit.x, LINE, rtol=1e-5)


@pytest.mark.unfused
def test_a_long_float32_sum_keeps_its_accuracy():
    y = (1 + np.random.default_rng(0).normal(size=1_000_003)).astype("f4")
    fit = least_squares(lambda x, y: x - y, 0.0, (y,))
    assert fit.success
    assert_allclose(
        [fit.x, fit.cost], [y.mean(dtype="f8"), y.var(dtype="f8") * y.size / 2], rtol=2e-6
    )


@pytest.mark.oldest
def test_rounding_that_ruins_the_data_warns():
    look = lambda t: jaxlsq.derivatives(line, [0, 0], (t, t * 0))
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="float32.*jax_enable_x64") as caught:
            look(1.7e9 + T)
        assert caught[0].filename == __file__
        with pytest.warns(UserWarning, match="jax_enable_x64"):
            stamps = 1.7e9 + T
            jaxlsq.derivatives(lambda p: line(p, stamps, Y), [0, 0])
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            for harmless in (T / 7, 1e6 + T, np.full(6, 0.1), 1.7e9 * T):
                look(harmless)


@pytest.mark.parametrize(
    "kind",
    ["custom_vjp", "while_loop", "callback", pytest.param("scatter", marks=pytest.mark.unfused)],
)
@pytest.mark.collection
def test_residuals_with_awkward_insides(kind):
    @jax.custom_vjp
    def reverse_only(x):
        return jnp.exp(x)

    reverse_only.defvjp(lambda x: (reverse_only(x), x), lambda x, bar: (bar * jnp.exp(x),))

    def forward_only(x):
        term = lambda s: (s[0] + 1, s[1] * x / (s[0] + 1), s[2] + s[1])
        return jax.lax.while_loop(lambda s: s[0] < 40, term, (0, 1 + 0 * x, 0 * x))[2]

    def on_host(x):
        return jax.pure_callback(
            np.exp, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims"
        )

    once_only = jax.custom_jvp(on_host)
    once_only.defjvp(lambda x, t: (on_host(*x), on_host(*x) * t[0]))
    scattered = lambda x: jnp.zeros(6).at[np.arange(6)[::-1]].add(jnp.exp(x))[::-1]
    exp = {
        "custom_vjp": reverse_only,
        "while_loop": forward_only,
        "callback": once_only,
        "scatter": scattered,
    }[kind]
    fit = lambda y: least_squares(lambda p: p[0] * exp(p[1] * T) - y, [1, 0.3])
    # More fits than one group holds, and not a multiple of it.
    gains = np.linspace(1, 2, 300 if kind == "scatter" else 2)
    fits = jax.vmap(fit)(np.outer(gains, Y))
    assert fits.success.all()
    a, k = np.asarray(fits.x).T
    growth = np.exp(np.outer(k, T))
    misfit = a[:, None] * growth - np.outer(gains, Y)
    assert np.abs([(misfit * growth).sum(1), (misfit * growth * T).sum(1)]).max() < 1e-6


@pytest.mark.unfused
def test_nested_and_empty_batches_and_fits_of_constants():
    fit = lambda start, y: least_squares(line, start, (T, y))
    nested = jax.vmap(jax.vmap(fit, (0, None)), (None, 1))(np.eye(3, 2), np.outer(Y, [1, 2]))
    assert_allclose(nested.x, [[LINE] * 3, [2 * LINE] * 3])
    assert jax.vmap(fit)(np.zeros((0, 2)), np.zeros((0, 6))).x.shape == (0, 2)
    assert_allclose(jax.jit(lambda: fit([0, 0], Y))().x, LINE)


@pytest.mark.collection
def test_a_batch_of_fits_inside_a_residual():
    """Each inner fit is the mean of a row, so the outer one is that of all the data."""
    data = np.random.default_rng(0).normal(size=(5, 8))
    mean = lambda row: least_squares(lambda m: m - row, 0.0).x
    solution = least_squares(lambda shift: jax.vmap(mean)(data - shift), 1.0)
    assert solution.success
    np.testing.assert_allclose(solution.x, data.mean())


def test_a_loop_over_an_empty_slice_of_the_parameters():
    y = np.arange(20.0)
    solution = least_squares(lambda p: p[0] + sum(c * y for c in p[1:]) - y, np.ones(1))
    assert_allclose(solution.x, y.mean())


def test_importing_changes_nothing():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxlsq, jaxlsq.plot
assert before.items() <= jax.config.values.items()
assert not {"optax", "matplotlib", "tqdm"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_circle_data():
    key = jax.random.key(0)
    x, y = circle.create_circ_data(key, 20_000, -3, 1, 2, sigma=0.0)
    assert_allclose(np.hypot(x - 1, y - 2), 3)
    counts = np.histogram(np.arctan2(y - 2, x - 1), 8, (-np.pi, np.pi))[0]
    assert_allclose(counts, 2500, rtol=0.08)
    assert_allclose(
        np.cov(circle.create_circ_data(key, 20_000, 0, 0, 0, 2.0)), 4 * np.eye(2), atol=0.15
    )
    assert [a.shape for a in circle.create_circ_data(key, 0, 1, 0, 0)] == [(0,), (0,)]
    for bad in [(-1, 1, 0, 0), (5, np.inf, 0, 0), (5, 1, np.nan, 0), (5, 1, 0, 0, -1.0)]:
        with pytest.raises(ValueError, match="must be"):
            circle.create_circ_data(key, *bad)
    assert not circle.fit(T, 2 * T).success


def test_the_report_marks_parameters_on_their_bounds():
    report = str(
        jaxlsq.least_squares(lambda p: p - np.array([-5, 0, 5]), [0, 0, 0], bounds=(-1, 1))
    )
    first, second, third = report.splitlines()[-3:]
    assert first.endswith("at lower bound") and third.endswith("at upper bound")
    assert "bound" not in second


@pytest.mark.oldest
def test_a_model_that_interpolates(compilations):
    """In JAX 0.12 `interp` holds a primitive that has no lowering of its own."""
    knots, t = np.linspace(0, 1, 4), np.linspace(0, 1, 30)
    basis = np.stack([np.interp(t, knots, unit) for unit in np.eye(4)], axis=1)
    for y in (np.sin(3 * t), np.cos(3 * t)):
        compilations.clear()
        fit = jaxlsq.least_squares(lambda p, y: jnp.interp(t, knots, p) - y, np.zeros(4), (y,))
        assert_allclose(fit.x, np.linalg.lstsq(basis, y)[0])
    assert not compilations
