"""Circle problem 3: the radius and the centre are free, and we fit 2,000 datasets at once.

Noise pushes more points out than in, so the mean fitted radius is about r + σ²/(2r). Its deviation
is about σ/√m, and that of each coordinate of the centre is about σ√(2/m).
"""

import jax
import matplotlib.pyplot as plt

from jaxlsq import circle, plot

jax.config.update("jax_enable_x64", True)

m, r, sigma = 500, 10.0, 1.0
true = (r, 0.0, 0.0)

keys = jax.random.split(jax.random.key(0), 2000)
X, Y = jax.vmap(lambda key: circle.create_circ_data(key, m, *true, sigma))(keys)
solutions = jax.vmap(lambda x, y: circle.fit(x, y, statistics=True))(X, Y)

mean, deviation = solutions.x.mean(axis=0), solutions.x.std(axis=0)
print(f"{solutions.success.sum()} of {len(keys)} fits converged")
print("                 measured  predicted")
print(f"mean of r        {mean[0]:8.4f}  {r + sigma**2 / (2 * r):9.4f}")
print(f"deviation of r   {deviation[0]:8.4f}  {sigma / m**0.5:9.4f}")
print(f"deviation of cx  {deviation[1]:8.4f}  {sigma * (2 / m) ** 0.5:9.4f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
plot.draw_circle(X[0], Y[0], true=true, fitted=solutions.x[0], ax=left)
left.set_title("One dataset")
plot.draw_estimates(solutions, true=true, parameters=(0, 1), ax=right)
right.set(title="2,000 datasets in one call", xlabel="r", ylabel="cx", ylim=(-0.25, 0.37))
figure.savefig("circle_study.png")
