"""What the pictures hold. The solutions are written out, so that no solver has to compile."""

import dataclasses
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jaxlsq
from jaxlsq import Solution, Status, plot
from jaxlsq._inputs.start import partition_of
from jaxlsq._results.solution import with_whole_start
from jaxlsq._solver.history import History

SQUARE = ((-2, 2), (-2, 2))


@pytest.fixture(autouse=True)
def _no_window():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def solved(x, status=Status.CONVERGED, path=None, costs=(4.0, 1.0, 0.0)):
    status, history = np.asarray(status), None
    if path is not None:
        pad = lambda rows: np.concatenate([rows, np.full((2, *np.shape(rows)[1:]), np.nan)])
        costs = pad(costs)
        history = History(jax.tree.map(pad, path), costs, 2 * costs, 3 * costs)
    zero = np.zeros(status.shape)
    return Solution(x, zero, status == Status.CONVERGED, status, zero, zero, zero, None, history)


def line(ax, start):
    (found,) = (each for each in ax.lines if each.get_label().startswith(start))
    return found


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def bowl(p):
    return jnp.stack([p["a"] - 1, 2 * p["b"], p["c"]])


POINT = {"a": 1.0, "b": 0.0, "c": 3.0}
PATH = {"a": np.array([-1.0, 0, 1]), "b": np.array([1.0, 0.5, 0]), "c": np.full(3, 3.0)}


def test_import_leaves_matplotlib_alone():
    code = "import sys, jaxlsq, jaxlsq.plot; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"jaxlsq\[plot\]"):
        plot.draw_circle([], [])


@pytest.mark.parametrize(
    "fitted", [(-2, 1, 3), {"r": 2, "cx": 1, "cy": 3}, solved(np.array([2.0, 1, 3]))]
)
def test_circle(fitted):
    _, given = plt.subplots()
    settings = dict(plt.rcParams)
    ax = plot.draw_circle([1, 2], [3, 4], (5, 0, 0), fitted, given)
    assert ax is given and ax.get_aspect() == 1 and dict(plt.rcParams) == settings
    assert legend(ax) == ["data", "true", "fitted"]
    assert_array_equal(line(ax, "data").get_xydata(), [[1, 3], [2, 4]])
    for name, colour, centre, r in (("true", "blue", (0, 0), 5), ("fitted", "red", (1, 3), 2)):
        assert line(ax, name).get_color() == colour
        assert_allclose(np.hypot(*(line(ax, name).get_xydata() - centre).T), r)


def test_circle_without_data_or_success():
    ax = plot.draw_circle([], [], fitted=solved(np.full(3, np.nan), Status.NON_FINITE))
    ax.figure.canvas.draw()
    assert legend(ax) == ["data", "fitted (NON_FINITE)"]


@pytest.mark.parametrize("parameter", ["b", 1, -2])
def test_cost_along_a_parameter(parameter):
    ax = plot.draw_cost(bowl, solved(POINT), parameter=parameter, span=(-1, 2))
    b, cost = ax.lines[0].get_data()
    assert (b[0], b[-1], ax.get_xlabel(), ax.get_ylabel()) == (-1, 2, "b", "cost")
    assert_allclose(cost, 2 * b**2 + 4.5)
    assert_allclose(line(ax, "solution").get_xydata(), [[0, 4.5]])


def test_cost_is_the_one_minimised():
    shifted = lambda x, shift: x - shift
    x, cost = plot.draw_cost(shifted, 0.0, (1.0,), span=(0, 5), scalar=True).lines[0].get_data()
    assert_allclose(cost, x - 1)
    ax = plot.draw_cost(shifted, 0.0, (1.0,), span=(0, 5), sigma=2.0, loss="cauchy")
    assert_allclose(ax.lines[0].get_ydata(), np.log1p(((x - 1) / 2) ** 2) / 2, atol=1e-14)


def test_nested_and_complex_parameters_have_names():
    x = {"peak": {"w": np.zeros(2)}, "z": 1j}
    ax = plot.draw_cost(lambda p: p["z"] - 1j, x, parameter="Im z", span=(0, 1))
    assert_allclose(ax.lines[0].get_ydata()[[0, -1]], [0.5, 0])
    with pytest.raises(ValueError, match=r"peak.w\[0\], peak.w\[1\], Re z, Im z"):
        plot.draw_cost(lambda p: p["z"], x, span=(0, 1))


