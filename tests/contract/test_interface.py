"""What the first release offered is still there. Additions are allowed, and nothing else is."""

import json
import pickle
from pathlib import Path

import jax
import numpy as np

import jaxlsq
from tests.released import interface

RELEASED = Path(interface.__file__).parent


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


def test_every_name_keyword_position_default_field_and_number_is_kept():
    released = json.loads((RELEASED / "interface.json").read_text())
    current = interface.describe_interface()
    assert released.keys() - current.keys() == set()
    for name, row in released.items():
        if isinstance(row, list):
            assert_every_call_works(name, row, current[name])
        else:
            assert current[name] == row, name


def test_pickles_of_the_release_open():
    objects = pickle.loads((RELEASED / "objects.pickle").read_bytes())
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
