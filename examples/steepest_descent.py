"""A heavy penalty slows steepest descent, and does not slow Newton's method.

Minimise x₁² + x₂² + w·max(0, 1 − x₁ − x₂)². The curvature is 2 along the constraint and 2 + 4w
across it. Steepest descent needs a step short enough for the larger one, so its iterations grow
in proportion to the ratio, 1 + 2w. Newton's step divides each direction by its own curvature.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jaxlsq

jax.config.update("jax_enable_x64", True)


def solve(w, method):
    # Weight 1 on √w·g is weight w on g. In this form one compiled solver serves every w.
    return jaxlsq.minimize(
        lambda x: x @ x,
        [2.0, -1.5],
        ineq=lambda x: jnp.sqrt(w) * (1 - x.sum()),
        constraint_method=jaxlsq.Penalty(schedule=[1.0]),
        method=method,
    )


weights = jnp.array([1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0])
descent = jax.vmap(lambda w: solve(w, optax.sgd(learning_rate=1 / (2 + 4 * w))))(weights)
newton = jax.vmap(lambda w: solve(w, "newton"))(weights)

print("     w  steepest descent  Newton")
for w, slow, fast in zip(weights, descent.iterations, newton.iterations, strict=True):
    print(f"{w:6g}  {slow:16d}  {fast:6d}")

figure, ax = plt.subplots(layout="constrained")
ax.loglog(weights, descent.iterations, "o-", label="steepest descent")
ax.loglog(weights, newton.iterations, "s-", label="Newton")
ax.set(xlabel="penalty weight w", ylabel="iterations")
ax.legend()
figure.savefig("steepest_descent.png")
