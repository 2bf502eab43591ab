"""`curve_fit` with `sigma_x`, against York's published line and against ODRPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlsq import curve_fit
from tests.problems.structured import PEARSON, line


def test_pearsons_data_with_yorks_weights():
    x, y, sigma_x, sigma = PEARSON
    options = {"sigma_x": sigma_x, "absolute_sigma": True, "full_output": True}
    popt, pcov, info, *_ = curve_fit(line, x, y, [5, -0.5], sigma, **options)
    assert_allclose(popt, [5.479910, -0.4805334], rtol=2e-7)
    assert_allclose(np.sum(info["fvec"] ** 2), 11.866353, rtol=1e-7)
    assert_allclose(np.sqrt(np.diag(pcov)), [0.294971, 0.0579850], rtol=2e-6)

    # With exact x it is the weighted linear fit.
    popt, pcov, *_ = curve_fit(line, x, y, [5, -0.5], sigma, **options | {"sigma_x": 0 * x})
    expected, covariance = np.polyfit(x, y, 1, w=1 / sigma, cov="unscaled")
    assert_allclose(popt, expected[::-1], rtol=1e-10)
    assert_allclose(pcov, covariance[::-1, ::-1], rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma_x": -1.0}, "zero or more"),
        ({"sigma_x": np.nan}, "finite"),
        ({"sigma_x": np.ones(3)}, "does not broadcast"),
        ({"sigma_x": 1.0, "sigma": np.eye(10)}, "not a covariance"),
        ({"sigma_x": 1.0, "fixed": [True, False, False]}, "each of the 2 parameters"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        curve_fit(line, *PEARSON[:2], **options)


@pytest.mark.collection
def test_a_batch_with_two_predictors_a_gap_and_a_fixed_parameter_matches_odrpack():
    odrpack = pytest.importorskip("odrpack")
    rng = np.random.default_rng(0)
    surface = lambda x, a, k, c, xp=jnp: a * xp.exp(-k * x[0]) + c * x[1] ** 2
    places, sigma_x = rng.uniform(0, 2, (2, 60)), np.array([[0.03], [0.05]])
    xs = places + sigma_x * rng.normal(size=(3, 2, 60))
    ys = surface(places, 2, 1.2, 0.5, np) + 0.04 * rng.normal(size=(3, 60))
    xs[:, 0, -1], start = np.nan, [1.5, 1.0, 0.5]
    options = {"nan_policy": "omit", "fixed": [False, False, True], "bounds": (0, 9)}
    fit = lambda x, y: curve_fit(surface, x, y, start, 0.04, sigma_x=sigma_x, **options)
    for x, y, popt, pcov in zip(xs, ys, *jax.vmap(fit)(xs, ys), strict=True):
        peer = odrpack.odr_fit(
            lambda x, p: surface(x, *p, np),
            np.ascontiguousarray(x[:, :-1]),
            y[:-1],
            np.array(start),
            weight_x=sigma_x.ravel() ** -2,
            weight_y=0.04**-2,
            fix_beta=np.array(options["fixed"]),
            diff_scheme="central",
            sstol=1e-14,
            partol=1e-14,
        )
        assert_allclose(popt, peer.beta, rtol=1e-6)
        assert_allclose(np.sqrt(np.diag(pcov)), peer.sd_beta, rtol=1e-4)
