"""`batch` gives what `vmap` gives, whatever the chunks and devices."""

import os
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding

import jaxlsq

pytestmark = pytest.mark.oldest

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(2, 7, 3))


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert isinstance(a, jax.Array)
        np.testing.assert_allclose(a, b, rtol=1e-13, atol=1e-15, strict=True)


def mixed(row):
    return {"twice": 2 * row, "sign": row[0] > 0, "constant": jnp.int32(7), "none": None}


def halvings(value):
    """A loop whose state starts from constants."""
    return lax.while_loop(lambda n: value / 2.0**n > 1, lambda n: n + 1, 0)


@pytest.mark.parametrize("count", [0, 1, 2, 13, 31])
@pytest.mark.parametrize("chunk_size, devices", [(None, None), (1, 2), (5, 1), (5, 2), (99, 2)])
def test_any_count(count, chunk_size, devices):
    rows = np.sin(np.arange(3.0 * count)).reshape(count, 3)
    found = jaxlsq.batch(mixed, chunk_size=chunk_size, devices=devices)(rows)
    sevens = np.full(count, 7, np.int32)
    assert_same(
        found, {"twice": 2 * rows, "sign": rows[:, 0] > 0, "constant": sevens, "none": None}
    )


@pytest.mark.parametrize(
    "fun, in_axes, args, kwargs",
    [
        (jnp.dot, 1, (A, jnp.asarray(B)), {}),
        (jnp.dot, (-2, -1), (A, B.T), {}),
        (jnp.dot, [0, None], (A, jnp.asarray(B[0])), {}),
        (
            lambda d, c: d["a"] * d["b"][1] + c,
            ({"a": 0, "b": None}, 0),
            ({"a": A, "b": [1, B]}, B),
            {},
        ),
        (lambda a, *, b: a - b, None, (A[0],), {"b": B}),
        (lambda a, f, n, s: f(a[:n]) * len(s), (0, None, None, None), (A, jnp.sin, 2, "abc"), {}),
        (lambda a, c: a if c > 0 else -a, (0, None), (A, -1.5), {}),
        (lambda a, c: a * c, (0, None), (A.astype(np.float32), 1.5), {}),
        (lambda a, b: a * b, 0, (jnp.full(7, 2.0), A.astype(np.float32)), {}),
        (lambda a, nothing: a, 0, (A, None), {}),
        (halvings, 0, (np.array([0.5, 3.0, 100.0, 9.0, 1e6]),), {}),
    ],
)
@pytest.mark.parametrize("wrap", [lambda f: f(), lambda f: jax.jit(f)()], ids=["eager", "jit"])
def test_arguments_as_for_vmap(fun, in_axes, args, kwargs, wrap):
    batched = jaxlsq.batch(fun, in_axes, chunk_size=4, devices=2)
    assert_same(wrap(lambda: batched(*args, **kwargs)), jax.vmap(fun, in_axes)(*args, **kwargs))


@pytest.mark.parametrize("chunk_size", [None, 3, 7])
def test_arrays_that_are_on_the_one_device_already(chunk_size):
    found = jaxlsq.batch(jnp.cumsum, 1, chunk_size=chunk_size, devices=1)(jnp.asarray(A.T))
    assert_same(found, A.cumsum(axis=1))


@pytest.fixture
def three_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)


@pytest.mark.parametrize("count", [2, 7, 10, 31])
@pytest.mark.parametrize("chunk_size", [None, 1, 4, 10])
def test_one_cpu_device_shares_a_chunk_among_its_cores(three_cores, count, chunk_size):
    rows = np.arange(3.0 * count).reshape(count, 3)
    found = jaxlsq.batch(jnp.cumsum, chunk_size=chunk_size, devices=1)(rows)
    assert_same(found, rows.cumsum(axis=1))


def test_the_cores_work_at_the_same_time(three_cores, monkeypatch):
    meeting, call = threading.Barrier(3), jax.stages.Compiled.__call__

    def call_together(program, *args):
        meeting.wait(timeout=60)  # the limit only turns a deadlock into a failure
        return call(program, *args)

    monkeypatch.setattr(jax.stages.Compiled, "__call__", call_together)
    assert_same(jaxlsq.batch(jnp.sum, devices=1)(A), A.sum(axis=1))


@pytest.mark.parametrize("everywhere", [False, True])
def test_the_cores_follow_a_setting_that_is_local_to_the_caller(three_cores, everywhere):
    jax.config.update("jax_enable_x64", everywhere)
    try:
        with jax.enable_x64(not everywhere):
            found = jaxlsq.batch(jnp.negative, devices=1)(A)
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_array_equal(found, -A.astype("f4" if everywhere else "f8"), strict=True)


