"""Ordinary fits on which a local model alone gives the wrong verdict, or loses its way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.special import log_ndtr
from numpy.testing import assert_allclose

from jaxlsq import Status, least_squares
from tests.batched import batched
from tests.problems import everyday
from tests.problems.data import data_folder, read_table

collection = pytest.mark.collection


def gaussian(p, x, xp=jnp):
    return p[0] * xp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2)


def test_a_saturated_sigmoid_finds_the_exact_answer():
    x = np.arange(0.0, 1001, 100)
    model = lambda p: 1 / (1 + jnp.exp(-p[1] * (x - p[0])))
    y = model([480, 0.008])
    starts = np.c_[np.full(120, 500), np.geomspace(0.05, 5, 120)]
    fits = batched(lambda start: least_squares(lambda p: model(p) - y, start))(starts)
    assert fits.success.all()
    assert_allclose(fits.x, np.tile([480, 0.008], (120, 1)), rtol=1e-9)


@collection
def test_minima_on_kinks_in_float32():
    """In about one of these datasets in ten, the best knee lies on a data point."""
    family = everyday.FAMILIES["breakpoint"]
    truths, starts, ys = everyday.datasets(family, 200)
    residual = lambda p, y: family.model(p, family.x.astype("f4"), jnp) - y
    fit = lambda start, y: least_squares(residual, start, (y,))
    fits = batched(fit)(starts.astype("f4"), ys.astype("f4"))
    assert np.sum(np.abs(fits.x[:, 2] - np.round(fits.x[:, 2])) < 1e-3) > 10
    # In one, the whole gain beyond the kink is too near the rounding for the kink to be believed.
    assert np.sum(~fits.success) <= 1
    assert everyday.judge(family, truths, starts, ys, fits.x, fits.success)[0] == 0


def test_a_minimum_on_a_kink():
    x, y = np.arange(1.0, 8), np.array([1, 2, 3, 4.5, 4, 4, 4])
    fit = least_squares(lambda p: p[0] + p[1] * jnp.minimum(x, p[2]) - y, [0, 1, 3.5])
    slope, intercept = np.polyfit(np.minimum(x, 4), y, 1)
    assert fit.success
    assert_allclose(fit.x, [intercept, slope, 4], atol=1e-6)


def test_kinks_that_are_oblique_and_meet():
    """Each knee of min(a + bx, c) and max(a + bx, d) lies on a data point."""
    x, y = np.arange(1.0, 12), np.array([3, 3, 2.5, 4, 5, 6, 7, 8.5, 8, 8, 8])
    fit = least_squares(lambda p: jnp.clip(p[0] + p[1] * x, p[2], p[3]) - y, [0.3, 0.9, 3.3, 7.6])
    slope, intercept = np.polyfit(np.clip(x, 3, 8), y, 1)
    assert fit.success
    assert_allclose(fit.x, [intercept, slope, *(intercept + slope * np.array([3, 8]))], atol=1e-5)


def fit_ivim(y, **options):
    residual = lambda p, y: everyday.ivim(p, everyday.B_VALUES, jnp) - y
    start = jnp.array([y[0], 0.1, 0.001, 0.01])
    return least_squares(residual, start, (y,), bounds=everyday.IVIM_BOUNDS, **options)


@pytest.mark.collection
def test_an_absent_component():
    b = everyday.B_VALUES
    y = 800 * np.exp(-7e-4 * b - (2e-4 * b) ** 2) + 3 * (-1) ** np.arange(len(b))
    fit = fit_ivim(y, statistics=True)
    assert fit.success and fit.x[1] == 0
    assert_allclose([fit.x[0], fit.x[2], fit.cost], [802.136, 7.31730e-4, 92.6378], rtol=1e-6)
    assert np.isinf(fit.statistics.stderr).tolist() == [False, False, False, True]
    assert "x[3]" in fit.message and "x[0]" not in fit.message


@pytest.mark.collection
@pytest.mark.exhaustive
def test_an_absent_component_is_sought_at_every_rate():
    b, rng = everyday.B_VALUES, np.random.default_rng(0)
    ys = 800 * np.exp(-1e-3 * b) + 8 * rng.normal(size=(200, len(b)))
    fits = batched(fit_ivim)(ys)
    absent = np.asarray(fits.x[:, 1] == 0)
    assert fits.success.mean() >= 0.99 and absent.sum() > 20
    for x, y, cost in zip(fits.x[absent], ys[absent], fits.cost[absent], strict=True):
        # The most that a first-order step in f, with S and D free, gains at any rate.
        slow = np.exp(-b * float(x[2]))
        for rate in np.geomspace(0.003, 0.1, 30):
            basis = np.c_[np.exp(-b * rate) - slow, slow, b * slow]
            (share, *_), (squares,) = np.linalg.lstsq(basis, y)[:2]
            assert share <= 0 or squares / 2 > cost * (1 - 2e-3)


def test_parameters_that_no_data_determine_are_marked():
    fits = batched(fit_ivim)(np.zeros((2, len(everyday.B_VALUES))))
    fit = jax.tree.map(lambda leaf: leaf[0], fits)
    rows = str(fit).splitlines()[-4:]
    assert fit.success
    assert ["undetermined" in row for row in rows] == [False, True, True, True]
    assert "undetermined in 2" in str(fits)


def test_a_narrow_peak_that_every_probe_misses_is_not_taken_for_an_absent_one():
    x = np.linspace(70, 74, 41)
    y = gaussian([1, 72, 0.2], x, np) + 0.1
    fit = least_squares(lambda p: gaussian([1, p[0], 0.2], x) + p[1] - y, [1.0, 0.0])
    assert fit.status == Status.DEGENERATE and fit.message.endswith("x[0].")


def test_a_failure_names_its_parameters():
    fit = least_squares(lambda p: [1 / (1 + p["far"] ** 2), p["fine"] - 1], {"far": 1, "fine": 0})
    assert fit.status == Status.DIVERGED
    assert "far" in fit.message.split(":")[-1] and "fine" not in fit.message


def test_the_path_does_not_depend_on_the_origin():
    t = np.linspace(-60, 60, 241)
    y = gaussian([0.114, 3.3, 5.6], t, np) + 0.01 * np.random.default_rng(0).normal(size=241)
    fit = lambda x0: least_squares(lambda p: gaussian(p, x0 + t) - y, jnp.array([0.01, x0, 10]))
    origins = np.array([0, 37, 370, 3700, 37000.0])
    fits = batched(fit)(origins)
    peer = scipy.optimize.least_squares(lambda p: gaussian(p, t, np) - y, [0.01, 0, 10], xtol=1e-14)
    assert fits.success.all() and fits.iterations.max() <= 22 and np.ptp(fits.iterations) <= 1
    assert_allclose(fits.x - np.outer(origins, [0, 1, 0]), np.tile(peer.x, (5, 1)), rtol=1e-5)


def test_a_curved_valley():
    year = np.arange(2000.0, 2021, 4)
    y = 100 * np.exp(0.1 * (year - 2000))
    fit = least_squares(lambda p: p[0] * jnp.exp(p[1] * year) - y, [1, 0])
    assert fit.success and fit.iterations < 200
    assert_allclose(fit.x[1], 0.1, rtol=1e-9)


@pytest.mark.collection
def test_a_peak_with_no_start_given():
    x, rng = np.arange(101.0), np.random.default_rng(0)
    centres = rng.uniform(5, 40, 200)
    ys = gaussian([10, centres[:, None], 6], x, np) + 0.2 * rng.normal(size=(200, 101))
    fits = batched(lambda y: least_squares(lambda p: gaussian(p, x) - y, np.ones(3)))(ys)
    assert np.sum(fits.success & (np.abs(fits.x[:, 1] - centres) < 0.5)) >= 160


def test_a_loop_of_unknown_length_is_not_probed_at_wild_parameters():
    """The redundant product is probed. An ODE solver might never return from a rate of 10¹³."""
    t, seen = np.linspace(0, 1, 5), []

    def residual(p):
        jax.debug.callback(lambda p: seen.append(np.abs(p).max()), p)
        rate = jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (1, s[1] * p[1]), (0, p[0]))[1]
        return jnp.exp(-rate * t) - np.exp(-2 * t) + 0.01 * np.cos(9 * t)

    fit = least_squares(residual, [1.0, 1.5])
    jax.effects_barrier()
    assert fit.success and "x[0], x[1]" in fit.message
    assert 4 < max(seen) < 10


@collection
@pytest.mark.parametrize("width", [15, 52])
@pytest.mark.sweep
def test_a_network(width):
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, (500, 2)).astype("f4")
    z = (np.sin(3 * u[:, 0]) * np.cos(2 * u[:, 1]) + 0.02 * rng.normal(size=500)).astype("f4")
    shapes = (2, width), (width, width), (width, 1)
    start = [
        ((rng.normal(size=s) / s[0] ** 0.5).astype("f4"), np.zeros(s[1], "f4")) for s in shapes
    ]

    def residual(layers):
        hidden = u
        for weights, bias in layers[:-1]:
            hidden = jnp.tanh(hidden @ weights + bias)
        return (hidden @ layers[-1][0] + layers[-1][1])[:, 0] - z

    rms = lambda steps: np.sqrt(least_squares(residual, start, max_iterations=steps).cost / 250)
    assert rms(20) < 0.03 and rms(45) < 0.0205


def vesuvio(p, x):
    return gaussian(p[:3], x) + p[3] + p[4] * x + gaussian(p[5:], x)


def enginx(p, x):
    a, b, intensity, rise, fall, centre, width = p
    d, s = x - centre, jnp.abs(width)
    side = lambda k, d: jnp.exp(k * (k * s**2 + 2 * d) / 2 + log_ndtr(-(k * s**2 + d) / s))
    return a + b * x + intensity * rise * fall / (rise + fall) * (side(rise, d) + side(fall, -d))


def emu(p, x):
    wave = lambda a, decay, f, phase: a * jnp.exp(-decay * x) * jnp.cos(2 * np.pi * f * x + phase)
    return p["c"] + sum(wave(*p[name]) for name in ("slow", "middle", "fast"))


def fit_spectrum(name, model, start):
    table = read_table(data_folder("spectra") / f"{name}.csv")
    residual = lambda p, x, y: model(p, x) - y
    return least_squares(residual, start, (table["x"], table["y"]), sigma=table["sigma"])


@collection
def test_vesuvio():
    fit = fit_spectrum("vesuvio", vesuvio, [0.01, 3.7e-4, 1e-5, 0, 0, 0.0979798, 1.67e-4, 1e-5])
    assert fit.success and fit.iterations <= 26
    assert_allclose(fit.cost, 495.705002, atol=1e-6)


@collection
def test_enginx():
    fit = fit_spectrum("enginx", enginx, [0, 0, 17.0679, 1, 0.05, 13642.3, 1.25655])
    assert fit.success
    assert_allclose(fit.cost, 11.550601, atol=1e-6)


@collection
def test_a_best_fit_at_infinity():
    waves = {"slow": 0.1, "middle": 1, "fast": 5}
    fit = fit_spectrum(
        "emu", emu, {"c": 0.05} | {k: np.array([0.2, 0.2, f, 0]) for k, f in waves.items()}
    )
    assert fit.status == Status.DIVERGED and fit.iterations < 400
    assert "infinity" in fit.message and "[0]" in fit.message
    assert_allclose(fit.cost, 403.06, atol=0.01)


@collection
def test_four_detectors_with_shared_parameters():
    table = read_table(data_folder("spectra") / "musr.csv")
    detector = np.unique(table["detector"], return_inverse=True)[1]

    def residual(p, x, y):
        offset, height, phase = p["own"][detector].T
        wave = jnp.cos(2 * np.pi * p["f"] * x + phase)
        return offset + height * jnp.exp(-((p["s"] * x) ** 2)) * wave - y

    start = {"s": 0.2, "f": 1.0, "own": np.tile([0, 0.2, 0], (4, 1))}
    data = table["x"], table["y"]
    fit = least_squares(residual, start, data, sigma=table["sigma"], statistics=True)
    assert fit.success
    assert_allclose([fit.cost, fit.x["f"]], [2251.683667, 1.366299], atol=1e-6)
    assert_allclose(fit.statistics.unscaled_covariance[0, 0] ** 0.5, 5.8387e-5, rtol=1e-4)


@collection
def test_a_logarithm_that_runs_away_is_the_only_parameter_at_fault():
    # The best series resistance is negative, so its logarithm falls without end.
    omega = 2 * np.pi * np.logspace(-2, 5, 60)
    circuit = lambda p: p["Rs"] + 1 / (p["Q"] * (1j * omega) ** p["n"] + 1 / p["Rct"])
    z = circuit({"Rs": -100.0, "Q": 1e-9, "n": 0.95, "Rct": 9000.0})
    z *= 1 + 0.01 * np.random.default_rng(0).normal(size=60)
    residual = lambda logs: (circuit(jax.tree.map(jnp.exp, logs)) - z) / abs(z)
    starts = {"Rs": np.log([30, 300, 3000]), "Q": -20.0, "n": -0.1, "Rct": 9.0}
    fits = batched(lambda log: least_squares(residual, starts | {"Rs": log}))(starts["Rs"])
    assert list(fits.table()["at_fault"]) == ["Rs"] * 3
