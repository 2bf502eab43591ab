"""More everyday noisy fits, from other fields. They were written apart from the solver's design."""

import numpy as np

from tests.problems.everyday import family


def substrate_inhibition(p, s, xp):
    """Enzyme kinetics: the top rate, the Michaelis constant, and an inhibition that may be nil."""
    return p[0] * s / (p[1] + s + p[2] * s**2)


def oral_dose(p, t, xp):
    """Pharmacokinetics: a scale, the rates of elimination and absorption, and a lag."""
    since = xp.maximum(t - p[3], 0)
    return p[0] * (xp.exp(-p[1] * since) - xp.exp(-p[2] * since))


def gompertz(p, t, xp):
    """Bacterial growth in Zwietering's form: the log count, its rise, the top rate and the lag."""
    return p[0] + p[1] * xp.exp(-xp.exp(p[2] * np.e / p[1] * (p[3] - t) + 1))


def resonance(p, f, xp):
    """A resonator's dip in transmission, in hertz: the level, depth, centre and quality factor."""
    return p[0] - p[1] / (1 + (2 * p[3] * (f - p[2]) / p[2]) ** 2)


def retention(p, suction, xp):
    """Van Genuchten's water content of a soil: residual, saturated, the scale and the exponent."""
    return p[0] + (p[1] - p[0]) * (1 + (p[2] * suction) ** p[3]) ** (1 / p[3] - 1)


def variogram(p, lag, xp):
    """The spherical model of geostatistics: the nugget, the partial sill and the range."""
    h = xp.minimum(lag / p[2], 1)
    return p[0] + p[1] * (1.5 * h - 0.5 * h**3)


def learning_curve(p, size, xp):
    """A test error that falls as a power of the size of the training set, to a floor."""
    return p[0] + p[1] * size ** -p[2]


FREQUENCIES = np.linspace(4.99e6, 5.01e6, 101)

FAMILIES = {
    "substrate inhibition": family(
        substrate_inhibition,
        np.repeat([0.5, 1, 2, 5, 10, 20, 50, 100, 200], 2),
        lambda rng: [*rng.uniform([50, 2], [200, 30]), max(rng.uniform(-0.01, 0.02), 0)],
        lambda y: [y.max(), 1, 0.001],
        2.5,
        (0, np.inf),
    ),
    "oral dose": family(
        oral_dose,
        np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 12, 18, 24]),
        lambda rng: [*rng.uniform([6, 0.08, 0.8], [15, 0.25, 3]), max(rng.uniform(-0.3, 0.9), 0)],
        lambda y: [y.max(), 0.1, 1, 0.1],
        0.3,
        (0, np.inf),
    ),
    "growth": family(
        gompertz,
        np.linspace(0, 48, 25),
        lambda rng: rng.uniform([2, 4, 0.2, 2], [4, 7, 0.9, 14]),
        lambda y: [y.min(), np.ptp(y), 1, 1],
        0.15,
    ),
    "resonance": family(
        resonance,
        FREQUENCIES,
        lambda rng: rng.uniform([0.9, 0.15, 4.996e6, 1500], [1.1, 0.8, 5.004e6, 8000]),
        lambda y: [1, 0.5, FREQUENCIES[y.argmin()], 1000],
        0.03,
    ),
    "soil retention": family(
        retention,
        np.array([1.0, 3, 10, 20, 33, 60, 100, 330, 1000, 3000, 15000]),
        lambda rng: rng.uniform([0, 0.35, 0.005, 1.15], [0.1, 0.5, 0.12, 2.5]),
        lambda y: [0.05, 0.4, 0.01, 1.5],
        0.01,
        ([0, 0, 1e-5, 1.01], [0.3, 1, 10, 10]),
    ),
    "variogram": family(
        variogram,
        np.arange(50.0, 1050, 50),
        lambda rng: [max(rng.uniform(-0.2, 0.4), 0), *rng.uniform([0.5, 150], [1.5, 800])],
        lambda y: [0, y.max(), 500],
        0.08,
        ([0, 0, 1], np.inf),
    ),
    "learning curve": family(
        learning_curve,
        100 * 2.0 ** np.arange(11),
        lambda rng: rng.uniform([0.02, 2, 0.3], [0.2, 8, 0.6]),
        lambda y: [0, 1, 0.5],
        0.01,
    ),
}
