"""Each recipe prints and draws what its page shows, and that agrees with a peer or the truth."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import jaxlsq
from tests import manual

pytestmark = pytest.mark.collection


@pytest.fixture
def found(request, tmp_path, monkeypatch):
    """Checks the recipe that the test is named after, and gives its variables."""
    monkeypatch.chdir(tmp_path)
    name = request.node.name.removeprefix("test_").replace("_", "-")
    return SimpleNamespace(**manual.check(manual.GUIDE / f"{name}.md"))


def test_every_recipe_is_covered():
    names = {page.stem.replace("-", "_") for page in manual.GUIDE.glob("*.md")}
    assert names and not {name for name in names if f"test_{name}" not in globals()}


def test_curve(found):
    keys = sorted(found.true)
    vector = lambda tree: np.array([tree[key] for key in keys])

    def weighted(p):
        base, centre, height, width = p
        curve = base + height * np.exp(-0.5 * ((found.t - centre) / width) ** 2)
        return (curve - found.y) / np.asarray(found.sigma)

    for loss, solution in {"linear": found.plain, "cauchy": found.robust}.items():
        tight = {"ftol": 1e-14, "xtol": 1e-14}
        peer = scipy.optimize.least_squares(
            weighted, vector(found.start), loss=loss, f_scale=2.385, **tight
        )
        assert solution.success
        assert_allclose(vector(solution.x), peer.x, rtol=1e-6)
    plain, robust = found.plain, found.robust
    stderr = vector(robust.statistics.stderr)
    assert np.all(np.abs(vector(robust.x) - vector(found.true)) < 3 * stderr)
    assert np.all(stderr < vector(plain.statistics.stderr) / 3)


def test_spectrum(found):
    def curve(x, base, slope, *lines):
        peaks = (
            a * scipy.special.voigt_profile(x - c, s, g) for a, c, s, g in np.reshape(lines, (3, 4))
        )
        return base + slope * (x - 500) + sum(peaks)

    best, covariance = scipy.optimize.curve_fit(
        curve, found.x, found.y, [2, 0, *np.ravel(found.lines)]
    )
    for place, key in enumerate(["area", "center", "sigma", "gamma"], 2):
        assert_allclose(found.value[key], best[place::4], rtol=1e-4)
        assert_allclose(found.error[key], np.diag(covariance)[place::4] ** 0.5, rtol=1e-2)


def test_ode(found):
    closed_form = lambda t, k1, k2: k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t))
    rates, covariance = scipy.optimize.curve_fit(closed_form, found.times, found.measured, (1, 0.2))
    solution, stderr = found.solution, np.sqrt(np.diag(covariance))
    assert solution.success
    assert_allclose([solution.x["k1"], solution.x["k2"]], rates, rtol=1e-5)
    assert_allclose(solution.statistics.covariance, covariance, rtol=1e-3)
    assert np.all(np.abs(rates - [1.2, 0.3]) < 3 * stderr)


def test_training(found):
    (t, y), (other_t, other_y) = found.training, found.validation
    A, B = np.asarray(found.bumps(t)), np.asarray(found.bumps(other_t))

    def ridge_loss(log_weight):
        heights = np.linalg.solve(A.T @ A + np.exp(log_weight) * np.eye(20), A.T @ y)
        return np.mean((B @ heights - other_y) ** 2)

    slope = (ridge_loss(-3 + 1e-5) - ridge_loss(-3 - 1e-5)) / 2e-5
    assert_allclose(found.loss_and_slope(np.float64(-3)), [ridge_loss(-3), slope], rtol=1e-6)
    lowest = min(map(ridge_loss, np.linspace(-10, 4, 500)))
    assert_allclose(found.losses[-1], lowest, rtol=2e-3)
    assert found.losses[-1] < found.losses[0] / 2


def test_files(found):
    assert found.table.success.all()
    assert list(found.table.index[found.table.undetermined != ""]) == ["02.txt"]
    scores = (found.table.rate - (1 + np.arange(12) / 10)) / found.table.rate_stderr
    assert scores.abs().max() < 4


def test_volume(found):
    maps, tissue = found.maps, found.tissue
    assert np.isnan(found.images[:, tissue]).any()
    assert np.array_equal(found.good, tissue)
    assert_allclose(maps.t2.values[tissue], found.true_t2[tissue], rtol=0.15)
    pressed = (maps.at_bound == "t2").values
    assert pressed.sum() > 100 and np.isnan(maps.t2_stderr.values[pressed]).all()


def test_complex(found):
    def least_chi2(peak):
        """With the peak held, the model is linear in the two resistances."""
        A = np.stack([found.hertz**0, 1 / (1 + 1j * found.hertz / peak)], axis=1)
        y = np.asarray(found.measured)
        return np.linalg.lstsq(np.vstack([A.real, A.imag]), np.r_[y.real, y.imag])[1][0] / 16

    for limit in (found.lower, found.upper):
        assert_allclose(least_chi2(float(limit)) - 2 * found.solution.cost, 1.959964**2, rtol=1e-5)


def test_rotation(found):
    peer, misfit, sensitivity = Rotation.align_vectors(
        np.array(found.seen), found.points, return_sensitivity=True
    )
    assert_allclose(found.rotation.as_rotvec(), peer.as_rotvec(), rtol=1e-7)
    errors = np.sqrt(np.diag(sensitivity) * misfit**2 / (90 - 3))
    assert_allclose(found.solution.statistics.stderr, errors, rtol=0.01)


def test_design(found):
    # With one sample at zero and four at t, the variance is in proportion to this.
    best = scipy.optimize.minimize_scalar(lambda t: (1 + np.exp(t) / 4) / t**2, bounds=(1, 9)).x
    assert_allclose(np.sort(found.best.x), [0, best, best, best, best], atol=1e-3)


def test_counts(found):
    lower, upper = found.solution.intervals
    assert (found.counts == 0).any()
    for name, true in {"background": 0.2, "height": 20, "life": 6}.items():
        assert lower[name] < true < upper[name]


def test_global(found):
    x, stderr = found.solution.x, found.solution.statistics.stderr
    assert abs(x["rate"] - 1.3) < 3 * stderr["rate"]
    # Four standard errors of a deviation over 600 gains.
    assert np.std((x["gain"] - found.gains) / stderr["gain"]) == pytest.approx(1, abs=0.12)


def test_errors_in_x(found):
    # Deming's closed form for a line, with this ratio of the variances in y and in x.
    (xx, xy), (_, yy) = np.cov(found.x, found.y)
    excess = yy - 0.25 * xx
    assert_allclose(found.popt[1], (excess + np.hypot(excess, xy)) / (2 * xy), rtol=1e-8)


def test_tied(found):
    band, true = found.band, found.derived(found.true)
    assert found.solution.x["gap"] == 1.5
    assert all(band.lower[name] < true[name] < band.upper[name] for name in true)
    held = jaxlsq.least_squares(
        lambda p: found.doublet(p, found.x) - found.y,
        found.start,
        fixed=["gap"],
        eq=lambda p: found.derived(p)["area"] - 9,
    )
    assert held.success and found.derived(held.x)["area"] == pytest.approx(9)
