"""Checkpoints that each release wrote resume with today's code, and only for their model."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxlsq
from tests.contract.test_checkpoint import MANIFEST, assert_refused, contents, edit_manifest
from tests.released import studies
from tests.released.printed import assert_prints_as_released

CHUNKS = ("chunk-0-8.npz", "chunk-8-16.npz")
FIRST = Path(studies.__file__).parent
SECOND = FIRST / "8626de0"


def released(name, tmp_path, release=FIRST):
    return Path(shutil.copytree(release / name, tmp_path / name))


def stored_leaves(folder):
    names = [entry["name"] for entry in json.loads((folder / MANIFEST).read_text())["outputs"]]
    with np.load(folder / CHUNKS[0]) as first, np.load(folder / CHUNKS[1]) as second:
        joined = lambda key: np.concatenate([first[key], second[key]])
        return {name: joined(f"arr_{place}") for place, name in enumerate(names)}


def store(folder, leaves):
    """Rewrite the folder as if other software had found these results."""
    for chunk, rows in zip(CHUNKS, (slice(0, 8), slice(8, 16)), strict=True):
        np.savez(folder / chunk, *(leaf[rows] for leaf in leaves.values()))
    kind = lambda leaf: {"dtype": leaf.dtype.name, "shape": leaf.shape[1:]}
    edit_manifest(folder, outputs=[{"name": name, **kind(leaf)} for name, leaf in leaves.items()])


def by_name(result):
    return {jax.tree_util.keystr(p): np.asarray(v) for p, v in jax.tree.leaves_with_path(result)}


def assert_resumes(name, folder, fun=None):
    """Every public leaf that was stored comes back bit for bit, and no stored file is touched."""
    leaves, before = stored_leaves(folder), contents(folder)
    result = studies.run(name, folder, fun)
    found = by_name(result)
    for key, leaf in leaves.items():
        assert "._" in key or found[key][: studies.STORED].tobytes() == leaf.tobytes(), key
    assert before.items() < contents(folder).items()
    return result


@pytest.mark.parametrize("name", studies.NAMES)
@pytest.mark.parametrize("release", [FIRST, SECOND], ids=["2509356", "8626de0"])
def test_a_checkpoint_of_each_release_resumes(name, release, tmp_path):
    result = assert_resumes(name, released(name, tmp_path, release))
    solutions = result["fit"] if name == "failures" else result
    assert solutions.success[studies.STORED :].all()


def test_resumed_fits_name_the_parameters_that_they_did(tmp_path):
    """The second release marked those by minus signs on multipliers of zero."""
    folder = released("failures", tmp_path, SECOND)
    # The second time, the folder has a chunk of today's beside those of the release.
    for _ in range(2):
        fits = studies.run("failures", folder)["fit"]
        assert_prints_as_released("failures", fits[: studies.STORED])
        assert "do not determine: x[0], x[1]." in fits[studies.STORED].message


def test_another_model_is_refused(tmp_path):
    folder = released("statistics", tmp_path)
    # The same curves and the same costs, from a rate in slightly different units.
    model = lambda p, t: studies.decay(p, 1.0001 * t)
    fit = lambda y: studies.with_statistics(y, model)
    assert_refused(folder, "another result.x..rate", lambda: studies.run("statistics", folder, fit))


def without(leaves, *words):
    return {name: leaf for name, leaf in leaves.items() if not name.endswith(words)}


@pytest.mark.parametrize(
    "change",
    [
        lambda leaves: {name.replace("._", "._old_"): leaf for name, leaf in leaves.items()},
        lambda leaves: without(leaves, "_determined", "_null", "_variance"),
        lambda leaves: {"._steps": np.ones((16, 2)), **without(leaves, "_determined")},
    ],
    ids=["renamed", "since added", "one since removed and one added"],
)
def test_private_fields_may_change(change, tmp_path):
    whole = studies.run("statistics", released("statistics", tmp_path / "whole"))
    folder = released("statistics", tmp_path)
    store(folder, change(stored_leaves(folder)))
    resumed = assert_resumes("statistics", folder)

    band = lambda fit: jaxlsq.band(studies.decay, fit, (studies.T,), kind="prediction").stderr
    third = lambda fits: jax.tree.map(lambda leaf: leaf[3], fits)
    np.testing.assert_allclose(band(third(resumed)), band(third(whole)), rtol=1e-13)
    # The folder now has chunks with two sets of leaves, and both are read.
    before = contents(folder)
    jax.tree.map(np.testing.assert_array_equal, studies.run("statistics", folder), resumed)
    assert contents(folder) == before


def test_a_public_field_may_not_change(tmp_path):
    folder = released("statistics", tmp_path)
    store(folder, without(stored_leaves(folder), "dof"))
    assert_refused(folder, "other results", lambda: studies.run("statistics", folder))


def test_fits_that_failed_either_time_need_not_agree(tmp_path):
    folder = released("failures", tmp_path)
    leaves = stored_leaves(folder)
    # Six more fits failed then, and one succeeded that fails now.
    leaves["['fit'].success"][[0, 3, 4, 6, 7, 8]] = False
    leaves["['fit'].success"][1] = True
    for name in ("['fit'].x", "['fit'].cost", "['area']"):
        leaves[name][[0, 3, 4, 6, 7, 8]] *= 3
    store(folder, leaves)
    assert_resumes("failures", folder)


@pytest.mark.oldest
def test_undetermined_results_need_not_agree_and_determined_ones_must(tmp_path):
    folder = released("failures", tmp_path)
    leaves = stored_leaves(folder)
    leaves["['fit'].x"] *= [50, 1 / 50, 1]
    leaves["['first']"] *= 50
    store(folder, leaves | {"['area']": leaves["['area']"] * 1.0001})
    assert_refused(folder, "another result..area", lambda: studies.run("failures", folder))
    store(folder, leaves)
    assert_resumes("failures", folder)