def test_a_check_for_nans_that_is_local_to_the_caller_is_made(three_cores):
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        jaxlsq.batch(jnp.log, devices=1)(A)


def test_a_callback_is_called_for_one_item_at_a_time(three_cores):
    seen = []

    def note(value):
        seen.append(float(value))
        return value

    noted = lambda a: jax.pure_callback(note, a, a, vmap_method="sequential")
    jaxlsq.batch(noted, devices=1)(np.arange(50.0))
    assert seen == list(range(50))


def test_keys_go_in_and_come_out():
    keys, other = jax.random.split(jax.random.key(1), 5), jax.random.key(2)
    fun = lambda key: (jax.random.split(key), jax.random.normal(key) + jax.random.normal(other))
    (found, drawn), (expected, wanted) = (f(fun)(keys) for f in (jaxlsq.batch, jax.vmap))
    assert (found == expected).all()
    assert_same(drawn, wanted)


@pytest.mark.unfused
def test_solutions_come_back_whole_and_a_failure_stays_in_its_place(compilations):
    t, y = np.arange(6.0), RNG.normal(size=(11, 6))
    y[4, 2] = np.nan
    line = lambda y: jaxlsq.least_squares(lambda p, y: p[0] * t + p[1] - y, [0.0, 0.0], (y,))
    solutions = jaxlsq.batch(line, chunk_size=4)(y)
    good = np.arange(11) != 4
    np.testing.assert_array_equal(solutions.success, good)
    np.testing.assert_allclose(np.asarray(solutions.x)[good], np.polyfit(t, y[good].T, 1).T)
    assert "11 fits, 10 converged" in str(solutions)
    compilations.clear()
    jaxlsq.batch(line, chunk_size=4)(y[::-1])
    assert not compilations


def test_one_compilation_serves_ragged_chunks_and_new_data(compilations):
    for count, scale in [(11, 2.0), (17, 3.0)]:
        rows, offset = RNG.normal(size=(count, 5)), RNG.normal(size=5)
        fun = lambda row, scale, offset=offset: jnp.tanh(row) * scale + offset
        found = jaxlsq.batch(fun, (0, None), chunk_size=4)(rows, scale)
        assert_same(found, np.tanh(rows) * scale + offset)
    assert len(compilations) == 1


def test_a_changed_global_is_seen():
    state = {"number": 1.0, "array": np.ones(3), "function": jnp.sin}
    batched = jaxlsq.batch(lambda a: state["function"](a) * state["number"] + state["array"])
    assert_same(batched(A), np.sin(A) + 1)
    state["number"] = 2.0
    assert_same(batched(A), 2 * np.sin(A) + 1)
    state["array"][:] = 5
    assert_same(batched(A), 2 * np.sin(A) + 5)
    state["function"] = jnp.cos
    assert_same(batched(A), 2 * np.cos(A) + 5)


@pytest.mark.parametrize("dtype", ["<f8", ">f8", ">i2"])
def test_memory_map(tmp_path, dtype):
    values = np.arange(303).reshape(3, 101).astype(dtype)
    np.save(tmp_path / "data.npy", values)
    mapped = np.load(tmp_path / "data.npy", mmap_mode="r")
    found = jaxlsq.batch(lambda a, b: a + b, (1, None), chunk_size=16)(mapped, mapped[:, 1])
    assert_same(found, values.T + values[:, 1])


class Ledger:
    """A gigabyte of rows that exist only while they are read. Row i is all i."""

    shape, dtype = (1024, 2**17), np.dtype(np.float64)

    def __init__(self):
        self.reads = []

    def __getitem__(self, index):
        rows = np.arange(1024.0)[index]
        self.reads.append(len(rows))
        return np.broadcast_to(rows[:, None], (len(rows), 2**17))


def test_a_large_input_is_read_in_small_pieces():
    data = Ledger()
    assert_same(jaxlsq.batch(lambda row: row[-1])(data), np.arange(1024.0))
    assert max(data.reads) <= 32


def test_data_made_inside_the_function_bound_the_chunk():
    median = jax.jit(lambda a: jnp.median(jnp.sin(a * jnp.arange(2.0**17))))
    items = jax.ShapeDtypeStruct((1024,), float)
    program = jax.jit(jaxlsq.batch(median)).lower(items).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**26  # vmap takes over 2**30


def test_every_device_gets_its_own_rows(monkeypatch):
    place, chunks = jax.make_array_from_callback, []

    def watch(*args):
        chunks.append(place(*args))
        return chunks[-1]

    monkeypatch.setattr(jax, "make_array_from_callback", watch)
    jaxlsq.batch(jnp.sin)(np.arange(4.0))
    held = {shard.device: shard.data.tolist() for shard in chunks[0].addressable_shards}
    assert held == dict(zip(jax.devices(), ([0, 1], [2, 3]), strict=True))


