"""What can be checked for accelerators without one: the programs that they would be given."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlsq
from benchmarks import accelerators
from jaxlsq._compile import schedule, solver

ACCELERATORS = ("cuda", "rocm", "tpu")
POSITIVE = {"ineq": lambda p, t, y: -p}
OPTIONS = {
    "lm, statistics": {"statistics": True},
    "gauss-newton, bounds": {"method": "gauss-newton", "bounds": (0, 5)},
    "newton, barrier": {"method": "newton", "constraint_method": jaxlsq.Barrier(), **POSITIVE},
    "newton-raphson": {"method": "newton-raphson"},
    "qr, penalty": {
        "method": jaxlsq.LevenbergMarquardt(linear_solver="qr"),
        "constraint_method": jaxlsq.Penalty(),
        **POSITIVE,
    },
    "cg": {"method": jaxlsq.LevenbergMarquardt(linear_solver="cg")},
    "constraints": {"eq": lambda p, t, y: p[0] - 2 * p[1], **POSITIVE},
}


def decay(p, t, y):
    return p[0] * jnp.exp(-p[1] * t) - y


def _is_a_python_float(line):
    """JAX hands a Python float to `jnp.where` as a float64 constant, which is rounded at once."""
    passing = r"stablehlo.constant|func.func|call @|stablehlo.convert .*-> tensor<f32>"
    return "xf64>" not in line and re.search(passing, line)


def assert_ready(function, *shapes):
    """Lowered from float32 data, in 64-bit mode, where a careless constant would be float64."""
    assert jax.config.jax_enable_x64
    types = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    text = jax.export.export(jax.jit(function), platforms=ACCELERATORS)(*types).mlir_module()
    lines = [line for line in text.splitlines() if not line.startswith("#loc")]
    having = lambda pattern: [line.strip() for line in lines if re.search(pattern, line)]
    assert having("stablehlo.while")
    assert not having("callback|stablehlo.(send|recv|infeed|outfeed)")
    assert not having("xla_cpu_small_call")
    assert not [line for line in having("[<x]f64>") if not _is_a_python_float(line)]
    assert not [line for line in having("dot_general") if "[HIGHEST, HIGHEST]" not in line]


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.sweep
def test_a_batch_by_each_method(name):
    fit = lambda t, y: jaxlsq.least_squares(decay, [1.0, 1.0], (t, y), **OPTIONS[name])
    assert_ready(jax.vmap(fit, (None, 0)), (30,), (5, 30))


@pytest.mark.oldest
def test_one_fit():
    assert_ready(lambda t, y: jaxlsq.least_squares(decay, [1.0, 1.0], (t, y)), (30,), (30,))


def test_the_gradient_of_a_chunked_batch_with_many_parameters():
    """Twelve parameters are enough for J to be stored and multiplied."""
    residual = lambda p, y: jnp.sinh(p) - y
    fit = lambda y: jaxlsq.least_squares(residual, np.zeros(12, np.float32), (y,)).x
    assert_ready(jax.grad(lambda y: jaxlsq.batch(fit, chunk_size=2)(y).sum()), (5, 6, 12))


@pytest.mark.parametrize("light", [True, False], ids=["light", "whole"])
def test_a_batch_of_eight_parameters_calls_no_library(light):
    counts = accelerators.operations(accelerators.lowered(8, light))
    assert counts[0]["multiply"] and sum(count["multiply"] > 0 for count in counts[1:]) >= 2
    assert not any(count["custom_call"] for count in counts)


@pytest.mark.collection
def test_the_schedule_of_an_accelerator_gives_the_same_fits(monkeypatch):
    """Easy fits, one with no signal, one with a NaN, and some from starts on a plateau."""
    rng, t = np.random.default_rng(0), np.linspace(0, 4, 30)
    y = 2 * np.exp(-t) + 0.05 * rng.normal(size=(40, 30))
    y[1], y[2, 5] = 0, np.nan
    starts = np.concatenate([rng.uniform(0.5, 3, (34, 2)), [[1, 1e2], [1, 1e4], [-9, -9]] * 2])
    fit = lambda start, y: jaxlsq.least_squares(decay, start, (t, y), statistics=True)
    expected = jax.jit(jax.vmap(fit))(starts, y)
    assert len(set(expected.status.tolist())) > 1

    # Every fit goes through each loop together, with the forms chosen for other platforms.
    jax.clear_caches()
    monkeypatch.setattr(schedule, "_each_fit_p", None)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))
    monkeypatch.setattr(
        solver, "block_size", lambda count, _, own=solver.block_size: own(count, "gpu")
    )
    program = jax.jit(jax.vmap(fit)).lower(starts, y)
    assert "xla_cpu_small_call" not in program.as_text()
    fits = program.compile()(starts, y), jax.vmap(fit)(starts, y)
    jax.clear_caches()
    good = expected.success & (expected.cost > 0)
    for found in fits:
        np.testing.assert_array_equal(found.status, expected.status)
        np.testing.assert_allclose(found.x[good], expected.x[good], rtol=1e-9)
        errors = (each.statistics.stderr[good] for each in (found, expected))
        np.testing.assert_allclose(*errors, rtol=1e-8)
