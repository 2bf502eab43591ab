"""Block elimination, against dense linear algebra on the same problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlsq import LevenbergMarquardt, least_squares
from jaxlsq._arguments.build import build_problem
from jaxlsq._problem.groups import find_groups

SCHUR = LevenbergMarquardt(linear_solver="schur")
T = np.linspace(0, 4, 12)


def decays(p, y):
    return p["gain"][:, None] * jnp.exp(-p["rate"] * T) + p["offset"][:, None] - y


def traces(count):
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
    start, y = traces(30)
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


def test_constraints_are_refused():
    start, y = traces(5)
    with pytest.raises(ValueError, match="not eq or ineq"):
        least_squares(decays, start, (y,), method=SCHUR, eq=lambda p, y: p["rate"] - 1)


@pytest.mark.collection
def test_bounds_mask_loss_fixed_and_a_gradient():
    start, y = traces(9)
    mask = np.arange(y.size).reshape(y.shape) % 11 != 0
    options = {"mask": mask, "loss": "huber", "f_scale": 0.05, "bounds": {"gain": (0, 1.8)}}
    options["fixed"] = {"offset": np.arange(9) == 1}

    def summary(y, method):
        fit = least_squares(decays, start, (y,), method=method, **options)
        return fit.x["rate"] + fit.x["gain"].sum(), fit

    (slopes, fit), (dense_slopes, dense) = (
        jax.grad(summary, has_aux=True)(np.where(mask, y, np.nan), m) for m in (SCHUR, "lm")
    )
    assert fit.success and dense.success and np.any(fit.x["gain"] == 1.8)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-8), fit.x, dense.x)
    assert_allclose(slopes, dense_slopes, atol=1e-7)
