"""Predict the scatter of a fit from its derivative, and check it by Monte Carlo.

If the fitted circle p has the Jacobian D by the data, noise of deviation σ on each coordinate gives
p the covariance σ²DDᵀ, to first order. On half a circle the radius and the centre are hard to tell
apart, so their errors are strongly correlated.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxlsq
from jaxlsq import circle, plot

jax.config.update("jax_enable_x64", True)

true, sigma = (10.0, 0.0, 0.0), 0.2
angles = jnp.linspace(-jnp.pi / 2, jnp.pi / 2, 50)
points = true[0] * jnp.stack([jnp.cos(angles), jnp.sin(angles)])

D = jax.jacobian(lambda points: circle.fit(*points).x)(points).reshape(3, -1)
predicted = sigma**2 * D @ D.T


def trial(key):
    return circle.fit(*(points + sigma * jax.random.normal(key, points.shape)))


solutions = jaxlsq.monte_carlo(trial, jax.random.key(0), 4000)
measured = np.cov(solutions.x[solutions.success], rowvar=False)

with np.printoptions(precision=5, suppress=True):
    print(f"covariance of (r, cx, cy) by the delta method\n{np.asarray(predicted)}")
    print(f"and from {solutions.success.sum()} fits\n{measured}")

ax = plot.draw_estimates(solutions, covariance=predicted, true=true, parameters=(0, 1))
ax.set(xlabel="r", ylabel="cx")
ax.legend(loc="upper right")
ax.figure.savefig("delta_method.png")
