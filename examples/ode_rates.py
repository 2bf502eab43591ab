"""Find the rate constants of the reaction A → B → C from noisy measurements of B.

The model is an ODE that diffrax integrates, and the fit differentiates through the integrator.
Nearly all of the running time, up to a minute, is compilation.
"""

import diffrax
import jax
import jax.numpy as jnp

import jaxlsq
from jaxlsq import plot

jax.config.update("jax_enable_x64", True)


def reaction(t, amounts, rates):
    first, second = rates["k1"] * amounts[0], rates["k2"] * amounts[1]
    return jnp.stack([-first, first - second])


def amount_of_b(rates, times):
    course = diffrax.diffeqsolve(
        diffrax.ODETerm(reaction),
        diffrax.Tsit5(),
        t0=0.0,
        t1=10.0,
        dt0=0.1,
        y0=jnp.array([1.0, 0.0]),
        args=rates,
        saveat=diffrax.SaveAt(ts=times),
    )
    return course.ys[:, 1]


def residual(rates, times, measured):
    return amount_of_b(rates, times) - measured


# This reaction has a closed form, which gives data that owe nothing to the integrator.
k1, k2, noise = 1.2, 0.3, 0.02
times = jnp.linspace(0.2, 10, 30)
exact = k1 / (k2 - k1) * (jnp.exp(-k1 * times) - jnp.exp(-k2 * times))
measured = exact + noise * jax.random.normal(jax.random.key(0), times.shape)

start = {"k1": 0.5, "k2": 0.1}
solution = jaxlsq.least_squares(residual, start, (times, measured), sigma=noise, statistics=True)
print(solution)

ax = plot.draw_fit(amount_of_b, solution, times, measured, sigma=noise, level=None)
ax.set_ylabel("amount of B")
ax.figure.axes[-1].set_xlabel("time")
ax.figure.savefig("ode_rates.png")
