"""The covariance of chosen parameters, and the report of a large fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlsq import LevenbergMarquardt, least_squares
from tests.problems import graphs

T = np.linspace(0, 1, 60)


def test_a_choice_is_a_block_of_the_whole_inverse_and_the_report_sums_up_long_leaves():
    basis, y = np.random.default_rng(0).normal(size=(60, 42)), np.sin(9 * T)
    fun = lambda p: basis @ jnp.concatenate([p["bulk"].ravel(), p["pair"]]) - y
    start = {"bulk": np.zeros((8, 5)), "pair": np.zeros(2)}
    fit = least_squares(fun, start, statistics=["pair"])
    stats, x = fit.statistics, np.linalg.lstsq(basis, y)[0]
    assert stats.names == ("pair[0]", "pair[1]")
    assert_allclose(stats.unscaled_covariance, np.linalg.inv(basis.T @ basis)[40:, 40:], rtol=1e-9)
    report = str(fit)
    assert "pair[1]" in report and "bulk[0, 0]" not in report and "bulk (8 × 5)" in report
    assert f"{x[:40].min():.5g} to {x[:40].max():.5g}" in report
    many = str(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), fit))
    assert "pair[1]" in many and "bulk (8 × 5)" in many
    with pytest.raises(ValueError, match="statistics names"):
        least_squares(fun, start, statistics=["pear"])
    with pytest.raises(TypeError, match="statistics must hold booleans"):
        least_squares(fun, start, statistics=start)


@pytest.mark.collection
@pytest.mark.parametrize("solver", ["auto", "cg"])
@pytest.mark.sweep
def test_a_few_errors_of_a_large_fit(solver):
    size, stiffness = 1100, 30.0
    y, rows = graphs.noisy_wave(size), [0, 3, 500]
    fun = lambda p, stiffness: graphs.smoother(p["curve"], y, stiffness)
    flags = lambda places: np.isin(np.arange(size), places)

    def variance(stiffness):
        fit = least_squares(
            fun,
            {"curve": np.zeros(size), "unused": 1.0},
            (stiffness,),
            method=LevenbergMarquardt(linear_solver=solver),
            fixed={"curve": flags([0]), "unused": False},
            statistics={"curve": flags(rows), "unused": True},
        )
        return fit.statistics.stderr["curve"][500] ** 2 / fit.statistics.reduced_chi2, fit

    def inverse(stiffness):
        jacobian = graphs.smoother_jacobian(size, stiffness)[:, 1:]
        return np.pad(np.linalg.inv((jacobian.T @ jacobian).toarray()), (1, 0))[rows][:, rows]

    if solver == "auto":
        slope, fit = jax.grad(variance, has_aux=True)(stiffness)
        expected = (inverse(stiffness + 0.01) - inverse(stiffness - 0.01))[2, 2] / 0.02
        assert_allclose(slope, expected, rtol=1e-5)
    else:
        fit = variance(stiffness)[1]
    stats, errors = fit.statistics, fit.statistics.stderr
    assert fit.success and stats.names == ("curve[0]", "curve[3]", "curve[500]", "unused")
    assert_allclose(stats.unscaled_covariance[:3, :3], inverse(stiffness), atol=1e-10)
    assert_allclose(errors["curve"][500] ** 2, inverse(stiffness)[2, 2] * 2 * fit.cost / (size - 1))
    assert np.isinf(errors["unused"]) and np.isnan(errors["curve"][1]) and "unused" in str(fit)
