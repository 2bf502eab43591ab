"""Small studies, whose unfinished checkpoints each release wrote. They must never change."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxlsq

NAMES = ("statistics", "constraints", "failures")
COUNT, CHUNK, STORED = 24, 8, 16
T = np.linspace(0.0, 4.0, 12)


def _decays():
    """Made without a random generator or a library's `exp`, so the bytes are the same anywhere."""
    item, row = np.arange(COUNT)[:, None], np.arange(len(T))
    noise = ((37 * item + 11 * row * row + 5 * item * row) % 23 - 11) / 400
    return (2 + item / 16) * np.cumprod(np.full(len(T), 0.75)) + 0.25 + noise


def decay(p, t):
    return p["height"] * jnp.exp(-p["rate"] * t) + p["floor"]


def with_statistics(y, model=decay):
    start = {"height": 1.0, "rate": 1.0, "floor": 0.0}
    return jaxlsq.least_squares(lambda p: model(p, T) - y, start, statistics=True)


def with_constraints(key, radius=1.0):
    """The point of a half disc that is nearest to a random one."""
    target = 2 * jax.random.normal(key, (2,))
    return jaxlsq.least_squares(
        lambda x: x - target,
        [0.1, 0.1],
        bounds=([0.0, -np.inf], np.inf),
        ineq=lambda x: x @ x - radius**2,
    )


def with_failures(y, start):
    """Only the product of the first two parameters is determined, and some fits fail."""
    residual = lambda p: p[0] * p[1] * jnp.exp(-((T - p[2]) ** 2) / 8) - y
    solution = jaxlsq.least_squares(residual, start)
    return {"fit": solution, "area": solution.x[0] * solution.x[1], "first": solution.x[0]}


def failing_data():
    ys, starts = _decays(), np.tile([1.0, 2.0, 0.0], (COUNT, 1))
    ys[[1, 10], 3] = np.nan
    starts[[2, 5, 12], 2] = -90.0, 40.0, 300.0
    return ys, starts


def run(name, folder, fun=None):
    options = {"chunk_size": CHUNK, "devices": 1, "checkpoint": folder}
    if name == "constraints":
        return jaxlsq.monte_carlo(fun or with_constraints, jax.random.key(7), COUNT, **options)
    if name == "statistics":
        return jaxlsq.batch(fun or with_statistics, **options)(_decays())
    return jaxlsq.batch(fun or with_failures, **options)(*failing_data())
