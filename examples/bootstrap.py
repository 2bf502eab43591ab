"""Error bars from the bootstrap, where the usual ones are wrong because the noise is uneven."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxlsq

jax.config.update("jax_enable_x64", True)

POINTS, RESAMPLES = 200, 5000
TRUTH = {"amplitude": 10.0, "rate": 1.5}
TIMES = jnp.linspace(0, 3, POINTS)


def model(p, t):
    return p["amplitude"] * jnp.exp(-p["rate"] * t)


def measure(key):
    """The noise is a tenth of the signal, which the fit is not told."""
    return model(TRUTH, TIMES) * (1 + 0.1 * jax.random.normal(key, (POINTS,)))


def fit(t, y, **options):
    start = {"amplitude": 5.0, "rate": 1.0}
    return jaxlsq.least_squares(lambda p: model(p, t) - y, start, **options)


data_key, resample_key, repeat_key = jax.random.split(jax.random.key(0), 3)
y = measure(data_key)
solution = fit(TIMES, y, statistics=True)


def resample(key):
    rows = jax.random.randint(key, (POINTS,), 0, POINTS)
    return fit(TIMES[rows], y[rows])


resampled = jaxlsq.monte_carlo(resample, resample_key, RESAMPLES)
bootstrap = jaxlsq.summarize(resampled, truth=solution.x)
print(bootstrap)

# Only a simulation can repeat the experiment itself, and so check both kinds of error bar.
repeated = jaxlsq.monte_carlo(lambda key: fit(TIMES, measure(key)), repeat_key, RESAMPLES)
actual = jaxlsq.summarize(repeated, TRUTH)

print(f"\n{'':9} {'estimate':>9} {'stderr':>9} {'bootstrap':>9} {'actual':>9}  95% interval")
for name in TRUTH:
    errors = (solution.statistics.stderr, bootstrap.spread, actual.spread)
    low, high = np.percentile(resampled.x[name][resampled.success], [2.5, 97.5])
    figures = (f"{column[name]:9.4f}" for column in (solution.x, *errors))
    print(f"{name:9}", *figures, f" {low:.3f} to {high:.3f}")
