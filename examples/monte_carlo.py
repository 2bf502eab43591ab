"""Fit 10,000 noisy circles at once, and compare the estimates with theory."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxlsq

jax.config.update("jax_enable_x64", True)

FITS, POINTS, RADIUS, SIGMA = 10_000, 500, 10.0, 1.0


def residual(p, x, y):
    r, cx, cy = p
    return jnp.sqrt((x - cx) ** 2 + (y - cy) ** 2) - r


def make_data(key):
    return jaxlsq.circle.create_circ_data(key, POINTS, RADIUS, 0.0, 0.0, SIGMA)


def fit(x, y):
    return jaxlsq.least_squares(residual, [5.0, 2.0, -3.0], args=(x, y))


x, y = jax.jit(jax.vmap(make_data))(jax.random.split(jax.random.key(0), FITS))
fit_all = jaxlsq.batch(fit)  # as jax.vmap(fit), but on every core
jax.block_until_ready(fit_all(x, y))  # the first call compiles

start = time.perf_counter()
solutions = jax.block_until_ready(fit_all(x, y))
seconds = time.perf_counter() - start

summary = jaxlsq.summarize(solutions, truth=[RADIUS, 0.0, 0.0])
# Noise along the circle moves a point outward on average, so the fitted radius is too large.
bias = [SIGMA**2 / (2 * RADIUS), 0, 0]
spread = SIGMA * np.sqrt(np.array([1, 2, 2]) / POINTS)

print(f"{'':2} {'bias':>8} {'theory':>8} {'spread':>8} {'theory':>8}")
for name, *row in zip(("r", "cx", "cy"), summary.bias, bias, summary.spread, spread, strict=True):
    print(f"{name:2}", *(f"{value:8.4f}" for value in row))
print(", ".join(f"{count} {status.name}" for status, count in summary.statuses.items() if count))
print(f"{FITS / seconds:,.0f} fits a second on {jax.devices()[0].device_kind}, once compiled")
