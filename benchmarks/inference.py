"""Counts and intervals on simulated spots: `python -m benchmarks.inference`.

Times are processor times, which a busy machine disturbs less than the clock's.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxlsq
from benchmarks.timing import describe_machine

SPOTS = 10_000
# A spot of 200 photons on 9 × 9 pixels, above a background of two photons in each.
TRUTH = {"background": 2.0, "photons": 200.0, "width": 1.3, "x": 4.2, "y": 3.9}
START = {"background": 1.5, "photons": 150.0, "width": 1.5, "x": 4.0, "y": 4.0}
COLUMN, ROW = (axis.ravel() for axis in np.meshgrid(np.arange(9.0), np.arange(9.0)))
DECAYS = 1_000
# lmfit is timed on this many of the decays, and its time is scaled to all of them.
DECAYS_FOR_LMFIT = 10
T = np.linspace(0, 5, 50)


def spot(p):
    squares = (COLUMN - p["x"]) ** 2 + (ROW - p["y"]) ** 2
    height = p["photons"] / (2 * np.pi * p["width"] ** 2)
    return height * jnp.exp(-squares / (2 * p["width"] ** 2)) + p["background"]


def decay(p, y, exp=jnp.exp):
    return p["a"] * exp(-p["k"] * T) + p["c"] - y


def least_time(function, data, rounds=3):
    """The least processor time after the call that compiles, and the result."""
    times = []
    for _ in range(rounds + 1):
        start = time.process_time()
        result = jax.block_until_ready(function(data))
        times.append(time.process_time() - start)
    return min(times[1:]), result


def speed_of_counts(images):
    squares = lambda image: jaxlsq.least_squares(lambda p, y: spot(p) - y, START, (image,))
    likelihood = lambda image: jaxlsq.fit_counts(spot, START, image)
    plain = counts = np.inf
    # They take turns, so that a busy moment touches them alike.
    for _ in range(5):
        plain = min(plain, least_time(jax.vmap(squares), images)[0])
        seconds, fits = least_time(jax.vmap(likelihood), images)
        counts = min(counts, seconds)
    print(f"{len(images):,} spots, of which {int(fits.success.sum()):,} converged")
    print(f"  least_squares {plain:.3f} s, fit_counts {counts:.3f} s: {counts / plain:.2f} times")


def honesty_of_errors(images):
    fit = lambda image: jaxlsq.fit_counts(spot, START, image, statistics=True, intervals=0.95)
    table = jax.vmap(fit)(images).table()
    for name, true in TRUTH.items():
        ratio = np.sqrt(np.mean(table[f"{name}_stderr"] ** 2)) / table[name].std()
        covered = np.mean((table[f"{name}_lower"] < true) & (true < table[f"{name}_upper"]))
        print(f"  {name:10}  error over scatter {ratio:.3f}, 95% intervals hold {covered:.2%}")


def speed_of_intervals(rng):
    import lmfit

    start = {"a": 2.0, "c": 0.0, "k": 1.0}
    ys = decay({"a": 3.0, "c": 0.5, "k": 1.2}, 0, np.exp) + 0.2 * rng.normal(size=(DECAYS, len(T)))
    fit = lambda y: jaxlsq.least_squares(decay, start, (y,), intervals=0.95).intervals
    ours, limits = least_time(jax.vmap(fit), ys)

    def with_lmfit(y):
        minimizer = lmfit.Minimizer(decay, lmfit.create_params(**start), fcn_args=(y, np.exp))
        found = lmfit.conf_interval(minimizer, minimizer.minimize(), sigmas=[0.95])
        return found["k"][-1][1]

    loop = lambda ys: np.array([with_lmfit(y) for y in ys])
    theirs, upper = least_time(loop, ys[:DECAYS_FOR_LMFIT], rounds=1)
    theirs *= DECAYS / DECAYS_FOR_LMFIT
    difference = np.max(np.abs(upper / limits.upper["k"][:DECAYS_FOR_LMFIT] - 1))
    print(f"Intervals for {DECAYS:,} decays, which differ from lmfit's by {difference:.1e}")
    print(f"  jaxlsq {ours:.3f} s, lmfit {theirs:.0f} s: {theirs / ours:.0f} times as fast")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(describe_machine())
    rng = np.random.default_rng(0)
    images = rng.poisson(spot(TRUTH), (SPOTS, len(ROW))).astype(float)
    speed_of_counts(images)
    honesty_of_errors(images)
    speed_of_intervals(rng)
