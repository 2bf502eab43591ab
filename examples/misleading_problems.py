"""Five problems in one unknown, where a small gradient is not the end of the story."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxlsq
from jaxlsq import plot

jax.config.update("jax_enable_x64", True)


def two_wells(x):
    return 1 - x**2


def no_minimum(x):
    return 1 / (1 + x**2)


def singular(x):
    return x**2


def flat(x):
    # The inner `where` keeps a division by zero out of the derivatives.
    return jnp.where(x == 0, 0.0, jnp.exp(-1 / jnp.where(x == 0, 1.0, x) ** 2))


def many_minima(x):
    return jnp.stack([jnp.sin(x), jnp.sin(x**2)])


# The gradient of each of these is zero at x = 0. What does the Hessian say?
kinds = {}
for fun in (two_wells, singular, flat):
    kinds[fun.__name__] = jaxlsq.classify(jaxlsq.derivatives(fun, 0.0).hessian)
    print(f"{fun.__name__} at 0: {kinds[fun.__name__]}")

solutions = {
    # Newton's method sees the negative curvature at the maximum, and leaves it.
    "two_wells": jaxlsq.least_squares(two_wells, 0.0, method="newton"),
    # The cost falls for ever, so no point is reported as a success.
    "no_minimum": jaxlsq.least_squares(no_minimum, 1.0),
    # J is singular at the answer, so each step only halves the error.
    "singular": jaxlsq.least_squares(singular, 1.0),
    # A descent finds the nearest minimum. Many starts find the lowest.
    "one start": jaxlsq.least_squares(many_minima, 3.0),
    "many starts": jaxlsq.multistart(many_minima, jnp.linspace(-4, 4, 16)),
}
for name, solution in solutions.items():
    print(f"\n{name}: {solution}")

figure, axes = plt.subplot_mosaic("abc;dee", figsize=(10, 6), layout="constrained")
for ax, title, fun, at, reach in [
    (axes["a"], "F = 1 − x²", two_wells, solutions["two_wells"], 1.6),
    (axes["b"], "F = 1/(1 + x²)", no_minimum, 1.0, 4),
    (axes["c"], "F = x²", singular, solutions["singular"], 1),
    (axes["d"], "F = exp(−1/x²)", flat, 0.0, 2),
    (axes["e"], "F = (sin x, sin x²)", many_minima, solutions["many starts"], 4),
]:
    plot.draw_cost(fun, at, span=(-reach, reach), ax=ax).set_title(title)
figure.savefig("misleading_problems.png")
