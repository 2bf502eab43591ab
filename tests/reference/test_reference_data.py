"""Accuracy at default settings, against certified and published results."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlsq
from tests.problems import minpack, nist
from tests.problems.data import nist_circle, small_table

collection = pytest.mark.collection
# The hardest start, the worst condition, and the most parameters.
OPTIMISED = ("MGH10", "Bennett5", "ENSO")
NIST_CASES = [pytest.param(n, marks=[pytest.mark.optimised] * (n in OPTIMISED)) for n in nist.NAMES]


@functools.cache
def nist_fits(name):
    """The two starts at the default tolerance and at zero, then twenty scattered starts."""
    problem = nist.load(name)
    rng = np.random.default_rng(nist.NAMES.index(name))
    scattered = problem.certified * 2 ** rng.uniform(-1, 1, (20, len(problem.certified)))
    starts = np.concatenate([problem.starts, problem.starts, scattered])
    tols = np.full(len(starts), np.finfo(float).eps ** 0.75)
    tols[2:4] = 0

    def fit(start, tol, *data):
        return jaxlsq.least_squares(problem.residual, start, data, tol=tol, statistics=True)

    # With the data as arguments, problems that share a model share a program.
    fits = jax.jit(jax.vmap(fit, (0, 0, None, None)))(starts, tols, problem.x, problem.y)
    return problem, jax.tree.map(np.asarray, fits)


@collection
@pytest.mark.xdist_group("nist")
class TestNist:
    @pytest.mark.parametrize("name", NIST_CASES)
    def test_both_starts_reach_the_certified_values_and_errors(self, name):
        problem, fits = nist_fits(name)
        assert fits.success[:4].all()
        assert min(nist.digits(x, problem.certified) for x in fits.x[:4]) >= 6
        # Lanczos1's residuals are rounding noise, and so are its errors.
        if name != "Lanczos1":
            assert min(nist.digits(e, problem.stderr) for e in fits.statistics.stderr[:4]) >= 6

    def test_mean_digits(self):
        results = map(nist_fits, nist.NAMES)
        digits = np.array([[nist.digits(x, p.certified) for x in f.x[:4]] for p, f in results])
        assert digits[:, :2].mean() >= 9.5
        assert digits[:, 2:].mean() >= 10.3

    def test_scattered_starts(self):
        results = map(nist_fits, nist.NAMES)
        reached = [2 * fits.cost[4:] <= p.rss * (1 + 1e-6) + 1e-20 for p, fits in results]
        assert np.mean(reached) >= 0.85


@collection
@pytest.mark.sweep
@pytest.mark.parametrize("function", range(18))
def test_minpack_runs(function):
    """Each function at its first size, from all its starts. `benchmarks.accuracy` has the rest."""
    name = list(dict.fromkeys(run.name for run in minpack.runs()))[function]
    first, *_ = runs = [run for run in minpack.runs() if run.name == name]
    fit = jax.jit(lambda start: jaxlsq.least_squares(first.residual, start).x)
    for run in runs:
        assert (run.n, run.m) != (first.n, first.m) or minpack.matches(run, fit(run.start)), run[:4]


def test_nist_circles():
    """As one batch, padded with NaN, so that the 30 lengths need one compilation."""
    circles = [nist_circle(number) for number in range(1, 31)]
    pad = lambda values: np.pad(values, (0, 500 - len(values)), constant_values=np.nan)
    x, y = (np.array([pad(circle[axis]) for circle in circles]) for axis in (0, 1))
    fits = jax.vmap(lambda x, y, mask: jaxlsq.circle.fit(x, y, mask=mask))(x, y, np.isfinite(x))
    expected = np.array([circle[2] for circle in circles])
    assert fits.success.all()
    assert np.max(np.abs(fits.x - expected) / np.minimum(expected[:, :1], 1)) < 1e-9


@pytest.mark.parametrize(
    ("name", "circle", "rms", "half_unit"),
    [
        ("gander_circle", (4.714226, 4.739782, 2.983533), (0.4523271, 5e-8), 5e-7),
        ("chernov_w", (3283.3, 0, -3283.3), (1.09579, 5e-6), 0.05),
    ],
)
@pytest.mark.sweep
def test_small_circles(name, circle, rms, half_unit):
    table = small_table(name)
    fit = jaxlsq.circle.fit(table["x"], table["y"])
    assert fit.success
    assert_allclose(fit.x, circle, rtol=0, atol=half_unit)
    assert abs(np.sqrt(2 * fit.cost / len(table)) - rms[0]) <= rms[1]


def test_puromycin():
    table = small_table("puromycin")
    fit = jaxlsq.least_squares(
        lambda p, conc, rate: p["Vm"] * conc / (p["K"] + conc) - rate,
        {"Vm": 200, "K": 0.1},
        (table["conc"], table["rate"]),
        mask=table["state"] == "treated",
        statistics=True,
    )
    errors = fit.statistics.stderr
    assert (round(float(fit.x["Vm"]), 4), round(float(errors["Vm"]), 3)) == (212.6837, 6.947)
    assert (round(float(fit.x["K"]), 6), round(float(errors["K"]), 6)) == (0.064121, 0.008281)
    assert round(float(2 * fit.cost), 3) == 1195.449


def test_oxygen_demand():
    table = small_table("bod")
    model = lambda t, a, k: a * (1 - jax.numpy.exp(-k * t))
    popt, _, info, *_ = jaxlsq.curve_fit(model, table["time"], table["demand"], full_output=True)
    assert popt.round(4).tolist() == [19.1426, 0.5311]
    assert round(np.sum(info["fvec"] ** 2), 6) == 25.990267


def test_line_with_errors_in_both_coordinates():
    table = small_table("pearson_york")

    def residual(p, x, y, wx, wy):
        return p["a"] + p["b"] * p["x"] - y, p["x"] - x

    fit = jaxlsq.least_squares(
        residual,
        {"a": 5.0, "b": 0.0, "x": table["x"]},
        tuple(table[column] for column in ("x", "y", "wx", "wy")),
        sigma=(table["wy"] ** -0.5, table["wx"] ** -0.5),
        statistics=True,
    )
    assert_allclose([fit.x["a"], fit.x["b"]], [5.47991022403, -0.48053340745], rtol=0, atol=1e-11)
    assert (round(float(2 * fit.cost), 6), fit.statistics.dof) == (11.866353, 8)
    errors = np.sqrt(np.diag(fit.statistics.unscaled_covariance))[:2]
    assert errors.round(6).tolist() == [0.294971, 0.057985]
