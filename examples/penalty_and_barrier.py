"""Two ways to meet a constraint: minimise x₁² + x₂² with x₁ + x₂ ≥ 1.

A penalty charges for breaking the constraint, and its minimisers approach from outside as the
weight w grows. A barrier charges for coming near it, and its minimisers approach from inside as
the weight ε falls. The answer is (½, ½), with multiplier 1.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxlsq
from jaxlsq import plot

jax.config.update("jax_enable_x64", True)


def cost(x):
    return x @ x


def ineq(x):
    return 1 - x.sum()


start = [1.4, 0.2]
weights = 4.0 ** np.arange(-1, 5)
methods = {"penalty": jaxlsq.Penalty(weights), "barrier": jaxlsq.Barrier(1 / weights)}
paths = {
    name: jaxlsq.minimize(cost, start, ineq=ineq, constraint_method=method, history=True)
    for name, method in methods.items()
}

# Row 0 of a history is the start, and row k is the minimiser for the k-th weight.
outside, inside = paths["penalty"].history.x[1:, 0], paths["barrier"].history.x[1:, 0]
print("     w  penalty x₁  ε = 1/w  barrier x₁")
for w, low, high in zip(weights, outside, inside, strict=True):
    print(f"{w:6g}  {low:10.6f}  {1 / w:7.4f}  {high:10.6f}")

# A finite penalty ends just outside, so it is not a success. With no schedule, or with the default
# method as here, the solver goes on until the optimality conditions hold.
exact = jaxlsq.minimize(cost, start, ineq=ineq)
print(f"\ndefault method: x = {exact.x}, multiplier {exact.multipliers.ineq:.6f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.9), layout="constrained")
spans = ((-0.2, 2.0), (-0.2, 2.0))
plot.draw_contours(cost, start, scalar=True, ineq=ineq, spans=spans, paths=paths, ax=left)
left.set(xlabel="x₁", ylabel="x₂", aspect="equal")
plot.draw_history(paths, quantity="cost", ax=right).set(
    xlabel="row of the history", ylabel="x₁² + x₂²"
)
figure.savefig("penalty_and_barrier.png")
