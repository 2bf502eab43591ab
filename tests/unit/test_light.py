"""Where values are at hand a light program runs first, and the whole only for fits that need it."""

import gc
import os
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxlsq
from jaxlsq._api import run
from jaxlsq._compile import effort
from jaxlsq._compile.remembered import REMEMBERED_MODELS
from jaxlsq._recent import Recent
from jaxlsq._solver import examination

RNG = np.random.default_rng(0)
COUNT, HARD = 40, [3, 17, 18, 39]
EASY_DESIGNS, DATA = RNG.normal(size=(COUNT, 6, 2)), RNG.normal(size=(COUNT, 6))
# With two equal columns the covariance needs a pseudoinverse, which the light program lacks.
DESIGNS = EASY_DESIGNS.copy()
DESIGNS[HARD, :, 1] = DESIGNS[HARD, :, 0]


def fit(design, y):
    return jaxlsq.least_squares(lambda p: design @ p - y, [1.0, 1.0], statistics=True)


def assert_right(solutions, designs, data):
    solutions = jax.device_get(solutions)
    assert np.all(solutions.success) and np.all(solutions.status == 0)
    assert_array_equal(solutions.statistics.rank, np.linalg.matrix_rank(designs))
    fitted = designs @ np.linalg.pinv(designs) @ data[..., None]
    assert_allclose(designs @ solutions.x[..., None], fitted, atol=1e-9)


@pytest.fixture
def traced(monkeypatch):
    """Whether each program that is traced is the light one."""
    kinds, original = [], run._run

    def recorded(*args, light, **kwargs):
        kinds.append(light)
        return original(*args, light=light, **kwargs)

    monkeypatch.setattr(run, "_run", recorded)
    return kinds


@pytest.fixture
def no_solvers(monkeypatch):
    monkeypatch.setattr(run, "_solvers", Recent(REMEMBERED_MODELS))


@pytest.mark.collection
def test_a_plain_call_traces_the_whole_only_when_a_fit_asks(no_solvers, traced, compilations):
    assert_right(fit(DESIGNS[0], DATA[0]), DESIGNS[0], DATA[0])
    assert traced == [True] and len(compilations) == 1
    for place in (*HARD, 1):
        assert_right(fit(DESIGNS[place], DATA[place]), DESIGNS[place], DATA[place])
    assert traced == [True, False] and len(compilations) == 2


@pytest.mark.collection
def test_vmap_finishes_its_hard_fits_and_leaves_the_rest_as_they_were(compilations):
    """Each of 10 designs meets each of 4 sets of data."""
    grid = jax.vmap(jax.vmap(fit, (0, None)), (None, 0))
    easy = grid(EASY_DESIGNS[:10], DATA[:4])
    assert len(compilations) == 1
    for designs in (DESIGNS[10:20], DESIGNS[[3] * 10], DESIGNS[:10]):
        found = grid(designs, DATA[:4])
        assert_right(found, np.stack([designs] * 4), DATA[:4, None])
    assert len(compilations) == 2
    assert_array_equal(np.delete(found.x, 3, axis=1), np.delete(easy.x, 3, axis=1))


@pytest.mark.parametrize("devices", [1, pytest.param(2, marks=pytest.mark.collection)])
@pytest.mark.collection
@pytest.mark.sweep
def test_batch_gathers_its_hard_fits_and_saves_only_finished_ones(devices, compilations, tmp_path):
    options = {"chunk_size": 16, "devices": devices}
    assert_right(jaxlsq.batch(jax.jit(fit), **options)(EASY_DESIGNS, DATA), EASY_DESIGNS, DATA)
    assert len(compilations) == 1
    assert_right(jaxlsq.batch(jax.jit(fit), **options)(DESIGNS, DATA), DESIGNS, DATA)
    # The second run of these only reads what the first has saved.
    for _ in range(2):
        saved = jaxlsq.batch(jax.jit(fit), checkpoint=tmp_path, **options)(DESIGNS, DATA)
        assert_right(saved, DESIGNS, DATA)
    assert len(compilations) == 2


@pytest.mark.collection
def test_what_follows_a_hard_fit_is_computed_from_its_finished_results():
    """The second rank is from a fit in a loop, which stays whole."""

    def ranks(design, y):
        rank = lambda y: fit(design, y).statistics.rank
        return 10 * jax.vmap(rank)(jnp.stack([y, -y])).sum() + lax.map(rank, y[None])[0]

    expected = 21 * np.linalg.matrix_rank(DESIGNS)
    assert_array_equal(jaxlsq.batch(ranks, devices=1)(DESIGNS, DATA), expected)


@pytest.mark.collection
@pytest.mark.parametrize("options", [{}, {"ineq": lambda p, y: p[0] - 9}], ids=["free", "ineq"])
@pytest.mark.sweep
def test_hard_descents_end_as_under_jit(options):
    """From these starts the peak is in reach, on a plateau, and at a point where J is NaN."""
    t = np.linspace(0, 10, 30)
    peak = lambda p, y: p[0] * jnp.exp(-((t - p[1]) ** 2) / 2) + 0 * jnp.sqrt(p[1] ** 2) - y
    one = lambda start: jaxlsq.least_squares(peak, start, (np.exp(-((t - 6) ** 2) / 2),), **options)
    starts = np.array([[1.2, 5.8], [1, -50], [1, 0]])
    whole = jax.jit(jax.vmap(one))(starts)
    assert whole.success[0] and not whole.success[1]
    light = jax.vmap(one)(starts)
    assert_array_equal(light.status, whole.status)
    assert_allclose(light.cost, whole.cost, atol=1e-12)


