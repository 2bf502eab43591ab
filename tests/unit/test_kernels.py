"""A function gives the same results whether or not it is made into CPU kernels."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax

import jaxlsq
from jaxlsq._compile.cpu_kernels.fusing import can_fuse, fused

pytestmark = [
    pytest.mark.skipif(not can_fuse(), reason="kernels are off for this jaxlib"),
    pytest.mark.oldest,
]
RNG = np.random.default_rng(0)


def two_sums(a, b):
    return lax.reduce((a, a * b), (0.0, 0.0), lambda s, t: (s[0] + t[0], s[1] + t[1]), (1,))


OPERATIONS = {
    "sum": (lambda a, b: a.sum(1), lambda a, b: a.sum(1)),
    "short sum": (lambda a, b: a.sum(0), lambda a, b: a.sum(0)),
    "sum of integers": (lambda a, b: (a > 0).sum(1), lambda a, b: (a > 0).sum(1)),
    "largest integer": (
        lambda a, b: (9 * a).astype("i1").max(1),
        lambda a, b: np.trunc(9 * a).max(1),
    ),
    "complex sum": (lambda a, b: (a + 1j * b).sum(1), lambda a, b: (a + 1j * b).sum(1)),
    "extremes": (lambda a, b: a.max(1) - b.min(1), lambda a, b: a.max(1) - b.min(1)),
    "product": (lambda a, b: (1 + a / 99).prod(1), lambda a, b: (1 + a / 99).prod(1)),
    "argmax": (lambda a, b: a.argmax(1), lambda a, b: a.argmax(1)),
    "one of two sums": (lambda a, b: two_sums(a, b)[1], lambda a, b: (a * b).sum(1)),
    "Gram matrix": (lambda a, b: a @ b.T, lambda a, b: a @ b.T),
    "short product": (lambda a, b: a[:, :3].T @ b, lambda a, b: a[:, :3].T @ b),
    "batched product": (jnp.vecdot, lambda a, b: (a * b).sum(1)),
    "empty product": (lambda a, b: a[:, :0] @ b[:, :0].T, lambda a, b: np.zeros((len(a),) * 2)),
}


@pytest.mark.parametrize("shape", [(3, 20), (7, 1500), (20, 300)])
def test_reductions_on_each_side_of_the_sizes_that_xla_gives_to_a_library(shape):
    a, b = RNG.normal(size=(2, *shape))

    def everything(a, b, rounds):
        """A loop, so that it is one kernel however few its operations."""
        compute = lambda i, _: [mine(a + i, b) for mine, _ in OPERATIONS.values()]
        return lax.fori_loop(0, rounds, compute, compute(1, None))

    program = jax.jit(lambda *args: fused(everything, *args))
    assert program.lower(a, b, 1).as_text().count("xla_cpu_small_call") == 1
    for (name, (_, reference)), found in zip(OPERATIONS.items(), program(a, b, 1), strict=True):
        np.testing.assert_allclose(found, reference(a, b), rtol=1e-10, atol=1e-12, err_msg=name)


def in_a_kernel(function, *args):
    def looped(rounds, *args):
        shifted = lambda i, _: [function(args[0] + i, *args[1:])]
        return lax.fori_loop(0, rounds, shifted, shifted(1, None))

    program = jax.jit(lambda *args: fused(looped, *args))
    text = program.lower(1, *args).as_text()
    assert text.count("xla_cpu_small_call") == 1
    assert not re.search(r"stablehlo\.(convolution|reduce_window)|chlo\.erf ", text)
    return program(1, *args)[0]


@pytest.mark.parametrize("taps", [(1, 4), (5, 7)], ids=["written out", "in a loop"])
def test_convolutions_and_running_sums(taps):
    image, filters = RNG.normal(size=(2, 9, 8, 2)), RNG.normal(size=(*taps, 2, 3))
    layout, padding = ("NHWC", "HWIO", "WNCH"), [(3, -1), (2, 5)]

    def blurred(image, filters):
        found = lax.conv_general_dilated(image, filters, (1, 1), padding, (2, 1), (1, 2), layout)
        return lax.cumsum(jnp.cumsum(found, 0), 3, reverse=True)

    found = in_a_kernel(blurred, image, filters)
    np.testing.assert_allclose(found, blurred(image, filters), rtol=0, atol=1e-12)


def test_erf_keeps_its_digits():
    x = np.concatenate([np.linspace(-7, 7, 2001), 10.0 ** -np.arange(300), [np.inf, np.nan]])
    np.testing.assert_allclose(in_a_kernel(lax.erf, x), scipy.special.erf(x), rtol=1e-15)


def test_a_batch_whose_fits_span_several_kernels_is_not_copied_for_each_fit():
    """That would make the time grow as the square of the batch."""
    t = np.linspace(0, 1, 5000)
    fit = lambda y: jaxlsq.least_squares(lambda p: p @ np.vander(t, 9).T - y, np.zeros(9)).x
    text = (
        jax.jit(jax.vmap(fit)).lower(jax.ShapeDtypeStruct((777, 5000), float)).compile().as_text()
    )
    loops = text[: text.index("ENTRY")]
    assert "dynamic-update-slice" in loops
    assert not re.search(r"f64\[777,9\]\S* copy\(", loops)


def test_products_of_half_precision_booleans_and_python_numbers():
    def products(ones, rounds):
        half, flags = ones.astype(jnp.bfloat16), ones > 0
        compute = lambda i, _: [half @ half, flags @ flags, jnp.dot(2.0, ones)[0]]
        return lax.fori_loop(0, rounds, compute, compute(0, None))

    assert jax.jit(lambda *args: fused(products, *args))(np.ones(1000), 1) == [1000, True, 2]


def test_a_call_that_ignores_a_long_expression_and_returns_a_python_number():
    def shared(x):
        for _ in range(40):
            x = jnp.cos(x) + 1
        constant = jax.jit(lambda _: 2.0)(x + sum(x * k for k in range(10)))
        return [sum(constant * k for k in range(10))]

    assert jax.jit(lambda x: fused(shared, x))(1.0) == [90]


def mean(y):
    return jaxlsq.least_squares(lambda m: m - y, 0.0).x


def test_an_exported_program_has_no_mark_and_the_same_results():
    data = RNG.normal(size=(300, 5))
    batched = jax.jit(jax.vmap(mean))
    assert "xla_cpu_small_call" in batched.lower(data).as_text()
    exported = jax.export.export(batched)(data)
    assert "frontend_attributes" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(data), data.mean(axis=1))
    assert "frontend_attributes" not in jax.export.export(jax.jit(mean))(data[0]).mlir_module()


@pytest.mark.parametrize(
    "removal",
    ['os.environ["JAXLSQ_FUSE"] = "0"', 'sys.modules["jaxlsq._compile.cpu_kernels"] = None'],
    ids=["switched off", "deleted"],
)
def test_the_package_does_without_them(removal):
    script = f"""
import os, sys, jax, numpy as np
{removal}
import jaxlsq
fit = jax.jit(jax.vmap(lambda c: jaxlsq.least_squares(lambda x: x**2 - c, 1.0).x))
text = fit.lower(np.ones(300)).as_text()
assert "stablehlo.while" in text and "small_call" not in text
"""
    subprocess.run([sys.executable, "-c", script], check=True)
