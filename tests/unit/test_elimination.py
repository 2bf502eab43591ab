"""Block elimination, against dense linear algebra on the same problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from jaxlsq import LevenbergMarquardt, fit_counts, least_squares
from jaxlsq._inputs.build import build_problem
from jaxlsq._linear.schur import Schur
from jaxlsq._tracing.groups import Groups, find_groups
from tests.problems.data import data_folder
from tests.problems.structured import traces, two_decays

SCHUR = LevenbergMarquardt(linear_solver="schur")
T = np.linspace(0, 4, 12)


def decays(p, y):
    return p["gain"][:, None] * jnp.exp(-p["rate"] * T) + p["offset"][:, None] - y


def few_traces(count):
    rng = np.random.default_rng(0)
    truth = {"gain": rng.uniform(1, 2, count), "offset": rng.normal(size=count), "rate": 1.3}
    y = np.asarray(decays(truth, 0.05 * rng.normal(size=(count, len(T)))))
    return {"gain": np.ones(count), "offset": np.zeros(count), "rate": 1.0}, y


def crossed(p, judge, item, y):
    """Each judge has a gain and an offset for each of two scores, and one drift is common."""
    own = p["judges"][judge]
    return (
        own[:, :2] + own[:, 2:] * p["items"][item] + p["drift"] * (judge * item)[:, None] / 999 - y
    )


def scores(judges=14, items=20):
    rng = np.random.default_rng(1)
    judge, item = np.nonzero(rng.random((judges, items)) < 0.5)
    order = rng.permutation(len(judge))
    truth = {"judges": 1 + 0.2 * rng.normal(size=(judges, 4)), "items": rng.normal(size=(items, 2))}
    data = judge[order], item[order]
    y = crossed(truth | {"drift": 0.5}, *data, 0.02 * rng.normal(size=(len(judge), 2)))
    return {"judges": np.ones((judges, 4)), "items": truth["items"] + 0.1, "drift": 0.0}, (*data, y)


def guess(fun, start, *args):
    problem = build_problem(fun, start, args)
    groups = find_groups(problem.fun.program, problem.layout, insist=False)
    return groups and (groups.own.shape, [table.shape for table in groups.shared])


def test_the_groups_are_found_in_any_arrangement_and_not_in_a_graph():
    start, y = few_traces(30)
    assert guess(decays, start, y) == ((30, 2), [(1, 1)])
    flat = lambda x, y: decays({"rate": x[0], "gain": x[1::2], "offset": x[2::2]}, y).ravel()
    assert guess(flat, np.ones(61), y) == ((30, 2), [(1, 1)])
    columns = lambda p, y: decays({"rate": p[1], "gain": p[0][0], "offset": p[0][1]}, y)
    assert guess(columns, (np.ones((2, 30)), 1.0), y) == ((30, 2), [(1, 1)])
    start, data = scores(40, 30)
    assert guess(crossed, start, *data) == ((40, 4), [(30, 2), (1, 1)])
    edges = np.arange(60).reshape(30, 2) % 30
    assert guess(lambda p, e: p[e[:, 0]] - p[e[:, 1]], np.ones((30, 3)), edges) is None
    assert guess(lambda p: jnp.diff(p["x"]) - p["drift"], {"x": np.ones(99), "drift": 0.0}) is None


def test_residuals_that_follow_the_groups_in_turn_are_recognised():
    def run(fun):
        problem = build_problem(fun, start, (y,))
        return find_groups(problem.fun.program, problem.layout, insist=False).run

    start, y = few_traces(30)
    assert run(decays) == len(T)
    assert run(lambda p, y: decays(p, y).T) == 1
    assert run(lambda p, y: decays(p, y)[::-1]) == 0


def test_constraints_are_refused():
    start, y = few_traces(5)
    with pytest.raises(ValueError, match="not eq or ineq"):
        least_squares(decays, start, (y,), method=SCHUR, eq=lambda p, y: p["rate"] - 1)


def expansion(fun, x, exact):
    """For four groups of two, each with three residuals in a run, and one shared parameter."""
    groups = Groups(np.arange(8).reshape(4, 2), (np.array([[8]]),), run=3)
    operators = Schur(groups, None).elimination(build_problem(fun, x, ()).objective)

    def expand(x):
        arrow, matched = operators.full(x, exact)
        matrix = jax.vmap(lambda unit: arrow.times(operators.halves, unit))(jnp.eye(9))
        return matrix, matched, *operators.sketch(x)[:2]

    return jax.jit(expand)(x)


def waves(x, units=1.0):
    return x[:8:2, None] * jnp.sin(x[8] * T[1:4] + x[1:8:2, None] / units) - T[:3]


@pytest.mark.parametrize("exact", [False, True])
def test_one_pass_gives_the_dense_derivatives(exact):
    x, cost = np.linspace(0.5, 2, 9), lambda x: jnp.sum(waves(x) ** 2) / 2
    dense = lambda x: (jax.jacfwd(waves)(x).reshape(12, 9), jax.hessian(cost)(x), jax.grad(cost)(x))
    jacobian, hessian, gradient = jax.jit(dense)(x)
    matrix, matched, *found = expansion(waves, x, exact)
    assert matched
    assert_allclose(matrix, hessian if exact else jacobian.T @ jacobian, atol=1e-12)
    assert_allclose(np.hstack(found), np.hstack([cost(x), gradient]), atol=1e-12)


def test_a_faint_link_between_groups_is_seen_in_any_units_and_spares_the_gradient():
    x = np.linspace(0.5, 2, 9) * np.append(np.tile([1, 1e-9], 4), 1)
    leaky = lambda x: waves(x, 1e-9).at[0, 0].add(1e-5 * x[2])
    _, matched, _, gradient = expansion(leaky, x, exact=False)
    assert not matched
    expected = jax.jit(jax.grad(lambda x: jnp.sum(leaky(x) ** 2) / 2))(x)
    assert_allclose(gradient, expected, rtol=1e-12)


def test_a_link_that_only_the_hessian_has_is_seen():
    x = np.linspace(0.5, 2, 9)
    saddle = lambda p: waves(p).at[0, 0].add((p[0] - x[0]) * (p[2] - x[2]))
    assert expansion(saddle, x, exact=False)[1] and not expansion(saddle, x, exact=True)[1]


def dense_answers(fun, fit, args, free=True):
    """What is left of the Gauss–Newton step at a fit, and the covariance, by NumPy."""
    x, unravel = ravel_pytree(fit.x)
    flat = lambda x: fun(unravel(x), *args).ravel()
    free = np.broadcast_to(free, x.shape)
    residuals, jacobian = np.asarray(flat(x)), np.asarray(jax.jit(jax.jacfwd(flat))(x))[:, free]
    inverse, covariance = np.linalg.inv(jacobian.T @ jacobian), np.zeros((len(x), len(x)))
    covariance[np.ix_(free, free)] = inverse
    return inverse @ (residuals @ jacobian), covariance


def assert_dense(fun, fit, args, free=True):
    step, covariance = dense_answers(fun, fit, args, free)
    stats = fit.statistics
    assert fit.success and np.abs(step).max() < 1e-8 and stats.rank == len(step)
    expected = np.sqrt(np.diag(covariance) * stats.reduced_chi2)
    assert_allclose(ravel_pytree(stats.stderr)[0], expected, rtol=1e-7)
    return covariance


@pytest.mark.collection
@pytest.mark.exhaustive
def test_the_errors_of_200_traces_are_the_dense_ones():
    start, args = traces(200, points=30)
    fit = least_squares(two_decays, start, args, method=SCHUR, statistics=True)
    covariance, stats = assert_dense(two_decays, fit, args), fit.statistics
    assert stats.names == ("rates[0]", "rates[1]") and stats.dof == 6000 - 602
    assert_allclose(stats.unscaled_covariance, covariance[400:402, 400:402], rtol=1e-8)
    gram = np.linalg.inv(covariance)
    unit = gram / np.sqrt(np.outer(np.diag(gram), np.diag(gram)))
    assert_allclose(stats.condition, np.linalg.cond(unit) ** 0.5, rtol=0.15)


@pytest.mark.collection
def test_a_large_fit_has_every_error_and_flags_what_is_undetermined():
    start, (t, y) = traces(6000, points=12)
    counted = np.ones(y.shape, bool)
    counted[7], counted[8, 2:] = False, False
    fit = least_squares(two_decays, start, (t, y), mask=counted, statistics=True)
    stats = fit.statistics
    assert fit.success and stats.covariance.shape == (2, 2) and stats.rank == 18_002 - 4
    assert np.flatnonzero(~np.isfinite(stats.stderr["fast"])).tolist() == [7, 8]
    assert np.all(np.abs(fit.x["rates"] - np.array([3, 0.7])) < 4 * stats.stderr["rates"])
    assert "rates" in stats.names[0] and "CONVERGED" in str(fit)


@pytest.mark.collection
@pytest.mark.exhaustive
def test_chosen_parameters_have_their_block_of_the_dense_covariance():
    start, y = few_traces(500)
    chosen = {"gain": np.arange(500) == 5, "rate": True}
    fit = least_squares(
        decays, start, (y,), method=SCHUR, statistics=chosen, fixed={"offset": np.arange(500) == 0}
    )
    stats, rows = fit.statistics, np.ix_([5, 1000], [5, 1000])
    step, covariance = dense_answers(decays, fit, (y,), np.arange(1001) != 500)
    assert fit.success and np.abs(step).max() < 1e-8 and stats.names == ("gain[5]", "rate")
    assert_allclose(stats.unscaled_covariance, covariance[rows], rtol=1e-8)
    assert_allclose(stats.stderr["rate"] ** 2, covariance[-1, -1] * stats.reduced_chi2, rtol=1e-8)


@pytest.mark.collection
@pytest.mark.exhaustive
def test_counts_in_a_table_have_the_errors_of_the_closed_form():
    """Each row has its own mean in the first column, and the second is a common multiple of it."""
    counts = np.random.default_rng(2).poisson([20, 50], (30, 2))
    model = lambda p: p["mean"][:, None] * jnp.stack([1.0, p["ratio"]])
    start = {"mean": np.full(30, 10.0), "ratio": 1.0}
    fit = fit_counts(model, start, counts, method=SCHUR, statistics=True)
    (first, second), rows, errors = counts.sum(axis=0), counts.sum(axis=1), fit.statistics.stderr
    ratio, means = second / first, rows * first / counts.sum()
    assert fit.success and fit.statistics.names == ("ratio",)
    assert_allclose(np.append(fit.x["mean"], fit.x["ratio"]), np.append(means, ratio), rtol=1e-8)
    # The rows' totals are Poisson, and independent of the binomial split between the columns.
    assert_allclose(errors["ratio"], ratio * (1 / first + 1 / second) ** 0.5, rtol=1e-7)
    expected = means * (1 / rows + second / first / counts.sum()) ** 0.5
    assert_allclose(errors["mean"], expected, rtol=1e-7)


@pytest.mark.collection
@pytest.mark.exhaustive
def test_musr():
    detector, x, y, sigma = np.loadtxt(
        data_folder("spectra") / "musr.csv", delimiter=",", skiprows=1
    ).T

    def asymmetry(p, detector, x, y):
        wave = jnp.cos(2 * np.pi * p["f"] * x + p["phase"][detector])
        return (
            p["c"][detector] + p["a"][detector] * jnp.exp(-((p["s"] * x) ** 2)) * wave - y
        ) / sigma

    start = {"s": 0.2, "f": 1.0, "c": np.zeros(4), "a": np.full(4, 0.2), "phase": np.zeros(4)}
    args = detector.astype(int), x, y
    fit = least_squares(asymmetry, start, args, method=SCHUR, statistics=True)
    assert_dense(asymmetry, fit, args)
    assert fit.statistics.names == ("f", "s")
    assert_allclose([fit.cost, fit.x["f"]], [2251.683667, 1.366299], rtol=1e-6)
    assert_allclose(fit.statistics.unscaled_covariance[0, 0] ** 0.5, 5.8387e-5, rtol=1e-4)


@pytest.mark.collection
def test_linked_blocks_in_any_order_with_fixed_parameters():
    start, args = scores()
    fixed = {"judges": np.zeros((14, 4), bool), "items": np.zeros((20, 2), bool), "drift": False}
    fixed["judges"][0] = True
    fit = least_squares(crossed, start, args, method=SCHUR, fixed=fixed, statistics=True)
    covariance = assert_dense(crossed, fit, args, ~np.asarray(ravel_pytree(fixed)[0]))
    assert_allclose(fit.statistics.unscaled_covariance, covariance[:41, :41], rtol=1e-6)


@pytest.mark.collection
def test_a_wrong_guess_falls_back():
    start, y = few_traces(9)
    leaky = lambda p, y: decays(p, y) + 0.3 * jnp.roll(p["gain"], 1)[:, None] * T
    y = y + 0.3 * np.roll(y[:, 0] - y[:, -1], 1)[:, None] * T
    fit = least_squares(leaky, start, (y,), method=SCHUR, statistics=True)
    assert_dense(leaky, fit, (y,))


@pytest.mark.collection
def test_bounds_mask_loss_fixed_and_a_gradient():
    start, y = few_traces(9)
    mask = np.arange(y.size).reshape(y.shape) % 11 != 0
    options = {"mask": mask, "loss": "soft_l1", "f_scale": 0.05, "bounds": {"gain": (0, 1.8)}}
    options |= {"fixed": {"offset": np.arange(9) == 1}, "method": SCHUR}

    def rate(y):
        fit = least_squares(decays, start, (y,), **options)
        return fit.x["rate"], fit

    slopes, fit = jax.grad(rate, has_aux=True)(np.where(mask, y, np.nan))
    x, unravel = ravel_pytree(fit.x)
    cost = lambda x, y: jnp.sum(mask * 0.05 * jnp.hypot(0.05, decays(unravel(x), y)))
    both = lambda x, y: (jax.grad(cost)(x, y), *jax.jacfwd(jax.grad(cost), (0, 1))(x, y))
    gradient, hessian, mixed = map(np.asarray, jax.jit(both)(x, y))
    pressed = np.asarray(x == 1.8)
    free = ~pressed & (np.arange(19) != 10)
    assert fit.success and x[10] == 0 and pressed.any() and np.all(gradient[pressed] < 0)
    assert_allclose(gradient[free], 0, atol=1e-10)
    expected = -np.tensordot(np.linalg.inv(hessian[np.ix_(free, free)])[-1], mixed[free], 1)
    assert_allclose(slopes, expected, atol=1e-8)
