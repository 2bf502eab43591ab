"""Labels, criteria, and a batch of fits taken apart or laid out as a table."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxlsq import Status, least_squares

T = np.arange(6.0)
NOISE = np.array([0.1, -0.2, 0.05, 0.15, -0.1, 0.02])
# An ordinary line, one whose slope is below its bound, and one that cannot be fitted.
YS = np.stack([1 + 2 * T + NOISE, 1 - T + NOISE, np.nan * T])


@pytest.fixture(scope="module")
def fits():
    start, bounds = {"slope": 1.0, "cost": 0.0, "idle": 7.0}, {"slope": (0, None)}
    line = lambda p, y: p["cost"] + p["slope"] * T - y
    return jax.vmap(lambda y: least_squares(line, start, (y,), bounds=bounds, statistics=True))(YS)


@pytest.mark.collection
def test_names_and_criteria(fits):
    assert fits.statistics.names == fits[0].statistics.names == ("cost", "idle", "slope")
    misfit = 6 * np.log(np.polyfit(T, YS[0], 1, full=True)[1][0] / 6)
    assert_allclose(fits.statistics.aic[0], misfit + 4)
    assert_allclose(jax.jit(lambda fit: fit.statistics.bic)(fits[0]), misfit + 2 * np.log(6))


def test_the_table(fits):
    frame = pd.DataFrame(fits.table())
    (slope, offset), covariance = np.polyfit(T, YS[0], 1, cov=True)
    assert list(frame.status) == [Status.CONVERGED, Status.CONVERGED, Status.NON_FINITE]
    assert_array_equal(frame.cost, fits.cost)
    assert_allclose(frame.loc[0, ["slope", "x.cost"]].astype(float), [slope, offset])
    assert_allclose(frame.slope_stderr[:2], [covariance[0, 0] ** 0.5, np.nan])
    assert list(frame.at_bound[:2]) == ["", "slope"]
    assert np.isinf(frame.idle_stderr[:2]).all()
    for each in (fits, dataclasses.replace(fits, statistics=None)):
        assert list(each.table()["undetermined"]) == ["idle", "idle", ""]
    assert len(pd.DataFrame(fits[0].table())) == 1
    assert len(pd.DataFrame(fits[:0].table())) == 0


def test_a_parameter_on_its_bound_is_given_no_error_of_zero(fits):
    row = next(line for line in str(fits[1]).splitlines() if line.startswith("  slope"))
    assert "at lower bound" in row and "±" not in row


def test_the_report_tells_a_fixed_parameter_from_one_that_fits_exactly():
    start = {"exact": 2.0, "given": 1.0}
    fun = lambda p: p["exact"] * T + p["given"] - (2 * T + 1)
    solution = least_squares(fun, start, fixed=["given"], statistics=True)
    rows = {line.split()[0]: line.split()[2:] for line in str(solution).splitlines()}
    assert (rows["exact"], rows["given"]) == (["±", "0"], ["none", "fixed"])
    constrained = solution.multipliers._replace(eq=np.zeros(1))
    assert "fixed or constrained" in str(dataclasses.replace(solution, multipliers=constrained))


def test_indexing(fits):
    for index in (-1, slice(1, None), [2, 0], np.asarray(fits.success), (..., 1)):
        assert_array_equal(fits[index].x["slope"], np.asarray(fits.x["slope"])[index])
    assert fits[..., 1].statistics.covariance.shape == (3, 3)
    assert fits[pd.DataFrame(fits.table()).success].success.all()
    assert jax.jit(lambda fits, i: fits[i].cost)(fits, 1) == fits.cost[1]
    for index in (3, (0, 0), np.ones(2, bool)):
        with pytest.raises(IndexError):
            fits[index]
    with pytest.raises(TypeError, match="one fit"):
        fits[0][0]
    with pytest.raises(TypeError, match=r"solution\.x"):
        fits["x"]


def test_a_solution_is_not_a_sequence(fits):
    assert not np.iterable(fits) and not pd.api.types.is_list_like(fits) and fits
    assert np.array([fits, fits]).shape == pd.Series([fits, fits]).shape == (2,)
    assert pd.DataFrame({"fit": [fits]}).fit[0] is fits
