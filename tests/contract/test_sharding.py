"""Solves inside `shard_map`, with rows spread over devices, and over a sharded batch."""

import math
import re

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding

import jaxlsq

KINDS = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=lambda k: k.name)
SPLIT = jax.P("devices")
Y = np.random.default_rng(0).normal(1, 0.3, (4, 6))
Y[1] -= 1
MEANS = Y.mean(axis=1)
COLLECTIVE = re.compile(
    r"= (.*?) (?:all-reduce|all-gather|all-to-all|ragged-all-to-all|reduce-scatter"
    r"|collective-permute|collective-broadcast)(?:-start)?\("
)


def mesh_of(kind):
    return jax.make_mesh((2,), ("devices",), (kind,))


def sharded(array, kind):
    return jax.device_put(array, NamedSharding(mesh_of(kind), SPLIT))


def sizes_sent(compiled):
    """The number of entries in each array that a collective delivers."""
    types = " ".join(COLLECTIVE.findall(compiled.as_text()))
    shapes = re.findall(r"\w\[([\d,]*)\]", types)
    return [math.prod(int(n) for n in shape.split(",") if n) for shape in shapes]


def mean(y, **options):
    return jaxlsq.least_squares(lambda m, y: m - y, 0.0, (y,), **options)


def on_each_device(fun):
    mesh = mesh_of(AxisType.Auto)
    return jax.jit(jax.shard_map(jax.vmap(fun), mesh=mesh, in_specs=SPLIT, out_specs=SPLIT))(Y)


@pytest.mark.oldest
def test_statistics_and_a_gradient_inside_shard_map_with_its_checks_on():
    def estimate(y):
        solution = mean(y, statistics=True)
        return solution.x, solution.statistics.stderr

    (x, stderr), slopes = on_each_device(jax.value_and_grad(estimate, has_aux=True))
    np.testing.assert_allclose([x, stderr], [MEANS, Y.std(axis=1, ddof=1) / 6**0.5], rtol=1e-7)
    np.testing.assert_allclose(slopes, 1 / 6, rtol=1e-7)


@pytest.mark.collection
def test_bounds_and_constraints_inside_shard_map_with_its_checks_on():
    ceiling = np.sort(MEANS)[-2:].mean()
    x = on_each_device(lambda y: mean(y, bounds=(0.5, 9), ineq=lambda m, y: m - ceiling).x)
    np.testing.assert_allclose(x, np.clip(MEANS, 0.5, ceiling), rtol=1e-7)


def test_grad_around_shard_map_by_a_value_that_the_devices_share():
    def total(scale):
        one = lambda y: mean(scale * y[0]).x[None]
        mesh = mesh_of(AxisType.Auto)
        return jax.shard_map(one, mesh=mesh, in_specs=SPLIT, out_specs=SPLIT)(Y[:2]).sum()

    assert jax.jit(jax.grad(total))(2.0) == pytest.approx(MEANS[:2].sum())


@KINDS
@pytest.mark.collection
@pytest.mark.sweep
def test_one_fit_with_its_rows_spread_sends_nothing_of_their_size(kind):
    t = np.linspace(0, 1, 20_000)
    y = 2 * t + 1 + np.random.default_rng(0).normal(size=t.shape)
    line = lambda p, t, y: p[0] * t + p[1] - y
    fit = lambda t, y: jaxlsq.least_squares(line, [0.0, 0.0], (t, y), statistics=True)
    data = sharded(t, kind), sharded(y, kind)
    compiled = jax.jit(fit).lower(*data).compile()
    slope, covariance = np.polyfit(t, y, 1, cov=True)
    for solution in (compiled(*data), fit(*data)):
        assert solution.success
        np.testing.assert_allclose(solution.x, slope)
        np.testing.assert_allclose(solution.statistics.covariance, covariance)
    # The sums of one pass travel together: a few for each pair of parameters.
    assert 0 < max(sizes_sent(compiled)) <= 32


@KINDS
@pytest.mark.collection
@pytest.mark.sweep
def test_vmap_over_a_sharded_batch(kind):
    data = sharded(Y, kind)
    compiled = jax.jit(jax.vmap(mean)).lower(data).compile()
    solutions = compiled(data)
    np.testing.assert_allclose(solutions.x, MEANS)
    assert solutions.x.sharding.shard_shape((4,)) == (2,)
    # The devices need agree only on whether any fit is still going.
    assert max(sizes_sent(compiled), default=0) <= 1
