"""Results that could be mistaken for something else say what they are."""

import dataclasses
import pickle
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from jax.scipy.spatial.transform import Rotation
from numpy.testing import assert_allclose, assert_array_equal

import jaxlsq

pytestmark = pytest.mark.oldest
T = np.arange(6.0)
NOISE = np.array([0.1, -0.2, 0.05, 0.15, -0.1, 0.02])
# An ordinary line, one whose slope is below its bound, and one with no data.
YS = np.stack([1 + 2 * T + NOISE, 1 - T + NOISE, np.nan * T])


def line(p, t):
    return p["a"] + p["b"] * t


def fit(y, sigma=0.15):
    start = {"a": jnp.nanmax(y), "b": 1.0, "given": 2.0}
    options = {"bounds": {"b": (0, None)}, "fixed": ["given"], "mask": jnp.isfinite(y)}
    options |= {"sigma": sigma, "absolute_sigma": True, "statistics": True}
    return jaxlsq.least_squares(lambda p: line(p, T) - y, start, **options)


@pytest.fixture(scope="module")
def fits():
    return jax.vmap(fit)(YS)


def test_parameters_on_a_bound_are_marked_and_fixed_ones_are_not(fits):
    stats = fits[:2].statistics
    assert_array_equal(
        [stats.on_bound[key] for key in ("a", "b", "given")], [[0, 0], [0, 1], [0, 0]]
    )
    assert stats.stderr["b"][1] == 0
    assert "1 on a bound" in str(fits)


def test_stored_results_that_lack_the_marks_regain_them(fits):
    old = jax.tree.map(np.array, fits[:2])
    blank = dataclasses.replace(old.statistics, _on_bound=jax.tree.map(np.zeros_like, old.x))
    from_checkpoint = dataclasses.replace(old, statistics=blank)._rebuilt()
    del vars(old.statistics)["_on_bound"]
    for opened in (pickle.loads(pickle.dumps(old)), from_checkpoint):
        jax.tree.map(assert_array_equal, opened.statistics.on_bound, fits[:2].statistics.on_bound)


def test_a_fit_with_no_data_says_so(fits):
    assert fits[2].statistics.dof == 0
    for empty in (fits[2], dataclasses.replace(fits[2], statistics=None), fits):
        assert "no data" in str(empty) and "no data" in empty.message
    assert "no data" not in str(fits[:2])


def test_a_prediction_has_the_noise_of_the_fit(fits):
    # At the mean of t the line's own variance is σ²/6.
    error = lambda fit, **given: jaxlsq.band(line, fit, (2.5,), kind="prediction", **given).stderr
    assert_allclose(error(fits[0]), 0.15 * (1 + 1 / 6) ** 0.5)
    assert_allclose(jax.vmap(error)(fits)[0], 0.15 * (1 + 1 / 6) ** 0.5)
    assert_allclose(error(fits[0], sigma=1.0), (1 + 0.15**2 / 6) ** 0.5)


def test_a_prediction_warns_where_the_fit_had_no_one_sigma():
    predict = lambda fit, **given: jaxlsq.band(lambda p: p, fit, kind="prediction", **given)
    weighted = lambda sigma: jaxlsq.least_squares(
        lambda p: p - T, 0.0, sigma=sigma, statistics=True
    )
    several = weighted(1 + T)
    with pytest.warns(UserWarning, match="sigma of the new measurement"):
        predict(several)
    with warnings.catch_warnings(action="error"):
        predict(several, sigma=2.0)
        alike = predict(weighted(np.full(6, 3.0)))
    assert_allclose(alike.stderr, T.std(ddof=1) * (1 + 1 / 6) ** 0.5)


def test_a_band_prints_as_a_table(fits):
    rows = str(jaxlsq.band(lambda p: {"far": p["a"] + 5e9}, fits[0])).splitlines()
    name, value, _, error, lower, upper = rows[1].split()
    assert name == "far" and "lower limit" in rows[0]
    assert float(value) == pytest.approx(5e9 + float(fits[0].x["a"]), abs=2e-3)
    assert float(upper) - float(lower) == pytest.approx(2 * 1.96 * float(error), rel=1e-2)


def test_a_mean_has_the_digits_that_its_spread_needs(fits):
    x = fits[:2].x | {"a": 5000123456.0 + np.array([-58.0, 58.5])}
    pair = dataclasses.replace(fits[:2], x=x)
    assert "5000123456" in str(pair) and "5000123456" in str(jaxlsq.summarize(pair))


def test_coverage_is_that_of_the_intervals_where_there_are_some(fits):
    truth = {"a": 100.0, "b": 0.0, "given": 2.0}
    lower = {"a": np.array([99, -np.inf, 0]), "b": np.array([1.0, 0, 0]), "given": np.full(3, 3.0)}
    limits = lower, jax.tree.map(lambda _: np.full(3, np.inf), lower)
    both = dataclasses.replace(fits, intervals=limits)
    for each in (dataclasses.replace(both, statistics=None), both):
        summary = jaxlsq.summarize(each, truth)
        assert summary.coverage == {"a": 1, "b": 0.5, "given": 0}
    assert "95% coverage  coverage of intervals" in str(summary)
    assert str(summary).splitlines()[3].split()[-2:] == ["0.0000", "1.0000"]


def test_a_slice_says_that_it_is_one():
    options = {"spans": [(0, 1), (0, 1)], "parameters": (0, 1)}
    three = jaxlsq.plot.draw_contours(lambda p: p, np.ones(3), **options)
    two = jaxlsq.plot.draw_contours(lambda p: p, np.ones(2), **options)
    assert "slice" in three.get_title() and not two.get_title()
    plt.close("all")


def test_a_rotation_in_the_start_is_warned_of():
    call = lambda r: jaxlsq.least_squares(lambda p: p["r"].quat - 1, {"r": r}, tol=-1)
    # The tolerance is refused next, so nothing is solved.
    with pytest.warns(UserWarning, match="recipe"), pytest.raises(ValueError, match="tol"):
        call(Rotation.identity())


def test_multistart_shares_scalars_among_the_starts():
    fun = lambda p: jnp.stack([p["a"] - 1, p["b"] - 2, p["c"]])
    starts = {"a": 0, "b": np.ones(3, np.float32), "c": [1.0, 2.0, 3.0]}
    best = jax.eval_shape(lambda: jaxlsq.multistart(fun, starts))
    assert {(leaf.shape, leaf.dtype.name) for leaf in best.x.values()} == {((), "float32")}
    with pytest.raises(ValueError, match=r"'b': '\(3,\)', 'c': '\(2,\)'"):
        jaxlsq.multistart(fun, starts | {"c": np.ones(2)})


def test_numpy_data_with_a_traced_index_get_the_cure():
    resample = lambda key: T[jax.random.randint(key, (6,), 0, 6)]
    with pytest.raises(TypeError, match=r"jnp\.asarray\(data\)\[index\]"):
        jaxlsq.monte_carlo(resample, jax.random.key(0), 4)
