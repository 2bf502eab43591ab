"""Maps of fits from plain, masked, labelled and chunked cubes, against NumPy's `polyfit`."""

import dask
import dask.array
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxlsq
from jaxlsq import Status, fit_along

T = np.arange(7.0)
# The slope is below its bound at [0, 1], and there are no data at [2, 3].
SLOPES = np.arange(1.0, 13).reshape(3, 4) * np.where(np.arange(12).reshape(3, 4) == 1, -1, 1)
CUBE = SLOPES[..., None] * T + np.random.default_rng(0).normal(size=(3, 4, 7))
CUBE[2, 3] = np.nan
WHERE = np.arange(12).reshape(3, 4) % 5 != 0
EXPECTED = np.maximum(np.polyfit(T, np.nan_to_num(CUBE).reshape(12, 7).T, 1)[0].reshape(3, 4), 0)
EXPECTED[2, 3] = np.nan
LABELS = {"y": [10, 20, 30], "x": ("x", np.arange(4.0), {"units": "mm"}), "t": T}
LABELLED = xr.DataArray(CUBE, LABELS, ("y", "x", "t"), attrs={"units": "V"})
# One size of chunk lets every map share a compiled program.
SHARED = {"chunk_size": 2, "devices": 1}


def line(y, t):
    start, bounds = {"x": 0.0, "slope": 1.0, "idle": 0.0}, {"slope": (0, None)}
    options = {"bounds": bounds, "mask": jnp.isfinite(y), "statistics": True}
    return jaxlsq.least_squares(lambda p: p["x"] + p["slope"] * t - y, start, **options)


def slopes(fits):
    return np.where(fits.success, fits.x["slope"], np.nan)


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_the_fitted_axis_may_be_anywhere(axis):
    fits = fit_along(line, np.moveaxis(CUBE, -1, axis).astype(">f8"), T, dim=axis, **SHARED)
    assert_allclose(slopes(fits), EXPECTED)
    assert fits.statistics.covariance.shape == (3, 4, 3, 3)


def test_positions_outside_where_are_blank_and_say_so():
    fits = fit_along(line, CUBE, T, where=WHERE, **SHARED)
    assert_allclose(slopes(fits), np.where(WHERE, EXPECTED, np.nan))
    assert np.isnan(fits.x["slope"][~WHERE]).all()
    assert_array_equal(np.argwhere(fits.statistics.on_bound["slope"]), [[0, 1]])
    assert "3 of 12 NOT_FITTED" in str(fits) and "no fit was made" in str(fits[0, 0])
    assert (jaxlsq.summarize(fits).count, jaxlsq.summarize(fits).left_out) == (9, 1)
    assert list(fits.table()["at_bound"][:3]) == ["", "slope", ""]
    assert not fit_along(line, CUBE, T, where=False).success.any()


def test_nothing_outside_where_is_computed():
    seen = []
    watch = lambda y: jax.debug.callback(lambda v: seen.append(float(v)), y[0]) or y[0]
    fit_along(watch, np.arange(12.0).reshape(3, 4, 1), where=WHERE)
    jax.effects_barrier()
    assert set(seen) == set(np.flatnonzero(WHERE))


def test_masked_entries_are_left_out():
    hidden = np.zeros(CUBE.shape, bool)
    hidden[1, 1, 2] = True
    fits = fit_along(line, np.ma.array(np.where(hidden, 1e9, CUBE), mask=hidden), T, **SHARED)
    assert_allclose(fits.x["slope"][1, 1], np.polyfit(T[T != 2], CUBE[1, 1, T != 2], 1)[0])


@pytest.mark.oldest
def test_other_arrays_are_shared_mapped_or_broadcast_also_when_traced():
    cube = np.arange(120.0).reshape(2, 3, 4, 5)
    weights, offsets, rows = cube[:, 0, :, 0].T, cube[0, :, 0, :], cube[:, :, :, :1]
    total = lambda y, w, c, r: jnp.sum((y + r).T * w.T) + c

    def call(cube):
        return fit_along(total, cube, weights, offsets, rows, dim=(2, 0), where=offsets != 1)

    expected = np.einsum("aibj,ba->ij", cube + rows, weights) + offsets
    for found in (call(cube), jax.jit(call)(cube)):
        assert_allclose(found, np.where(offsets != 1, expected, np.nan))
    assert fit_along(jnp.sum, T) == 21


