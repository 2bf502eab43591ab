"""Whatever a residual holds, the solver sees the values and derivatives that plain JAX gives."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from jax.scipy.sparse.linalg import bicgstab, cg, gmres
from numpy.testing import assert_allclose

import jaxlsq
from jaxlsq._compile.schedule import each_fit
from jaxlsq._tracing.columns import partial_derivatives
from jaxlsq._tracing.traced import trace
from jaxlsq._tracing.traits import is_recognised
from tests.problems import programs

CHAINS = [
    pytest.param(names, id=str(place), marks=[pytest.mark.oldest] * (place % 2))
    for place, names in enumerate(programs.chains(0, 7))
]


@pytest.mark.parametrize("names", CHAINS)
@pytest.mark.collection
@pytest.mark.sweep
def test_random_residuals_keep_their_values_and_derivatives(names):
    residual, rng = programs.residual_of(names), np.random.default_rng(1)
    points, data = rng.uniform(0.5, 1.2, (2, 3)), rng.normal(size=(2, programs.ROWS))
    modes = trace(residual, "fun", points[0], (data[0],)).program.modes
    columns = lambda f: lambda p: jnp.stack(partial_derivatives(f, p)[1], axis=-1)

    def derivatives(p, v, forward):
        function = lambda p: residual(p, v)
        results = [function(p)]
        if modes.forward or modes.reverse:
            jacobian = (forward if modes.forward else jax.jacrev)(function)
            results.append(jacobian(p))
        if modes.forward and modes.second:
            results.append(forward(jacobian)(p))
        return results

    # These two are the only operations that lack a mode, and each lacks one.
    assert modes.forward == ("custom_vjp" not in names)
    lacks_reverse = {"while", "vmapped while", "rule that tests"} & set(names)
    assert modes.reverse or lacks_reverse
    rewritten = lambda p, v: each_fit(lambda: derivatives(p, v, columns))
    plain = lambda p, v: derivatives(p, v, jax.jacfwd)
    found, expected = (jax.jit(jax.vmap(f))(points, data) for f in (rewritten, plain))
    for mine, theirs in zip(found, expected, strict=True):
        assert np.isfinite(theirs).all()
        assert_allclose(mine, theirs, rtol=1e-9, atol=1e-11, err_msg=str(names))


def test_a_parameter_from_a_later_jax_is_not_recognised():
    (equation,) = jax.make_jaxpr(lambda v: lax.reduce_sum(v, (0,)))(np.ones(3)).eqns
    assert is_recognised(equation)
    assert not is_recognised(equation.replace(params=equation.params | {"compensated": True}))


def test_a_loop_with_a_batched_predicate():
    x = np.linspace(0.1, 2, 8)
    y = [max(np.roots([1, 0, 1, -2 * value]), key=lambda root: root.real).real for value in x]
    fit = jaxlsq.least_squares(lambda a: jax.vmap(programs.cubic_root)(a * x) - np.array(y), 1.5)
    assert fit.success
    assert_allclose(fit.x, 2)


@pytest.mark.collection
def test_a_decay_by_odeint():
    t = np.linspace(0, 1, 6)
    course = lambda k: odeint(lambda c, _, k: -k * c, 1.0, t, k, rtol=1e-10, atol=1e-10)
    fit = jaxlsq.least_squares(lambda k: course(k) - np.exp(-2 * t), 1.0)
    assert fit.success
    assert_allclose(fit.x, 2, rtol=1e-7)


@pytest.mark.parametrize(
    "solver", [cg, *(pytest.param(s, marks=pytest.mark.collection) for s in (gmres, bicgstab))]
)
@pytest.mark.sweep
def test_an_iterative_solve_fits_and_compiles_once(solver, compilations):
    """JAX cannot take this second derivative, since the matrix is constant."""
    matrix, t = 3 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1), np.arange(6.0)
    residual = lambda p, y: solver(jnp.asarray(matrix), p[0] * t + p[1], tol=1e-14)[0] - y
    for truth in ([2, 1], [-1, 3]):
        compilations.clear()
        y = np.linalg.solve(matrix, np.polyval(truth, t))
        fit = jaxlsq.least_squares(residual, [1.0, 1.0], (y,))
        assert fit.success
        assert_allclose(fit.x, truth)
    assert not compilations


def test_a_missing_derivative_is_found_whichever_primitive_lacks_it():
    """The incomplete gamma function has one derivative by its order, and the beta function none."""
    once = trace(lambda a: lax.igamma(a, 2.0), "fun", np.float64(1), ()).program.modes
    assert once.forward and once.reverse and once.second is None
    with pytest.raises(TypeError, match="JAX cannot differentiate fun"):
        jaxlsq.least_squares(lambda a: lax.betainc(a, 2.0, 0.5) - 0.4, 1.0)


def test_trying_the_rules_of_an_ode_solver_leaves_them_usable():
    diffrax = pytest.importorskip("diffrax")
    term = diffrax.ODETerm(lambda _, c, k: -k * c)
    course = lambda k: diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.1, 1.0, k).ys
    modes = trace(course, "fun", np.float64(1), ()).program.modes
    assert modes.reverse and not modes.forward


def with_derivative(order, value):
    """The function 1, except that its rules give it this derivative of this order."""
    function = jax.custom_jvp(lambda x: 1 + 0 * x)
    slope = with_derivative(order - 1, value) if order > 1 else lambda x: value
    function.defjvp(lambda x, t: (function(*x), slope(*x) * t[0]))
    return function


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["bare", "jitted"])
def test_a_changed_rule_of_higher_order_is_seen(wrap):
    """The cost is F²/2 with F = F′ = 1, so its Hessian is 1 + F″."""
    for bend in (2.0, 5.0):
        assert jaxlsq.derivatives(wrap(with_derivative(2, bend)), 1.0).hessian == 1 + bend
    program = lambda third: trace(wrap(with_derivative(3, third)), "fun", 1.0, ()).program
    assert program(2.0) is program(2.0) is not program(5.0)


def test_the_products_of_a_residual_have_full_precision_unless_less_is_asked_for():
    matrix = np.ones((30, 2), np.float32)

    def precisions(product):
        look = lambda p: jaxlsq.derivatives(lambda p: product(matrix, p), p).residuals
        text = jax.export.export(jax.jit(look), platforms=["cuda"])(matrix[0]).mlir_module()
        products = [line for line in text.splitlines() if "dot_general" in line and " = st" in line]
        return {(re.findall(r"precision = \[(\w+)", line) or ["DEFAULT"])[0] for line in products}

    assert precisions(jnp.matmul) == {"HIGHEST"}
    assert precisions(lambda a, p: jnp.matmul(a, p, precision="high")) == {"HIGH"}
    with jax.default_matmul_precision("bfloat16"):
        assert precisions(jnp.matmul) == {"DEFAULT"}


@pytest.mark.collection
def test_export_with_a_symbolic_batch_size():
    fit = lambda y: jaxlsq.least_squares(lambda m: m - y, 0.0).x
    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3"), float)
    both = lambda y: (jax.vmap(fit)(y), jaxlsq.batch(jnp.mean)(y))
    data = np.arange(15.0).reshape(5, 3) ** 2
    for found in jax.export.export(jax.jit(both))(rows).call(data):
        assert_allclose(found, data.mean(axis=1))


def test_a_later_jax_without_the_hooks_gets_plain_vmap():
    script = """
import sys, warnings, jax, jaxlib.version, numpy as np
from jax.interpreters import batching
warnings.simplefilter("error", DeprecationWarning)
jaxlib.version.__version__ = "0.99.0"
del batching.fancy_primitive_batchers, batching.primitive_batchers

# JAX 0.12 plans to drop this attribute too, but still reads it itself.
from jax.extend.core import Jaxpr
def only_for_jax(self):
    assert not sys._getframe(1).f_globals["__name__"].startswith("jaxlsq")
    return self
if hasattr(Jaxpr, "jaxpr"):
    Jaxpr.jaxpr = property(only_for_jax)

import jaxlsq
fit = lambda c: jaxlsq.least_squares(lambda x: x**2 - c, 1.0).x
c = np.arange(1.0, 5)
assert "jaxlsq_" not in str(jax.make_jaxpr(jax.vmap(fit))(c))
assert abs(jaxlsq.batch(fit)(c) - c**0.5).max() < 1e-5
"""
    subprocess.run([sys.executable, "-c", script], check=True)
