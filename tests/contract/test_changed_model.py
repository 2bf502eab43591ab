"""A checkpoint from other software resumes if its results are answers of today's model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxlsq
from tests.contract.test_checkpoint import assert_refused, edit_manifest

LEVELS = np.linspace(1.0, 2.0, 100)


def study(folder, keep, start=1.0, ceiling=9.0, offset=0.0, held=0.5):
    """The minima are near ±√level, and the negative one is the higher."""
    # As an array, these are data to the compiled program, which so serves every version.
    constants = jnp.array([start, ceiling, offset, held])

    def fit(level):
        start, ceiling, offset, held = constants
        residual = lambda p: (p[0] ** 2 - level, 0.1 * (p[0] - p[1]), offset * (level > 1.985))
        options = {"fixed": [False, True], "bounds": (-9, ceiling)}
        return keep(jaxlsq.least_squares(residual, [start, held], **options))

    return jaxlsq.batch(fit, chunk_size=100, devices=1, checkpoint=folder)(LEVELS)


def whole(solution):
    return solution


def bare(solution):
    return solution.x, solution.x[0] ** 3, solution.iterations, solution.optimality


def from_other_software(folder, keep, **changes):
    results = study(folder, keep, **changes)
    edit_manifest(folder, software="earlier")
    return results


@pytest.mark.parametrize("keep", [whole, bare])
@pytest.mark.sweep
def test_every_fit_may_have_ended_at_another_minimum(tmp_path, keep):
    stored = from_other_software(tmp_path, keep, start=-3.0)
    then, now = (jax.tree.leaves(results)[0][:, 0] for results in (stored, study(None, keep)))
    assert then.max() < 0 < now.min()
    jax.tree.map(np.testing.assert_array_equal, study(tmp_path, keep), stored)


@pytest.mark.parametrize("keep", [whole, bare])
@pytest.mark.parametrize(
    ("then", "now"),
    [({}, {"ceiling": 1.38}), ({"ceiling": 1.38}, {}), ({}, {"held": 0.501})],
    ids=["a bound on a tenth of the fits", "that bound lifted", "a fixed value"],
)
def test_another_model_is_refused(tmp_path, keep, then, now):
    from_other_software(tmp_path, keep, **then)
    assert_refused(tmp_path, "another result", lambda: study(tmp_path, keep, **now))


def test_a_cost_that_has_risen_in_two_fits_is_refused(tmp_path):
    from_other_software(tmp_path, whole)
    assert_refused(tmp_path, "another result.cost", lambda: study(tmp_path, whole, offset=0.01))


@pytest.mark.collection
def test_what_the_data_leave_free_may_differ_even_from_a_fit_in_a_loop(tmp_path):
    @jax.jit
    def fit(y):
        one = lambda y: jaxlsq.least_squares(lambda p: p[0] + p[1] - y, jnp.zeros(2))
        solution = lax.map(one, y[None])[0]
        return solution.x.sum(), solution.x[0], solution.iterations, solution.optimality

    ys = np.arange(24.0).reshape(8, 3) ** 2
    run = lambda: jaxlsq.batch(fit, chunk_size=8, devices=1, checkpoint=tmp_path)(ys)
    mean, first, iterations, optimality = run()
    np.testing.assert_allclose(mean, ys.mean(axis=1))
    edit_manifest(tmp_path, software="earlier")
    others = first + 7, iterations + 2, optimality + 1e-9
    np.savez(tmp_path / "chunk-0-8.npz", mean * 1.0001, *others)
    assert_refused(tmp_path, r"another result\[0", run)
    np.savez(tmp_path / "chunk-0-8.npz", mean, *others)
    np.testing.assert_array_equal(run()[1], others[0])
