"""Problems with a few shared parameters beside many small groups."""

import jax.numpy as jnp
import numpy as np

# Pearson's data with York's weights: x, y, and the standard deviations of each.
PEARSON = (
    np.array([0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4]),
    np.array([5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5]),
    np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]) ** -0.5,
    np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]) ** -0.5,
)


def line(x, intercept, slope):
    return intercept + slope * x


def two_decays(p, t, y, xp=jnp):
    """Traces that share two rates, each with two amplitudes and an offset of its own."""
    fast, slow = xp.exp(-p["rates"][:, None] * t)
    return p["fast"][:, None] * fast + p["slow"][:, None] * slow + p["offset"][:, None] - y


def traces(count, points=100):
    """The start and the arguments of `two_decays`."""
    rng, t = np.random.default_rng(0), np.linspace(0, 5, points)
    fast, slow = rng.uniform(1, 2, (2, count))
    truth = {"fast": fast, "offset": rng.normal(size=count), "rates": np.array([3, 0.7])}
    y = two_decays(truth | {"slow": slow}, t, 0.02 * rng.normal(size=(count, points)), np)
    start = {"fast": np.ones(count), "offset": np.zeros(count), "rates": np.array([2, 0.5])}
    return start | {"slow": np.ones(count)}, (t, y)
