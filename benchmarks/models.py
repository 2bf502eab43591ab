"""Batches of other shapes than the standard workloads', as a check against tuning for those."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, wofz

import jaxlsq
from benchmarks.fitters import ours
from benchmarks.workloads import Workload

_RNG = np.random.default_rng(0)
_X, _Y = (axis.ravel() for axis in np.mgrid[:11.0, :11.0])
_POINTS, _FEATURES = _RNG.normal(size=(40, 3)), _RNG.normal(size=(100, 10))
_TIMES = np.linspace(0, 5, 128)
_DOSES = np.repeat(np.logspace(-3, 3, 12), 2)
_B_VALUES = np.array([0, 10, 20, 30, 50, 75, 100, 150, 200, 300, 400, 500, 600, 700, 800, 1000.0])


def two_decays(p):
    return p[0] * jnp.exp(-p[1] * _TIMES) + p[2] * jnp.exp(-p[3] * _TIMES)


def blurred_decay(p):
    return jnp.convolve(p[0] * jnp.exp(-p[1] * _TIMES), np.hanning(9))[: len(_TIMES)] + p[2]


def integrated_spot(p):
    share = lambda offset: erf((offset + 0.5) / p[3]) - erf((offset - 0.5) / p[3])
    return p[0] * share(_X - p[1]) * share(_Y - p[2]) + p[4]


def rigid_motion(p):
    angle = jnp.linalg.norm(p[:3])
    axis = p[:3] / angle
    along = jnp.outer(_POINTS @ axis, axis)
    turned = along + (_POINTS - along) * jnp.cos(angle) + jnp.cross(axis, _POINTS) * jnp.sin(angle)
    return (turned + p[3:]).ravel()


def tilted_spot(p):
    u = (_X - p[1]) * jnp.cos(p[6]) + (_Y - p[2]) * jnp.sin(p[6])
    v = (_Y - p[2]) * jnp.cos(p[6]) - (_X - p[1]) * jnp.sin(p[6])
    return p[0] * jnp.exp(-((u / p[3]) ** 2 + (v / p[4]) ** 2) / 2) + p[5]


def one_neuron(p):
    return jnp.tanh(_FEATURES @ p)


def dose_response(p):
    return p[0] + (p[1] - p[0]) / (1 + (_DOSES / p[2]) ** p[3])


def voigt_line(p):
    z = (_TIMES - p[1] + 1j * p[3]) / (p[2] * np.sqrt(2))
    return p[0] * wofz(z).real / (p[2] * np.sqrt(2 * np.pi)) + p[4]


def bounded_diffusion(p):
    """The signal of diffusion MRI, from perfusing blood and from the tissue."""
    return p[0] * (p[1] * jnp.exp(-_B_VALUES * p[2]) + (1 - p[1]) * jnp.exp(-_B_VALUES * p[3]))


def poisson_spot(p):
    squared = (_X - p[1]) ** 2 + (_Y - p[2]) ** 2
    return p[0] * jnp.exp(-squared / (2 * p[3] ** 2)) + p[4]


class Recipe(NamedTuple):
    truth: list[float]
    noise: float | None  # None for counts
    bounds: Any = None  # for jaxlsq alone, since the peers take none


MODELS = {
    blurred_decay: Recipe([3, 1, 0.5], 0.05),
    two_decays: Recipe([3, 3, 1, 0.4], 0.02),
    dose_response: Recipe([5, 100, 1, 1.2], 3),
    bounded_diffusion: Recipe([1, 0.2, 0.03, 0.001], 0.01, (0, np.array([2, 1, 0.5, 0.005]))),
    integrated_spot: Recipe([300, 5, 5, 1.8, 10], 2),
    poisson_spot: Recipe([40, 5, 5, 1.5, 5], None),
    voigt_line: Recipe([2, 2.5, 0.3, 0.2, 0.1], 0.02),
    rigid_motion: Recipe([0.3, 0.2, 0.5, 1, 2, 3], 0.02),
    tilted_spot: Recipe([100, 5, 5, 1.3, 2, 10, 0.5], 2),
    one_neuron: Recipe([0.2] * 10, 0.02),
}


def deviance_roots(expected, counts):
    """What a peer without a likelihood needs, to fit counts by least squares."""
    half = expected - counts + counts * jnp.log(jnp.maximum(counts, 1) / expected)
    return jnp.sign(expected - counts) * jnp.sqrt(2 * half + 1e-12)


def workload_of(model, fits=3000):
    """The workload, and jaxlsq's fit of one item. Each starts within 10% of the truth."""
    (truth, noise, bounds), rng = MODELS[model], np.random.default_rng(0)
    clean = np.asarray(model(jnp.array(truth)))
    starts = truth * rng.uniform(0.9, 1.1, (fits, len(truth)))
    if noise is None:
        counts = rng.poisson(clean, (fits, len(clean))).astype(float)
        work = Workload(lambda p, y: deviance_roots(model(p), y), starts, (counts,))
        return work, lambda start, y: jaxlsq.fit_counts(model, start, y)
    data = clean + noise * rng.normal(size=(fits, len(clean)))
    work = Workload(lambda p, y: model(p) - y, starts, (data,))
    return work, ours(work.residual, bounds=bounds)
