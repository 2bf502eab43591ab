"""A long function is compiled only a few times, and one that is too long is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlsq


def lowered(fit):
    return jax.jit(fit).lower(np.ones(2)).as_text()


@pytest.mark.parametrize("method", [jaxlsq.AugmentedLagrangian(), jaxlsq.Barrier()], ids=str)
def test_constraints_add_one_evaluation_of_the_objective(method):
    """An evaluation holds at most three copies: for the value, the gradient and the Hessian."""
    fun = lambda x: jnp.sum(jnp.cbrt(x) ** 2)
    options = {"ineq": lambda x: 1 - x.sum(), "constraint_method": method}
    free = lowered(lambda x: jaxlsq.minimize(fun, x)).count("cbrt")
    constrained = lowered(lambda x: jaxlsq.minimize(fun, x, **options)).count("cbrt")
    assert 0 < constrained <= free + 3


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
