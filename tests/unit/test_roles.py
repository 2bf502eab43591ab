"""The search reads from a formula what each parameter is, and draws it on the scale of the data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlsq._inputs.build import build_problem
from jaxlsq._search.draws import Move, Sampler
from jaxlsq._search.settings import Guided, Search
from jaxlsq._search.uniforms import Uniforms

pytestmark = pytest.mark.oldest
X = np.linspace(1, 2, 50)


def sampler_of(model, size, x=X, search=None):
    problem = build_problem(model, np.ones(size), (x,))
    return Sampler(problem, search or Search(), jnp.ones(size))


@pytest.mark.parametrize(
    ("model", "roles"),
    [
        (lambda p, x: p[0] * jnp.exp(-((x - p[1]) ** 2) / (2 * p[2] * p[2])), "- POSITION SCALE"),
        (lambda p, x: p[0] * jnp.cos(x / p[1] + p[2]), "- FREQUENCY PHASE"),
        (lambda p, x: jnp.cos(x - p[0]) / jnp.cosh((x - p[0]) / p[1]), "POSITION SCALE"),
        (lambda p, x: 1 / (1 + (p[0] / x) ** p[1]), "COEFFICIENT EXPONENT"),
        (lambda p, x: jnp.exp(-jnp.exp(p[0] - p[1] * x)), "SCALE SCALE"),
        (lambda p, x: jnp.tanh(jnp.exp(p[0]) * x), "SCALE"),
        (lambda p, x: jax.nn.softplus(x[:, None] - p).sum(1), "POSITION POSITION"),
        (lambda p, x: jnp.exp(jnp.cumsum(p[0] * x)), "-"),
    ],
)
def test_roles(model, roles):
    size = len(roles.split())
    found = {}

    def read():
        found.update((site.place, site.role.name) for site in sampler_of(model, size).sites)

    jax.eval_shape(read)
    assert [found.get(place, "-") for place in range(size)] == roles.split()


def fresh_draws(model, size, search=None):
    def draw(x):
        uniforms = Uniforms.of(jnp.uint32(0), jnp.int32(0), (size, 200), x.dtype)
        move = Move(jnp.ones(size), np.ones(size, bool), *np.array([True, False, False, False]))
        return sampler_of(model, size, x, search).candidates(move, uniforms)[0]

    return jax.jit(draw)


def test_draws_follow_any_power_of_the_unit():
    draw = fresh_draws(lambda p, x: jnp.sin(p[0] * x**2) / (p[1] + x**3), 2)
    follows = np.isclose(draw(1e9 * X) / draw(X), [1e-18, 1e27], rtol=1e-6, atol=0)
    # The rest take their scale from the start.
    assert np.all(follows.mean(axis=0) > 0.8)


def test_a_hidden_parameter_is_drawn_from_the_data_and_a_given_one_is_kept():
    hidden = lambda p, x: jnp.sin(jnp.cumsum(p)[1] * x)
    draws = fresh_draws(hidden, 2, Guided(given=(False, True)))(X + 500)
    assert np.mean((501 <= draws[:, 0]) & (draws[:, 0] <= 502)) > 0.1
    np.testing.assert_array_equal(draws[:, 1], 1)
