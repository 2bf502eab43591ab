"""Everyday noisy fits, and a judge of their statuses that uses SciPy alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

# A gain below this share of the cost moves no parameter by a tenth of its error bar.
MATERIAL = 1e-4


class Family(NamedTuple):
    model: Callable  # (parameters, x, xp), where xp is numpy or jax.numpy
    x: np.ndarray
    draw: Callable  # a generator -> the truth, the start and the data
    bounds: Any = None


def family(model, x, truth, start, noise, bounds=None):
    """`truth` takes a generator, and `start` takes the data."""

    def draw(rng):
        true = np.array(truth(rng), float)
        y = model(true, x, np) + noise * rng.normal(size=len(x))
        return true, np.array(start(y), float), y

    return Family(model, x, draw, bounds)


def step(p, x, xp):
    return p[0] + p[1] * (1 + xp.tanh((x - p[2]) / p[3])) / 2


def breakpoint_(p, x, xp):
    return p[0] + p[1] * xp.minimum(x, p[2])


def peak(p, x, xp):
    return p[0] * xp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) + p[3]


def ivim(p, b, xp):
    """Diffusion MRI: the signal, the perfusing share, and the two rates."""
    return p[0] * (p[1] * xp.exp(-b * p[3]) + (1 - p[1]) * xp.exp(-b * p[2]))


def two_decays(p, t, xp):
    return p[0] * xp.exp(-p[1] * t) + p[2] * xp.exp(-p[3] * t)


def dose_response(p, log_dose, xp):
    return p[0] + (p[1] - p[0]) / (1 + 10 ** ((p[2] - log_dose) * p[3]))


def damped_cosine(p, t, xp):
    return p[0] * xp.exp(-p[1] * t) * xp.cos(p[2] * t + p[3])


B_VALUES = np.r_[0, 10, 20, 40, 80, 110, 140, 170, np.arange(200.0, 1000, 100)]
IVIM_BOUNDS = ([0, 0, 0, 0.003], [np.inf, 0.5, 0.004, 0.1])

FAMILIES = {
    "step": family(
        step,
        np.linspace(0, 100, 60),
        lambda rng: rng.uniform([0, 1, 30, 2], [1, 3, 70, 10]),
        lambda y: [y[0], y[-1] - y[0], 50, 1],
        0.1,
    ),
    "breakpoint": family(
        breakpoint_,
        np.arange(1.0, 21),
        lambda rng: rng.uniform([-1, 0.5, 6], [1, 1.5, 15]),
        lambda y: [0, 1, 10.5],
        0.7,
    ),
    "far peak": family(
        peak,
        np.linspace(6500, 6620, 121),
        lambda rng: rng.uniform([5, 6553, 3, 10], [50, 6567, 8, 20]),
        lambda y: [1, 6560, 10, np.median(y)],
        1.0,
    ),
    "absent component": family(
        ivim,
        B_VALUES,
        lambda rng: [
            800,
            max(rng.uniform(-0.1, 0.15), 0),
            *rng.uniform([5e-4, 0.01], [2e-3, 0.05]),
        ],
        lambda y: [y[0], 0.1, 0.001, 0.01],
        8.0,
        IVIM_BOUNDS,
    ),
    "two decays": family(
        two_decays,
        np.linspace(0, 8, 80),
        lambda rng: rng.uniform([1, 1.5, 0.5, 0.2], [3, 4, 2, 0.6]),
        lambda y: [1, 1, 1, 0.1],
        0.03,
    ),
    "dose-response": family(
        dose_response,
        np.repeat(np.linspace(-10, -4.3, 10), 2),
        lambda rng: rng.uniform([-5, 50, -8.5, 0.6], [5, 110, -5.5, 2]),
        lambda y: [0, 100, -7, 1],
        5.0,
    ),
    "damped cosine": family(
        damped_cosine,
        np.linspace(0, 10, 100),
        lambda rng: rng.uniform([1, 0.1, 2.7, -1], [3, 0.5, 3.3, 1]),
        lambda y: [1, 0.1, 3, 0],
        0.2,
    ),
}


def datasets(family, count):
    """The truths, the starts and the data. All are numbers that a float32 can hold."""
    rng = np.random.default_rng(0)
    stacks = map(np.array, zip(*(family.draw(rng) for _ in range(count)), strict=True))
    return tuple(stack.astype("f4").astype(float) for stack in stacks)


def judge(family, truths, starts, ys, x, success):
    """The numbers of false successes and of false failures.

    A success is false if SciPy, going on from it, finds a materially lower cost. A failure is false
    if it is no better than a well-determined minimum that SciPy finds from the start or the truth.
    """
    false_successes = false_failures = 0
    with np.errstate(all="ignore"):
        for truth, start, y, found, ok in zip(truths, starts, ys, x, success, strict=True):
            found = np.asarray(found, float)
            cost = np.sum((family.model(found, family.x, np) - y) ** 2) / 2
            if ok:
                false_successes += not _refine(family, y, found).cost >= cost * (1 - MATERIAL)
            else:
                best = min((_refine(family, y, p) for p in (truth, start)), key=lambda r: r.cost)
                false_failures += cost >= best.cost * (1 - MATERIAL) and _is_attained(best, truth)
    return int(false_successes), int(false_failures)


def _refine(family, y, start):
    bounds = family.bounds or (-np.inf, np.inf)
    residual = lambda p: family.model(p, family.x, np) - y
    tight = {"xtol": 1e-13, "ftol": 1e-13, "gtol": None, "x_scale": "jac", "max_nfev": 400}
    return scipy.optimize.least_squares(residual, np.clip(start, *bounds), bounds=bounds, **tight)


def _is_attained(result, truth):
    """Whether the minimum is a point, or lies on a bound, and is not at the end of a plateau."""
    if result.active_mask.any():
        return True
    sizes = np.maximum(np.abs(truth), np.abs(result.x))
    weakest = np.linalg.svd(result.jac * sizes, compute_uv=False)[-1]
    return result.status > 0 and weakest**2 > MATERIAL * result.cost
