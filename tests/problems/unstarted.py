"""Families of curves to be fitted with no start, in any units."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize
import scipy.special


class Family(NamedTuple):
    model: Callable  # (parameters, x, xp), where xp is numpy or jax.numpy
    x: np.ndarray
    lower: tuple  # the truth is drawn between these
    upper: tuple
    units: str  # for each parameter, the powers of the units of x and of y, such as "-1,0"
    noise: float = 0.03  # as a share of the curve's range

    def draw(self, rng, x_unit=1.0, y_unit=1.0):
        """x, y and the truth. Where both ends are positive, the truth is uniform by ratio."""
        lower, upper, share = (
            np.array(self.lower),
            np.array(self.upper),
            rng.random(len(self.lower)),
        )
        with np.errstate(all="ignore"):
            by_ratio = lower * (upper / lower) ** share
        truth = np.where(lower > 0, by_ratio, lower + (upper - lower) * share)
        curve = self.model(truth, self.x, np)
        y = curve + self.noise * np.ptp(curve) * rng.normal(size=len(curve))
        return self.x * x_unit, y * y_unit, truth * self.scale(x_unit, y_unit)

    def scale(self, x_unit, y_unit):
        powers = np.array([pair.split(",") for pair in self.units.split()], float)
        return x_unit ** powers[:, 0] * y_unit ** powers[:, 1]

    def cost_from(self, start, x, y):
        """The cost that SciPy reaches."""
        residual = lambda share: (self.model(share * start, x, np) - y) / np.ptp(y)
        with np.errstate(all="ignore"):
            fit = scipy.optimize.least_squares(residual, np.ones(len(start)), method="lm")
        return fit.cost * np.ptp(y) ** 2


def sine(p, t, xp):
    return p[0] * xp.sin(2 * np.pi * p[1] * t + p[2]) + p[3]


def damped_cosine(p, t, xp):
    return p[0] * xp.exp(-t / p[1]) * xp.cos(2 * np.pi * p[2] * t + p[3]) + p[4]


def three_gaussians(p, x, xp):
    peaks = p[:9].reshape(3, 3).T
    shapes = xp.exp(-0.5 * ((x[:, None] - peaks[1]) / peaks[2]) ** 2)
    return xp.sum(peaks[0] * shapes, axis=1) + p[9] + p[10] * x


def two_decays(p, t, xp):
    return p[0] * xp.exp(-p[1] * t) + p[2] * xp.exp(-p[3] * t) + p[4]


def logistic(p, year, xp):
    return p[0] / (1 + xp.exp(-p[1] * (year - p[2])))


def dip(p, f, xp):
    return p[0] - p[1] / (1 + (2 * (f - p[2]) / p[3]) ** 2)


def dose_response(p, dose, xp):
    return p[0] + (p[1] - p[0]) / (1 + (p[2] / dose) ** p[3])


def planck(p, wavelength, xp):
    return p[0] / wavelength**5 / xp.expm1(6.626e-34 * 2.998e8 / (wavelength * 1.381e-23 * p[1]))


def two_sines(p, t, xp):
    return p[0] * xp.sin(p[1] * t + p[2]) + p[3] * xp.sin(p[4] * t + p[5])


def resonance(p, w, xp):
    return p[0] / xp.sqrt((p[1] ** 2 - w**2) ** 2 + (p[2] * w) ** 2)


def five_lorentzians(p, x, xp):
    return sum(a * w / ((x - c) ** 2 + w**2) for a, c, w in p[:15].reshape(5, 3)) + p[15]


def tailed_peak(p, t, xp):
    """A Gaussian convolved with a decay, as in chromatography."""
    area, centre, width, rate = p
    erfc = (scipy.special if xp is np else jax.scipy.special).erfc
    tail = xp.exp(rate / 2 * (2 * centre + rate * width**2 - 2 * t))
    return area * rate / 2 * tail * erfc((centre + rate * width**2 - t) / (2**0.5 * width))


def epidemic(p, t, xp):
    """The infected in the SIR model by Euler's method, which hides the parameters in a loop."""
    contact, recovery, people, first = p

    def step(state, dt):
        caught = contact * state[0] * state[1] / people * dt
        return (state[0] - caught, state[1] + caught - recovery * state[1] * dt), state[1]

    state, steps = (people, first), xp.diff(t, append=2 * t[-1] - t[-2])
    if xp is not np:
        return jax.lax.scan(step, state, steps)[1]
    return np.array([(state := step(state, dt)[0])[1] for dt in (0, *steps[:-1])])


