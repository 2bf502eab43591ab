"""What each release offered is still there. Additions are allowed, and nothing else is."""

import dataclasses
import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxlsq
from tests.released import interface
from tests.released.printed import assert_prints_as_released

pytestmark = pytest.mark.oldest

FIRST = Path(interface.__file__).parent
SECOND = FIRST / "8626de0"
PRINTED = sorted(json.loads((SECOND / "printed.json").read_text()).keys() - {"advice"})


def assert_every_call_works(name, old, new):
    """`old` and `new` hold the name, the way of passing and the default of each parameter."""
    now = {parameter: (place, *rest) for place, (parameter, *rest) in enumerate(new)}
    for place, (parameter, kind, default) in enumerate(old):
        assert parameter in now, f"{name} has lost {parameter}"
        new_place, new_kind, new_default = now.pop(parameter)
        assert new_kind == kind, f"{name} takes {parameter} in another way"
        assert "POSITIONAL" not in kind or new_place == place, f"{name} has moved {parameter}"
        assert default in (None, new_default), f"{name} has another default for {parameter}"
    for parameter, (_, kind, default) in now.items():
        assert default is not None or kind.startswith("VAR"), f"{name} now needs {parameter}"


@pytest.mark.parametrize("release", [FIRST, SECOND], ids=["2509356", "8626de0"])
def test_every_name_keyword_position_default_field_and_number_is_kept(release):
    released = json.loads((release / "interface.json").read_text())
    current = interface.describe_interface()
    assert released.keys() - current.keys() == set()
    for name, row in released.items():
        if isinstance(row, list):
            assert_every_call_works(name, row, current[name])
        else:
            assert current[name] == row, name


def test_pickles_of_the_first_release_open():
    objects = pickle.loads((FIRST / "objects.pickle").read_bytes())
    assert objects["status"] is jaxlsq.Status.STALLED
    assert objects["kind"] is jaxlsq.PointKind.SADDLE
    settings = [
        jaxlsq.LevenbergMarquardt(linear_solver="qr"),
        jaxlsq.GaussNewton(),
        jaxlsq.Newton(),
        jaxlsq.NewtonRaphson(),
        jaxlsq.Penalty(schedule=[1.0, 10.0]),
        jaxlsq.Barrier(kind="inverse"),
        jaxlsq.AugmentedLagrangian(),
    ]
    assert objects["settings"] == settings
    assert set(objects["settings"]) == set(settings)

    # The line through (0, 1), (1, 3), (2, 5), (3, 8) is 0.8 + 2.3 t, with a variance of 0.15.
    solution = jax.tree.map(np.copy, objects["solution"])
    assert isinstance(solution, jaxlsq.Solution)
    np.testing.assert_allclose([solution.x["a"], solution.x["b"]], [0.8, 2.3])
    np.testing.assert_allclose(solution.history.cost[0], 99 / 2)
    np.testing.assert_allclose(solution.statistics.stderr["b"], np.sqrt(0.15 / 5))
    centre = jaxlsq.band(lambda p: p["a"] + 1.5 * p["b"], solution)
    np.testing.assert_allclose(centre.stderr, np.sqrt(0.15 / 4))
    assert "2.3" in str(objects["solution"])

    summary = objects["summary"]
    assert isinstance(summary, jaxlsq.Summary)
    np.testing.assert_allclose(summary.mean["b"], (2.3 + 0.6 - 0.6) / 3)
    assert "3 CONVERGED" in str(summary)


@pytest.fixture
def second():
    return pickle.loads((SECOND / "objects.pickle").read_bytes())


def test_settings_of_the_second_release_open(second):
    assert second["statuses"] == list(jaxlsq.Status)[:7]
    assert second["kinds"] == list(jaxlsq.PointKind)
    settings = [
        jaxlsq.LevenbergMarquardt(),
        jaxlsq.LevenbergMarquardt(linear_solver="schur", initial_damping=0.5),
        jaxlsq.GaussNewton(linear_solver="sparse"),
        jaxlsq.Newton(),
        jaxlsq.NewtonRaphson(),
        jaxlsq.Penalty(schedule=[1.0, 10.0]),
        jaxlsq.Barrier(kind="inverse"),
        jaxlsq.AugmentedLagrangian(),
    ]
    assert second["settings"] == settings
    assert set(second["settings"]) == set(settings)


def test_results_of_the_second_release_open(second):
    """The line is that of the first release, and Student's t for it is 4.3027."""
    line, error = second["line"], np.sqrt(0.15 / 5)
    np.testing.assert_allclose([line.x["a"], line.x["b"]], [0.8, 2.3])
    np.testing.assert_allclose(line.history.cost[0], 99 / 2)
    np.testing.assert_allclose(line.statistics.aic, 4 * np.log(0.3 / 4) + 4)
    np.testing.assert_allclose(line.intervals.upper["b"], 2.3 + 4.3027 * error, rtol=1e-4)
    band = jaxlsq.band(lambda p: p["a"] + p["b"] * np.arange(4.0), line)
    assert type(band) is type(second["band"])
    np.testing.assert_allclose(band, second["band"])
    # That release took no notice of intervals here.
    lines = dataclasses.replace(second["lines"], intervals=None)
    summary = jaxlsq.summarize(lines, truth={"a": 1.0, "b": 0.5})
    assert_prints_as_released("summary", summary)
    np.testing.assert_allclose(second["derivatives"].hessian, [[4, 6], [6, 14]])
    assert second["counts"].statistics.names == ("b",)
    np.testing.assert_allclose(second["counts"].statistics.covariance, [[6.5 / 2]])
    np.testing.assert_allclose(second["constrained"].multipliers.lower, [1, 0, 0])
    assert second["module"].x["name"] == "line"
    np.testing.assert_allclose(second["linear"].x, [0.8, 2.3])


@pytest.mark.parametrize("name", PRINTED)
def test_results_of_the_second_release_print_what_they_did(second, name):
    """That release marked the parameters to name by minus signs on multipliers of zero."""
    assert_prints_as_released(name, second[name])
    assert_prints_as_released(name, pickle.loads(pickle.dumps(second[name])))
    assert_prints_as_released(name, jax.tree.map(lambda leaf: leaf, second[name]))


def test_one_fit_of_a_released_batch_keeps_the_names_in_its_message(second):
    assert_prints_as_released("degenerate", second["failures"][2])
