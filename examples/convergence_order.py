"""The order of convergence of each method, measured on circle problem 2.

A method has order q if each error is about a constant times the last one to the power q. Three
errors in a row then give q = ln(e₂/e₁) / ln(e₁/e₀).

Newton's methods use the exact Hessian and have order 2. Gauss-Newton and Levenberg-Marquardt leave
out its term Σ Fᵢ∇²Fᵢ. That costs nothing where the residuals vanish at the answer, but on noisy
data their order falls to 1.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxlsq
from jaxlsq import circle, plot

jax.config.update("jax_enable_x64", True)


def residual(p, x, y):
    return jnp.hypot(x - p[1], y) - p[0]


def observed_order(solution):
    errors = np.linalg.norm(np.asarray(solution.history.x) - np.asarray(solution.x), axis=1)
    # Errors below 1e-13 are rounding. Gauss-Newton and Levenberg-Marquardt finish with a Newton
    # step on the exact Hessian, which falls straight to that level, so it is not measured.
    e0, e1, e2 = errors[errors > 1e-13][-3:]
    return np.log(e2 / e1) / np.log(e1 / e0)


figure, axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
orders = {}
for sigma, ax in zip((0.0, 2.0), axes, strict=True):
    x, y = circle.create_circ_data(jax.random.key(0), 500, 10.0, 0.0, 0.0, sigma)
    solutions = {}
    for method in ("newton-raphson", "newton", "gauss-newton", "lm"):
        solution = jaxlsq.least_squares(residual, [12.0, 4.0], (x, y), method=method, history=True)
        solutions[method] = solution
        orders[method, sigma] = observed_order(solution)
        print(f"noise {sigma:g}  {method:15} order {orders[method, sigma]:.2f}")
    plot.draw_history(solutions, ax=ax).set_title(f"noise σ = {sigma:g}")
figure.savefig("convergence_order.png")
