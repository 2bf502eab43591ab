"""Circle problem 1: the centre is known, and only the radius is free.

The residuals are linear in r, so the cost is a parabola with second derivative m, and one
Newton-Raphson step from anywhere lands on the answer: the points' mean distance from the origin.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxlsq
from jaxlsq import circle, plot

jax.config.update("jax_enable_x64", True)


def residual(r, x, y):
    return jnp.hypot(x, y) - r


x, y = circle.create_circ_data(jax.random.key(0), m=500, r=10.0, cx=0.0, cy=0.0)
solution = jaxlsq.least_squares(residual, 3.0, (x, y), method="newton-raphson", history=True)
hessian = jaxlsq.derivatives(residual, 3.0, (x, y)).hessian

print(solution)
print(f"second derivative  {hessian[0, 0]:g}")
print(f"after one step     {solution.history.x[1]:.12f}")
print(f"mean distance      {jnp.hypot(x, y).mean():.12f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
plot.draw_circle(x, y, true=(10, 0, 0), fitted=(solution.x, 0, 0), ax=left)
plot.draw_cost(residual, solution, (x, y), span=(9.5, 10.5), ax=right).set_xlabel("r")
figure.savefig("circle_radius.png")
