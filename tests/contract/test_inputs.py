"""Inputs that could give a wrong fit in silence, and ordinary ones that JAX alone would refuse."""

import dataclasses
import decimal
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pint
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import jaxlsq
from jaxlsq import curve_fit, derivatives, least_squares, minimize
from tests.problems.modules import Curve

T = np.arange(6.0)
Y = np.array([1.0, 3, 4, 8, 9, 12])
LINE = np.polyfit(T, Y, 1)
UNITS = pint.UnitRegistry()


def line(p, t, y):
    return p[0] * t + p[1] - y


def residuals(fun, *args):
    return derivatives(fun, [2.0, 1.0], args).residuals


def aligned(*shape):
    """JAX reads an array in place if it starts on a multiple of 64 bytes."""
    spare = np.zeros(np.prod(shape) + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][: np.prod(shape)].reshape(shape)


def mean(y, **options):
    return least_squares(lambda p, y: p - y, 0.0, (y,), **options).x


REFILLED = {
    "args": lambda y: mean(y[0]),
    "closure": lambda y: least_squares(lambda p: p - y[0], 0.0).x,
    "vmap": lambda y: jax.vmap(mean)(y)[0],
    "linear": lambda y: jaxlsq.linear_least_squares(np.ones((y.shape[1], 1)), y[0]).x[0],
    "derivatives": lambda y: -derivatives(lambda p, y: p - y, 0.0, (y[0],)).residuals[-1],
}


@pytest.mark.parametrize("way", REFILLED)
def test_an_array_may_be_refilled_once_the_call_returns(way):
    buffer, results = aligned(2, 200_000), []
    for frame in range(1, 13):
        buffer[:] = frame
        results.append(REFILLED[way](buffer))
        buffer[0, ::-1] = -1
    assert_allclose(results, range(1, 13))


X = np.arange(0, 2000, 40)


def test_wide_integers_in_a_linear_problem():
    with jax.enable_x64(False):
        fit = jaxlsq.linear_least_squares((X**3)[:, None], 1e-9 * X**3)
    assert_allclose(fit.x, [1e-9], rtol=1e-5)


def test_minimize_with_a_pair_for_each_variable():
    fit = minimize(lambda x: jnp.sum((x - 3) ** 2), [0.5, 0.5], bounds=[(0, 1), (0, 1)])
    assert fit.success and fit.x.tolist() == [1, 1]


def test_curve_fit_of_models_that_need_the_values_of_xdata():
    def model(xp):
        def pieces(x, a, b):
            sign = 1 if xp.min(x) >= 0 and x[1] > 0 else -1
            return sign * xp.concatenate([a * x[x < 4], b * np.sqrt(x[xp.abs(x) >= 4])])

        return pieces

    expected = scipy.optimize.curve_fit(model(np), T, Y)
    for ours, theirs in zip(curve_fit(model(jnp), T, Y), expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)
    with pytest.raises(TypeError, match="closes over.*jnp.where"):
        jax.grad(lambda c: curve_fit(lambda x, a: c * x if a > 0 else x, T, Y)[0][0])(1.0)


@pytest.mark.collection
def test_curve_fit_of_one_number_of_a_table_and_of_times():
    expected = scipy.optimize.curve_fit(lambda x, a, b: a * x + b - Y, T, 0)
    frame, days = pd.DataFrame({"t": T, "label": list("abcdef")}), T.astype("m8[D]")
    for fit in (
        curve_fit(lambda x, a, b: a * x + b - Y, T, 0),
        curve_fit(lambda x, a, b: a * x["t"] + b, frame, Y.astype(object)),
        curve_fit(lambda x, a, b: a * x + b, days, Y),
    ):
        assert_allclose(fit[0], expected[0], rtol=1e-6)
        assert_allclose(fit[1], expected[1], rtol=1e-5)
    dates = pd.Series(np.datetime64("2024-01-01") + days)
    with pytest.raises(ValueError, match="xdata.*dates.*timedelta64"):
        curve_fit(lambda x, a, k: a * jnp.exp(-k * x), dates, Y)


def test_a_module_among_the_args_is_passed_as_it_is():
    assert_allclose(residuals(lambda p, t, xp: p[0] * xp.exp(t), T, jnp), 2 * np.exp(T))


def test_data_whose_meaning_is_plain():
    frame = pd.DataFrame({"t": T, "y": Y, "label": list("abcdef"), "day": T.astype("M8[D]")})
    for t in (
        T.astype(object),
        pd.Series([decimal.Decimal(t) for t in T]),
        pd.Series(T, dtype="Float64"),
        T.astype(np.longdouble),
        UNITS.Quantity(100 * T, "percent"),
    ):
        assert_allclose(residuals(line, t, Y), 2 * T + 1 - Y)
    for table in (frame, frame.to_records()):
        assert_allclose(residuals(lambda p, d: line(p, d["t"], d.y), table), 2 * T + 1 - Y)
    unpacking = lambda p, d, t: line(p, np.asarray(t, float), d.loc[:, "y"].to_numpy())
    assert_allclose(residuals(unpacking, frame, T.astype(object)), 2 * T + 1 - Y)


@pytest.mark.collection
def test_a_module_is_fitted_and_its_other_leaves_pass_through():
    start = Curve(jnp.zeros(2), jnp.array([1, 0]), 1, jnp.negative)
    misfit = lambda model, t, y: model(t) - y
    fit = lambda y: least_squares(misfit, start, (T, y), statistics=True)
    fits = jax.jit(jax.vmap(fit))(np.stack([Y, 2 * Y]))
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(fits))
    first = jax.tree.map(lambda leaf: leaf[0], fits)
    assert isinstance(first, jaxlsq.Solution) and first.x.link is jnp.negative
    assert_allclose(first.x(T), np.polyval(LINE, T))
    errors = np.sqrt(np.diag(np.polyfit(T, Y, 1, cov=True)[1]))
    assert_allclose(first.statistics.stderr.weights, errors[::-1])
    assert_allclose(jaxlsq.band(lambda model: model(T), first).stderr[0], errors[1])
    assert_allclose(jaxlsq.summarize(fits).mean.weights, -1.5 * LINE[::-1])
    assert "weights[1]" in str(first) and "order" not in str(first) and "2 fits" in str(fits)


def test_a_start_that_is_no_pytree_gets_the_cure():
    @dataclasses.dataclass
    class Unregistered:
        k: float

    with pytest.raises(TypeError, match="not Unregistered objects.*register_dataclass"):
        least_squares(lambda p: p.k - 1, Unregistered(2.0))
    with pytest.raises(TypeError, match="plain dict"):
        least_squares(lambda p: p["k"] - 1, types.MappingProxyType({"k": 2.0}))


def test_a_function_that_returns_a_solution_can_be_serialised():
    fit = lambda y: least_squares(line, [0, 0], (T, y), history=True, statistics=True)
    exported = jax.export.export(jax.jit(fit))(Y)
    restored = jax.export.deserialize(exported.serialize())
    assert restored.out_tree == exported.out_tree
    solution = restored.call(Y)
    assert solution.success and solution.statistics.dof == 4
    assert_allclose([solution.x, solution.history.x[0]], [LINE, [0, 0]])


def test_importing_needs_no_serialiser():
    script = "import sys; sys.modules['flatbuffers'] = None; import jaxlsq"
    subprocess.run([sys.executable, "-c", script], check=True)
