"""Weights, losses, complex values, error bars and bands."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

from jaxlsq import Status, band, least_squares

RNG = np.random.default_rng(0)
T = np.linspace(0, 3, 30)
DESIGN = np.vander(T, 3)
Y = DESIGN @ [1, -2, 3] + 0.2 * RNG.normal(size=30)
WILD = Y + np.where(np.arange(30) % 9 == 2, 8, 0)


def quadratic(p, y=Y):
    return DESIGN @ p - y


def by_normal_equations(design, y, covariance):
    weighted = np.linalg.solve(covariance, design)
    unscaled = np.linalg.inv(design.T @ weighted)
    x = unscaled @ weighted.T @ y
    misfit = design @ x - y
    return x, unscaled, misfit @ np.linalg.solve(covariance, misfit) / (len(y) - len(x))


@pytest.mark.parametrize("form", ["number", "vector", "matrix"])
@pytest.mark.collection
def test_sigma_and_mask(form):
    deviations = np.full(30, 0.3) if form == "number" else 0.1 + T
    covariance = np.outer(deviations, deviations) * (0.5 * (form == "matrix")) ** np.abs(
        T[:, None] - T
    )
    sigma = {"number": 0.3, "vector": deviations, "matrix": covariance}[form]
    mask = np.arange(30) % 4 != 1
    fit = least_squares(
        quadratic,
        np.zeros(3),
        (np.where(mask, Y, np.nan),),
        sigma=sigma,
        mask=mask,
        statistics=True,
    )
    x, unscaled, chi2 = by_normal_equations(DESIGN[mask], Y[mask], covariance[mask][:, mask])
    stats, roots = fit.statistics, np.sqrt(np.diag(unscaled))
    assert (stats.rank, stats.dof) == (3, mask.sum() - 3)
    assert_allclose([fit.x, stats.stderr], [x, roots * chi2**0.5], rtol=1e-9)
    assert_allclose(
        [stats.unscaled_covariance, stats.covariance], [unscaled, chi2 * unscaled], rtol=1e-9
    )
    assert_allclose(stats.correlation, unscaled / np.outer(roots, roots), rtol=1e-9)
    gram = np.linalg.inv(unscaled)
    unit = gram / np.sqrt(np.outer(np.diag(gram), np.diag(gram)))
    assert_allclose(
        [stats.reduced_chi2, stats.condition], [chi2, np.linalg.cond(unit) ** 0.5], rtol=1e-6
    )
    assert "±" in str(fit)
    assert ("x[0], x[1]" in str(fit)) == (abs(unscaled[0, 1]) > 0.9 * roots[0] * roots[1])


def test_a_bad_traced_sigma_fails_its_own_fit():
    fit = lambda sigma: least_squares(quadratic, np.zeros(3), sigma=sigma).status
    assert jax.vmap(fit)(np.array([1, 0, -1, np.nan])).tolist() == [0] + [Status.NON_FINITE] * 3


def tukey(z):
    inside = 1 - np.minimum(z, 1)
    return np.array([(1 - inside**3) / 3, inside**2, -2 * inside])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(name, name) for name in ("soft_l1", "huber", "cauchy", "arctan")]
    + [("tukey", tukey), (lambda z: jnp.log(1 + z), "cauchy")],
    ids=["soft_l1", "huber", "cauchy", "arctan", "tukey", "own"],
)
@pytest.mark.collection
def test_losses_reach_scipys_answer(ours, theirs):
    start, tight = [1.1, -2.1, 3.1], {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    fit = least_squares(quadratic, start, (WILD,), loss=ours, f_scale=0.7)
    expected = scipy.optimize.least_squares(
        quadratic, start, lambda *_: DESIGN.copy(), args=(WILD,), loss=theirs, f_scale=0.7, **tight
    )
    assert fit.success
    assert_allclose(fit.x, expected.x, rtol=1e-7)
    assert_allclose(fit.cost, expected.cost, rtol=1e-12)


@pytest.mark.collection
def test_complex_residuals_and_parameters():
    design = np.exp(1j * np.outer(T, [1, 3]))
    y = design @ [1 + 2j, -1j] + 0.1 * (RNG.normal(size=30) + 1j * RNG.normal(size=30))
    fit = lambda y: least_squares(lambda c: design @ c - y, np.zeros(2, complex), statistics=True)
    found, change = jax.jvp(fit, (y,), (design[:, 0] * 1j,))
    x, (squares,) = np.linalg.lstsq(design, y)[:2]
    errors = np.sqrt(np.diag(np.linalg.inv(design.conj().T @ design)).real * squares / 56)
    assert found.success and found.statistics.dof == 56
    assert_allclose(
        [found.x, found.statistics.stderr, change.x], [x, errors * (1 + 1j), [1j, 0]], atol=1e-12
    )


def test_errors_at_a_zero_parameter():
    x = np.linspace(-1, 1, 20)
    fit = least_squares(
        lambda p: p[0] + p[1] * x**2 - (1 + 0.01 * x**3), [0.5, 0.5], statistics=True
    )
    assert fit.success
    assert_allclose(fit.x, [1, 0], atol=1e-14)
    assert_allclose(fit.statistics.stderr, [0.00154823, 0.00313749], rtol=0, atol=5e-9)


@pytest.mark.collection
def test_rank_deficiency_shows_in_any_units():
    model = lambda p, units: p[0] / units[0] * p[1] * T + p[2] / units[1]

    def fit(units):
        start = [units[0], 2, 0, 5]  # the last is never read
        solution = least_squares(lambda p: model(p, units) - Y, start, statistics=True)
        return solution, band(lambda p: [model(p, units)[-1], p[1]], solution).stderr

    units = np.array([[1, 1], [1e12, 1e-12], [1e-12, 1e12]])
    fits, errors = jax.vmap(fit)(units)
    _, unscaled, chi2 = by_normal_equations(DESIGN[:, 1:], Y, np.eye(30))
    stats = fits.statistics
    assert fits.success.all() and np.all(stats.rank == 2) and np.all(stats.dof == 28)
    assert np.all(stats.stderr[:, [0, 1, 3]] == np.inf) and np.all(errors[:, 1] == np.inf)
    assert_allclose(stats.stderr[:, 2] / units[:, 1], np.sqrt(chi2 * unscaled[1, 1]), rtol=1e-8)
    assert_allclose(
        errors[:, 0], np.sqrt(chi2 * DESIGN[-1, 1:] @ unscaled @ DESIGN[-1, 1:]), rtol=1e-8
    )


@pytest.mark.parametrize(
    ("options", "basis"),
    [
        ({"fixed": [True, False, False]}, [[0, 0], [1, 0], [0, 1]]),
        ({"bounds": (-9, [0.5, 9, 9])}, [[0, 0], [1, 0], [0, 1]]),
        ({"ineq": lambda p: [1 - p[0] - p[1], p[2] - 9]}, [[1, 0], [-1, 0], [0, 1]]),
    ],
    ids=["fixed", "bound", "ineq"],
)
@pytest.mark.collection
def test_what_is_held_has_no_error(options, basis):
    start, basis = np.array([0.5, 0.5, 0]), np.array(basis)
    fit = least_squares(quadratic, start, statistics=True, **options)
    x, unscaled, chi2 = by_normal_equations(DESIGN @ basis, Y - DESIGN @ start, np.eye(30))
    assert (fit.statistics.rank, fit.statistics.dof) == (2, 28)
    assert_allclose(fit.x, start + basis @ x, rtol=1e-9)
    assert_allclose(fit.statistics.covariance, chi2 * basis @ unscaled @ basis.T, atol=1e-12)


@pytest.mark.collection
def test_an_error_bar_can_be_differentiated():
    def error(t):
        fit = least_squares(lambda p: p[0] * t + p[1] - Y, [0, 0], statistics=True)
        return fit.statistics.unscaled_covariance[0, 0]

    centred = T - T.mean()
    assert_allclose(jax.grad(error)(T), -2 * centred / (centred @ centred) ** 2, rtol=1e-9)


@pytest.mark.oldest
def test_bands_are_the_textbook_ones():
    counts = np.array([4, 5, 30])
    fit = lambda count: least_squares(
        quadratic, np.zeros(3), mask=np.arange(30) * 7 % 30 < count, statistics=True
    )
    fits, grid = jax.vmap(fit)(counts), np.vander([0.5, 4.0], 3)
    for i, count in enumerate(counts):
        one, kept = jax.tree.map(lambda a, i=i: a[i], fits), np.arange(30) * 7 % 30 < count
        x, unscaled, chi2 = by_normal_equations(DESIGN[kept], Y[kept], np.eye(count))
        leverage, t = np.diag(grid @ unscaled @ grid.T), scipy.stats.t.ppf(0.995, count - 3)
        at = lambda one=one, **options: band(
            lambda p, grid: grid @ p, one, (grid,), level=0.99, **options
        )
        assert_allclose(at().upper, grid @ x + t * np.sqrt(chi2 * leverage), rtol=1e-8)
        assert_allclose(
            at(kind="prediction", sigma=2).lower,
            grid @ x - t * np.sqrt(chi2 * (leverage + 4)),
            rtol=1e-8,
        )
        assert_allclose(
            at(absolute_sigma=True).upper,
            grid @ x + scipy.stats.norm.ppf(0.995) * leverage**0.5,
            rtol=1e-8,
        )


@pytest.mark.parametrize(
    ("loss", "outliers", "margin"), [("linear", 0, 0.01), ("huber", 0.05, 0.02)]
)
@pytest.mark.collection
def test_intervals_cover_the_truth(loss, outliers, margin):
    rng, truth = np.random.default_rng(1), np.array([5, 1.2, 1])
    model = lambda p: p[0] * jnp.exp(-p[1] * T) + p[2]
    noise = 0.05 * rng.normal(size=(10_000, 30))
    noise += (rng.random(noise.shape) < outliers) * rng.choice([-1, 1], noise.shape)

    def interval(y):
        fit = least_squares(
            lambda p: model(p) - y, [4, 1, 0], loss=loss, f_scale=0.07, statistics=True
        )
        return fit.success, band(lambda p: p, fit)

    success, found = jax.vmap(interval)(model(truth) + noise)
    assert success.all()
    assert_allclose(
        np.mean((found.lower < truth) & (truth < found.upper), axis=0), 0.95, atol=margin
    )


def test_the_report_shows_a_time_stamp_as_far_as_its_error():
    stamps = 1.7e9 + np.array([36.0, 36.5, 37.25, 37.75])
    fit = least_squares(lambda t: t - stamps, 1.7e9, statistics=True)
    assert "1700000036.88" in str(fit)