_GRID = np.linspace(0, 1, 200)
# The search's constants were chosen on these, and on NIST's problems.
TUNED = {
    "sine": Family(sine, 10 * _GRID, (1, 0.2, -3, -2), (3, 8, 3, 2), "0,1 -1,0 0,0 0,1"),
    "damped cosine": Family(
        damped_cosine,
        20e-6 * _GRID,
        (1, 3e-6, 1e5, -3, -1),
        (2, 2e-5, 1.2e6, 3, 1),
        "0,1 1,0 -1,0 0,0 0,1",
    ),
    "three Gaussians": Family(
        three_gaussians,
        400 + 400 * _GRID,
        (2, 440, 4, 2, 560, 4, 2, 660, 4, -1, -2e-3),
        (6, 540, 20, 6, 640, 20, 6, 760, 20, 1, 2e-3),
        "0,1 1,0 1,0 " * 3 + "0,1 -1,1",
    ),
    "two decays": Family(
        two_decays,
        50e-9 * _GRID,
        (500, 5e8, 300, 5e7, 10),
        (2000, 2e9, 1000, 1.5e8, 50),
        "0,1 -1,0 0,1 -1,0 0,1",
    ),
    "logistic": Family(
        logistic, 1950 + 70 * _GRID, (1e6, 0.08, 1965), (1e8, 0.8, 2010), "0,1 -1,0 1,0"
    ),
    "dip at 5 GHz": Family(
        dip,
        4.999e9 + 2e6 * _GRID,
        (0.9, 0.3, 4.9992e9, 2e4),
        (1.1, 0.8, 5.0008e9, 2e5),
        "0,1 0,1 1,0 1,0",
    ),
    "dose and response": Family(
        dose_response,
        np.geomspace(1e-10, 1e-4, 24),
        (1, 80, 3e-9, 0.6),
        (10, 120, 3e-6, 2.5),
        "0,1 0,1 1,0 0,0",
    ),
    "Planck's law": Family(planck, 2e-7 + 2.8e-6 * _GRID, (1e-17, 2000), (1e-15, 9000), "5,1 -1,0"),
    "two sines": Family(
        two_sines, 10 * _GRID, (1, 1, -3, 0.5, 9, -3), (2, 8, 3, 2, 30, 3), "0,1 -1,0 0,0 " * 2
    ),
    "resonance": Family(
        resonance, 100 + 900 * _GRID, (1e3, 200, 8), (1e5, 900, 100), "2,1 1,0 1,0"
    ),
    "five Lorentzians": Family(
        five_lorentzians,
        np.linspace(1000, 1100, 400),
        (*np.ravel([(2, centre, 0.6) for centre in (1010, 1020, 1040, 1055, 1070)]), 0.1),
        (*np.ravel([(5, centre, 2.5) for centre in (1025, 1040, 1055, 1070, 1090)]), 1),
        "1,1 1,0 1,0 " * 5 + "0,1",
    ),
    "tailed peak": Family(
        tailed_peak, 20 + 10 * _GRID, (1, 22, 0.15, 0.5), (9, 26, 0.5, 2), "1,1 1,0 1,0 -1,0"
    ),
    "epidemic": Family(
        epidemic, np.arange(80.0), (0.3, 0.05, 1e4, 20), (0.6, 0.15, 1e5, 100), "-1,0 -1,0 0,1 0,1"
    ),
}


def chirp(p, t, xp):
    return p[0] * xp.cos(p[1] * t + p[2] * t**2 + p[3])


def stretched_decay(p, t, xp):
    return p[0] * xp.exp(-((t / p[1]) ** p[2])) + p[3]


def arrhenius(p, kelvin, xp):
    return p[0] * xp.exp(-p[1] / (8.314 * kelvin))


def fano(p, energy, xp):
    reduced = 2 * (energy - p[1]) / p[2]
    return p[0] * (p[3] + reduced) ** 2 / (1 + reduced**2) + p[4]


def slit(p, x, xp):
    return p[0] * xp.sinc((x - p[1]) / p[2]) ** 2 + p[3]


