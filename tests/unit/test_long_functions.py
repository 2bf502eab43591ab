"""A long function is compiled only a few times, and one that is too long is refused."""

import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlsq
from jaxlsq._inputs.build import build_problem


def lowered(fit):
    return jax.jit(fit).lower(np.ones(2)).as_text()


@pytest.mark.parametrize("method", [jaxlsq.AugmentedLagrangian(), jaxlsq.Barrier()], ids=str)
def test_an_objective_is_compiled_in_few_places(method):
    """An evaluation holds three copies: for the value, the gradient and the Hessian.

    The descent has one and the certificate another. Constraints add one, and two copies to report.
    """
    fun = lambda x: jnp.sum(jnp.cbrt(x) ** 2)
    options = {"ineq": lambda x: 1 - x.sum(), "constraint_method": method}
    free = lowered(lambda x: jaxlsq.minimize(fun, x)).count("cbrt")
    constrained = lowered(lambda x: jaxlsq.minimize(fun, x, **options)).count("cbrt")
    assert 0 < free <= 6 and constrained <= 11


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_what_a_loop_repeats_is_computed_once(wrap):
    t = np.linspace(-1, 2, 40)
    fun = wrap(lambda p: jnp.stack([jnp.sin(p[0]) * jnp.exp(p[1] * ti) - 1 for ti in t]))
    assert lowered(lambda p: jaxlsq.derivatives(fun, p).residuals).count("stablehlo.sine") <= 2

    a, b = 0.7, -0.4
    found, sine, cosine = jaxlsq.derivatives(fun, [a, b]), np.sin(a), np.cos(a)
    growth = np.exp(b * t)
    residuals, jacobian = sine * growth - 1, np.stack([cosine * growth, sine * t * growth])
    second = np.array([[-sine + 0 * t, cosine * t], [cosine * t, sine * t**2]]) * growth
    assert_allclose(found.residuals, residuals, rtol=1e-13)
    assert_allclose(found.hessian, jacobian @ jacobian.T + second @ residuals, rtol=1e-12)


def unrolled(steps):
    """Euler's method by a Python loop, with three operations a step and no repeats."""

    def fun(rate):
        level = jnp.ones_like(rate)
        for _ in range(steps):
            level = jax.lax.sub(level, jax.lax.mul(rate, jax.lax.tanh(level)))
        return level

    return fun


def test_a_long_function_gets_a_warning_that_shows_the_cure():
    with pytest.warns(UserWarning, match="fun traces to 1,2.*Python loop.*vmap.*scan") as caught:
        build_problem(unrolled(400), 0.1, ())
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    "call, name",
    [
        (lambda: jaxlsq.least_squares(unrolled(1700), 0.1), "fun"),
        (lambda: jaxlsq.curve_fit(lambda x, a: x * unrolled(1700)(a), [1, 2], [1, 2]), "fun"),
        (lambda: jaxlsq.minimize(jnp.square, 0.1, ineq=jax.jit(unrolled(900))), "ineq"),
    ],
    ids=["least_squares", "curve_fit", "a jitted constraint"],
)
def test_one_too_long_is_refused_before_it_is_compiled(call, name, compilations):
    with pytest.raises(ValueError, match=f"^{name} traces to .* too long .* Python loop.*scan"):
        call()
    assert not compilations


def stiff_decays(p):
    def solve(start):
        term, steps = diffrax.ODETerm(lambda t, y, p: -p * y), diffrax.PIDController(1e-6, 1e-6)
        options = {"args": p, "stepsize_controller": steps}
        return diffrax.diffeqsolve(term, diffrax.Kvaerno5(), 0, 1, 0.1, start, **options).ys

    return solve(1.0), solve(2.0)


def scanned(rate):
    return jax.lax.scan(lambda y, _: (y - rate * jnp.tanh(y), y), 1.0, length=10**5)[1]


@pytest.mark.parametrize("fun", [unrolled(150), scanned, stiff_decays])
def test_ordinary_models_get_no_warning_even_with_constraints(fun):
    with warnings.catch_warnings(record=True, action="always") as caught:
        build_problem(fun, 0.1, (), ineq=jnp.negative)
    assert not [warning for warning in caught if warning.category is UserWarning]