@pytest.mark.collection
def test_a_group_takes_only_its_hard_fits_through_the_whole_program(no_solvers, monkeypatch):
    monkeypatch.setenv("JAXLSQ_FUSE", "0")
    rounds, original = [], examination.orders_for

    def counted(*args):
        """Only the whole program gives orders. A callback with no effect is free to be moved."""
        orders = original(*args)
        note = lambda flag: rounds.append(1) or flag
        kind = jax.ShapeDtypeStruct((), bool)
        return orders._replace(examined=jax.pure_callback(note, kind, orders.examined))

    monkeypatch.setattr(examination, "orders_for", counted)
    solve = lambda design, y: jaxlsq.least_squares(lambda p: design @ p - y, [1.0, 1.0]).success
    designs, data = np.tile(EASY_DESIGNS, (2, 1, 1)), np.tile(DATA, (2, 1))
    # The suite otherwise turns off the pass that moves work out of loops.
    options = {"xla_disable_hlo_passes": "none"}
    program = jax.jit(jax.vmap(solve)).lower(designs, data).compile(options)
    assert program(designs, data).all() and not rounds
    designs[0] = DESIGNS[HARD[0]]
    assert program(designs, data).all() and 0 < len(rounds) < len(data)


def test_options_in_xla_flags_are_not_overridden(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_prefer_vector_width=128")
    assert "xla_cpu_prefer_vector_width" not in effort.for_batches()
    monkeypatch.setenv("XLA_FLAGS", "")
    assert ("xla_cpu_prefer_vector_width" in effort.for_batches()) == effort.IS_TESTED


def test_under_jit_there_is_one_whole_program_and_no_callback(no_solvers, traced):
    program = str(
        jax.make_jaxpr(jax.vmap(lambda y: jaxlsq.least_squares(lambda m: m - y, 0.0)))(DATA)
    )
    assert traced == [False]
    assert "while" in program and "callback" not in program and "jaxlsq_solve" not in program


def test_debug_nans_is_silent_on_the_unused_rows_of_a_history():
    with jax.debug_nans(True):
        solution = jaxlsq.least_squares(lambda m: m - DATA[0], 0.0, history=True)
    assert solution.success and np.isnan(np.asarray(solution.history.cost)[-1])


def test_the_solvers_of_old_models_are_freed(traced):
    shifted = lambda c: lambda: jaxlsq.least_squares(lambda x: x - c, 0.0)
    solvers = weakref.WeakSet()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run.deferred, "solve", lambda solver, _: solvers.add(solver))
        for c in range(2 * REMEMBERED_MODELS):
            shifted(c)()
    gc.collect()
    assert len(solvers) == REMEMBERED_MODELS


def test_batch_keeps_no_closed_over_array_alive():
    def scaled_by(table):
        return jaxlsq.batch(lambda row: row @ table)(DATA)

    table = jnp.asarray(np.ones((6, 1001)))
    assert_allclose(scaled_by(table)[:, 0], DATA.sum(axis=1))
    del table
    gc.collect()
    assert not [array for array in jax.live_arrays() if array.shape == (6, 1001)]


def test_arrays_may_be_refilled_as_soon_as_a_call_returns():
    """JAX reads an aligned NumPy array in place, and may do so after it has returned."""
    raw = np.empty(512 * 512 + 8)
    shared = raw[-raw.ctypes.data % 64 // 8 :][: 512 * 512].reshape(512, 512)
    rows = jnp.ones((1, 512))
    slow = lambda row: lax.fori_loop(0, 200, lambda _, v: shared @ v / v.sum(), row)[0]
    calls = {
        "batch": lambda: jaxlsq.batch(slow, devices=1)(rows)[0],
        "multistart": lambda: jaxlsq.multistart(lambda m: m - shared, [0.0, 1.0]).x,
    }
    for name, call in calls.items():
        results = []
        for frame in range(1, 5):
            shared[:] = frame
            results.append(call())
        shared[:] = np.nan
        assert_allclose(results, [1, 2, 3, 4], err_msg=name)


@pytest.mark.collection
def test_the_persistent_cache_serves_a_second_process(tmp_path):
    script = """
import sys, jax, jaxlsq
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
from tests.unit.test_light import DATA, DESIGNS, HARD, assert_right, fit
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
assert_right(fit(DESIGNS[HARD[0]], DATA[0]), DESIGNS[HARD[0]], DATA[0])
easy = [place for place in range(len(DATA)) if place not in HARD]
for mapped in (jax.vmap, jaxlsq.batch):
    assert_right(mapped(fit)(DESIGNS[easy], DATA[easy]), DESIGNS[easy], DATA[easy])
print(events.count("cache_hits"), events.count("cache_misses"))
"""
    root = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
    command = [sys.executable, "-c", script, str(tmp_path)]
    first, second = (subprocess.check_output(command, cwd=root).split() for _ in range(2))
    assert int(first[1]) >= 4 and second == [first[1], b"0"]
