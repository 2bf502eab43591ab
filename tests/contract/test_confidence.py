"""Contours and profile intervals against closed forms, and against Minuit."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from iminuit import Minuit
from numpy.testing import assert_allclose
from scipy import stats

import jaxlsq

CHI2 = stats.chi2.ppf(0.95, 2)
FAR = {"a": (-1e300, np.inf)}


def valley(p, bend, fade):
    """Three unit normal variables: a, b less a parabola in a, and one that c can always absorb.

    With `fade`, the first residual levels off, and the valley never closes.
    """
    a = p["a"] / jnp.sqrt(1 + fade * p["a"] ** 2)
    return jnp.stack([a, p["b"] - bend * p["a"] ** 2, p["c"] - p["a"] * p["b"]])


def traced(bend, fade=0.0, bounds=FAR, draw=False):
    """Every case has bounds, so that they all share one compiled program."""
    args, options = (bend, fade), {"bounds": bounds, "absolute_sigma": True}
    solution = jaxlsq.least_squares(
        valley, dict.fromkeys("abc", 0.1), args, statistics=True, **options
    )
    if draw:
        return jaxlsq.plot.draw_confidence(valley, solution, ("a", "b"), args, **options)
    a, b = np.asarray(jaxlsq.contour(valley, solution, ("a", "b"), args, **options)).T
    return a, b, a**2 / (1 + fade * a**2) + (b - bend * a**2) ** 2


def area(x, y):
    return (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


@pytest.mark.parametrize("bend", [0.0, 1.0, 5.0])
def test_a_bent_valley_is_followed_to_its_tips(bend):
    a, b, chi2 = traced(bend)
    assert a.shape == (64,)
    assert_allclose(chi2, CHI2, rtol=1e-6)
    assert_allclose([a.min(), a.max()], [-(CHI2**0.5), CHI2**0.5], rtol=1e-6)
    # Bending is a shear, which keeps the area of the disc.
    assert_allclose(area(a, b), np.pi * CHI2, rtol=0.02)


def test_a_contour_runs_along_a_bound_and_never_past_it():
    for edge in (-1.0, 0.0):
        a, b, chi2 = traced(0.0, bounds={"a": (edge, np.inf)})
        assert a.min() == edge
        assert_allclose(chi2[a > edge], CHI2, rtol=1e-6)
        assert (chi2[a == edge] <= CHI2 * (1 + 1e-6)).all()
        angle = np.arccos(edge / CHI2**0.5)
        assert_allclose(area(a, b), CHI2 * (angle - np.sin(2 * angle) / 2), rtol=0.01)


def test_an_open_contour_has_gaps():
    a, _, chi2 = traced(0.0, fade=1.0)
    assert np.isnan(a).any() and np.isfinite(a).sum() > 48
    assert_allclose(chi2[np.isfinite(a)], CHI2, rtol=1e-6)


def test_the_picture_says_what_it_cannot_close():
    ax = traced(0.0, fade=0.25, bounds={"a": (-1.0, np.inf)}, draw=True)
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["68% (meets a bound)", "95% (open, meets a bound)", "estimate"]
    dotted = [line.get_xdata() for line in ax.lines if line.get_linestyle() == ":"]
    joined = [x[:-1][np.isfinite(np.diff(x))] for x in dotted]
    assert len(joined) == 2 and (np.concatenate(joined) == -1).all()
    plt.close(ax.figure)


T = np.linspace(0, 2, 12)
Y = 3 * np.exp(-1.2 * T) + 0.6 + 0.15 * np.random.default_rng(0).normal(size=12)


@pytest.mark.collection
@pytest.mark.exhaustive
def test_a_decay_with_a_prior_agrees_with_mncontour():
    fun = lambda p, xp=jnp: p[0] * xp.exp(-p[1] * T) + p[2] - Y
    options = {"sigma": 0.15, "absolute_sigma": True, "priors": [None, None, (0.5, 0.3)]}
    solution = jaxlsq.least_squares(fun, [2.0, 1.0, 0.0], statistics=True, **options)
    ours = np.asarray(jaxlsq.contour(fun, solution, (0, 1), level=0.9, **options))
    chi2 = lambda p: np.sum((fun(p, np) / 0.15) ** 2) + ((p[2] - 0.5) / 0.3) ** 2
    theirs = Minuit(chi2, np.array(solution.x)).migrad().mncontour("x0", "x1", cl=0.9, size=64)
    assert_allclose(area(*ours.T), abs(area(*theirs.T)), rtol=5e-3)
    assert_allclose([ours.min(0), ours.max(0)], [theirs.min(0), theirs.max(0)], rtol=2e-3)


@pytest.mark.collection
def test_unknown_noise_gives_the_ellipse_of_the_f_test_under_vmap_and_grad():
    A = np.stack([T**0, T + 1e3, T**2], axis=1)
    fun = lambda p, y: A @ p - y

    def size(scale):
        solution = jaxlsq.least_squares(fun, np.zeros(3), (scale * Y,))
        points = jaxlsq.contour(fun, solution, (0, 1), (scale * Y,), points=16)
        return jnp.ptp(points[:, 0]), points

    (widths, slopes, points) = jax.jit(
        jax.vmap(lambda s: jax.jvp(size, (s,), (1.0,), has_aux=True))
    )(np.array([1.0, np.nan]))
    x, (misfit,), *_ = np.linalg.lstsq(A, Y)
    root = np.linalg.pinv(A)[:2] * (misfit / 9) ** 0.5
    whitened = np.linalg.lstsq(root, (points[0] - x[:2]).T)[0]
    assert_allclose(np.sum(whitened**2, axis=0), 2 * stats.f.ppf(0.95, 2, 9), rtol=1e-5)
    assert_allclose(slopes[0], widths[0], rtol=1e-5)
    assert np.isnan(points[1]).all()


@pytest.mark.collection
def test_the_limits_of_a_ratio_are_fiellers():
    fun = lambda p, means: jnp.stack([p["top"], p["bottom"]]) - means
    ratio, z2 = lambda p: p["top"] / p["bottom"], stats.norm.ppf(0.975) ** 2

    def limits(top, bottom):
        args, start = (np.array([top, bottom]),), {"top": 1.0, "bottom": 1.0}
        solution = jaxlsq.least_squares(fun, start, args, absolute_sigma=True, statistics=True)
        return jaxlsq.profile_interval(ratio, fun, solution, args)

    fieller = lambda top, bottom: np.sort(
        np.roots([bottom**2 - z2, -2 * top * bottom, top**2 - z2])
    )
    assert_allclose(limits(3.0, 4.0), fieller(3.0, 4.0), rtol=1e-6)
    # The denominator may be zero, so the ratio has no upper limit.
    assert_allclose(limits(5.0, 1.5), [fieller(5.0, 1.5)[1], np.inf], rtol=1e-6)


@pytest.mark.collection
@pytest.mark.exhaustive
def test_the_limits_of_a_function_of_one_rate_are_that_function_of_its_limits():
    counts, model = [0, 1, 2, 3, 4], lambda rate: rate
    solution = jaxlsq.fit_counts(model, 1.0, counts, bounds=(1.5, 9))
    lower, upper = jaxlsq.profile_interval(jnp.log, model, solution, counts=counts, bounds=(1.5, 9))
    assert_allclose(np.exp(lower), 1.5, rtol=1e-4)
    assert_allclose(5 * (np.exp(upper) - 2) - 10 * (upper - np.log(2)), stats.chi2.ppf(0.95, 1) / 2)


def test_mistakes():
    args, start = (0.0, 0.0), dict.fromkeys("abc", 0.1)
    options = {"bounds": {"a": (1.0, np.inf)}, "absolute_sigma": True}
    solution = jaxlsq.least_squares(valley, start, args, statistics=True, **options)
    call = lambda pair=("a", "b"), **given: jaxlsq.contour(valley, solution, pair, args, **given)
    for given, words in [
        ({"bounds": FAR}, "the fit's own args and keywords"),
        ({"pair": ("a", "z")}, "pair must choose two of a, b, c"),
        ({"fixed": ["b"]}, "b is fixed"),
        ({"points": 3}, "points"),
        ({"level": 95}, "level"),
    ]:
        with pytest.raises(ValueError, match=words):
            call(**given)
    with pytest.raises(TypeError, match="has no sigmas"):
        call(sigmas=1.0)
    with pytest.raises(ValueError, match="quantity must return one real number"):
        jaxlsq.profile_interval(lambda p: p, valley, solution, args, **options)
