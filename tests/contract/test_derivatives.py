"""Derivatives of solutions."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxlsq
from jaxlsq import Barrier, LevenbergMarquardt, Penalty, circle, least_squares, minimize

T = np.linspace(0, 2, 7)
Y = 2 * np.exp(-0.8 * T) + 0.1 * np.cos(9 * T)


def decay(p, y, t=T):
    return p[0] * jnp.exp(-p[1] * t) - y


def assert_second_order(function, q, inner, outer):
    """Derivatives by the two modes, against differences. One program holds the solver once."""
    with_value = lambda mode, f: mode(lambda q: (f(q),) * 2, has_aux=True)
    program = jax.jit(with_value(outer, with_value(inner, function)))
    (second, by_outer), (by_inner, _) = program(q)
    steps = [(program(q + h)[1], program(q - h)[1]) for h in 1e-5 * np.eye(len(q))]
    bends, slopes = (np.stack([(a[i] - b[i]) / 2e-5 for a, b in steps], -1) for i in range(2))
    assert np.abs(slopes).max() > 0.1
    assert_allclose([by_inner, by_outer], [slopes, slopes], atol=1e-7)
    assert_allclose(second, bends, atol=1e-6)


# Each problem takes the next pair of modes.
MODES = list(itertools.product((jax.jacrev, jax.jacfwd), repeat=2))


@pytest.mark.parametrize(
    "method", ["gauss-newton", "newton-raphson", optax.lbfgs()], ids=["gn", "nr", "lbfgs"]
)
@pytest.mark.collection
@pytest.mark.sweep
def test_the_exact_hessian_is_used(method):
    """x + 2x³ = p, so x′ = 1/7 and x″ = −12/343 at p = 3. JᵀJ alone would give 1/5."""
    solve = lambda p, start: least_squares(lambda x: [x - p, x**2], start, method=method).x
    slopes = lambda p: jax.grad(solve, (0, 1))(p, 0.5)
    (first, by_start), (second, _) = jax.jit(lambda p: jax.jvp(slopes, (p,), (1.0,)))(3.0)
    assert_allclose([first, second, by_start], [1 / 7, -12 / 343, 0], rtol=0, atol=1e-12)


@pytest.mark.unfused
def test_through_a_bound():
    def solve(p, lower, upper):
        fit = least_squares(lambda x, p: x - p, 0.5, (p,), bounds=(lower, upper))
        return jnp.stack([fit.x, fit.cost, fit.multipliers.lower, fit.multipliers.upper])

    slopes = jax.vmap(jax.jacrev(solve, (0, 1, 2)), (0, None, None))(
        np.array([2, 0.3, -3]), 0.0, 1.0
    )
    by_p = [[0, 1, 0, 1], [1, 0, 0, 0], [0, -3, -1, 0]]
    by_lower, by_upper = [[0] * 4, [0] * 4, [1, 3, 1, 0]], [[1, -1, 0, -1], [0] * 4, [0] * 4]
    assert_allclose(slopes, [by_p, by_lower, by_upper], atol=1e-12)


KINDS = {
    "fixed": lambda q: {"fixed": [True, False]},
    "bounds, cg": lambda q: {
        "bounds": (0, [q[2] - 0.5, 9]),
        "method": LevenbergMarquardt(linear_solver="cg"),
    },
    "eq": lambda q: {"eq": lambda p, _: p[0] * p[1] - q[2] / 2},
    "ineq, newton": lambda q: {"ineq": lambda p, _: [p @ p - q[2] ** 2, -p[1]], "method": "newton"},
    "penalty": lambda q: {
        "ineq": lambda p, _: p @ p - q[2] ** 2,
        "constraint_method": Penalty([0.3]),
    },
    "barrier with eq": lambda q: {
        "ineq": lambda p, _: p[0] - q[2],
        "eq": lambda p, _: p[0] * p[1] - q[2] / 2,
        "constraint_method": Barrier([0.1]),
    },
    "weights and loss": lambda q: {
        "sigma": q[2] + T,
        "loss": "cauchy",
        "f_scale": q[1] / 9,
        "mask": T != 1,
    },
}


def essentials(fit):
    return jnp.concatenate([*map(jnp.ravel, jax.tree.leaves((fit.x, fit.cost, fit.multipliers)))])


@pytest.mark.parametrize(("kind", "modes"), list(zip(KINDS, itertools.cycle(MODES))), ids=KINDS)
@pytest.mark.collection
@pytest.mark.sweep
def test_second_order(kind, modes):
    def outputs(q):
        y = q[0] * Y + q[1] * T / 9
        return essentials(least_squares(decay, [q[2] - 0.1, 1], (y,), **KINDS[kind](q)))

    assert_second_order(outputs, np.array([1.1, 0.9, 1.9]), *modes)


@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
@pytest.mark.collection
@pytest.mark.sweep
def test_second_order_through_minimize(mode):
    def outputs(c):
        fit = minimize(lambda x: jnp.sum(jnp.cosh(x - c)), [0, 0], ineq=lambda x: x @ x - c[0] / 2)
        return essentials(fit)

    assert_second_order(outputs, np.array([1.0, 2.0]), mode, mode)


@pytest.mark.parametrize(
    ("method", "shape"), [("qr", (5, 3)), ("cholesky", (5, 3)), ("svd", (2, 4))]
)
@pytest.mark.collection
def test_linear_least_squares(method, shape):
    def solve(q):
        a, b = q[shape[0] :].reshape(shape), q[: shape[0]]
        return jaxlsq.linear_least_squares(a, b, method=method).x

    q = np.random.default_rng(0).normal(size=shape[0] * (shape[1] + 1))
    for modes in MODES[1:3]:
        assert_second_order(solve, q, *modes)


@pytest.mark.collection
@pytest.mark.exhaustive
def test_circle_fit_moves_with_its_points():
    x, y = circle.create_circ_data(jax.random.key(0), 20, 10, 0, 0)
    by_x, by_y = jax.jit(jax.jacrev(lambda x, y: circle.fit(x, y).x, (0, 1)))(x, y)
    assert_allclose([by_x.sum(1), by_y.sum(1)], [[0, 1, 0], [0, 0, 1]], atol=1e-12)
    assert_allclose(by_x @ x + by_y @ y, circle.fit(x, y).x, atol=1e-11)


def test_a_failed_fit_leaves_the_shared_gradient_alone():
    def loss(gain, ys):
        fits = jax.vmap(lambda y: least_squares(lambda p: decay(p, gain * y), [1, 1]))(ys)
        return jnp.sum(fits.x[:, 0]), fits

    (by_gain, by_data), fits = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(
        2.0, np.stack([Y, Y * np.nan])
    )
    assert fits.success.tolist() == [True, False]
    assert_allclose(by_gain, fits.x[0, 0] / 2)
    assert by_data[0].all() and not by_data[1].any()


@pytest.mark.collection
def test_masked_rows_reach_neither_the_fit_nor_its_derivatives():
    def summary(scale, t, y, mask=None):
        fun = lambda p, t, y: p[0] + p[1] * jnp.log(scale * t) ** 2 - y
        fit = least_squares(fun, [1, 1], (t, y), mask=mask, statistics=True)
        return fit.x.sum() + fit.cost + fit.statistics.stderr.sum()

    t, y = np.r_[T + 1, np.nan, 0, 2], np.r_[Y, 1, 0, np.nan]
    both = jax.value_and_grad(summary, (0, 1, 2))
    value, (by_scale, by_t, by_y) = both(1.5, t, y, np.arange(10) < 7)
    expected, (*slopes,) = both(1.5, t[:7], y[:7])
    assert_allclose([value, by_scale], [expected, slopes[0]], rtol=1e-9)
    assert_allclose([by_t, by_y], np.pad(slopes[1:], ((0, 0), (0, 3))), atol=1e-10)


def test_what_the_data_determine_at_a_rank_deficient_solution():
    model = lambda p: p[0] * p[1] * T + p[2]

    def predictions(y):
        fit = least_squares(lambda p: model(p) - y, [1, 2, 0])
        return model(fit.x), fit.cost

    design = np.c_[T, np.ones(7)]
    hat = design @ np.linalg.pinv(design)
    by_y, cost_by_y = jax.jacrev(predictions)(Y)
    assert_allclose(by_y, hat, atol=1e-9)
    assert_allclose(cost_by_y, Y - hat @ Y, atol=1e-9)


def test_an_ill_conditioned_fit():
    basis = np.vander(np.linspace(0, 1, 60), 12)
    by_y = jax.jacrev(lambda y: least_squares(lambda c: basis @ c - y, np.zeros(12)).x)(
        basis.sum(1)
    )
    expected = np.linalg.pinv(basis)
    assert np.abs(by_y - expected).max() < 1e-6 * np.abs(expected).max()


@pytest.mark.oldest
def test_through_a_custom_vjp():
    @jax.custom_vjp
    def square(x):
        return x**2

    square.defvjp(lambda x: (square(x), x), lambda x, bar: (2 * x * bar,))
    solve = lambda p: least_squares(lambda x: [x - p, square(x)], 0.5).x
    assert_allclose(jax.grad(lambda p: jax.vmap(solve)(p).sum())(np.array([3.0, 0])), [1 / 7, 1])


def test_through_a_while_loop():
    def square(x):
        return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * x), (0, x**0))[1]

    solve = lambda p: least_squares(lambda x: [x - p, square(x)], 0.5).x
    assert_allclose(jax.grad(solve)(3.0), 1 / 7, rtol=1e-10)


def test_no_second_derivative_is_a_clear_error():
    on_host = lambda x: jax.pure_callback(
        np.exp, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims"
    )
    exp = jax.custom_vjp(on_host)
    exp.defvjp(lambda x: (on_host(x),) * 2, lambda value, bar: (value * bar,))
    with pytest.raises(TypeError, match="second derivatives"):
        jax.grad(lambda p: least_squares(lambda x: exp(x) - p, 0.5).x)(3.0)
