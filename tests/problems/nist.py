"""The 27 nonlinear regression problems of NIST's Statistical Reference Datasets."""

import re
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .data import data_folder

CERTIFIED_DIGITS = 11
_HEADER_LINES = 60


class Problem(NamedTuple):
    name: str
    residual: Callable  # residual(b, x, y) = model - y; the same object on every load
    x: np.ndarray  # (m,), or (m, 2) for Nelson
    y: np.ndarray  # (m,); for Nelson, the logarithm of the response
    starts: np.ndarray  # (2, n): far, then near
    certified: np.ndarray
    stderr: np.ndarray
    rss: float


def _bennett(b, x, y):
    return b[0] * (b[1] + x) ** (-1 / b[2]) - y


def _chwirut(b, x, y):
    return jnp.exp(-b[0] * x) / (b[1] + b[2] * x) - y


def _cubic_ratio(b, x, y):
    numerator = b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3
    return numerator / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3) - y


def _danwood(b, x, y):
    return b[0] * jnp.power(x, b[1]) - y


def _eckerle(b, x, y):
    return b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2) - y


def _enso(b, x, y):
    def cycle(period, cosine, sine):
        angle = 2 * np.pi * x / period
        return cosine * jnp.cos(angle) + sine * jnp.sin(angle)

    return b[0] + cycle(12, b[1], b[2]) + cycle(b[3], b[4], b[5]) + cycle(b[6], b[7], b[8]) - y


def _gauss(b, x, y):
    def peak(height, centre, width):
        return height * jnp.exp(-((x - centre) ** 2) / width**2)

    return b[0] * jnp.exp(-b[1] * x) + peak(b[2], b[3], b[4]) + peak(b[5], b[6], b[7]) - y


def _kirby(b, x, y):
    return (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2) - y


def _lanczos(b, x, y):
    return b[0] * jnp.exp(-b[1] * x) + b[2] * jnp.exp(-b[3] * x) + b[4] * jnp.exp(-b[5] * x) - y


def _mgh09(b, x, y):
    return b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]) - y


def _mgh10(b, x, y):
    return b[0] * jnp.exp(b[1] / (x + b[2])) - y


def _mgh17(b, x, y):
    return b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]) - y


def _misra1b(b, x, y):
    return b[0] * (1 - (1 + b[1] * x / 2) ** -2) - y


def _misra1c(b, x, y):
    return b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5) - y


def _misra1d(b, x, y):
    return b[0] * b[1] * x / (1 + b[1] * x) - y


def _nelson(b, x, y):
    return b[0] - b[1] * x[:, 0] * jnp.exp(-b[2] * x[:, 1]) - y


def _rat42(b, x, y):
    return b[0] / (1 + jnp.exp(b[1] - b[2] * x)) - y


def _rat43(b, x, y):
    return b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]) - y


def _roszman(b, x, y):
    return b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi - y


def _saturation(b, x, y):
    return b[0] * (1 - jnp.exp(-b[1] * x)) - y


_RESIDUALS = {
    # Lower difficulty, by NIST's rating.
    "Misra1a": _saturation,
    "Chwirut2": _chwirut,
    "Chwirut1": _chwirut,
    "Lanczos3": _lanczos,
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "DanWood": _danwood,
    "Misra1b": _misra1b,
    # Average difficulty.
    "Kirby2": _kirby,
    "Hahn1": _cubic_ratio,
    "Nelson": _nelson,
    "MGH17": _mgh17,
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Gauss3": _gauss,
    "Misra1c": _misra1c,
    "Misra1d": _misra1d,
    "Roszman1": _roszman,
    "ENSO": _enso,
    # Higher difficulty.
    "MGH09": _mgh09,
    "Thurber": _cubic_ratio,
    "BoxBOD": _saturation,
    "Rat42": _rat42,
    "MGH10": _mgh10,
    "Eckerle4": _eckerle,
    "Rat43": _rat43,
    "Bennett5": _bennett,
}
NAMES = tuple(_RESIDUALS)


def load(name: str) -> Problem:
    """Read the data, starts and certified values of one of `NAMES`."""
    residual = _RESIDUALS[name]
    lines = (data_folder("nist-strd") / f"{name}.dat").read_text().splitlines()
    header = "\n".join(lines[:_HEADER_LINES])
    # A row per parameter: two starts, the certified value and its standard deviation.
    table = np.loadtxt(re.findall(r"^ *b\d+ *=(.*)$", header, re.MULTILINE)).T
    rss = float(re.search(r"Residual Sum of Squares: *(\S+)", header)[1])
    data = np.loadtxt(lines[_HEADER_LINES:])
    x, y = (data[:, 1:], np.log(data[:, 0])) if name == "Nelson" else (data[:, 1], data[:, 0])
    return Problem(name, residual, x, y, table[:2], table[2], table[3], rss)


def digits(estimate, certified) -> float:
    """Correct significant digits of the worst entry, from 0 (also if not finite) to 11."""
    estimate, certified = np.asarray(estimate, float), np.asarray(certified, float)
    error = np.max(np.abs(estimate - certified) / np.where(certified == 0, 1, np.abs(certified)))
    if not error < 1:
        return 0.0
    return float(-np.log10(max(error, 10.0**-CERTIFIED_DIGITS)))
