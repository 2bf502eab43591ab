"""The README's fit: search one ringing signal for its parameters, then fit 10,000 more like it."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxlsq

jax.config.update("jax_enable_x64", True)


def ringing(p, t):
    return p["a"] * jnp.exp(-t / p["life"]) * jnp.cos(2 * np.pi * p["f"] * t + p["phase"])


def fit(y, start, search=False):
    return jaxlsq.least_squares(lambda p: ringing(p, t) - y, start, search=search, statistics=True)


t = np.linspace(0, 20e-6, 200)
true = {"a": 2.0, "life": 8e-6, "f": 4e5, "phase": 0.5}
Y = ringing(true, t) + 0.2 * np.random.default_rng(0).normal(size=(10_000, 200))

solution = fit(Y[0], dict.fromkeys(true, 1.0), search=True)
print(solution)
solutions = jaxlsq.batch(lambda y: fit(y, solution.x))(Y)
print(jaxlsq.summarize(solutions, truth=true))

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), width_ratios=(3, 2), layout="tight")
left.plot(1e6 * t, Y[0], ".", color="0.55", label="data")
fine = np.linspace(0, 20e-6, 600)
left.plot(1e6 * fine, ringing(solution.x, fine), color="C3", label="fit")
left.set(title="One dataset, with no start", xlabel="time (µs)", ylabel="signal")
left.legend()
right.hist(solutions.x["f"] / 1e3, bins=60, color="0.55")
right.axvline(true["f"] / 1e3, color="C0", label="truth")
right.set(title="10,000 datasets", xlabel="fitted frequency (kHz)", ylabel="fits")
right.legend()
figure.savefig("no_start.png")