@pytest.mark.parametrize("devices", [None, 2])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_gradient_by_arguments_and_by_closure(devices, wrap):
    def total(rows, scale):
        norm = lambda row: scale * jnp.sqrt(row @ row)  # its derivative at zero padding is NaN
        return jaxlsq.batch(norm, chunk_size=3, devices=devices)(rows).sum()

    norms = np.linalg.norm(A, axis=1)
    assert_same(wrap(jax.grad(total, (0, 1)))(A, 2.0), (2 * A / norms[:, None], norms.sum()))
    assert_same(wrap(jax.grad(lambda scale: total(A, scale)))(2.0), norms.sum())


def test_gradient_through_fits():
    fit = lambda p: jaxlsq.least_squares(lambda x: jnp.array([x - p, x**2]), 0.5).x
    x = np.array([1.0, 2.0, 0.5, -1.0, 1.5])
    total = lambda p: jaxlsq.batch(fit, chunk_size=4, devices=2)(p).sum()
    # The minimiser has 2x³ + x = p.
    np.testing.assert_allclose(jax.jit(jax.grad(total))(2 * x**3 + x), 1 / (6 * x**2 + 1))


def test_the_backward_pass_keeps_one_chunk():
    wave = lambda a: jnp.sin(jnp.sin(a * jnp.arange(1000.0))).sum()
    gradient = jax.jit(jax.grad(lambda a: jaxlsq.batch(wave, chunk_size=10)(a).sum() ** 2))
    program = gradient.lower(np.ones(1000)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1000 * 1000 * 8 / 4


def test_inside_vmap_and_inside_itself():
    for outer in (jax.vmap, jaxlsq.batch):
        found = outer(jaxlsq.batch(jnp.sum, chunk_size=2))(np.stack([A, B]))
        assert_same(found, np.stack([A, B]).sum(axis=2))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_arrays_on_the_users_own_mesh(kind):
    mesh = jax.make_mesh((2,), ("mine",), (kind,))
    rows = jax.device_put(A[:6], NamedSharding(mesh, jax.P("mine")))
    whole = jax.device_put(B[0], NamedSharding(mesh, jax.P()))
    batched = jaxlsq.batch(jnp.dot, (0, None), chunk_size=2)
    expected = A[:6] @ B[0]
    assert_same(batched(rows, whole), expected)
    assert_same(jax.jit(batched)(rows, whole), expected)
    assert_same(jaxlsq.batch(lambda row: row @ jnp.sin(whole))(rows), A[:6] @ np.sin(B[0]))
    assert_same(jax.jit(lambda r, w: jaxlsq.batch(lambda row: row @ w)(r))(rows, whole), expected)
    with jax.set_mesh(mesh):
        assert_same(batched(A, B[0]), A @ B[0])
        assert_same(batched(rows, whole), expected)
        assert_same(jax.jit(batched)(rows, whole), expected)
    inside = jax.shard_map(
        batched, mesh=mesh, in_specs=(jax.P("mine"), jax.P()), out_specs=jax.P("mine")
    )
    assert_same(jax.jit(inside)(rows, whole), expected)


@pytest.mark.parametrize(
    "options, args, error, words",
    [
        ({"fun": 3}, (A,), TypeError, "fun must be a function"),
        ({"fun": lambda a: "text"}, (A,), TypeError, "fun must return arrays"),
        ({"in_axes": 0.5}, (A,), TypeError, "in_axes must be"),
        ({"in_axes": (0, 0)}, (A,), ValueError, "in_axes.*does not match"),
        ({"in_axes": None}, (A,), ValueError, "at least one array"),
        ({"in_axes": 2}, (A,), ValueError, r"args\[0\] along axis 2"),
        ({}, (A, "text"), ValueError, r"args\[1\].*give None"),
        ({}, (A, B[:2]), ValueError, "one length"),
        ({}, (np.array(["a"]),), TypeError, "must hold numbers"),
        ({}, (np.ma.masked_less(A, 0),), TypeError, "masked array"),
        ({"chunk_size": 0}, (A,), ValueError, "chunk_size"),
        ({"chunk_size": 2.5}, (A,), ValueError, "chunk_size"),
        ({"devices": 99}, (A,), ValueError, "devices must be from 1"),
        ({"devices": []}, (A,), TypeError, "devices"),
        ({"devices": "cpu"}, (A,), TypeError, "devices"),
        ({"progress": "yes"}, (A,), TypeError, "progress"),
        ({"checkpoint": True}, (A,), TypeError, "checkpoint"),
    ],
)
def test_mistakes(options, args, error, words):
    with pytest.raises(error, match=words):
        jaxlsq.batch(**{"fun": lambda *a: a[0], **options})(*args)
