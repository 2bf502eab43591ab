"""Priors against the closed form of a linear model, and against iminuit."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from iminuit import Minuit, cost
from numpy.testing import assert_allclose

import jaxlsq

T = np.linspace(0, 2, 12)
Y = 3 * np.exp(-1.2 * T) + 0.6 + 0.15 * np.random.default_rng(0).normal(size=12)
ONE_SIGMA = 0.6826894921370859


def posterior(A, y, mean, deviation):
    """For residuals A x − y that are already weighted."""
    covariance = np.linalg.inv(A.T @ A + np.diag(deviation**-2.0))
    return covariance @ (A.T @ y + mean / deviation**2), covariance


def test_a_decay_with_a_known_background_agrees_with_minuit():
    model = lambda t, a, c, k, xp=np: a * xp.exp(-k * t) + c
    fun = lambda p: model(T, **p, xp=jnp) - Y
    start = {"a": 2.0, "c": 0.0, "k": 1.0}
    options = {"sigma": 0.15, "absolute_sigma": True, "statistics": True, "intervals": ONE_SIGMA}
    ours = jaxlsq.least_squares(fun, start, priors={"c": (0.5, 0.05)}, **options)
    data = cost.LeastSquares(T, Y, 0.15, lambda t, a, c, k: model(t, a, c, k))
    peer = Minuit(data + cost.NormalConstraint("c", 0.5, 0.05), **start)
    peer.tol = 1e-6
    peer.migrad().hesse().minos()
    assert_allclose(2 * ours.cost, peer.fval, rtol=1e-8)
    assert ours.statistics.dof == peer.ndof == 10
    for name, value in ours.x.items():
        assert_allclose(value, peer.values[name], rtol=1e-4)
        # Minuit's errors come from the whole Hessian, and ours from JᵀJ.
        assert_allclose(ours.statistics.stderr[name], peer.errors[name], rtol=0.05)
        reach = [side[name] - value for side in ours.intervals]
        assert_allclose(reach, [peer.merrors[name].lower, peer.merrors[name].upper], rtol=2e-3)


@pytest.mark.collection
def test_traced_priors_with_a_mask_a_fixed_parameter_and_a_gradient():
    A, counted = np.stack([T, T**0], axis=1), np.arange(12) != 4

    def fit(mean, deviation):
        fun = lambda p: A @ p["line"] + p["given"] - np.where(counted, Y, np.nan)
        start = {"line": np.zeros(2), "given": 0.0, "unseen": 0.0}
        options = {"sigma": 2.0, "mask": counted}
        options |= {"fixed": ["given"], "absolute_sigma": True, "statistics": True}
        priors = {"line": (mean, deviation), "unseen": (7.0, 0.25)}
        solution = jaxlsq.least_squares(fun, start, priors=priors, **options)
        return solution.x["line"][0], solution

    mean, deviations = np.array([-1.0, 3.0]), np.array([[0.3, 0.5], [0.3, np.inf], [0.3, -1]])
    slopes, fits = jax.jit(jax.vmap(jax.grad(fit, has_aux=True), (None, 0)))(mean, deviations)
    for i in range(2):
        x, covariance = posterior(A[counted] / 2, Y[counted] / 2, mean, deviations[i])
        assert_allclose(fits.x["line"][i], x)
        assert_allclose(fits.statistics.covariance[i, 1:3, 1:3], covariance)
        assert_allclose(slopes[i], covariance[0] / deviations[i] ** 2, atol=1e-12)
        assert_allclose([fits.x["unseen"][i], fits.statistics.stderr["unseen"][i]], [7, 0.25])
    assert list(fits.statistics.dof[:2]) == [11, 10]
    assert fits.status[2] == jaxlsq.Status.NON_FINITE


@pytest.mark.oldest
def test_a_loss_does_not_soften_a_prior():
    # The datum pulls with a constant force of 1, against a spring of stiffness 1/4.
    solution = jaxlsq.least_squares(lambda x: x - 100, 0.0, priors=(0, 2), loss="huber")
    assert_allclose(solution.x, 4)


def test_likelihoods():
    # With a rate r, the slope 3 − 12/r + (r − 1) of the cost vanishes at r = √13 − 1.
    rate = 13**0.5 - 1
    options = {"priors": (1.0, 1.0), "statistics": True}
    counted = jaxlsq.fit_counts(lambda r: r, 1.0, [3, 4, 5], **options)
    written = jaxlsq.minimize(lambda r: 3 * r - 12 * jnp.log(r), 1.0, **options)
    for solution in (counted, written):
        assert_allclose(
            [solution.x, solution.statistics.stderr], [rate, (12 / rate**2 + 1) ** -0.5]
        )


@pytest.mark.collection
@pytest.mark.parametrize("solver", ["schur", "sparse"])
def test_structured_solvers(solver):
    data = np.random.default_rng(1).normal(size=(9, 12))
    fun = lambda p: p["own"][:, None] + p["shared"] * T - data
    method = jaxlsq.LevenbergMarquardt(linear_solver=solver)
    start, priors = {"own": np.zeros(9), "shared": 0.0}, {"own": (1, 0.5), "shared": (2, 0.1)}
    solution = jaxlsq.least_squares(fun, start, priors=priors, method=method)
    A = np.column_stack([np.repeat(np.eye(9), 12, axis=0), np.tile(T, 9)])
    x, _ = posterior(A, data.ravel(), np.r_[[1] * 9, 2], np.r_[[0.5] * 9, 0.1])
    assert solution.success
    assert_allclose(np.r_[solution.x["own"], solution.x["shared"]], x, rtol=1e-7)


@pytest.mark.parametrize(
    ("priors", "expected"),
    [((2, 1), 4.5), ([None, (0, 1), (2, 3)], 2 / 9), (([0, 1, 2], [1, np.inf, np.inf]), 0.5)],
)
def test_the_forms_for_a_vector(priors, expected):
    # The cost at (1, 0, 0) is read from a picture, which needs no solver.
    ax = jaxlsq.plot.draw_cost(
        lambda x: 0 * x, np.zeros(3), span=(0, 1), parameter=0, priors=priors
    )
    assert_allclose(ax.lines[0].get_ydata()[-1], expected)
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"priors": {"z": (0, 1)}}, "names .'z'"),
        ({"priors": {"a": 0.5}}, r"priors\['a'\] must be a pair"),
        ({"priors": {"a": (0, 0)}}, "positive"),
        ({"priors": {"a": (np.nan, 1)}}, "finite mean"),
        ({"priors": {"a": (np.zeros(2), 1)}}, "shaped like x0"),
        ({"priors": {"a": (0, 1)}, "sigma": 0.1, "statistics": True}, "absolute_sigma"),
        ({"priors": {"a": (0, 1)}, "intervals": 0.9}, "absolute_sigma"),
    ],
)
def test_mistakes(options, words):
    with pytest.raises(ValueError, match=words):
        jaxlsq.least_squares(lambda p: p["a"] - T, {"a": 0.0}, **options)
