"""Measured spectra, fitted by `jaxlsq.models` with no start.

Each cost stands beside the lowest that is known from the published start.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr

from jaxlsq import Search, Status
from jaxlsq.models import DampedSine, Gaussian, Model, Polynomial
from tests.problems.data import data_folder, read_table


def back_to_back(x, area, rise, fall, center, width):
    """Two exponentials, convolved with a Gaussian."""
    d, s = x - center, jnp.abs(width)
    side = lambda k, d: jnp.exp(k * (k * s**2 + 2 * d) / 2 + log_ndtr(-(k * s**2 + d) / s))
    return area * rise * fall / (rise + fall) * (side(rise, d) + side(fall, -d))


def detectors(where, sigma, f, a0, a1, a2, a3, p0, p1, p2, p3, c0, c1, c2, c3):
    """Four detectors, which share a frequency and a damping."""
    x, detector = where
    own = enumerate([(a0, p0, c0), (a1, p1, c1), (a2, p2, c2), (a3, p3, c3)])
    wave = lambda phase: jnp.exp(-((sigma * x) ** 2)) * jnp.cos(2 * np.pi * f * x + phase)
    return sum((detector == place) * (c + a * wave(phase)) for place, (a, phase, c) in own)


def muon_decay(x, n, a, omega, phase, sigma, b):
    wave = a * jnp.cos(omega * x + phase) * jnp.exp(-((sigma * x) ** 2))
    return n * ((1 + wave) * jnp.exp(-x / 2.197) + b)


SPECTRA = {
    "vesuvio": (Gaussian(2) + Polynomial(1), 495.705002),
    "enginx": (Model(back_to_back) + Polynomial(1), 11.550601),
    "emu": (DampedSine(3) + Polynomial(0), 403.06),
    "musr": (Model(detectors), 2251.683667),
    "muon_counts": (Model(muon_decay), 315.005272),
}


def fit(name, seed=0):
    model, table = SPECTRA[name][0], read_table(data_folder("spectra") / f"{name}.csv")
    x = np.stack([table["x"], table["detector"]]) if name == "musr" else table["x"]
    if name == "muon_counts":
        options = {"counts": True, "bounds": {"model": {"b": (0, None)}}}
        return model.fit(x, table["counts"], search=Search(seed=seed), **options)
    return model.fit(x, table["y"], sigma=table["sigma"], search=Search(seed=seed))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or SPECTRA:
        fits = (fit(name, seed) for seed in range(5))
        found = (f"{each.cost:.4f} {Status(int(each.status)).name}" for each in fits)
        print(f"{name}: known {SPECTRA[name][1]:.4f}; five seeds", *found, sep="  ", flush=True)