def oral_dose(p, t, xp):
    return p[0] * p[1] / (p[1] - p[2]) * (xp.exp(-p[2] * t) - xp.exp(-p[1] * t))


def log_normal(p, size, xp):
    return p[0] / size * xp.exp(-(xp.log(size / p[1]) ** 2) / (2 * p[2] ** 2))


def two_steps(p, x, xp):
    return p[0] * xp.tanh((x - p[1]) / p[2]) + p[3] * xp.tanh((x - p[4]) / p[5]) + p[6]


def hinge(p, x, xp):
    return p[0] + p[1] * x + p[2] * xp.maximum(x - p[3], 0)


def wave_packet(p, t, xp):
    return p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2)) * xp.cos(2 * np.pi * (t - p[1]) / p[3] + p[4])


def inhibited_enzyme(p, substrate, xp):
    return p[0] * substrate / (p[1] + substrate + substrate**2 / p[2])


def variable_star(p, day, xp):
    angle = 2 * np.pi * day / p[0]
    return p[1] * xp.sin(angle + p[2]) + p[3] * xp.sin(2 * angle + p[4]) + p[5]


def morse(p, r, xp):
    return p[0] * (1 - xp.exp(-p[1] * (r - p[2]))) ** 2 + p[3]


# These were written afterwards, and no constant was changed for them.
UNSEEN = {
    "chirp": Family(chirp, _GRID, (1, 10, 10, -3), (2, 60, 80, 3), "0,1 -1,0 -2,0 0,0"),
    "stretched decay": Family(
        stretched_decay,
        np.geomspace(1e-3, 1e3, 200),
        (1, 0.05, 0.3, 0.1),
        (5, 50, 1.5, 1),
        "0,1 1,0 0,0 0,1",
    ),
    "Arrhenius": Family(arrhenius, np.linspace(290, 380, 15), (1e6, 3e4), (1e12, 1e5), "0,1 1,0"),
    "Fano line": Family(
        fano,
        60 + _GRID,
        (1, 60.2, 0.02, -3, 1),
        (2, 60.8, 0.15, 3, 2),
        "0,1 1,0 1,0 0,0 0,1",
    ),
    "slit": Family(
        slit, 0.02 * _GRID, (50, 0.005, 5e-4, 1), (200, 0.015, 3e-3, 5), "0,1 1,0 1,0 0,1"
    ),
    "oral dose": Family(
        oral_dose, np.geomspace(0.25, 48, 14), (5, 0.8, 0.05), (50, 3, 0.3), "0,1 -1,0 -1,0"
    ),
    "log-normal": Family(
        log_normal, 1e-8 + 2e-6 * _GRID, (1, 1e-7, 0.15), (9, 1e-6, 0.6), "1,1 1,0 0,0"
    ),
    "two steps": Family(
        two_steps,
        300 + 500 * _GRID,
        (-2, 350, 5, 1, 570, 5, 5),
        (-1, 530, 30, 3, 750, 30, 9),
        "0,1 1,0 1,0 " * 2 + "0,1",
    ),
    "hinge": Family(
        hinge,
        1900 + 120 * _GRID,
        (-5, -0.01, 0.02, 1920),
        (5, 0.01, 0.1, 2000),
        "0,1 -1,1 -1,1 1,0",
    ),
    "wave packet": Family(
        wave_packet,
        1e-13 * _GRID,
        (1, 2e-14, 5e-15, 2e-15, -3),
        (2, 8e-14, 2e-14, 8e-15, 3),
        "0,1 1,0 1,0 1,0 0,0",
    ),
    "inhibited enzyme": Family(
        inhibited_enzyme,
        np.geomspace(1e-6, 1e-2, 20),
        (1, 1e-5, 5e-4),
        (9, 1e-4, 5e-3),
        "0,1 1,0 1,0",
    ),
    "variable star": Family(
        variable_star,
        58000 + 100 * np.sort(np.random.default_rng(0).random(150)),
        (2, 0.5, -3, 0.1, -3, 10),
        (30, 1, 3, 0.4, 3, 15),
        "1,0 0,1 0,0 0,1 0,0 0,1",
    ),
    "Morse potential": Family(
        morse, 0.9 + 3 * _GRID, (2, 1.2, 1.1, -80), (8, 2.2, 1.4, -70), "0,1 -1,0 1,0 0,1"
    ),
}
