"""Batches from rough starts, beside a loop over SciPy: `python -m benchmarks.rough [name ...]`.

`iterations` is one more name. It times an iteration of a hard fit, examination included, over one
of an easy fit of the same model. So is `single`, which times one fit of 100 parameters.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.optimize
import scipy.special

import jaxlsq
from benchmarks.timing import best_time, best_times, describe_machine

# A loop over SciPy takes as long for each fit, so a sample gives its rate.
SCIPY_SAMPLE = 200
# A fit has reached the noise level if its cost is no more than this share above the truth's.
NOISE_LEVEL = 0.05
# Two costs within this share of each other are a tie.
TIE = 1e-4
WAVELENGTHS, ENERGIES = np.linspace(0, 100, 400), np.linspace(0, 100, 500)
CHANNELS = np.linspace(0, 340, 5000)
ECHOES, DELAYS = np.arange(10.0, 170, 10), np.linspace(0, 6, 64)


class Rough(NamedTuple):
    model: Callable  # (parameters, xp)
    truths: np.ndarray
    starts: np.ndarray
    noise: float
    bounds: Any = None

    @property
    def data(self):
        exact = np.array([self.model(truth, np) for truth in self.truths])
        return exact + self.noise * np.random.default_rng(1).normal(size=exact.shape)


def many_gaussians(p, xp):
    height, centre, width = (p[k:-1:3, None] for k in range(3))
    return (height * xp.exp(-0.5 * ((CHANNELS - centre) / width) ** 2)).sum(axis=0) + p[-1]


def gaussians(p, xp):
    """Any number of (height, centre, width), and then as much of a line as there is room for."""
    count, x = len(p) // 3, WAVELENGTHS
    shape = lambda k: p[3 * k] * xp.exp(-0.5 * ((x - p[3 * k + 1]) / p[3 * k + 2]) ** 2)
    return sum(map(shape, range(count))) + sum(c * x**k for k, c in enumerate(p[3 * count :]))


def voigt_lines(p, xp):
    wofz = scipy.special.wofz if xp is np else jax.scipy.special.wofz
    area, centre, sigma, gamma = (p[k:16:4, None] for k in range(4))
    z = (ENERGIES - centre + 1j * gamma) / (sigma * 2**0.5)
    lines = area * wofz(z).real / (sigma * (2 * np.pi) ** 0.5)
    return lines.sum(axis=0) + p[16] + p[17] * ENERGIES


def rough_peaks(fits=100):
    truth = np.array([4, 18, 3, 6, 47, 2, 3, 70, 4, 1, 0.01])
    truths = truth * np.random.default_rng(0).uniform(0.9, 1.1, (fits, 11))
    start = np.array([1, 25, 8, 1, 50, 8, 1, 75, 8, 0, 0.0])
    return Rough(gaussians, truths, np.tile(start, (fits, 1)), 0.1)


def rough_voigt(fits=32):
    rng = np.random.default_rng(0)
    truth = np.r_[30, 30, 2, 1.5, 50, 42, 2.5, 1, 40, 55, 1.5, 2, 25, 68, 3, 1, 1, 0.01]
    starts = np.tile(np.r_[np.tile([20, 0, 3, 3], 4), 0, 0.0], (fits, 1))
    starts[:, 1:16:4] = np.sort(rng.uniform(20, 80, (fits, 4)))
    lower = np.r_[np.tile([0, -np.inf, 1e-3, 1e-3], 4), -np.inf, -np.inf]
    return Rough(
        voigt_lines, truth * rng.uniform(0.9, 1.1, (fits, 18)), starts, 0.05, (lower, np.inf)
    )


def background(bounds, fits=10_000):
    rng = np.random.default_rng(0)
    truths = rng.uniform([500, 40], [1500, 120], (fits, 2))
    truths[::2, 0] = 0
    work = Rough(lambda p, xp: p[0] * xp.exp(-ECHOES / p[1]), truths, truths, 20.0, bounds)
    return work._replace(starts=np.c_[work.data[:, 0], np.full(fits, 60.0)])


def barely_two(fits=3000):
    model = lambda p, xp: p[0] * xp.exp(-p[1] * DELAYS) + p[2] * xp.exp(-p[3] * DELAYS)
    truths = np.array([0.5, 0.6, 0.5, 1.5]) * np.ones((fits, 1))
    return Rough(model, truths, np.tile([1, 0.3, 1, 3.0], (fits, 1)), 0.03)


WORKLOADS = {
    "rough-peaks": rough_peaks,
    "rough-Voigt": rough_voigt,
    "background": partial(background, None),
    "background-bounded": partial(background, ([-np.inf, 1], [np.inf, 500])),
    "barely-two": barely_two,
}


def solver_for(work):
    residual = lambda p, y: work.model(p, jnp) - y
    fit = lambda start, y: jaxlsq.least_squares(residual, start, (y,), bounds=work.bounds)
    return jax.jit(jax.vmap(fit))


def scipy_loop(work, data):
    residual, bounds = lambda p, y: work.model(p, np) - y, work.bounds or (-np.inf, np.inf)
    method = "trf" if work.bounds else "lm"
    fit = partial(scipy.optimize.least_squares, residual, bounds=bounds, method=method)
    return np.array([fit(x, args=(y,)).cost for x, y in zip(work.starts, data, strict=False)])


def compare(name):
    work = WORKLOADS[name]()
    data, solve, costs = work.data, solver_for(work), []
    sample = data[:SCIPY_SAMPLE]
    found = jax.device_get(solve(work.starts, data))
    ours = best_time(solve, work.starts, data, rounds=2) / len(data)
    theirs = best_time(lambda: costs.append(scipy_loop(work, sample)), rounds=1) / len(sample)
    exact = np.array([work.model(truth, np) for truth in work.truths[: len(sample)]])
    level = (1 + NOISE_LEVEL) * np.sum((exact - sample) ** 2, axis=1) / 2
    ratio = found.cost[: len(sample)] / costs[0]
    print(
        f"{name}: {1e3 * ours:.3g} ms a fit, {theirs / ours:.1f} times as fast as SciPy. Of "
        f"{len(sample)}, at the noise level {np.sum(ratio * costs[0] <= level)} (SciPy "
        f"{np.sum(costs[0] <= level)}), lower than SciPy {np.sum(ratio < 1 - TIE)}, higher "
        f"{np.sum(ratio > 1 + TIE)}. Statuses {np.bincount(found.status)}; iterations at the "
        f"median, the last tenth and the most {np.percentile(found.iterations, [50, 90, 100])}",
        flush=True,
    )


def iterations(fits=40):
    for size in (3, 7, 11, 20, 40):
        rng, count = np.random.default_rng(0), size // 3
        peaks = np.c_[np.full(count, 4), np.linspace(0, 100, count + 2)[1:-1], np.full(count, 1.5)]
        truths = np.r_[peaks.ravel(), [1, 0.01][: size % 3]] * rng.uniform(0.97, 1.03, (fits, size))
        rough = truths.copy()
        rough[:, : 3 * count] = (peaks * [0.25, 0, 4]).ravel()
        rough[:, 1 : 3 * count : 3] = rng.uniform(0, 100, (fits, count))
        work = Rough(gaussians, truths, rough, 0.1)
        solve, data = solver_for(work), work.data
        each = lambda starts, solve=solve, data=data: (
            best_time(solve, starts, data, rounds=2) / solve(starts, data).iterations.sum()
        )
        easy, hard = each(truths * rng.uniform(0.995, 1.005, truths.shape)), each(rough)
        print(f"n = {size}: {1e6 * hard:.1f} µs, {hard / easy:.1f} times an easy one", flush=True)


def single():
    """33 peaks on a constant, started alike on a grid that is up to half a width off."""
    rng, grid = np.random.default_rng(0), np.arange(10.0, 340, 10)
    peaks = np.c_[rng.uniform(1, 5, 33), grid + rng.uniform(-1, 1, 33), rng.uniform(1, 2.5, 33)]
    start = np.append(np.c_[np.full(33, 3), grid, np.full(33, 2)], 0.5)
    work = Rough(many_gaussians, np.append(peaks, 1)[None], start[None], 0.1)
    residual = lambda p, y, xp=jnp: many_gaussians(p, xp) - y
    (y,), exact = work.data, jax.jit(jax.jacfwd(residual))
    options = {"args": (y,), "max_nfev": 100}
    by_scipy = partial(scipy.optimize.least_squares, partial(residual, xp=np), start, **options)
    calls = {
        "jaxlsq": lambda: jaxlsq.least_squares(residual, start, (y,)).cost,
        "SciPy": lambda: by_scipy().cost,
        "SciPy with JAX's Jacobian": lambda: by_scipy(lambda p, y: np.asarray(exact(p, y))).cost,
    }
    for name, seconds in best_times(calls, rounds=2).items():
        print(f"n = 100, 5,000 points: {name} takes {seconds:.2f} s to {calls[name]():.6g}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)  # SciPy's overflows on the way
    print(describe_machine())
    others = {"iterations": iterations, "single": single}
    for name in sys.argv[1:] or [*WORKLOADS, *others]:
        others.get(name, partial(compare, name))()
