"""Circle problem 2: the radius and one coordinate of the centre are free.

The cost is not convex. Where the Hessian has a negative eigenvalue, the full Newton-Raphson step
heads away from the minimum. The safeguarded methods reach it from the same start.
"""

import jax
import jax.numpy as jnp

import jaxlsq
from jaxlsq import circle, plot

jax.config.update("jax_enable_x64", True)


def residual(p, x, y):
    return jnp.hypot(x - p["cx"], y) - p["r"]


x, y = circle.create_circ_data(jax.random.key(0), m=500, r=10.0, cx=0.0, cy=0.0)
start = {"r": 27.0, "cx": 16.0}
eigenvalues = jnp.linalg.eigvalsh(jaxlsq.derivatives(residual, start, (x, y)).hessian)
print("eigenvalues of the Hessian at the start:", eigenvalues)

solutions = {}
for method in ("lm", "newton", "newton-raphson"):
    solutions[method] = jaxlsq.least_squares(residual, start, (x, y), method=method, history=True)
    print(f"\n{method}: {solutions[method]}")

# The square [0, 30]², with a margin because the minimum lies on its edge.
spans = ((0, 30), (-5, 30))
ax = plot.draw_contours(
    residual, start, (x, y), parameters=("r", "cx"), spans=spans, paths=solutions
)
ax.figure.savefig("circle_contours.png")
