"""What a plain call says of the values of its data is not lost in a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlsq
from jaxlsq import Status

pytestmark = pytest.mark.oldest

TIMES = np.tile(10 * np.arange(12), (50, 1))


@pytest.fixture(autouse=True)
def _single_precision():
    with jax.enable_x64(False):
        yield


def with_one(row, dtype):
    """Harmless items, and one that is not."""
    rows = TIMES.astype(dtype)
    rows[37] = row
    return rows


def cost(t, model=lambda t: t):
    """It makes the checks of a fit, and has no solver to compile."""
    return jaxlsq.derivatives(lambda p, t: p * model(t), 1.0, (t,)).cost


@pytest.mark.parametrize(
    ("rows", "model", "words"),
    [
        (with_one(1.7e9 + TIMES[0], "f8"), lambda t: t, "rounded to float32"),
        (with_one(1.7e9 + TIMES[0], ">f8"), lambda t: t, "rounded to float32"),
        (with_one(1_700_000_000 + TIMES[0], "i8"), lambda t: t, "rounded to float32"),
        (with_one(1_700_000_000_000 + TIMES[0], "i8"), lambda t: t, "overflow int32"),
        (with_one(1000 * TIMES[0], "i4"), lambda t: t**2, "overflow int32"),
        (with_one(2 * TIMES[0], "u1"), lambda t: t + 100, "overflow uint8"),
    ],
)
def test_one_item_gets_the_warning_of_a_plain_call(rows, model, words):
    with pytest.warns(UserWarning, match=words):
        cost(rows[37], model)
    with pytest.warns(UserWarning, match=words) as caught:
        jaxlsq.batch(lambda t: cost(t, model), 1)(rows.T)
    assert caught[0].filename == __file__
    # Any warning is an error in these tests.
    jaxlsq.batch(lambda t: cost(t, model), 1)(np.delete(rows, [37], axis=0).T)


def test_integer_time_stamps_that_are_made_floats_before_the_fit():
    stamps = with_one(1_700_000_000 + TIMES[0], "i8")
    jaxlsq.batch(lambda t: cost(t, lambda t: t - t[0]))(stamps)
    with pytest.warns(UserWarning, match="rounded to float32"):
        jaxlsq.batch(lambda t: cost(t.astype(float), lambda t: t - t[0]))(jnp.asarray(stamps))


def test_tables_memory_maps_shared_arrays_and_jit(tmp_path):
    stamps = with_one(1.7e9 + TIMES[0], "f8")
    np.save(tmp_path / "stamps.npy", stamps)
    for rows in (np.stack([TIMES, stamps], -1), np.load(tmp_path / "stamps.npy", mmap_mode="r")):
        with pytest.warns(UserWarning, match="rounded to float32"):
            jaxlsq.batch(jnp.sum)(rows)
    with pytest.warns(UserWarning, match="rounded to float32"):
        jax.eval_shape(lambda: jaxlsq.batch(jnp.sum)(stamps))
    squared = jaxlsq.batch(lambda gain, t: gain * cost(t, jnp.square), (0, None))
    with pytest.warns(UserWarning, match="overflow int32"):
        squared(np.ones(3), jnp.asarray(1000 * TIMES[0]))


def test_a_value_that_a_plain_call_refuses_fails_its_own_fit():
    def fit(sigma, mask, f_scale, upper):
        options = {"sigma": sigma, "mask": mask, "f_scale": f_scale, "bounds": (0, upper)}
        return jaxlsq.least_squares(lambda m: m - np.arange(3.0), 0.5, loss="huber", **options)

    good = [1.0, np.ones(3, int), 1.0, 9.0]
    mistakes = {0: [-1.0, np.nan], 1: [np.array([1, -1, 1])], 2: [0.0, np.nan], 3: [-1.0]}
    items = [[*good[:i], bad, *good[i + 1 :]] for i, values in mistakes.items() for bad in values]
    for item in items:
        with pytest.raises((TypeError, ValueError)):
            fit(*item)
    fits = jaxlsq.batch(fit, devices=1)(*map(np.array, zip(good, *items, strict=True)))
    assert fits.status.tolist() == [Status.CONVERGED, *[Status.NON_FINITE] * 5, Status.INFEASIBLE]