def test_contours_and_paths():
    paths = {"good": solved(POINT, path=PATH), "bad": solved(POINT, Status.STALLED, PATH)}
    ax = plot.draw_contours(bowl, POINT, parameters=("b", "a"), spans=SQUARE, paths=paths)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "a")
    assert legend(ax) == ["good", "bad (STALLED)"]
    assert_array_equal(line(ax, "good").get_xydata(), [[1, -1], [0.5, 0], [0, 1]])
    assert [each.get_marker() for each in ax.lines[1::2]] == ["*", "X"]
    rings = ax.collections[1]
    for level, ring in zip(rings.levels, rings.get_paths(), strict=True):
        b, a = ring.vertices.T
        assert_allclose(((a - 1) ** 2 + 4 * b**2 + 9) / 2, level, atol=1e-3)


def test_a_solution_is_marked_at_its_fitted_parameters():
    start = {"a": True, "b": 0.0, "c": 0.0}
    fitted = solved({"a": None, "b": np.array(0.5), "c": np.array(-1.5)})
    solution = with_whole_start(fitted, partition_of(start), start)
    # A branch needs a true boolean, so that leaf cannot be a parameter.
    fun = lambda p: jnp.stack([p["b"], p["c"] if p["a"] else 0.0])
    ax = plot.draw_contours(fun, solution, spans=SQUARE)
    assert_array_equal(line(ax, "solution").get_xydata(), [[0.5, -1.5]])


def test_feasible_region():
    ax = plot.draw_contours(
        lambda x: x,
        [0, 0],
        spans=SQUARE,
        bounds=([-1, -np.inf], np.inf),
        ineq=lambda x: jnp.stack([x.sum() - 1, -jnp.sqrt(x[1] + 1.5)]),
        eq=lambda x: x @ x - 1,
    )
    assert legend(ax) == ["infeasible", "equality"]
    *_, shade, _, equality = ax.collections
    assert_allclose(np.hypot(*equality.get_paths()[0].vertices.T), 1, atol=1e-3)
    # The region has a hole, which `contains_point` ignores, so count the outlines round a point.
    (region,) = shade.get_paths()
    outlines = [type(region)(polygon) for polygon in region.to_polygons()]
    shaded = lambda *point: sum(each.contains_point(point) for each in outlines) % 2 == 1
    assert not shaded(0, 0) and not shaded(1.5, -1)
    assert shaded(-1.5, 0) and shaded(1, 1) and shaded(0, -1.8)


def test_contours_of_awkward_costs():
    for cost in (lambda x: 0 * x[0], lambda x: jnp.log(x[0]), lambda x: 1e9 + x @ x):
        ax = plot.draw_contours(cost, [1, 1], spans=SQUARE, scalar=True)
        ax.figure.canvas.draw()
        ticks = [text.get_text() for text in ax.figure.axes[-1].get_yticklabels()]
        assert len(set(ticks)) == len(ticks) > 1


def test_history():
    one, two = solved(POINT, path=PATH), solved(POINT, Status.STALLED, PATH, (9.0, 8.0, 7.0))
    ax = plot.draw_history({"one": one, "two": two})
    assert legend(ax) == ["one", "two (STALLED)"]
    assert (ax.get_ylabel(), ax.get_yscale()) == ("optimality", "log")
    assert_array_equal(line(ax, "two").get_xydata(), [[0, 18], [1, 16], [2, 14]])
    ax = plot.draw_history(solved(POINT, path=PATH, costs=(1.0, -1.0, -2.0)), quantity="cost")
    assert ax.get_yscale() == "linear"
    assert_array_equal(ax.lines[0].get_ydata(), [1, -1, -2])


def straight(p, x):
    return p[0] + p[1] * x


def test_fit_with_band_and_residuals():
    x, y = np.array([3.0, 0, 1, 2, 4]), np.array([3.2, 0.1, 0.8, 2.3, 3.9])
    solution = jaxlsq.least_squares(lambda p: straight(p, x) - y, [0, 0], statistics=True)
    ax = plot.draw_fit(straight, solution, x, y, sigma=0.2, level=0.9)
    assert sorted(legend(ax)) == ["90% confidence band", "data", "fit"]
    (slope, offset), covariance = np.polyfit(x, y, 1, cov=True)
    at, curve = line(ax, "fit").get_data()
    assert_allclose(curve, offset + slope * at)
    at, edge = ax.collections[-1].get_paths()[0].vertices.T
    variance = covariance[0, 0] * at**2 + 2 * covariance[0, 1] * at + covariance[1, 1]
    reach = scipy.stats.t.ppf(0.95, 3) * np.sqrt(variance)
    assert_allclose(np.abs(edge - offset - slope * at), reach, rtol=1e-6)
    assert_allclose(np.ptp(ax.collections[0].get_segments(), axis=1)[:, 1], 0.4)
    assert_allclose(ax.figure.axes[-1].lines[-1].get_ydata(), y - offset - slope * x)


