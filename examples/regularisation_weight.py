"""Choose a regularisation weight by descending a validation loss through the fit.

Twenty bumps fitted to 25 noisy points follow the noise unless their heights are held down. The
fitted heights are a differentiable function of the weight, so optax can tune it like any other
parameter.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxlsq

jax.config.update("jax_enable_x64", True)

centres = np.linspace(0, 1, 20)
random = np.random.default_rng(0)


def measure(count):
    t = random.uniform(size=count)
    return t, np.sin(2 * np.pi * t) + 0.3 * random.normal(size=count)


def bumps(t):
    return jnp.exp(-0.5 * ((t[:, None] - centres) / 0.08) ** 2)


def residual(heights, t, y, weight):
    return bumps(t) @ heights - y, jnp.sqrt(weight) * heights


training, validation = measure(25), measure(200)


def validation_loss(log_weight):
    fit = jaxlsq.least_squares(residual, jnp.zeros(20), (*training, jnp.exp(log_weight)))
    t, y = validation
    return jnp.mean((bumps(t) @ fit.x - y) ** 2)


loss_and_slope = jax.jit(jax.value_and_grad(validation_loss))

# The logarithm keeps the weight positive.
log_weight = np.log(1e-4)
optimiser = optax.adam(learning_rate=0.3, b1=0.5, b2=0.9)
state = optimiser.init(log_weight)
weights, losses = [], []
for step in range(60):
    loss, slope = loss_and_slope(log_weight)
    weights.append(np.exp(log_weight))
    losses.append(loss)
    if step % 10 == 0:
        print(f"step {step:2}  weight {weights[-1]:.2e}  validation loss {loss:.5f}")
    update, state = optimiser.update(slope, state)
    log_weight = optax.apply_updates(log_weight, update)
print(f"chosen weight {weights[-1]:.3g}, with validation loss {losses[-1]:.5f}")

grid = np.geomspace(5e-5, 50, 80)
figure, ax = plt.subplots(layout="constrained")
ax.semilogx(grid, [loss_and_slope(np.log(w))[0] for w in grid], color="0.6", label="every weight")
ax.plot(weights, losses, ".", label="steps of Adam")
ax.plot(weights[-1], losses[-1], "r*", markersize=12, label="chosen")
ax.set(xlabel="regularisation weight", ylabel="validation loss")
ax.legend()
figure.savefig("regularisation_weight.png")
