"""`jaxlsq.models`, beside SciPy, lmfit and closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from lmfit import lineshapes
from numpy.testing import assert_allclose
from scipy.special import expit, voigt_profile

import jaxlsq
from jaxlsq import models
from jaxlsq.models import Exponential, Gaussian, Model, Polynomial, Voigt

X = np.linspace(0, 10, 80)
NOISE = 0.02 * np.random.default_rng(0).normal(size=80)
PEAK = {"area": 3.0, "center": 4.0}
FORMULAS = {
    "Gaussian": (PEAK | {"sigma": 0.7}, lambda x: lineshapes.gaussian(x, 3, 4, 0.7)),
    "Lorentzian": (PEAK | {"gamma": 0.7}, lambda x: lineshapes.lorentzian(x, 3, 4, 0.7)),
    "Voigt": (PEAK | {"sigma": 0.7, "gamma": 0.2}, lambda x: lineshapes.voigt(x, 3, 4, 0.7, 0.2)),
    "PseudoVoigt": (
        PEAK | {"gamma": 0.7, "fraction": 0.3},
        lambda x: lineshapes.pvoigt(x, 3, 4, 0.7, 0.3),
    ),
    "Exponential": ({"amplitude": 3, "rate": 0.5}, lambda x: lineshapes.exponential(x, 3, 2)),
    "DampedSine": (
        {"amplitude": 3, "rate": 0.5, "frequency": 2, "phase": 1},
        lambda x: lineshapes.expsine(x, 3, 4 * np.pi, 1, 0.5),
    ),
    "Logistic": ({"amplitude": 3, "center": 4, "rate": 500}, lambda x: 3 * expit(500 * (x - 4))),
    "PowerLaw": ({"amplitude": 3, "exponent": 1.5}, lambda x: lineshapes.powerlaw(x, 3, 1.5)),
}


@pytest.mark.oldest
@pytest.mark.parametrize("kind", FORMULAS)
def test_a_formula_is_its_peers(kind):
    (values, peer), model = FORMULAS[kind], getattr(models, kind)(name="part")
    p = {"part": jax.tree.map(float, values)}
    value, slopes = jax.jit(lambda p: (model(p, X), jax.jacfwd(model)(p, X)))(p)
    assert_allclose(value, peer(X), rtol=1e-12, atol=1e-14)
    assert np.isfinite(jax.tree.leaves(slopes)).all()
    if "area" in values:
        derived = jax.jit(model.derived)(p)["part"]
        assert_allclose(derived["height"], peer(4.0), rtol=1e-12)
        assert_allclose(peer(4 + float(derived["fwhm"]) / 2), peer(4.0) / 2, rtol=1e-12)


@jax.jit
def voigt_and_slopes(x, sigma, gamma):
    line = lambda w: Voigt()(
        {"voigt": {"area": 1, "center": w[0], "sigma": w[1], "gamma": w[2]}}, x
    )
    widths = jnp.array([0, sigma, gamma])
    return line(widths), jax.jacfwd(line)(widths).T, jax.hessian(line)(widths)


@pytest.mark.parametrize("widths", [(1, 0), (0, 1), (1e-9, 1), (1, 1e-3), (2, 3)], ids=str)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_voigt_line_at_its_limits(widths, unit):
    x, (sigma, gamma) = unit * np.append(X, 1e5), unit * np.array(widths)
    value, slopes, seconds = voigt_and_slopes(x, sigma, gamma)
    assert_allclose(value, voigt_profile(x, sigma, gamma), rtol=1e-10)
    assert np.isfinite(seconds).all()
    h = 1e-6 * unit
    for slope, (dx, ds, dg) in zip(slopes, h * np.eye(3), strict=True):
        a, b, c = (voigt_profile(x - k * dx, sigma + k * ds, gamma + k * dg) for k in range(3))
        assert_allclose(slope * unit**2, (4 * b - 3 * a - c) / (2 * h) * unit**2, atol=1e-8)
    if not sigma:
        # Anything else would make the column of sigma a multiple of another.
        assert not np.any(slopes[1])


@pytest.mark.oldest
def test_sums_products_and_their_parts():
    own = Model(lambda x, k: jnp.cos(k * x))
    model = pickle.loads(pickle.dumps(Voigt(2) + Polynomial(1))) * own
    lines = {"area": [1, 2], "center": [3, 6], "sigma": 0.5, "gamma": 0.2}
    p = {"voigt": lines, "polynomial": {"c0": 1, "c1": 2}, "model": {"k": 3}}
    peaks = [a * voigt_profile(X - c, 0.5, 0.2) for a, c in ((1, 3), (2, 6))]
    value, parts = jax.jit(lambda x: (model(p, x), model.components(p, x)))(X)
    assert_allclose(value, (sum(peaks) + 1 + 2 * X) * np.cos(3 * X))
    assert_allclose(parts["voigt"], peaks)
    assert_allclose(parts["polynomial"], 1 + 2 * X)
    assert repr(model) == "(Voigt(2) + Polynomial(1)) * Model(<lambda>)"
    assert (models.PseudoVoigt().name, models.PowerLaw().name) == ("pseudo_voigt", "power_law")


TWO = Gaussian(2) + Polynomial(0)
Y = lineshapes.gaussian(X, 3, 3, 0.5) + lineshapes.gaussian(X, 2, 7, 0.9) + 0.4 + NOISE
BACKWARDS = {
    "gaussian": {"area": 2, "center": np.array([6.8, 3.1]), "sigma": 0.7},
    "polynomial": {"c0": 0},
}


def two_peaks(x, a0, a1, c0, c1, s0, s1, base):
    return lineshapes.gaussian(x, a0, c0, s0) + lineshapes.gaussian(x, a1, c1, s1) + base


def flat(tree):
    return np.hstack(jax.tree.leaves(tree))


@pytest.fixture(scope="module")
def peer():
    return scipy.optimize.curve_fit(two_peaks, X, Y, [3, 2, 3, 7, 0.5, 0.9, 0.4], ftol=1e-14)


@pytest.mark.oldest
def test_terms_come_back_in_order_with_their_covariance(peer):
    solution = TWO.fit(X, Y, BACKWARDS)
    assert solution.success and solution.search is None
    assert_allclose(flat(solution.x), peer[0], rtol=1e-6)
    assert_allclose(solution.statistics.covariance, peer[1], rtol=1e-3, atol=1e-10)
    errors = np.sqrt(np.diag(peer[1]))
    assert_allclose(flat(solution.statistics.stderr), errors, rtol=1e-4)
    assert_allclose(flat(jaxlsq.band(lambda p: p, solution).stderr), errors, rtol=1e-4)


def test_a_bound_follows_its_term_and_unlike_terms_stay():
    solution = TWO.fit(X, Y, BACKWARDS, bounds={"gaussian": {"sigma": (None, 0.8)}})
    assert solution.x["gaussian"]["sigma"][1] == 0.8
    assert solution.statistics.on_bound["gaussian"]["sigma"].tolist() == [False, True]
    assert (solution.multipliers.upper["gaussian"]["sigma"] > 0).tolist() == [False, True]
    solution = TWO.fit(X, Y, BACKWARDS, bounds={"gaussian": {"center": ([5, 0], [10, 5])}})
    assert_allclose(solution.x["gaussian"]["center"], [7, 3], atol=0.05)


@pytest.mark.collection
def test_a_map_with_weights_gaps_priors_and_chosen_statistics():
    options = {"sigma": 0.02, "absolute_sigma": True, "mask": X != X[5], "loss": "soft_l1"}
    options |= {"priors": {"gaussian": {"sigma": (0.7, 0.1)}}, "fixed": ["polynomial"]}
    start = BACKWARDS | {"polynomial": {"c0": 0.4}}
    fit = lambda y: TWO.fit(X, y, start, statistics={"gaussian": {"area": True}}, **options)
    found = jaxlsq.fit_along(fit, np.where(X == X[5], np.nan, np.stack([Y, Y[::-1]])))

    def residuals(p, y):
        misfit = np.delete(two_peaks(X, *p, 0.4) - y, 5) / 0.02
        return np.append(misfit * (2 / (1 + np.hypot(1, misfit))) ** 0.5, (p[4:] - 0.7) / 0.1)

    for place, y in enumerate([Y, Y[::-1]]):
        best = scipy.optimize.least_squares(
            residuals, [2, 2, 3, 7, 0.7, 0.7], args=(y,), ftol=1e-14
        )
        assert_allclose(flat(found[place].x)[:6], best.x, rtol=1e-5)
        stats = found[place].statistics
        assert stats.names == ("gaussian.area[0]", "gaussian.area[1]")
        assert_allclose(np.diag(stats.covariance), stats.stderr["gaussian"]["area"] ** 2)


@pytest.mark.collection
def test_no_start_and_its_picture(peer):
    solution = TWO.fit(X, Y)
    assert_allclose(flat(solution.x), peer[0], rtol=1e-6)
    ax = jaxlsq.plot.draw_components(TWO, solution, X, Y)
    curves = {line.get_label(): line.get_data() for line in ax.lines}
    at, drawn = curves["gaussian[1]"]
    assert_allclose(drawn, lineshapes.gaussian(at, *peer[0][1:6:2]), atol=1e-6)
    assert {"fit", "gaussian[0]", "polynomial"} <= curves.keys()


@pytest.mark.collection
def test_a_polynomial_in_time_stamps():
    t, y = 1.7e9 + 360 * X, np.cos(X / 3) + NOISE
    model = Polynomial(3)
    solution = model.fit(t, y)
    assert solution.success and solution.statistics.dof == len(t) - 4
    assert_allclose(model(solution.x, t), np.polynomial.Polynomial.fit(X, y, 3)(X), atol=1e-9)


@pytest.mark.collection
def test_a_contour_keeps_the_origin_and_the_bounds_of_its_model():
    x, model = 1500 + X, models.PseudoVoigt() + Polynomial(1)
    y = lineshapes.pvoigt(X, 3, 4, 0.7, 0.01) + 0.4 + 0.01 * X + NOISE
    line = {"area": 3, "center": 1504, "gamma": 0.7, "fraction": 0.1}
    start = {"pseudo_voigt": line, "polynomial": {"c0": 0, "c1": 0, "origin": 1500}}
    solution = model.fit(x, y, start, sigma=0.02, absolute_sigma=True)
    pair = "pseudo_voigt.fraction", "polynomial.c0"
    points = jaxlsq.contour(lambda p: model(p, x) - y, solution, pair, points=8, sigma=0.02)

    def rise(fraction, c0):
        fun = lambda p: (lineshapes.pvoigt(X, *p[:3], fraction) + c0 + p[3] * X - y) / 0.02
        return scipy.optimize.least_squares(fun, [3, 4, 0.7, 0]).cost - solution.cost

    inside = np.asarray(points)[points[:, 0] > 0]
    assert points[:, 0].min() == 0 and len(inside) > 3
    assert_allclose([rise(*point) for point in inside], -np.log(0.05), rtol=1e-3)


@pytest.mark.collection
def test_counts():
    counts = np.random.default_rng(1).poisson(9 * np.exp(-0.6 * X))
    start = {"exponential": {"amplitude": 5, "rate": 1}}
    p = Exponential().fit(X, counts, start, counts=True).x
    # At the Poisson maximum, the model has the total and the mean position of the counts.
    expected = Exponential()(p, X)
    assert_allclose([expected.sum(), expected @ X], [counts.sum(), counts @ X], rtol=1e-8)


@pytest.mark.oldest
def test_float32_stays_float32():
    x = X.astype("f4")
    solution = jax.eval_shape(lambda y: TWO.fit(x, y, BACKWARDS), Y.astype("f4"))
    assert {leaf.dtype for leaf in jax.tree.leaves(solution.x)} == {np.dtype("f4")}


MISTAKES = {
    "Two components are named 'gaussian'": lambda: TWO * Gaussian(),
    "count must be at least 1": lambda: Voigt(0),
    "count must be an integer": lambda: Voigt("first"),
    "degree must be at least 0": lambda: Polynomial(-1),
    "f must take x and then": lambda: Model(lambda x, *p: x),
    r"start names \['gaussian.width'\].*sigma": lambda: TWO.fit(X, Y, {"gaussian": {"width": 1}}),
    "start must be a dict": lambda: TWO.fit(X, Y, [1, 2, 3]),
    "center in start has shape": lambda: TWO.fit(X, Y, {"gaussian": {"center": [1, 2, 3]}}),
    "polynomial.c0 is fixed, so start": lambda: TWO.fit(X, Y, fixed=["polynomial"]),
    r"bounds names \['voigt'\]": lambda: TWO.fit(X, Y, bounds={"voigt": (0, 1)}),
    r"shape \(80,\) at x, but y has shape \(80, 1\)": lambda: TWO.fit(X, Y[:, None]),
    "must not be empty": lambda: TWO.fit([], []),
    "counts themselves as y": lambda: TWO.fit(X, Y, counts=Y),
    "x must hold numbers, not dates": lambda: TWO.fit(np.arange(80).astype("M8[D]"), Y),
    "'gaussian' is a dict with the keys": lambda: TWO({"polynomial": {"c0": 1}}, X),
    "use jax.vmap": lambda: TWO(jax.tree.map(lambda v: np.ones((5, 2)) * v, BACKWARDS), X),
}


@pytest.mark.oldest
@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_named(words):
    with pytest.raises((TypeError, ValueError), match=words):
        MISTAKES[words]()
