"""Fit a peak to data with error bars and a few wild points.

Squares give the wild points most of the say. The Cauchy loss grows only logarithmically, so it all
but ignores them, and the error bars of the parameters shrink to what the good points support.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxlsq
from jaxlsq import plot

jax.config.update("jax_enable_x64", True)


def peak(p, t):
    return p["base"] + p["height"] * jnp.exp(-0.5 * ((t - p["centre"]) / p["width"]) ** 2)


def residual(p, t, y):
    return peak(p, t) - y


true = {"base": 1.0, "height": 4.0, "centre": 5.0, "width": 1.0}
t = np.linspace(0, 10, 60)
sigma = 0.15 * np.sqrt(peak(true, t))
y = np.array(peak(true, t) + sigma * np.random.default_rng(0).normal(size=len(t)))
y[[8, 38, 41, 44, 53]] += [2.5, 3.0, 3.5, 2.5, 3.0]

start = {"base": 0.5, "height": 3.0, "centre": 4.5, "width": 1.5}
figure, axes = plt.subplots(1, 2, figsize=(10, 4.8), layout="constrained")
solutions = {}
for loss, ax in zip(("linear", "cauchy"), axes, strict=True):
    # With f_scale at 2.385 deviations, the Cauchy loss is 95% efficient on Gaussian noise.
    solutions[loss] = solution = jaxlsq.least_squares(
        residual, start, (t, y), sigma=sigma, loss=loss, f_scale=2.385, statistics=True
    )
    print(f"{loss} loss: {solution}\n")
    plot.draw_fit(peak, solution, t, y, sigma=sigma, ax=ax).set(title=f"{loss} loss", ylim=(0, 8))
figure.savefig("robust_fit.png")