@pytest.mark.parametrize(
    ("model", "popt"),
    [(lambda x, a, k: a * np.exp(-k * x), [2.0, 0.5]), (lambda x, power: x**power, [1.5])],
)
def test_a_fit_in_the_form_of_curve_fit(model, popt):
    x, pcov = np.linspace(1, 3, 6), np.diag([0.01, 0][: len(popt)])
    ax = plot.draw_fit(model, (popt, pcov), x, model(x, *popt))
    at, curve = line(ax, "fit").get_data()
    assert_allclose(curve, model(at, *popt))
    at, edge = ax.collections[-1].get_paths()[0].vertices.T
    slope = model(at, popt[0] + 1e-20j, *popt[1:]).imag / 1e-20
    reach = scipy.stats.t.ppf(0.975, 6 - len(popt)) * 0.1 * slope
    assert_allclose(np.abs(edge - model(at, *popt)), reach, atol=1e-10)


@pytest.mark.collection
def test_profile():
    # With b free to follow, the cost rises by a²/2.
    residual = lambda p: jnp.stack([p["a"], p["b"] - p["a"] * p["c"]])
    options = {"fixed": ["c"], "bounds": {"a": (-1, None)}, "absolute_sigma": True}
    solution = jaxlsq.least_squares(residual, dict.fromkeys("abc", 1.0), intervals=0.95, **options)
    ax = plot.draw_profile(residual, solution, parameter="a", **options)
    a, rise = line(ax, "profile").get_data()
    assert_allclose(rise, a**2 / 2, atol=1e-12)
    assert_allclose([a[0], a[-1]], [-1, 1.5 * 1.959964], rtol=1e-6)
    assert_allclose(ax.patches[0].get_bbox().intervalx, [-1, 1.959964], rtol=1e-6)


def test_a_fit_is_smooth_on_a_logarithmic_axis():
    x = np.logspace(-1, 5, 50)
    at, _ = line(plot.draw_fit(straight, solved(np.ones(2)), x, x, level=None), "fit").get_data()
    assert np.diff(np.log10(at)).max() < 0.02


@pytest.mark.parametrize("place", ["add_subplot", "add_axes"])
def test_fits_share_a_panel_under_their_axes(place):
    figure = plt.figure()
    ax = figure.add_subplot() if place == "add_subplot" else figure.add_axes((0.1, 0.1, 0.8, 0.8))
    space = ax.get_position()
    for slope in (1.0, 2.0):
        fit = solved(np.array([0, slope]))
        assert plot.draw_fit(straight, fit, [0, 1, 2], [0, np.nan, 2], level=None, ax=ax) is ax
    _, panel = figure.axes
    assert len(panel.containers) == 2
    assert panel.get_position().y1 <= ax.get_position().y0 + 1e-12
    assert_allclose([panel.get_position().y0, ax.get_position().y1], [space.y0, space.y1])


def test_estimates():
    # Scales far apart, as of an amplitude and a rate.
    scale = np.array([1e-9, 1, 1e6])
    correlation = np.array([[1, 0, 0.8], [0, 1, 0], [0.8, 0, 1]])
    rows = np.random.default_rng(0).multivariate_normal([5, 5, 5], correlation, 4000) * scale
    status = np.where(np.arange(4000) < 7, Status.DIVERGED, Status.CONVERGED)
    rows[:7] = np.nan
    ax = plot.draw_estimates(
        solved(dict(zip("abc", rows.T, strict=True)), status),
        covariance=correlation * np.outer(scale, scale),
        true=POINT,
        parameters=("c", "a"),
        level=0.9,
    )
    assert legend(ax)[0] == "3,993 estimates (7 failed fits left out)"
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("c", "a")
    points = rows[7:, [2, 0]]
    assert_array_equal(ax.lines[0].get_xydata(), points)
    assert_array_equal(line(ax, "true").get_xydata(), [[3, 1]])

    def distance(xy):
        u, v = ((xy - points.mean(axis=0)) / scale[[2, 0]]).T
        return (u**2 - 1.6 * u * v + v**2) / (1 - 0.8**2)

    limit = scipy.stats.chi2.ppf(0.9, 2)
    assert_allclose(distance(line(ax, "predicted").get_xydata()), limit)
    assert f"holds {np.mean(distance(points) <= limit):.1%}" in legend(ax)[1]


