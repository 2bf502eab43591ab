"""The reference problems agree with the figures published for them."""

import jax
import numpy as np
import pytest

from tests.problems import data, hock_schittkowski, minpack, nist


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("name", nist.NAMES)
def test_nist_certified_values_give_the_certified_rss(name):
    p = nist.load(name)
    residual = np.asarray(jax.jit(p.residual)(p.certified, p.x, p.y))
    assert p.starts.shape == (2, p.certified.size)
    # Lanczos1 fits exactly (1e-25), so rounding its parameters to 11 digits dominates its sum.
    assert residual @ residual == pytest.approx(p.rss, rel=1e-9, abs=1e-20)


@pytest.mark.parametrize(
    ("estimate", "expected"),
    [([1, -200], 11), ([1.00001, -200.2], 3), ([1, 200], 0), ([np.nan, -200], 0)],
)
def test_digits_counts_the_worst_entry(estimate, expected):
    assert nist.digits(estimate, [1, -200]) == pytest.approx(expected)


def test_minpack_initial_norms():
    runs = minpack.runs()
    assert len(runs) == 53
    for run in runs:
        residual = jax.jit(run.residual)(run.start)
        assert (run.start.shape, residual.shape) == ((run.n,), (run.m,)), run
        assert np.linalg.norm(residual) == pytest.approx(run.initial_norm, rel=1e-7), run


def test_hock_schittkowski_problems_are_well_formed():
    problems = hock_schittkowski.PROBLEMS
    assert set(range(1, 120)) - set(problems) == {58, 67, 82, 85, 87, 94, 115}
    for number, p in problems.items():
        assert jax.eval_shape(p.objective, p.start).shape == (), number
        for constraints in filter(None, (p.eq, p.ineq)):
            assert jax.eval_shape(constraints, p.start).ndim == 1, number
        assert {np.shape(p.lower), np.shape(p.upper)} <= {(), p.start.shape}, number
        assert np.all(p.lower < p.upper), number


def test_nist_circles_have_the_mean_distance_as_radius():
    for i in range(1, 31):
        x, y, (radius, cx, cy) = data.nist_circle(i)
        assert np.mean(np.hypot(x - cx, y - cy)) == pytest.approx(radius, rel=1e-10), i


def test_small_table_has_float_and_text_columns():
    table = data.small_table("puromycin")
    assert table["rate"].dtype == np.float64
    assert np.sum(table["state"] == "treated") == 12


def test_absent_data_skips_unless_required(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXLSQ_DATA", str(tmp_path))
    monkeypatch.delenv("JAXLSQ_REQUIRE_DATA", raising=False)
    with pytest.raises(pytest.skip.Exception, match="JAXLSQ_DATA"):
        data.data_folder("small")
    monkeypatch.setenv("JAXLSQ_REQUIRE_DATA", "1")
    with pytest.raises(FileNotFoundError, match="JAXLSQ_DATA"):
        data.data_folder("small")
