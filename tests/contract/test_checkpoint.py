"""A run with a checkpoint survives being killed, and never mixes with another run."""

import hashlib
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.buffer_callback import buffer_callback

import jaxlsq

MANIFEST = "jaxlsq-checkpoint.json"
DATA = np.arange(20.0).reshape(10, 2)
WEIGHTS = np.array([1.0, 10.0])
SUMS = DATA @ WEIGHTS


def weighted(row):
    return row @ WEIGHTS


def run(folder, fun=weighted, data=DATA, chunk_size=4, **options):
    return jaxlsq.batch(fun, chunk_size=chunk_size, checkpoint=folder, **options)(data)


def contents(folder):
    return {p.name: (p.read_bytes(), p.stat().st_mtime_ns) for p in folder.iterdir()}


def edit_manifest(folder, **entries):
    path = folder / MANIFEST
    path.write_text(json.dumps(json.loads(path.read_text()) | entries))


def assert_refused(folder, words, attempt):
    before = contents(folder)
    with pytest.raises(ValueError, match=f"checkpoint .* because .*{words}"):
        attempt()
    assert contents(folder) == before


def trial(key):
    data = jaxlsq.circle.create_circ_data(key, 20, 10.0, 0.0, 0.0)
    return jaxlsq.least_squares(jaxlsq.circle.residual, [5.0, 2.0, -3.0], data)


