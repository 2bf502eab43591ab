"""Find a position from its measured distances to known anchors.

Two anchors leave two answers, mirror images in the line through them, and the start decides which
one is found. A third anchor off that line settles it.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxlsq
from jaxlsq import plot

jax.config.update("jax_enable_x64", True)

anchors = jnp.array([[0.0, 0.0], [10.0, 0.0], [0.0, 10.0]])
ranges = jnp.array([5.1, 8.0, 6.6])
starts = {"from above": [12.0, 9.0], "from below": [9.0, -7.0]}


def residual(position):
    return jnp.linalg.norm(position - anchors, axis=1) - ranges


figure, axes = plt.subplots(1, 2, figsize=(10, 3.9), layout="constrained")
solutions = {}
for count, ax in zip((2, 3), axes, strict=True):
    # A mask leaves an anchor out and keeps the shapes, so one compiled solver serves both cases.
    used = jnp.arange(3) < count
    solutions[count] = {
        name: jaxlsq.least_squares(residual, start, mask=used, history=True)
        for name, start in starts.items()
    }
    for name, solution in solutions[count].items():
        print(f"{count} anchors, {name}: {solution.x}, cost {solution.cost:.2g}")

    ax.plot(*anchors[used].T, "k^", label="anchors")
    spans = ((-12, 14), (-10, 14))
    plot.draw_contours(residual, [0, 0], mask=used, spans=spans, paths=solutions[count], ax=ax)
    ax.set(title=f"{count} anchors", xlabel="east", ylabel="north", aspect="equal")
    ax.legend(loc="upper left", fontsize="small")
figure.savefig("position_from_ranges.png")
