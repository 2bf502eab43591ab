"""Data of many lengths share one compiled solver, and padding never changes an answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxlsq
from jaxlsq._inputs.build import build_problem
from jaxlsq._inputs.padding import padded, with_rows
from tests.problems.programs import OPERATIONS

P = np.array([1.5, 0.7, 0.2])


def data(m):
    x = np.linspace(0.1, 4, m)
    return x, 2 * np.exp(-x) + 0.5 + 0.05 * np.random.default_rng(m).normal(size=m)


def decay(p, x, y):
    return p[0] * jnp.exp(-p[1] * x) + p[2] - y


@jax.custom_jvp
def steeper(x):
    return x


steeper.defjvp(lambda x, t: (x[0], 3 * t[0]))


@jax.custom_jvp
def coupled_slope(x):
    return x


coupled_slope.defjvp(lambda x, t: (x[0], t[0] - t[0].mean()))


def predictors(p, x, y):
    u, v = both = jnp.stack([x, y])
    return p[0] * u + p[1] * v * both[-1] + both.T[:, np.array([1, 0])] @ p[1:]


INDEPENDENT = {
    "decay": decay,
    "closed over": lambda p, x, y: decay(p, *data(len(x))),
    "where": lambda p, x, y: jnp.where(x < 1, p[0] * jnp.log(x), jnp.clip(p[1] * x, 0, 2)) - y,
    "predictors": predictors,
    "components": lambda p, x, y: jnp.exp(-p * x[:, None]).sum(axis=1) - y,
    "design matrix": lambda p, x, y: jnp.vander(x, 3) @ p - y,
    "network": lambda p, x, y: jax.vmap(lambda u: p @ jnp.tanh(p * u))(x) - y,
    "tiled": lambda p, x, y: jnp.tile(x[:, None], (1, 3)) @ p - y,
    "groups": lambda p, x, y: p[np.arange(len(x)) % 3] * x - y,
    "arange": lambda p, x, y: p[0] * jnp.arange(len(x)) - y,
    "matrix": lambda p, x, y: jnp.stack([p[0] * x, p[1] * y], axis=1),
    "ravelled": lambda p, x, y: (p[:, None] * x - y).ravel(),
    "with a prior": lambda p, x, y: jnp.concatenate([p - 1, decay(p, x, y), p[0] * x]),
    "pytree": lambda p, x, y: {"data": decay(p, x, y), "prior": p[0], "more": p * y[:, None]},
    "complex": lambda p, x, y: jnp.exp(1j * p[0] * x) - y,
    "softplus": lambda p, x, y: jax.nn.softplus(p[0] * x) * jax.nn.relu(x - p[1]) - y,
    "normal cdf": lambda p, x, y: jax.scipy.special.ndtr(p[0] * x - p[1]) - y,
    "own rule": lambda p, x, y: steeper(p[0] * x) ** 2 - y,
}
OTHERS = {
    "mean": lambda p, x, y: decay(p, x - x.mean(), y),
    "first": lambda p, x, y: decay(p, x - x[0], y),
    "last": lambda p, x, y: decay(p, x / x[-1], y),
    "length": lambda p, x, y: decay(p, x / len(x), y),
    "linspace": lambda p, x, y: decay(p, jnp.linspace(0, 1, len(x)), y),
    "cumsum": lambda p, x, y: jnp.cumsum(decay(p, x, y)),
    "reversed": lambda p, x, y: decay(p, x[::-1], y),
    "repeated": lambda p, x, y: jnp.tile(p[0] * x - y, 2),
    "rolled": lambda p, x, y: decay(p, jnp.roll(x, 1), y),
    "sorted": lambda p, x, y: jnp.sort(decay(p, x, y)),
    "shuffled": lambda p, x, y: decay(p, x[np.arange(len(x))[::-1]], y),
    "differences": lambda p, x, y: jnp.diff(decay(p, x, y)),
    "convolution": lambda p, x, y: jnp.convolve(x, p, "same") - y,
    "kernel": lambda p, x, y: jnp.exp(-p[0] * (x[:, None] - x) ** 2) @ y,
    "square table": lambda p, x, y: np.tri(len(x)) @ (p[0] * x) - y,
    # JAX's derivative of `max` is NaN if a fused multiply-add rounds its two copies differently.
    "as many knots as rows": lambda p, x, y: (p[0] * (x[:, None] - data(len(x))[0])).max(1) - y,
    "refolded": lambda p, x, y: (p[:2] * x[:, None]).reshape(2, -1) - y,
    "noise": lambda p, x, y: p[0] * jax.random.normal(jax.random.key(0), x.shape) - y,
    "loop": lambda p, x, y: jax.lax.fori_loop(0, 2, lambda _, c: c * p[0], x) - y,
    "filter": lambda p, x, y: jax.lax.scan(lambda c, u: (p[0] * c + u,) * 2, 0.0, x)[1] - y,
    "checkpoint": lambda p, x, y: jax.checkpoint(lambda a: (2 * a, a * x))(p[0])[1] - y,
    "not recognised": lambda p, x, y: OPERATIONS["metadata"](x, p[0]) - y,
    "coupled rule": lambda p, x, y: coupled_slope(p[0] * x) - y,
}


def local_model(problem):
    """The residuals that count, with their first and second derivatives along a line."""
    along = lambda f: lambda p: jax.jvp(f, (p,), (np.array([1.0, -2, 3]),))[1]
    f = lambda p: problem.weighted(p)
    parts = jax.jit(lambda p: (f(p), along(f)(p), along(along(f))(p)))(P)
    return np.array(parts)[:, np.asarray(problem.counted)]


@pytest.mark.parametrize("name", [*INDEPENDENT, *OTHERS])
def test_a_padded_problem_is_the_same_problem(name):
    problem = build_problem((INDEPENDENT | OTHERS)[name], P, data(31))
    if (same := padded(problem)) is not problem:
        assert_allclose(local_model(same), local_model(problem), rtol=1e-12, atol=1e-13)
    longer = padded(build_problem((INDEPENDENT | OTHERS)[name], P, data(300)))
    assert (longer.fun.program is same.fun.program) == (name in INDEPENDENT)


@pytest.mark.oldest
def test_weights_losses_and_constraints_are_padded_too():
    def problem_of(m, loss=lambda z: 2 * jnp.log1p(z / 2)):
        x, y = data(m)
        fun = lambda p, x, y: jnp.stack([decay(p, x, y), p[0] * x], axis=1)
        options = {"sigma": np.c_[x, 2 * x], "mask": (x < 3)[:, None], "loss": loss}
        y = np.where(x < 3, y, np.nan)
        return build_problem(fun, P, (x, y), eq=lambda p, x, y: {"sum": p.sum()}, **options)

    short, long = problem_of(20), problem_of(90)
    assert jax.tree.structure(padded(short)) == jax.tree.structure(padded(long))
    assert padded(short).eq.program.output == short.eq.program.output
    look = jax.jit(lambda q: (q.objective.cost(P), q.constraints(P), q.counted.sum()))
    assert_allclose(np.hstack(look(padded(short))), np.hstack(look(short)))
    across = problem_of(20, loss=lambda z: z / (1 + z.mean()))
    assert padded(across) is across


def every_third(length, count):
    return 3 * np.arange(count)


@pytest.mark.oldest
def test_some_rows_of_traced_data():
    x, y = data(30)

    def residuals(x, y, sigma):
        problem = build_problem(INDEPENDENT["with a prior"], P, (x, y), sigma=sigma)
        return with_rows(problem, every_third, 10).weighted(P)

    sigma = np.r_[P, 1 + x, 2 + x]
    expected = INDEPENDENT["with a prior"](P, x[::3], y[::3]) / np.r_[P, 1 + x[::3], 2 + x[::3]]
    assert_allclose(jax.jit(residuals)(x, y, sigma), expected)
    assert with_rows(build_problem(OTHERS["mean"], P, (x, y)), every_third, 10) is None


def test_large_data_are_padded_little_whatever_came_before():
    fun = lambda p, x, y: decay(p, x, y) / 7
    rows = lambda m: padded(build_problem(fun, P, data(m))).fun.program.output.size
    assert [rows(m) for m in (50_000, 50_001, 57_000, 50_000)] == [57_344] * 4


def test_nothing_is_padded_under_a_transformation():
    x, y = data(31)
    for fit in (
        lambda y: jaxlsq.least_squares(decay, P, (x, y)).x,
        lambda _: jaxlsq.circle.fit(x, y).x,
    ):
        assert "512]" not in str(jax.make_jaxpr(fit)(y))


def test_curve_fit_of_new_lengths_compiles_nothing(compilations):
    model = lambda xp: lambda x, a, k, c: a * xp.exp(-k * x) + c
    for m in (30, 77, 300, 512):
        x, y = data(m)
        call = {"p0": P, "sigma": 1 + x, "full_output": True}
        compilations.clear()
        popt, pcov, info, *_ = jaxlsq.curve_fit(model(jnp), x, y, **call)
        assert m == 30 or not compilations
        expected = scipy.optimize.curve_fit(model(np), x, y, **call, ftol=1e-14, xtol=1e-14)
        assert_allclose(popt, expected[0], rtol=1e-6)
        assert_allclose(pcov, expected[1], rtol=1e-4)
        assert_allclose(info["fvec"], expected[2]["fvec"], atol=1e-6)


def test_circles_of_new_lengths_compile_nothing(compilations):
    for m in (30, 31, 300):
        angle = np.arange(m) * 2 * np.pi / m
        radius = 5 + 0.1 * np.cos(3 * angle)
        x, y = map(jax.device_put, (1 + radius * np.cos(angle), 2 + radius * np.sin(angle)))
        compilations.clear()
        fit = jaxlsq.circle.fit(x, y, statistics=True)
        assert m == 30 or not compilations
        assert fit.success and int(fit.statistics.dof) == m - 3
        assert_allclose(np.r_[fit.x, fit.cost], [5, 1, 2, m * 0.1**2 / 4])