def assert_is_the_map(data):
    assert data.slope.dims == ("y", "x") and data.x.attrs == {"units": "mm"}
    assert_allclose(data.slope, np.where(WHERE, EXPECTED, np.nan))
    assert_array_equal(np.isnan(data.slope_stderr), ~WHERE | ~(EXPECTED > 0))
    assert np.isnan(data.idle).all() and np.isfinite(data["x.x"][1, 0])
    assert [data.at_bound[0, 1], data.undetermined[0, 1]] == ["slope", "idle"]
    names = dict(zip(data.status.flag_values, data.status.flag_meanings.split(), strict=True))
    found = [names[int(data.status[at])] for at in [(0, 0), (0, 1), (2, 3)]]
    assert found == ["NOT_FITTED", Status.CONVERGED.name, Status.DEGENERATE.name]


@pytest.mark.parametrize("chunks", [None, {"y": 2, "t": 3}])
def test_labelled_arrays_line_up_by_name_and_save(chunks, tmp_path):
    cube = LABELLED.transpose("y", "t", "x")
    where = xr.DataArray(WHERE, {"y": LABELS["y"]}, ("y", "x")).T.isel(y=[2, 0, 1])
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("It computed.")):
        cube = cube.chunk(chunks) if chunks else cube
        data = fit_along(line, cube, cube.t[::-1], dim="t", where=where, **SHARED)
    assert bool(data.chunks) == bool(chunks)
    data.to_netcdf(tmp_path / "map.nc")
    assert_is_the_map(xr.load_dataset(tmp_path / "map.nc"))
    assert_is_the_map(data.compute())


@pytest.mark.oldest
def test_other_results_become_variables_too():
    data = fit_along(lambda y, c: {"top": y.max() + c, "ends": y[::6]}, LABELLED, SLOPES)
    assert_allclose(data.top, CUBE.max(axis=-1) + SLOPES)
    assert_allclose(data["ends[1]"], CUBE[..., -1])
    assert fit_along(jnp.sum, LABELLED.t).x == 21


@pytest.mark.parametrize(
    ("arrays", "options", "words"),
    [
        ((CUBE,), {"dim": "t"}, "dim must be an axis"),
        ((CUBE,), {"dim": (0, 0)}, "dim must be an axis"),
        ((CUBE, CUBE[:2]), {}, "shaped like the cube"),
        ((CUBE,), {"where": WHERE.T}, "where must be shaped like the map"),
        ((CUBE,), {"where": SLOPES}, "booleans"),
        ((CUBE,), {"axis": 1}, "fit_along takes dim"),
        ((LABELLED,), {"dim": "time"}, "dim must choose"),
        ((LABELLED,), {"where": LABELLED > 0}, "whole fits"),
        ((LABELLED, LABELLED.t[1:]), {}, "different labels along 't'"),
        ((LABELLED, T[1:]), {}, "Make it a DataArray"),
        ((LABELLED, LABELLED.t.astype("M8[s]")), {}, "dates"),
        ((LABELLED.to_dataset(name="signal"),), {}, "Dataset"),
        ((LABELLED.chunk(),), {"checkpoint": "folder"}, "dask"),
    ],
)
def test_mistakes(arrays, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        fit_along(lambda *parts: parts[0].sum(), *arrays, **options)


@pytest.mark.collection
def test_a_cluster_fits_a_cube_larger_than_a_worker_with_one_compile_each():
    from distributed import Client, LocalCluster

    # This offset is lost in float32, which is what a worker's JAX would use by itself.
    t, limit = jnp.linspace(0, 1, 5000), 1.2e9
    offsets = 1e9 + dask.array.arange(35_000, chunks=600)
    cube = xr.DataArray(offsets[:, None] + 3 * np.asarray(t), dims=("pixel", "t"))
    assert cube.nbytes > limit
    fit = lambda y: jaxlsq.least_squares(lambda c: c + 3 * t - y, y[0] - 1)

    def listen(dask_worker):
        import jax

        events = dask_worker.compiled = []
        note = lambda name, *_, fun_name="", **__: events.append((name, fun_name))
        jax.monitoring.register_event_duration_secs_listener(note)

    def count(dask_worker):
        names = [f for name, f in dask_worker.compiled if name.endswith("backend_compile_duration")]
        return names.count("jit(chunk)")

    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    sizes = {"n_workers": 2, "threads_per_worker": 2, "memory_limit": limit}
    with LocalCluster(**sizes, **local) as cluster, Client(cluster) as client:
        client.run(listen)
        # Blocks then differ in their numbers of fits, and some have none.
        where = np.random.default_rng(0).random(35_000) < np.linspace(-0.1, 1, 35_000)
        data = fit_along(fit, cube, where=where).compute()
        assert list(client.run(count).values()) == [1, 1]
    assert_allclose(data.x, np.where(where, offsets, np.nan), rtol=1e-14)
