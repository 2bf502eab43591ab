"""The batched workloads, seeded."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

CIRCLE_START = np.array([5.0, 2.0, -3.0])
_PIXEL_X, _PIXEL_Y = (axis.ravel() for axis in np.mgrid[:5, :5].astype(np.float32))
_TIMES = np.linspace(0, 1, 1000)


class Workload(NamedTuple):
    residual: Callable  # (parameters, *data, xp=jnp)
    starts: np.ndarray
    data: tuple[np.ndarray, ...]
    peer_tolerance: float = 1e-6

    @property
    def arrays(self):
        return tuple(jnp.asarray(array) for array in (self.starts, *self.data))


def circle_residual(p, x, y, xp=jnp):
    return xp.sqrt((x - p[1]) ** 2 + (y - p[2]) ** 2) - p[0]


def spot_residual(p, pixels, xp=jnp):
    squared = (_PIXEL_X - p[1]) ** 2 + (_PIXEL_Y - p[2]) ** 2
    return p[0] * xp.exp(-squared / (2 * p[3] ** 2)) + p[4] - pixels


def peaks_residual(p, y, xp=jnp):
    height, centre, width = p[:6, None], p[6:12, None], p[12:18, None]
    peaks = xp.sum(height * xp.exp(-0.5 * ((_TIMES - centre) / width) ** 2), axis=0)
    return peaks + p[18] + p[19] * _TIMES - y


def circles(points, fits=10_000, dtype=np.float64):
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 2 * np.pi, (fits, points))
    data = tuple(
        (10 * f(angle) + rng.normal(size=angle.shape)).astype(dtype) for f in (np.cos, np.sin)
    )
    return Workload(circle_residual, np.tile(CIRCLE_START, (fits, 1)).astype(dtype), data)


def spots(fits=100_000, dtype=np.float32):
    """Gpufit's benchmark: a symmetric Gaussian on 5 × 5 pixels."""
    rng = np.random.default_rng(0)
    truth = np.array([500, 2, 2, 1, 10]) * rng.uniform(0.9, 1.1, (fits, 5))
    pixels = spot_residual(truth.T[:, :, None], 0, np) + 17.05 * rng.normal(size=(fits, 25))
    starts = truth * rng.uniform(0.9, 1.1, truth.shape)
    rounded = [array.astype(np.float32).astype(dtype) for array in (starts, pixels)]
    return Workload(spot_residual, rounded[0], (rounded[1],), peer_tolerance=1e-2)


def peaks(fits=200):
    rng = np.random.default_rng(0)
    truth = np.concatenate([np.ones(6), np.linspace(0.1, 0.9, 6), np.full(6, 0.03), [0.2, 0.1]])
    y = peaks_residual(truth, 0, np) + 0.05 * rng.normal(size=(fits, len(_TIMES)))
    return Workload(peaks_residual, truth * rng.uniform(0.98, 1.02, (fits, 20)), (y,))


WORKLOADS = {
    "circle-500": lambda: circles(500),
    "circle-50": lambda: circles(50),
    "spots": spots,
    "peaks": peaks,
}
