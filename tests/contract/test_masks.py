"""A mask chooses the residuals that count, and changes nothing else about the function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from numpy.testing import assert_allclose

from jaxlsq import Status, fit_counts, least_squares

T = np.linspace(0, 10, 100)
KEPT = (np.arange(100) < 30) | (np.arange(100) >= 50)


def about_the_mean(p, t, y):
    return jnp.vander(t - jnp.nanmean(t), 3) @ p - y


@pytest.mark.parametrize("gaps", ["none", "in y", "in t and y"])
def test_a_model_that_reads_across_rows_sees_the_masked_ones(gaps):
    t = np.where(KEPT, T, np.nan) if gaps == "in t and y" else T
    design = np.vander(t - np.nanmean(t), 3)
    y = design @ [0, 2, 1] + 0.1 * np.cos(9 * T)
    y = y if gaps == "none" else np.where(KEPT, y, np.nan)
    fit = least_squares(about_the_mean, np.zeros(3), (t, y), mask=KEPT, statistics=True)
    x, (squares,), *_ = np.linalg.lstsq(design[KEPT], y[KEPT])
    assert fit.success
    assert_allclose(np.r_[fit.x, fit.cost], [*x, squares / 2])
    assert_allclose(
        fit.statistics.unscaled_covariance, np.linalg.inv(design[KEPT].T @ design[KEPT])
    )


Y = np.array([1.0, 2, 6])
FITS = {
    "least_squares": lambda mask: least_squares(lambda m: m - Y, 1.0, mask=mask),
    "covariance": lambda mask: least_squares(lambda m: m - Y, 1.0, mask=mask, sigma=np.eye(3)),
    "fit_counts": lambda mask: fit_counts(lambda m: m, 1.0, Y, mask=mask),
}


@pytest.mark.oldest
@pytest.mark.parametrize("way", FITS)
@pytest.mark.parametrize("mask", [[2], [0.5, 1, 1], ~np.array([0, 0, 1]), [1, np.nan, 0]], ids=str)
def test_a_mask_of_other_numbers_is_refused(way, mask):
    with pytest.raises(TypeError, match="mask must hold booleans"):
        FITS[way](mask)


@pytest.mark.parametrize("way", FITS)
@pytest.mark.collection
def test_a_traced_mask_of_other_numbers_fails_its_own_fit(way):
    fits = jax.vmap(FITS[way])(np.array([[1, 1, 0], ~np.array([0, 0, 1]), [0, 2, 1]]))
    assert fits.status.tolist() == [Status.CONVERGED, Status.NON_FINITE, Status.NON_FINITE]
    assert_allclose(fits.x[0], 1.5)


@pytest.mark.collection
@pytest.mark.parametrize("way", ["shard_map", "explicit"])
@pytest.mark.sweep
def test_gaps_spare_the_gradient_of_a_fit_on_several_devices(way):
    t = np.array([[1.0, 2, 3, np.nan], [2, 0, 4, 5]])
    y, counted = np.where(t > 0, 1.0, np.nan), t > 0

    def slope(t, y):
        fun = lambda a, t, y: jnp.sum(a * jnp.log(t)[..., None], axis=-1) - y
        return least_squares(fun, 1.0, (t, y), mask=t > 0).x

    logs = np.log(np.where(counted, t, 1))
    kind = AxisType.Explicit if way == "explicit" else AxisType.Auto
    mesh, split = jax.make_mesh((2,), ("devices",), (kind,)), jax.P("devices")
    if way == "explicit":
        with jax.set_mesh(mesh):
            data = jax.device_put((t, y), NamedSharding(mesh, split))
            found, expected = jax.jit(jax.grad(slope, 1))(*data), logs / np.sum(logs**2)
    else:
        each = jax.shard_map(jax.grad(slope, 1), mesh=mesh, in_specs=split, out_specs=split)
        found, expected = jax.jit(each)(t, y), logs / np.sum(logs**2, axis=1, keepdims=True)
    assert_allclose(found, expected)
