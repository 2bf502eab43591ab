"""Bounds, general constraints, and optax as a method."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jaxlsq import AugmentedLagrangian, Barrier, Penalty, Status, least_squares, minimize

AUTOMATIC = [
    AugmentedLagrangian(),
    Penalty(),
    Penalty(kind="l1"),
    Barrier(),
    Barrier(kind="inverse"),
    Barrier(kind="truncated-log"),
]


def nearest_point(start, **options):
    """min x₁² + x₂² with x₁ + x₂ ≥ 1."""
    return minimize(lambda x: x @ x, start, ineq=lambda x: 1 - x.sum(), **options)


def rosenbrock(p):
    return 10 * (p[1] - p[0] ** 2), 1 - p[0]


@pytest.mark.parametrize("method", ["lm", "gauss-newton", "newton"])
def test_a_step_does_not_stick_to_the_bound(method):
    fit = lambda start: least_squares(
        rosenbrock, start, method=method, bounds=(-np.inf, [0.5, np.inf])
    )
    fits = jax.vmap(fit)(np.array([[-1.2, 1], [0.5, 2], [9, 9]]))
    assert fits.success.all() and np.all(fits.x[:, 0] == 0.5)
    assert_allclose([fits.x[:, 1], fits.cost], [[0.25] * 3, [0.125] * 3], rtol=1e-12)
    assert_allclose(fits.multipliers.upper, [[0.5, 0]] * 3, rtol=1e-9)
    assert not fits.multipliers.lower.any() and fits.optimality.max() < 1e-10


def test_no_fixed_push_off_the_bound():
    fit = least_squares(lambda x: (x - 1e-12) ** 2, 1.1e-12, bounds=(0, np.inf))
    assert fit.success
    assert_allclose(fit.x, 1e-12, rtol=1e-8)


@pytest.mark.collection
def test_never_evaluated_outside_the_box():
    seen = []

    def fun(p, target):
        jax.debug.callback(lambda p: seen.append(np.array(p)), p)
        return jnp.sqrt(p[0] - 1) - target, jnp.sqrt(2 - p[1]) - p[0]

    for start, target, expected in [
        ([3, 0], 0.5, [1.25, 0.4375]),
        ([0, 5], 0.5, [1.25, 0.4375]),
        ([3, 0], -1.0, [1, 1]),
    ]:
        fit = least_squares(fun, start, (target,), bounds=([1, -np.inf], [np.inf, 2]))
        assert fit.success
        assert_allclose(fit.x, expected, rtol=1e-9)
    jax.effects_barrier()
    assert fit.x[0] == 1 and len(seen) > 10
    assert np.min(seen, axis=0)[0] >= 1 and np.max(seen, axis=0)[1] <= 2


@pytest.mark.parametrize("size", [5, 40])
@pytest.mark.collection
@pytest.mark.sweep
def test_bounded_linear_problems_agree_with_scipy(size):
    rng = np.random.default_rng(size)
    a, b = rng.normal(size=(40, size + 3, size)), 3 * rng.normal(size=(40, size + 3))
    lower = rng.uniform(-1, 0, (40, size))
    upper = lower + rng.uniform(0.1, 2, lower.shape)
    lower[:, 0] = -np.inf
    fit = lambda a, b, *box: least_squares(lambda x: a @ x - b, np.zeros(size), bounds=box)
    fits = jax.vmap(fit)(a, b, lower, upper)
    assert fits.success.all()
    for i, x in enumerate(np.asarray(fits.x)):
        expected = scipy.optimize.lsq_linear(a[i], b[i], (lower[i], upper[i]), "bvls", tol=1e-14)
        assert_allclose(x, expected.x, atol=1e-9)
        assert np.array_equal((x == upper[i]) * 1 - (x == lower[i]), expected.active_mask)
    upper[0, 1], upper[1, 1] = lower[0, 1], lower[1, 1] - 1
    fits = jax.vmap(fit)(a, b, lower, upper)
    assert fits.success[0] and fits.x[0, 1] == lower[0, 1]
    assert fits.status[1] == Status.INFEASIBLE


@pytest.mark.parametrize("method", AUTOMATIC, ids=str)
@pytest.mark.collection
@pytest.mark.sweep
def test_random_convex_problems_meet_the_kkt_conditions(method):
    """Ellipsoids, planes and bounds that differ between fits, from starts mostly outside."""
    rng, count, size = np.random.default_rng(0), 30, 4
    root, target = rng.normal(size=(count, 6, size)), 3 * rng.normal(size=(count, 6))
    inner = rng.uniform(-0.5, 0.5, (count, size))
    centres = inner[:, None] + rng.normal(size=(count, 3, size))
    radii = np.sum((centres - inner[:, None]) ** 2, axis=2) + rng.uniform(0.1, 2, (count, 3))
    normal = rng.normal(size=(count, size))

    def fit(start, root, target, inner, centres, radii, normal):
        return least_squares(
            lambda x: root @ x - target,
            start,
            eq=lambda x: normal @ (x - inner),
            ineq=lambda x: jnp.sum((x - centres) ** 2, axis=1) - radii,
            bounds=(-0.7, 2.0),
            constraint_method=method,
        )

    fits = jax.vmap(fit)(
        rng.normal(size=(count, size)), root, target, inner, centres, radii, normal
    )
    x, (eq, ineq, lower, upper) = np.asarray(fits.x), map(np.asarray, fits.multipliers)
    slack = np.sum((x[:, None] - centres) ** 2, axis=2) - radii
    gradient = np.einsum("kij,ki->kj", root, np.einsum("kij,kj->ki", root, x) - target)
    gradient += eq[:, None] * normal + 2 * np.einsum("ki,kij->kj", ineq, x[:, None] - centres)
    assert fits.success.all(), fits.status
    assert np.abs(gradient - lower + upper).max() < 1e-8 and fits.optimality.max() < 1e-8
    assert slack.max() < 1e-9 and np.abs(np.sum(normal * (x - inner), axis=1)).max() < 1e-9
    assert min(ineq.min(), lower.min(), upper.min()) >= 0 and np.abs(ineq * slack).max() < 1e-8
    assert np.all(x[lower > 0] == -0.7) and (lower > 0).any() and (ineq > 0.1).sum() > 10
    if isinstance(method, Barrier):
        assert slack.max() < 0


@pytest.mark.parametrize("method", [None, Penalty(), Barrier()], ids=str)
@pytest.mark.collection
@pytest.mark.sweep
def test_statuses_of_scalar_problems(method):
    def fit(start, slope, bend, floor, ceiling):
        ineq = lambda x: [floor - x.sum(), x.sum() - ceiling]
        fun = lambda x: bend * x @ x + slope * x[0]
        return minimize(fun, start, ineq=ineq, constraint_method=method)

    starts = np.array([[2.0, 0], [0.5, 0.5], [-3, 0], [0, 0], [0, 0], [0, 0], [0, 0]])
    rows = [[0, 1, 1, 9]] * 3 + [[0, 1e12, 1, 9], [0, 1, 1, 0], [1, 0, 1, 9], [0, np.nan, 1, 9]]
    fits = jax.vmap(fit)(starts, *np.array(rows, float).T)
    assert fits.status.tolist() == [0] * 4 + [Status.INFEASIBLE, Status.DIVERGED, Status.NON_FINITE]
    assert_allclose(fits.x[:4], 0.5, atol=1e-10)
    assert_allclose(
        fits.multipliers.ineq[:4] / np.array([[1], [1], [1], [1e12]]), [[1, 0]] * 4, atol=1e-9
    )
    assert fits.violation[4] >= 0.49


@pytest.mark.collection
@pytest.mark.exhaustive
def test_the_first_barrier_does_not_drive_a_good_start_away():
    t = np.linspace(0, 8, 60)
    model = lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t)
    fun, ineq = lambda p: model(p) - model([3, 2, 1.5, 0.4]), lambda p: 6 * p[3] - p[1]
    fit = least_squares(fun, [3, 2, 1.5, 0.3], ineq=ineq, constraint_method=Barrier())
    on_the_edge = lambda q: fun([q[0], 6 * q[2], q[1], q[2]])
    a, b, rate = scipy.optimize.least_squares(on_the_edge, [3, 1.5, 0.4], xtol=1e-14, ftol=1e-14).x
    assert fit.success
    assert_allclose(fit.x, [a, 6 * rate, b, rate], rtol=1e-6)


def test_quadratic_penalty_path():
    weights = np.array([0.1, 1, 10, 1e4])
    fit = nearest_point([2, 0], constraint_method=Penalty(weights), history=True)
    assert_allclose(fit.history.x[1:].T, [weights / (1 + 2 * weights)] * 2, atol=1e-12)
    assert fit.history.x[0].tolist() == [2, 0] and np.array_equal(fit.history.weight[1:], weights)
    assert_allclose(
        [fit.violation, fit.multipliers.ineq], np.array([1, 2e4]) / (1 + 2e4), rtol=1e-8
    )
    assert not fit.success and "schedule" in fit.message


@pytest.mark.oldest
def test_l1_penalty_is_exact_at_a_finite_weight():
    fit = nearest_point([2, 0], constraint_method=Penalty([0.25, 0.8, 1.5], "l1"), history=True)
    assert fit.success
    assert_allclose(fit.history.x[1:, 0], [0.125, 0.4, 0.5], atol=1e-10)
    assert_allclose(fit.multipliers.ineq, 1, atol=1e-8)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("log", lambda e: np.sqrt(1 - e)),
        ("inverse", lambda e: np.sqrt(1 - np.sqrt(2 * e))),
        ("truncated-log", lambda e: 1 - e / 2),
    ],
)
@pytest.mark.collection
@pytest.mark.sweep
def test_barrier_paths(kind, expected):
    weights = np.array([2, 0.1, 1e-3, 1e-6])
    options = {"constraint_method": Barrier(weights, kind), "history": True}
    fit = lambda x0: minimize(lambda x: 1 - x**2, x0, ineq=lambda x: [x - 1, -1 - x], **options)
    fits = jax.vmap(fit)(np.array([0, 0.5, 1, -4.0]))
    assert fits.success.all()
    assert_allclose(np.abs(fits.history.x[:, 2:]), [expected(weights[1:])] * 4, atol=1e-10)
    if kind == "log":
        assert_allclose(fits.history.x[:, 1], 0, atol=1e-10)


@pytest.mark.parametrize("dtype", ["f8", pytest.param("f4", marks=pytest.mark.unfused)])
def test_a_constraint_given_twice(dtype):
    eq = lambda x: [x @ x - 1, x @ x - 1]
    fit = least_squares(lambda x: x - np.array([3, 4], dtype), np.zeros(2, dtype), eq=eq)
    assert fit.success and fit.x.dtype == dtype
    assert_allclose(
        [*fit.x, fit.multipliers.eq.sum()], [0.6, 0.8, 2], rtol=100 * np.finfo(dtype).eps
    )


@pytest.mark.parametrize("optimiser", [optax.lbfgs(), optax.adam(0.05)], ids=["lbfgs", "adam"])
@pytest.mark.collection
@pytest.mark.sweep
def test_optax_within_bounds(optimiser):
    fit = lambda c: least_squares(
        lambda x: jnp.exp(x) - c, [0, 0], method=optimiser, bounds=(-1, 0.5)
    )
    fits = jax.vmap(fit)(np.array([[1.5, 0.5], [3, 0.1]]))
    assert fits.success.all()
    assert_allclose(fits.x, [np.log([1.5, 0.5]), [0.5, -1]], atol=1e-10)


@pytest.mark.collection
def test_optax_inside_a_penalty_or_barrier():
    outside = nearest_point([2, 0], method=optax.adam(0.05), constraint_method=Penalty([0.1, 1]))
    assert_allclose(outside.x, 1 / 3, atol=1e-9)
    inside = nearest_point([2, 0], method=optax.lbfgs(), constraint_method=Barrier([2, 1]))
    assert inside.success
    assert_allclose(inside.x, (1 + 5**0.5) / 4, atol=1e-9)


@pytest.mark.collection
def test_lbfgs_on_float32_data_and_a_while_loop():
    t = np.linspace(0, 1, 8, dtype="f4")

    def residual(p, y):
        rate = jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, 2 * s[1]), (0, p[1]))[1]
        return p[0] * jnp.exp(-rate * t) - y

    fit = least_squares(residual, np.ones(2, "f4"), (3 * np.exp(-2 * t),), method=optax.lbfgs())
    assert fit.success and fit.x.dtype == np.float32
    assert_allclose(fit.x, [3, 0.5], rtol=1e-5)


def test_an_optimiser_that_wraps_the_parameters_is_refused():
    with pytest.raises(TypeError, match="plain vector.*lookahead"):
        least_squares(lambda x: x - 1, [0.0], method=optax.lookahead(optax.sgd(0.1), 5, 0.5))


def test_optax_takes_its_own_steps_and_owns_its_failures():
    descent = optax.sgd(0.25)
    fit = lambda a: minimize(
        lambda x: a * x**2, 1.0, method=descent, history=True, max_iterations=200
    )
    fits = jax.vmap(fit)(np.array([1, 1e-9, 10]))
    assert fits.status.tolist() == [0, Status.MAX_ITERATIONS, Status.DIVERGED]
    assert_allclose(fits.history.x[0, :10], 0.5 ** np.arange(10))