# The process dies with its third chunk written but not yet named.
KILLED = """
import os, signal, sys
import jax, jaxlsq
from tests.contract.test_checkpoint import trial

jax.config.update("jax_enable_x64", True)
sync, syncs = os.fsync, []
def fsync(file):
    syncs.append(sync(file))
    if len(syncs) == 4:
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = fsync
jaxlsq.monte_carlo(trial, jax.random.key(0), 23, chunk_size=3, devices=1, checkpoint=sys.argv[1])
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_run_resumes_with_other_chunks_and_devices(tmp_path):
    command = [sys.executable, "-c", KILLED, tmp_path]
    assert subprocess.run(command, cwd=Path(__file__).parents[2]).returncode == -signal.SIGKILL
    left = contents(tmp_path)
    assert left.keys() == {MANIFEST, "chunk-0-3.npz", "chunk-3-6.npz", "chunk-6-9.npz.partial"}

    options = {"key": jax.random.key(0), "n": 23, "chunk_size": 10, "devices": 2}
    resumed = jaxlsq.monte_carlo(trial, checkpoint=tmp_path, **options)
    jax.tree.map(np.testing.assert_array_equal, resumed, jaxlsq.monte_carlo(trial, **options))
    del left["chunk-6-9.npz.partial"]
    now = contents(tmp_path)
    assert now.keys() - left.keys() == {"chunk-6-16.npz", "chunk-16-23.npz"}
    assert left.items() <= now.items()


def test_stored_results_are_used_and_not_recomputed(tmp_path):
    run(tmp_path)
    np.savez(tmp_path / "chunk-4-8.npz", np.full(4, -1.0))
    np.testing.assert_array_equal(run(tmp_path), [*SUMS[:4], -1, -1, -1, -1, *SUMS[8:]])


@pytest.mark.parametrize(
    "damage",
    [
        lambda raw: raw[: len(raw) // 2],
        lambda raw: b"",
        lambda raw: raw.replace(SUMS[5].tobytes(), bytes(8)),
    ],
    ids=["truncated", "empty", "altered"],
)
def test_a_damaged_chunk_is_recomputed(tmp_path, damage):
    run(tmp_path)
    path = tmp_path / "chunk-4-8.npz"
    path.write_bytes(damage(path.read_bytes()))
    np.testing.assert_array_equal(run(tmp_path, chunk_size=6), SUMS)
    with np.load(path) as archive:
        np.testing.assert_array_equal(archive["arr_0"], SUMS[4:8])


@pytest.mark.oldest
def test_every_kind_of_result_is_restored(tmp_path):
    def fun(row):
        key = jax.random.key(row[0].astype(int))
        return {"key": key, "rest": (row.astype(jnp.bfloat16), row > 4, row * 1j, row[:0])}

    folder = tmp_path / "made" / "on demand"
    first, before = run(folder, fun), contents(folder)
    again = run(folder, fun)
    assert contents(folder) == before
    assert jax.tree.all(
        jax.tree.map(lambda a, b: a.dtype == b.dtype and (a == b).all(), first, again)
    )


@pytest.mark.parametrize(
    "change, words",
    [
        ({"fun": lambda row: row @ WEIGHTS + 1e-12}, "another function"),
        ({"fun": lambda row: row @ (2 * WEIGHTS)}, "other constants"),
        ({"fun": lambda row: row}, "other results"),
        ({"data": np.where(DATA == 19, 0, DATA)}, "other data"),
        ({"data": DATA[:9]}, "10 items, not 9"),
        ({"data": DATA.astype(np.float32)}, "another dtype"),
    ],
)
def test_another_run_is_refused(tmp_path, change, words):
    run(tmp_path)
    (tmp_path / "chunk-0-4.npz.partial").write_bytes(b"left by a crash")
    assert_refused(tmp_path, words, lambda: run(tmp_path, **change))


@pytest.mark.collection
def test_a_change_inside_a_solve_is_refused_and_a_compiler_switch_is_not(tmp_path, monkeypatch):
    def fit(scale, **options):
        return lambda row: jaxlsq.least_squares(lambda m: scale * m - row, 0.0, **options).x

    first = run(tmp_path, fit(2.0))
    for other in (fit(2.0 + 1e-12), fit(2.0, loss="huber"), fit(2.0, method="gauss-newton")):
        assert_refused(tmp_path, "other constants", lambda other=other: run(tmp_path, other))
    (tmp_path / "chunk-4-8.npz").unlink()
    monkeypatch.setenv("JAXLSQ_FUSE", "0")
    jax.clear_caches()
    np.testing.assert_allclose(run(tmp_path, fit(2.0)), first, rtol=1e-12)


def test_another_key_is_refused(tmp_path):
    draw = lambda seed: jaxlsq.monte_carlo(
        jax.random.normal, jax.random.key(seed), 5, checkpoint=tmp_path
    )
    draw(0)
    assert_refused(tmp_path, "another key", lambda: draw(1))


@pytest.mark.oldest
def test_what_an_inner_jit_or_a_callback_hides_is_compared_too(tmp_path):
    def noisy(seed):
        key = jax.random.key(seed)
        return jax.jit(lambda row: row + jax.random.normal(key))

    def on_host(scale):
        return lambda a: jax.pure_callback(lambda a: a * scale, a, a, vmap_method="expand_dims")

    def in_buffers(scale):
        def fill(context, out, a):
            np.asarray(out)[...] = np.asarray(a) * scale

        return lambda a: buffer_callback(fill, jax.typeof(a), vmap_method="expand_dims")(a)

    for make in (noisy, on_host, in_buffers):
        folder = tmp_path / make.__name__
        np.testing.assert_array_equal(run(folder, make(1)), run(folder, make(1)))
        assert_refused(folder, "another function", lambda f=folder, m=make: run(f, m(2)))


def test_folders_that_are_not_ours_are_refused(tmp_path):
    attempt = lambda: run(tmp_path)
    (tmp_path / "thesis.tex").write_text("years of work")
    assert_refused(tmp_path, "thesis.tex", attempt)
    assert_refused(tmp_path, "not a folder", lambda: run(tmp_path / "thesis.tex"))
    (tmp_path / "thesis.tex").unlink()
    attempt()
    edit_manifest(tmp_path, format=2)
    assert_refused(tmp_path, "format 2", attempt)
    (tmp_path / MANIFEST).write_text('{"format": 1')
    assert_refused(tmp_path, "damaged", attempt)
    (tmp_path / MANIFEST).unlink()
    assert_refused(tmp_path, f"no {MANIFEST}", attempt)


def test_a_format_1_folder_from_other_software_resumes(tmp_path):
    """The folder is built from the manual. Whatever changes, this test must pass as it is."""
    manifest = {
        "format": 1,
        "count": 10,
        "inputs": [{"dtype": "float64", "shape": [2]}],
        "outputs": [{"name": "", "dtype": "float64", "shape": []}],
        "data": hashlib.sha256(DATA.astype("<f8").tobytes()).hexdigest(),
        "shared": hashlib.sha256().hexdigest(),
        "software": {"jax": "0.0.1"},
        "program": "traced by that version",
        "opaque": False,
    }
    (tmp_path / MANIFEST).write_text(json.dumps(manifest))
    stored = SUMS[:3] * (1 + 1e-14)
    np.savez(tmp_path / "chunk-0-3.npz", stored)
    other = lambda: run(tmp_path, lambda row: weighted(row) * 1.00001)
    assert_refused(tmp_path, "gave another result", other)
    np.testing.assert_array_equal(run(tmp_path), [*stored, *SUMS[3:]])


def test_a_checkpoint_under_jit_is_an_error_and_not_ignored(tmp_path):
    with pytest.raises(ValueError, match="checkpoint cannot be used inside jit"):
        jax.jit(lambda: run(tmp_path))()