def test_estimates_use_the_covariance_of_the_successes():
    covariance = np.multiply.outer([1, 7, np.nan], np.eye(2))
    stats = types.SimpleNamespace(covariance=covariance, names=("x[0]", "x[1]"))
    batch = solved(np.zeros((3, 2)), [Status.CONVERGED, Status.CONVERGED, Status.STALLED])
    ax = plot.draw_estimates(dataclasses.replace(batch, statistics=stats))
    radius = 2 * scipy.stats.chi2.ppf(0.95, 2) ** 0.5
    assert_allclose(np.hypot(*line(ax, "predicted").get_data()), radius)


def test_estimates_find_their_rows_in_a_covariance_of_chosen_parameters():
    covariance = np.broadcast_to(np.diag([1.0, 4.0, 9.0]), (2, 3, 3))
    stats = types.SimpleNamespace(covariance=covariance, names=("x[1]", "x[2]", "x[3]"))
    batch = dataclasses.replace(solved(np.zeros((2, 4)), [Status.CONVERGED] * 2), statistics=stats)
    outline = line(plot.draw_estimates(batch, parameters=(2, 1)), "predicted").get_xydata()
    assert_allclose(outline.max(axis=0) / scipy.stats.chi2.ppf(0.95, 2) ** 0.5, [2, 1])
    assert legend(plot.draw_estimates(batch, parameters=(0, 1))) == ["2 estimates"]


def test_estimates_with_little_to_show():
    failed = solved(np.zeros((3, 2)), [Status.STALLED] * 3)
    ax = plot.draw_estimates(failed, covariance=np.eye(2))
    assert legend(ax) == ["0 estimates (3 failed fits left out)"]
    assert legend(plot.draw_estimates(BATCH)) == ["3 estimates"]
    assert "undetermined" in legend(plot.draw_estimates(BATCH, covariance=np.diag([1, np.inf])))[1]
    flat = line(plot.draw_estimates(BATCH, covariance=np.diag([1, 0])), "predicted")
    assert np.ptp(flat.get_xdata()) > 0 == np.ptp(flat.get_ydata())


ONE, BATCH = solved(np.zeros(2)), solved(np.zeros((3, 2)), [Status.CONVERGED] * 3)
contours = lambda **options: plot.draw_contours(bowl, POINT, **({"spans": SQUARE} | options))
MISTAKES = {
    "one length": lambda: plot.draw_circle([1], [1, 2]),
    r"true must be \(r, cx, cy\)": lambda: plot.draw_circle([], [], (1, 2)),
    "fitted holds a batch": lambda: plot.draw_circle([], [], fitted=BATCH),
    "one matplotlib Axes": lambda: plot.draw_circle([], [], ax=np.empty(2, object)),
    "low < high": lambda: plot.draw_cost(bowl, POINT, parameter="a", span=(1, 0)),
    "one of a, b, c.*'d'": lambda: plot.draw_cost(bowl, POINT, parameter="d", span=(0, 1)),
    "one of a, b, c.*3": lambda: plot.draw_cost(bowl, POINT, parameter=3, span=(0, 1)),
    "two of a, b, c": lambda: contours(),
    "a twice": lambda: contours(parameters=("a", 0)),
    "spans must be": lambda: contours(parameters=(0, 1), spans=(0, 1)),
    "arguments: colour": lambda: contours(colour="red"),
    "history=True": lambda: contours(parameters=(0, 1), paths=solved(POINT)),
    "but x has a, b, c": lambda: contours(parameters=(0, 1), paths=solved(0.0, path=np.ones(3))),
    "not finite anywhere": lambda: plot.draw_contours(lambda x: x * np.nan, [0, 0], spans=SQUARE),
    "'lm'.*has no history": lambda: plot.draw_history({"lm": ONE}),
    "dict of one or more": lambda: plot.draw_history([ONE]),
    "quantity must be": lambda: plot.draw_history(ONE, quantity="x"),
    "statistics=True": lambda: plot.draw_fit(straight, ONE, [1], [1]),
    "no finite value": lambda: plot.draw_fit(straight, ONE, [], []),
    "sigma must be": lambda: plot.draw_fit(straight, ONE, [1], [1], sigma=[1, 2]),
    "one value for each x": lambda: plot.draw_fit(lambda p, x: p, ONE, [1], [1], level=None),
    "must be real": lambda: plot.draw_fit(straight, ONE, [1], [1j], level=None),
    "holds one fit": lambda: plot.draw_estimates(ONE),
    "level must": lambda: plot.draw_estimates(BATCH, level=95),
    "covariance must": lambda: plot.draw_estimates(BATCH, covariance=np.eye(3)),
    "negative variance": lambda: plot.draw_estimates(BATCH, covariance=-np.eye(2)),
    "true must hold": lambda: plot.draw_estimates(BATCH, true=[1, 2, 3]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_before_a_figure_opens(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()
    assert not plt.get_fignums()
