"""Every example runs, and what it finds agrees with a closed form or a known value."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlsq import PointKind

pytestmark = pytest.mark.collection

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"
# This one needs data, and runs with the matrix-free tests.
NOT_RUN = {"bundle_adjustment"}


@pytest.fixture
def run(request, tmp_path, monkeypatch):
    """Runs the example that the test is named after, and returns its variables."""
    name = request.node.name.removeprefix("test_")
    plt.switch_backend("Agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda *_, **__: pytest.fail("An example must not block."))
    monkeypatch.setattr("sys.argv", [f"{name}.py"])

    def run(picture=True):
        variables = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        if picture:
            assert plt.imread(f"{name}.png").std() > 0
        return SimpleNamespace(**variables)

    yield run
    plt.close("all")


def test_every_example_is_covered():
    names = {path.stem for path in EXAMPLES.glob("*.py")} - NOT_RUN
    assert names and not {name for name in names if f"test_{name}" not in globals()}


def test_readme_picture_is_small():
    assert (ROOT / "docs/images/no_start.png").stat().st_size < 120_000


@pytest.mark.exhaustive
def test_no_start(run):
    found = run()
    assert found.solution.success and found.solutions.success.all()
    assert_allclose(found.solutions.x["f"].mean(), 4e5, rtol=1e-4)


@pytest.mark.exhaustive
def test_circle_radius(run):
    found = run()
    assert found.solution.success
    assert_allclose(found.hessian, [[500]])
    mean_distance = np.hypot(found.x, found.y).mean()
    assert_allclose([found.solution.history.x[1], found.solution.x], mean_distance, rtol=1e-13)
    assert found.right.get_xlim() == (9.5, 10.5)


@pytest.mark.exhaustive
def test_circle_contours(run):
    found = run()
    x, y = np.asarray(found.x), np.asarray(found.y)

    def gradient_and_hessian(p):
        d = np.hypot(x - p["cx"], y)
        u, f = (p["cx"] - x) / d, d - p["r"]
        hessian = [[len(x), -u.sum()], [-u.sum(), np.sum(u**2 + f * y**2 / d**3)]]
        return np.array([-f.sum(), f @ u]), np.array(hessian)

    assert_allclose(found.eigenvalues, np.linalg.eigvalsh(gradient_and_hessian(found.start)[1]))
    assert found.eigenvalues[0] < 0
    for method in ("lm", "newton"):
        solution = found.solutions[method]
        assert solution.success
        assert_allclose(gradient_and_hessian(solution.x)[0], 0, atol=1e-8)
        assert_allclose([solution.x["r"], solution.x["cx"]], [10.05, 0], atol=0.2)
    assert not found.solutions["newton-raphson"].success


def test_circle_study(run):
    found = run()
    assert found.solutions.success.all()
    # Four standard errors of a mean, and of a deviation, over 2,000 fits.
    assert_allclose(found.mean, [10.05, 0, 0], atol=0.006)
    assert_allclose(found.deviation, np.sqrt(np.array([1, 2, 2]) / 500), rtol=0.065)


@pytest.mark.exhaustive
def test_convergence_order(run):
    orders = run().orders
    assert len(orders) == 8
    for (method, noise), order in orders.items():
        if method.startswith("newton"):
            assert order == pytest.approx(2, abs=0.15), (method, noise)
        elif noise:
            assert order == pytest.approx(1, abs=0.05), method
        else:
            # So few steps are needed that the estimate is rough.
            assert 1.8 < order < 2.6, method


@pytest.mark.exhaustive
def test_misleading_problems(run):
    found = run()
    assert found.kinds == {
        "two_wells": PointKind.MAXIMUM,
        "singular": PointKind.INCONCLUSIVE,
        "flat": PointKind.INCONCLUSIVE,
    }
    solutions = found.solutions
    assert [name for name, s in solutions.items() if not s.success] == ["no_minimum"]
    assert_allclose(abs(solutions["two_wells"].x), 1)
    assert_allclose([solutions["singular"].x, solutions["many starts"].x], 0, atol=1e-6)
    assert solutions["one start"].x > 2 and solutions["one start"].cost > 1e-4


def test_position_from_ranges(run):
    two, three = run().solutions.values()
    east = (5.1**2 - 8.0**2 + 10**2) / 20
    north = np.sqrt(5.1**2 - east**2)
    assert_allclose([s.x for s in two.values()], [[east, north], [east, -north]])
    assert_allclose([s.x for s in three.values()], [[3.0766631, 4.1020752]] * 2, atol=1e-7)
    assert all(s.success for s in (*two.values(), *three.values()))


def test_penalty_and_barrier(run):
    found = run()
    w = found.weights
    assert_allclose(found.outside, w / (1 + 2 * w), atol=1e-8)
    # 2x² − ε ln(2x − 1) is least where 4x² − 2x = ε.
    assert_allclose(found.inside, (1 + np.sqrt(1 + 4 / w)) / 4, atol=1e-8)
    assert found.exact.success
    assert_allclose([*found.exact.x, found.exact.multipliers.ineq], [0.5, 0.5, 1], atol=1e-8)


def test_steepest_descent(run):
    found = run()
    w = np.asarray(found.weights)
    for solutions in (found.descent, found.newton):
        assert_allclose(solutions.x.T, [w / (1 + 2 * w)] * 2, atol=1e-8)
    per_condition = found.descent.iterations / (1 + 2 * w)
    assert per_condition.max() < 2 * per_condition.min()
    assert found.newton.iterations.max() <= 15


@pytest.mark.exhaustive
def test_delta_method(run):
    found = run()
    # On points that lie on the circle, σ²DDᵀ is σ²(JᵀJ)⁻¹.
    J = np.stack([np.ones(50), np.cos(found.angles), np.sin(found.angles)], axis=1)
    assert_allclose(found.predicted, found.sigma**2 * np.linalg.inv(J.T @ J), atol=1e-12)
    assert found.solutions.success.all()
    # Four standard errors of a variance over 4,000 fits.
    scale = np.sqrt(np.outer(np.diag(found.predicted), np.diag(found.predicted)))
    assert_allclose(found.measured / scale, found.predicted / scale, atol=0.09)


def assert_reports_numbers(text):
    assert len(re.findall(r"\d\.\d", text)) >= 2
    assert not re.search(r"\b(nan|inf)\b", text, re.IGNORECASE)


def needs(name):
    return pytest.mark.skipif(not (EXAMPLES / name).exists(), reason=f"There is no {name}.")


@needs("monte_carlo.py")
@pytest.mark.exhaustive
def test_monte_carlo(run, capsys):
    run(picture=False)
    assert_reports_numbers(capsys.readouterr().out)


@needs("bootstrap.py")
def test_bootstrap(run, capsys):
    run(picture=False)
    assert_reports_numbers(capsys.readouterr().out)
