"""A fit with no start finds the best minimum, in the form that a person would expect."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxlsq
from tests.problems import unstarted

T = np.linspace(0, 10, 120)
NOISE = 0.05 * np.random.default_rng(0).normal(size=len(T))


def damped_cosine(t, height, life, frequency, phase, base):
    return unstarted.damped_cosine((height, life, frequency, phase, base), t, jnp)


def bump(height, centre, width, t=T, xp=np):
    return height * xp.exp(-0.5 * ((t - centre) / width) ** 2)


def peak(p, t, y):
    return bump(*p, t, jnp) - y


def by_scipy(residual, start, **options):
    return scipy.optimize.least_squares(residual, start, xtol=1e-14, ftol=1e-14, **options)


@pytest.mark.oldest
@pytest.mark.parametrize("x_unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("y_unit", [1e-9, 1, 1e9])
def test_curve_fit_needs_no_start_in_any_units(x_unit, y_unit):
    family = unstarted.TUNED["damped cosine"]
    t, y, truth = family.draw(np.random.default_rng(1))
    expected = by_scipy(lambda s: family.model(s * truth, t, np) - y, np.ones(5)).x * truth
    popt, _ = jaxlsq.curve_fit(damped_cosine, t * x_unit, y * y_unit)
    # The same signs, the lowest alias, and the phase within half a turn of zero.
    np.testing.assert_allclose(popt, expected * family.scale(x_unit, y_unit), rtol=1e-5)


def test_other_lengths_and_seeds_compile_nothing(compilations):
    t, y, _ = unstarted.TUNED["damped cosine"].draw(np.random.default_rng(2))
    first, _ = jaxlsq.curve_fit(damped_cosine, t, y)
    compilations.clear()
    np.testing.assert_array_equal(jaxlsq.curve_fit(damped_cosine, t, y)[0], first)
    other, _ = jaxlsq.curve_fit(damped_cosine, t[:170], y[:170], search=jaxlsq.Search(seed=5))
    assert not compilations
    assert other[2] == pytest.approx(first[2], rel=0.02)


@pytest.mark.parametrize("options", [{"search": False}, {"p0": np.ones(3)}])
def test_a_start_turns_the_search_off_and_a_failure_suggests_it(options):
    model = lambda t, height, centre, width: bump(height, centre, width, t, jnp)
    with pytest.raises(RuntimeError, match="search=True"):
        jaxlsq.curve_fit(model, T + 500, bump(2, 5, 1), **options)


@pytest.mark.oldest
def test_a_traced_curve_fit_with_no_start_warns_once():
    fit = lambda y, **options: jaxlsq.curve_fit(lambda t, a: a * t, T, y, **options)
    with pytest.warns(UserWarning, match="p0, or search=True") as caught:
        jax.eval_shape(fit, T)
        jax.eval_shape(lambda y: fit(y, search=False), T)
    assert len(caught) == 1


def test_the_start_wins_ties_and_gives_the_signs():
    y = bump(2, 6, 0.5) + NOISE
    expected = by_scipy(lambda p: bump(*p) - y, [2, 6, 0.5]).x
    plain = jaxlsq.least_squares(peak, [1.0, 5.5, -1.0], (T, y))
    near = jaxlsq.least_squares(peak, [1.0, 5.5, -1.0], (T, y), search=True)
    assert plain.search is None and near.iterations == plain.iterations
    np.testing.assert_allclose(near.x, plain.x, rtol=1e-12)
    for sign in (1, -1):
        far = jaxlsq.least_squares(peak, [1.0, 1e3, sign], (T, y), search=True)
        np.testing.assert_allclose(far.x, expected * [1, 1, sign], rtol=1e-6)
        assert 1 < far.search.hits <= far.search.descents


def test_a_proper_minimum_is_preferred_to_a_spike_of_lower_cost():
    y = bump(1, 3, 0.4) + NOISE
    y[90] += 8
    solution = jaxlsq.least_squares(peak, np.ones(3), (T + 100, y), search=True)
    assert solution.success and solution.cost > np.sum(np.delete(y, 90) ** 2) / 2
    np.testing.assert_allclose(solution.x, [1, 103, 0.4], atol=0.05)


@pytest.mark.parametrize(("second", "is_as_good"), [(1.99, True), (1.0, False)])
def test_the_report_names_a_rival(second, is_as_good):
    y = bump(2, 2, 0.2) + bump(second, 8, 0.2)
    solution = jaxlsq.least_squares(peak, np.ones(3), (T, y), search=True)
    np.testing.assert_allclose(solution.x, [2, 2, 0.2], rtol=1e-6)
    np.testing.assert_allclose(solution.search.runner_up_x, [second, 8, 0.2], rtol=1e-6)
    assert solution.search.runner_up_cost == pytest.approx(np.sum(bump(2, 2, 0.2) ** 2) / 2)
    assert ("statistically as good" in solution.message) == is_as_good
    assert f"{solution.search.hits} of {solution.search.descents} descents" in str(solution)


def test_data_that_cannot_be_fitted_fail_without_advice_to_search():
    solution = jaxlsq.least_squares(peak, np.ones(3), (T, T * np.nan), search=True)
    assert solution.status == jaxlsq.Status.NON_FINITE and "search=True" not in solution.message


def test_like_components_come_in_the_order_of_the_start():
    family = unstarted.TUNED["two sines"]
    residual = lambda p, t, y: family.model(p, t, jnp) - y
    t, y, truth = family.draw(np.random.default_rng(3), x_unit=1e-6)
    for start, order in (([1, 1, 1, 1, 1, 1], [0, 1]), ([1, 2, 1, 1, 1, 1], [1, 0])):
        found = jaxlsq.least_squares(residual, start, (t, y), search=True).x.reshape(2, 3)
        np.testing.assert_allclose(found[order, :2], truth.reshape(2, 3)[:, :2], rtol=0.1)


def test_it_composes_under_vmap_and_grad():
    t, centres = 1e-6 * T, np.array([2.0, 5.0, 8.5])
    ys = bump(3, centres[:, None], 0.3) + 1 + NOISE
    ys[:, 7], ys[:, 40] = np.nan, 50
    options = {"fixed": ["base"], "sigma": 0.05, "loss": "cauchy", "mask": np.isfinite(ys[0])}
    options["bounds"] = {"height": (0, np.inf), "width": (1e-7, 1e-5)}

    def residual(p, y):
        return bump(p["height"], p["centre"], p["width"], t, jnp) + p["base"] - y

    def centre(y):
        start = {"height": 1.0, "centre": 1.0, "width": 1.0, "base": 1.0}
        solution = jaxlsq.least_squares(residual, start, (y,), search=True, **options)
        return 1e6 * solution.x["centre"], solution.success

    (found, success), slopes = jax.jit(jax.vmap(jax.value_and_grad(centre, has_aux=True)))(ys)
    assert success.all()

    def expected(y, true):
        misfit = lambda p: np.delete(bump(*p) + 1 - y, 7) / 0.05
        return by_scipy(misfit, [3, true, 0.3], loss="cauchy", gtol=1e-14).x[1]

    nudge = 1e-3 * np.random.default_rng(1).normal(size=len(T))
    for y, true, value, slope in zip(ys, centres, found, slopes, strict=True):
        assert value == pytest.approx(expected(y, true), rel=1e-6)
        change = (expected(y + nudge, true) - expected(y - nudge, true)) / 2
        assert slope @ nudge == pytest.approx(change, rel=0.02)


def test_counts_with_intervals():
    t = 1e-9 * T
    counts = np.random.default_rng(0).poisson(40 * np.exp(-T / 1.5) + 0.3)
    model = lambda p, xp=jnp: p[0] * xp.exp(-t / p[1]) + p[2]
    solution = jaxlsq.fit_counts(model, np.ones(3), counts, search=True, intervals=0.99)
    unit = np.array([40, 1.5e-9, 0.3])
    loss = lambda s: np.sum(model(s * unit, np) - counts * np.log(model(s * unit, np)))
    expected = scipy.optimize.minimize(loss, np.ones(3), method="Nelder-Mead", tol=1e-10).x * unit
    np.testing.assert_allclose(solution.x, expected, rtol=1e-5)
    assert np.all((solution.intervals.lower < unit) & (unit < solution.intervals.upper))


def test_complex_residuals_of_long_data_in_a_batch():
    t = np.linspace(0, 1e-3, 20_000)
    frequencies = np.array([-4.1e4, 1.7e5])
    ys = (1 - 2j) * np.exp((2j * np.pi * frequencies[:, None] - 900) * t)

    def fit(y):
        residual = lambda p: p["a"] * jnp.exp(2j * np.pi * p["f"] * t) * jnp.exp(-p["k"] * t) - y
        return jaxlsq.least_squares(residual, {"a": 1j, "f": 1.0, "k": 1.0}, search=True)

    solutions = jaxlsq.batch(fit)(ys)
    np.testing.assert_allclose(solutions.x["f"], frequencies, rtol=1e-8)
    np.testing.assert_allclose(solutions.x["a"], 1 - 2j, rtol=1e-8)


def test_a_callback_is_called_only_within_the_bounds_or_near_the_start():
    seen = []

    def model(t, height, frequency):
        seen.append((float(height), float(frequency)))
        return height * np.sin(frequency * t)

    bounds = [-np.inf, 0.5], [np.inf, 6]
    y = 3 * np.sin(4.4 * T)
    popt, *_, message, _ = jaxlsq.curve_fit(
        model, T, y, bounds=bounds, search=True, full_output=True
    )
    np.testing.assert_allclose(popt, [3, 4.4], rtol=1e-6)
    heights, frequencies = np.transpose(seen)
    assert 0.5 <= frequencies.min() < 1 and 5.5 < frequencies.max() <= 6
    assert np.abs(heights).max() < 11
    assert "within a factor of 10" in message


@pytest.mark.collection
@pytest.mark.exhaustive
def test_it_takes_the_alias_that_a_prior_favours():
    # Samples a unit apart cannot tell a frequency of 0.2 from one of 1.2.
    t = np.arange(20.0)
    fun = lambda p: p["a"] * jnp.cos(2 * np.pi * p["f"] * t) - 2 * np.cos(0.4 * np.pi * t)
    options = {"priors": {"f": (1.2, 0.1)}, "sigma": 0.1, "search": True}
    solution = jaxlsq.least_squares(fun, {"a": 1.0, "f": 0.2}, **options)
    np.testing.assert_allclose([solution.x["a"], solution.x["f"]], [2, 1.2], rtol=1e-6)


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (peak, {"bounds": (0, 9), "history": True, "method": "newton"}),
        (lambda p, t, y: jnp.exp(jnp.cumsum(p[0] * t)) * p[1] + p[2] - y, {"loss": "huber"}),
        (lambda p, t, y: jnp.polyval(p, t) - y, {}),
        (lambda p, t, y: jnp.sin(p), {"fixed": [True, False, False]}),
    ],
)
def test_the_report_has_the_form_and_the_precision_of_the_start(fun, options):
    fit = lambda *data: jaxlsq.least_squares(fun, np.ones(3, "f4"), data, search=True, **options)
    report = jax.eval_shape(fit, T.astype("f4"), T.astype("f4")).search
    assert report.runner_up_x.shape == (3,)
    assert report.runner_up_x.dtype == report.runner_up_cost.dtype == np.float32


def test_it_can_be_spread_over_devices():
    fit = jax.vmap(lambda y: jaxlsq.least_squares(peak, np.ones(3), (T, y), search=True))
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("fits",))
    spread = jax.shard_map(fit, mesh=mesh, in_specs=jax.P("fits"), out_specs=jax.P("fits"))
    assert jax.eval_shape(spread, np.ones((4, len(T)))).search.hits.shape == (4,)


@pytest.mark.oldest
@pytest.mark.parametrize(
    ("size", "options", "error", "words"),
    [
        (2, {"search": "yes"}, TypeError, "search must be"),
        (2, {"eq": lambda p: p[0]}, ValueError, "eq or ineq"),
        (2, {"fixed": [True, True]}, ValueError, "every parameter is fixed"),
        (33, {}, ValueError, "at most 32 nonlinear"),
    ],
)
def test_a_search_that_cannot_be_made_is_refused(size, options, error, words):
    with pytest.raises(error, match=words):
        jaxlsq.least_squares(jnp.sin, np.ones(size), **{"search": True} | options)


@pytest.mark.oldest
@pytest.mark.parametrize("options", [{"effort": 0}, {"effort": np.inf}, {"seed": 0.5}])
def test_bad_settings_are_refused(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        jaxlsq.Search(**options)
