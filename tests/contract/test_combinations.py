"""Features compose: every pair of options meets in some `jit(vmap(value_and_grad))` program."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxlsq

pytestmark = pytest.mark.collection

METHODS = {"lm": jaxlsq.LevenbergMarquardt, "gn": jaxlsq.GaussNewton, "newton": jaxlsq.Newton}
LOSSES = {"linear": lambda z: z, "soft_l1": lambda z: 2 * (np.sqrt(1 + z) - 1), "cauchy": np.log1p}
SWITCHES = ("bounds", "fixed", "sigma", "mask", "statistics", "history")
# The method, its linear solver, the constraint, the loss, and the switches that are on.
CASES = [
    ("lm", "auto", "eq", "linear", "bounds fixed sigma mask statistics history"),
    ("lm", "qr", "ineq", "cauchy", "bounds fixed sigma history"),
    ("lm", "cg", "none", "soft_l1", "mask statistics"),
    ("gn", "auto", "none", "cauchy", "history"),
    ("gn", "qr", "none", "linear", "bounds fixed mask statistics"),
    ("gn", "qr", "eq", "soft_l1", "sigma history"),
    ("gn", "cg", "ineq", "linear", "mask"),
    ("newton", "auto", "ineq", "soft_l1", "bounds fixed sigma statistics"),
    ("newton", "cg", "none", "linear", "bounds sigma history"),
    ("newton", "cg", "eq", "cauchy", "fixed mask statistics"),
]

FITS, ROWS = 3, 30
T = np.linspace(0.0, 4.0, ROWS)
SIGMA = np.linspace(0.6, 1.5, ROWS)
KEEP = np.arange(ROWS) % 7 != 3
TRUE = np.array([2.0, 1.3, 0.5, 0.4])
START = np.array([1.5, 0.9, 0.3, 0.35])
FIXED = np.array([False, False, False, True])
# The limit on the rate, and the first constraint, both cut off the true parameters.
LOWER, UPPER = np.array([0.0, 0.0, -np.inf, -1.0]), np.array([np.inf, 1.1, np.inf, 1.0])
LEVEL = 2.0
F_SCALE = 0.2
# The differentiated number is this mixture of the parameters, plus the cost.
MIXTURE = np.array([1.0, -2.0, 3.0, 0.5])


def model(xp: Any, p: Any, t: Any) -> Any:
    return p[0] * xp.exp(-p[1] * t) + p[2] + p[3] * xp.sin(3 * t)


def excess(p: Any, level: Any) -> Any:
    return p[0] + p[2] ** 2 - level


def options_of(method: Any, constraint: str, loss: str, on: list[str]) -> dict[str, Any]:
    values = {"bounds": (LOWER, UPPER), "fixed": FIXED, "sigma": SIGMA, "mask": KEEP}
    options = {name: values.get(name, True) for name in on}
    if constraint == "eq":
        options["eq"] = lambda p, t, y, level: excess(p, level)
    if constraint == "ineq":
        options["ineq"] = lambda p, t, y, level: jnp.stack([excess(p, level), p[1] - 5.0])
    return {**options, "method": method, "loss": loss, "f_scale": F_SCALE}


def reference(y: np.ndarray, constraint: str, loss: str, on: list[str]) -> Any:
    """SLSQP on the cost written out, with the masked rows removed."""
    rows = KEEP if "mask" in on else slice(None)
    sigma = SIGMA[rows] if "sigma" in on else 1.0

    def cost(p: np.ndarray) -> Any:
        scaled = (model(np, p, T[rows]) - y[rows]) / sigma / F_SCALE
        return 0.5 * F_SCALE**2 * LOSSES[loss](scaled**2).sum()

    lower, upper = (LOWER, UPPER) if "bounds" in on else (-np.inf, np.inf)
    held = FIXED & ("fixed" in on)
    slack = {"type": constraint, "fun": lambda p: -excess(p, LEVEL)}
    result = scipy.optimize.minimize(
        cost,
        START,
        method="SLSQP",
        jac="3-point",
        bounds=scipy.optimize.Bounds(np.where(held, START, lower), np.where(held, START, upper)),
        constraints=[] if constraint == "none" else [slack],
        options={"ftol": 1e-14, "maxiter": 500},
    )
    assert result.success, result.message
    return result


def test_the_table_holds_every_pair() -> None:
    rows = [(*case[:4], *(name in case[4].split() for name in SWITCHES)) for case in CASES]
    levels = (len(METHODS), 3, 3, len(LOSSES), *(2 for _ in SWITCHES))
    for i, j in itertools.combinations(range(len(levels)), 2):
        # Newton's method has no QR.
        allowed = levels[i] * levels[j] - ((i, j) == (0, 1))
        assert len({(row[i], row[j]) for row in rows}) == allowed


@pytest.mark.parametrize(("method", "solver", "constraint", "loss", "switches"), CASES)
@pytest.mark.sweep
def test_combination(method: str, solver: str, constraint: str, loss: str, switches: str) -> None:
    on = switches.split()
    options = options_of(METHODS[method](linear_solver=solver), constraint, loss, on)
    rng = np.random.default_rng(0)
    t, Y = T, model(np, TRUE, T) + 0.05 * rng.normal(size=(FITS, ROWS))
    Y[:, 12] += 0.5  # An outlier, so that the losses disagree.
    if "mask" in on:
        t, Y = np.where(KEEP, T, np.nan), np.where(KEEP, Y, np.nan)
    levels = np.full(FITS, LEVEL)

    def outcome(y: jax.Array, level: jax.Array) -> tuple[jax.Array, jaxlsq.Solution]:
        residual = lambda p, t, y, level: model(jnp, p, t) - y
        solution = jaxlsq.least_squares(residual, START, args=(t, y, level), **options)
        return solution.x @ MIXTURE + solution.cost, solution

    program = jax.jit(jax.vmap(jax.value_and_grad(outcome, argnums=(0, 1), has_aux=True)))
    (_, solutions), (by_y, by_level) = jax.device_get(program(Y, levels))

    assert solutions.success.all(), solutions.status
    expected = [reference(y, constraint, loss, on) for y in Y]
    np.testing.assert_allclose(solutions.x, [result.x for result in expected], atol=2e-6)
    np.testing.assert_allclose(solutions.cost, [result.fun for result in expected], rtol=1e-8)

    step, along_y = 1e-4, rng.normal(size=Y.shape)
    for dy, dlevel in ((along_y, 0.0), (0.0, 1.0)):
        (ahead, _), _ = program(Y + step * dy, levels + step * dlevel)
        (behind, _), _ = program(Y - step * dy, levels - step * dlevel)
        slope = (by_y * dy).sum(axis=1) + by_level * dlevel
        np.testing.assert_allclose(slope, (ahead - behind) / (2 * step), rtol=1e-4, atol=1e-6)

    if "mask" in on:
        np.testing.assert_array_equal(by_y[:, ~KEEP], 0.0)
    if "fixed" in on:
        np.testing.assert_array_equal(solutions.x[:, 3], START[3])
    if "bounds" in on:
        assert ((solutions.x >= LOWER) & (solutions.x <= UPPER)).all()
    if "statistics" in on:
        assert np.isfinite(solutions.statistics.stderr).all()
        assert (solutions.statistics.stderr[:, 0] > 0).all()
    if "history" in on:
        np.testing.assert_array_equal(solutions.history.x[:, 0], np.tile(START, (FITS, 1)))
