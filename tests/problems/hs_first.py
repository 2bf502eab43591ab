"""The record type of the Hock-Schittkowski collection, and its problems 1 to 56."""

import math
from collections.abc import Callable
from math import inf, pi
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, log, sin


class Problem(NamedTuple):
    """Minimise objective(x) subject to eq(x) == 0, ineq(x) <= 0 and lower <= x <= upper."""

    objective: Callable
    start: np.ndarray  # the book's, which may violate constraints and bounds
    optimum: float  # the best known objective
    eq: Callable | None = None
    ineq: Callable | None = None
    lower: np.ndarray | float = -inf
    upper: np.ndarray | float = inf


def define(objective, start, optimum, *, eq=None, ge=None, lower=-inf, upper=inf) -> Problem:
    """A problem from the book's notation: functions of x1, ..., xn, with ge(...) >= 0.

    `eq` and `ge` return a scalar, a vector, or a list of either.
    """

    def stacked(constraints, x):
        rows = constraints(*jnp.asarray(x))
        return jnp.hstack(rows if isinstance(rows, list) else [rows])

    def bound(value):
        return float(value) if np.isscalar(value) else np.array(value, float)

    return Problem(
        lambda x: objective(*jnp.asarray(x)),
        np.array(start, float),
        float(optimum),
        None if eq is None else lambda x: stacked(eq, x),
        None if ge is None else lambda x: -stacked(ge, x),
        bound(lower),
        bound(upper),
    )


def _rosenbrock(x1, x2):
    return 100 * (x2 - x1**2) ** 2 + (1 - x1) ** 2


def _negative_volume(x1, x2, x3, *_):
    return -x1 * x2 * x3


def _objective25(x1, x2, x3):
    y = 0.01 * np.arange(1, 100)
    u = 25 + (-50 * np.log(y)) ** (2 / 3)
    return jnp.sum((exp(-((u - x2) ** x3) / x1) - y) ** 2)


def _objective35(x1, x2, x3):
    return 9 - 8 * x1 - 6 * x2 - 4 * x3 + 2 * x1**2 + 2 * x2**2 + x3**2 + 2 * x1 * (x2 + x3)


def _objective38(x1, x2, x3, x4):
    coupling = 10.1 * ((x2 - 1) ** 2 + (x4 - 1) ** 2) + 19.8 * (x2 - 1) * (x4 - 1)
    return _rosenbrock(x1, x2) + 90 * (x4 - x3**2) ** 2 + (1 - x3) ** 2 + coupling


def objective46(x1, x2, x3, x4, x5):
    return (x1 - x2) ** 2 + (x3 - 1) ** 2 + (x4 - 1) ** 4 + (x5 - 1) ** 6


def _objective51(x1, x2, x3, x4, x5):
    return (x1 - x2) ** 2 + (x2 + x3 - 2) ** 2 + (x4 - 1) ** 2 + (x5 - 1) ** 2


def _eq52(x1, x2, x3, x4, x5):
    return [x1 + 3 * x2, x3 + x4 - 2 * x5, x2 - x5]


def _objective54(*x):
    mean, deviation = np.array([[1e4, 1, 2e6, 10, 1e-3, 1e8], [8e3, 1, 7e6, 50, 5e-2, 5e8]])
    z = (jnp.array(x) - mean) / deviation
    return -exp(-((z[0] ** 2 + 0.4 * z[0] * z[1] + z[1] ** 2) / 0.96 + z[2:] @ z[2:]) / 2)


P = {}
P[1] = define(_rosenbrock, (-2, 1), 0, lower=(-inf, -1.5))
# The start leads to a local minimum, 4.941229.
P[2] = define(_rosenbrock, (-2, 1), 0.0504261879, lower=(-inf, 1.5))
P[3] = define(lambda x1, x2: x2 + 1e-5 * (x2 - x1) ** 2, (10, 1), 0, lower=(-inf, 0))
P[4] = define(lambda x1, x2: (x1 + 1) ** 3 / 3 + x2, (1.125, 0.125), 8 / 3, lower=(1, 0))
P[5] = define(
    lambda x1, x2: sin(x1 + x2) + (x1 - x2) ** 2 - 1.5 * x1 + 2.5 * x2 + 1,
    (0, 0),
    -(3**0.5) / 2 - pi / 3,
    lower=(-1.5, -3),
    upper=(4, 3),
)
P[6] = define(lambda x1, x2: (1 - x1) ** 2, (-1.2, 1), 0, eq=lambda x1, x2: 10 * (x2 - x1**2))
P[7] = define(
    lambda x1, x2: log(1 + x1**2) - x2,
    (2, 2),
    -(3**0.5),
    eq=lambda x1, x2: (1 + x1**2) ** 2 + x2**2 - 4,
)
P[8] = define(
    lambda x1, x2: 0 * x1 - 1, (2, 1), -1, eq=lambda x1, x2: [x1**2 + x2**2 - 25, x1 * x2 - 9]
)
P[9] = define(
    lambda x1, x2: sin(pi * x1 / 12) * cos(pi * x2 / 16),
    (0, 0),
    -0.5,
    eq=lambda x1, x2: 4 * x1 - 3 * x2,
)
P[10] = define(
    lambda x1, x2: x1 - x2, (-10, 10), -1, ge=lambda x1, x2: -3 * x1**2 + 2 * x1 * x2 - x2**2 + 1
)
P[11] = define(
    lambda x1, x2: (x1 - 5) ** 2 + x2**2 - 25,
    (4.9, 0.1),
    -8.498464223,
    ge=lambda x1, x2: x2 - x1**2,
)
P[12] = define(
    lambda x1, x2: x1**2 / 2 + x2**2 - x1 * x2 - 7 * x1 - 7 * x2,
    (0, 0),
    -30,
    ge=lambda x1, x2: 25 - 4 * x1**2 - x2**2,
)
# The solution (1, 0) is a cusp, at which no Lagrange multipliers exist.
P[13] = define(
    lambda x1, x2: (x1 - 2) ** 2 + x2**2, (-2, -2), 1, ge=lambda x1, x2: (1 - x1) ** 3 - x2, lower=0
)
P[14] = define(
    lambda x1, x2: (x1 - 2) ** 2 + (x2 - 1) ** 2,
    (2, 2),
    9 - 2.875 * 7**0.5,
    eq=lambda x1, x2: x1 - 2 * x2 + 1,
    ge=lambda x1, x2: 1 - x1**2 / 4 - x2**2,
)
P[15] = define(
    _rosenbrock, (-2, 1), 306.5, ge=lambda x1, x2: [x1 * x2 - 1, x1 + x2**2], upper=(0.5, inf)
)
# The start can lead to a local minimum, 23.14466.
P[16] = define(
    _rosenbrock,
    (-2, 1),
    0.25,
    ge=lambda x1, x2: [x1 + x2**2, x1**2 + x2],
    lower=(-0.5, -inf),
    upper=(0.5, 1),
)
P[17] = define(
    _rosenbrock,
    (-2, 1),
    1,
    ge=lambda x1, x2: [x2**2 - x1, x1**2 - x2],
    lower=(-0.5, -inf),
    upper=(0.5, 1),
)
P[18] = define(
    lambda x1, x2: 0.01 * x1**2 + x2**2,
    (2, 2),
    5,
    ge=lambda x1, x2: [x1 * x2 - 25, x1**2 + x2**2 - 25],
    lower=(2, 0),
    upper=50,
)
P[19] = define(
    lambda x1, x2: (x1 - 10) ** 3 + (x2 - 20) ** 3,
    (20.1, 5.84),
    -6961.81381,
    ge=lambda x1, x2: [(x1 - 5) ** 2 + (x2 - 5) ** 2 - 100, 82.81 - (x2 - 5) ** 2 - (x1 - 6) ** 2],
    lower=(13, 0),
    upper=100,
)
# The start leads to a local minimum, 40.19873.
P[20] = define(
    _rosenbrock,
    (-2, 1),
    81.5 - 25 * 3**0.5,
    ge=lambda x1, x2: [x1 + x2**2, x1**2 + x2, x1**2 + x2**2 - 1],
    lower=(-0.5, -inf),
    upper=(0.5, inf),
)
P[21] = define(
    lambda x1, x2: 0.01 * x1**2 + x2**2 - 100,
    (-1, -1),
    -99.96,
    ge=lambda x1, x2: 10 * x1 - x2 - 10,
    lower=(2, -50),
    upper=50,
)
P[22] = define(
    lambda x1, x2: (x1 - 2) ** 2 + (x2 - 1) ** 2,
    (2, 2),
    1,
    ge=lambda x1, x2: [2 - x1 - x2, x2 - x1**2],
)
P[23] = define(
    lambda x1, x2: x1**2 + x2**2,
    (3, 1),
    2,
    ge=lambda x1, x2: [
        x1 + x2 - 1,
        x1**2 + x2**2 - 1,
        9 * x1**2 + x2**2 - 9,
        x1**2 - x2,
        x2**2 - x1,
    ],
    lower=-50,
    upper=50,
)
P[24] = define(
    lambda x1, x2: ((x1 - 3) ** 2 - 9) * x2**3 / (27 * 3**0.5),
    (1, 0.5),
    -1,
    ge=lambda x1, x2: [x1 / 3**0.5 - x2, x1 + 3**0.5 * x2, 6 - x1 - 3**0.5 * x2],
    lower=0,
)
# The start is on a plateau, with a gradient of about 2e-8.
P[25] = define(_objective25, (100, 12.5, 3), 0, lower=(0.1, 0, 0), upper=(100, 25.6, 5))
P[26] = define(
    lambda x1, x2, x3: (x1 - x2) ** 2 + (x2 - x3) ** 4,
    (-2.6, 2, 2),
    0,
    eq=lambda x1, x2, x3: (1 + x2**2) * x1 + x3**4 - 3,
)
P[27] = define(
    lambda x1, x2, x3: 0.01 * (x1 - 1) ** 2 + (x2 - x1**2) ** 2,
    (2, 2, 2),
    0.04,
    eq=lambda x1, x2, x3: x1 + x3**2 + 1,
)
P[28] = define(
    lambda x1, x2, x3: (x1 + x2) ** 2 + (x2 + x3) ** 2,
    (-4, 1, 1),
    0,
    eq=lambda x1, x2, x3: x1 + 2 * x2 + 3 * x3 - 1,
)
P[29] = define(
    _negative_volume,
    (1, 1, 1),
    -16 * 2**0.5,
    ge=lambda x1, x2, x3: 48 - x1**2 - 2 * x2**2 - 4 * x3**2,
)
P[30] = define(
    lambda x1, x2, x3: x1**2 + x2**2 + x3**2,
    (1, 1, 1),
    1,
    ge=lambda x1, x2, x3: x1**2 + x2**2 - 1,
    lower=(1, -10, -10),
    upper=10,
)
P[31] = define(
    lambda x1, x2, x3: 9 * x1**2 + x2**2 + 9 * x3**2,
    (1, 1, 1),
    6,
    ge=lambda x1, x2, x3: x1 * x2 - 1,
    lower=(-10, 1, -10),
    upper=(10, 10, 1),
)
P[32] = define(
    lambda x1, x2, x3: (x1 + 3 * x2 + x3) ** 2 + 4 * (x1 - x2) ** 2,
    (0.1, 0.7, 0.2),
    1,
    eq=lambda x1, x2, x3: 1 - x1 - x2 - x3,
    ge=lambda x1, x2, x3: 6 * x2 + 4 * x3 - x1**3 - 3,
    lower=0,
)
# The start leads to a stationary point with objective -4.
P[33] = define(
    lambda x1, x2, x3: (x1 - 1) * (x1 - 2) * (x1 - 3) + x3,
    (0, 0, 3),
    2**0.5 - 6,
    ge=lambda x1, x2, x3: [x3**2 - x1**2 - x2**2, x1**2 + x2**2 + x3**2 - 4],
    lower=0,
    upper=(inf, inf, 5),
)
P[34] = define(
    lambda x1, x2, x3: -x1,
    (0, 1.05, 2.9),
    -math.log(math.log(10)),
    ge=lambda x1, x2, x3: [x2 - exp(x1), x3 - exp(x2)],
    lower=0,
    upper=(100, 100, 10),
)
P[35] = define(_objective35, [0.5] * 3, 1 / 9, ge=lambda x1, x2, x3: 3 - x1 - x2 - 2 * x3, lower=0)
P[36] = define(
    _negative_volume,
    (10, 10, 10),
    -3300,
    ge=lambda x1, x2, x3: 72 - x1 - 2 * x2 - 2 * x3,
    lower=0,
    upper=(20, 11, 42),
)
P[37] = define(
    _negative_volume,
    (10, 10, 10),
    -3456,
    ge=lambda x1, x2, x3: [72 - x1 - 2 * x2 - 2 * x3, x1 + 2 * x2 + 2 * x3],
    lower=0,
    upper=42,
)
P[38] = define(_objective38, (-3, -1, -3, -1), 0, lower=-10, upper=10)
P[39] = define(
    lambda x1, *_: -x1,
    (2, 2, 2, 2),
    -1,
    eq=lambda x1, x2, x3, x4: [x2 - x1**3 - x3**2, x1**2 - x2 - x4**2],
)
P[40] = define(
    lambda *x: -math.prod(x),
    [0.8] * 4,
    -0.25,
    eq=lambda x1, x2, x3, x4: [x1**3 + x2**2 - 1, x1**2 * x4 - x3, x4**2 - x2],
)
P[41] = define(
    lambda x1, x2, x3, x4: 2 - x1 * x2 * x3,
    (2, 2, 2, 2),
    52 / 27,
    eq=lambda x1, x2, x3, x4: x1 + 2 * x2 + 2 * x3 - x4,
    lower=0,
    upper=(1, 1, 1, 2),
)
P[42] = define(
    lambda x1, x2, x3, x4: (x1 - 1) ** 2 + (x2 - 2) ** 2 + (x3 - 3) ** 2 + (x4 - 4) ** 2,
    (1, 1, 1, 1),
    28 - 10 * 2**0.5,
    eq=lambda x1, x2, x3, x4: [x1 - 2, x3**2 + x4**2 - 2],
)
P[43] = define(
    lambda x1, x2, x3, x4: x1**2 + x2**2 + 2 * x3**2 + x4**2 - 5 * x1 - 5 * x2 - 21 * x3 + 7 * x4,
    (0, 0, 0, 0),
    -44,
    ge=lambda x1, x2, x3, x4: [
        8 - x1**2 - x2**2 - x3**2 - x4**2 - x1 + x2 - x3 + x4,
        10 - x1**2 - 2 * x2**2 - x3**2 - 2 * x4**2 + x1 + x4,
        5 - 2 * x1**2 - x2**2 - x3**2 - 2 * x1 + x2 + x4,
    ],
)
P[44] = define(
    lambda x1, x2, x3, x4: x1 - x2 - x3 - x1 * x3 + x1 * x4 + x2 * x3 - x2 * x4,
    (0, 0, 0, 0),
    -15,
    ge=lambda x1, x2, x3, x4: [
        8 - x1 - 2 * x2,
        12 - 4 * x1 - x2,
        12 - 3 * x1 - 4 * x2,
        8 - 2 * x3 - x4,
        8 - x3 - 2 * x4,
        5 - x3 - x4,
    ],
    lower=0,
)
P[45] = define(lambda *x: 2 - math.prod(x) / 120, [2] * 5, 1, lower=0, upper=(1, 2, 3, 4, 5))
P[46] = define(
    objective46,
    (2**0.5 / 2, 1.75, 0.5, 2, 2),
    0,
    eq=lambda x1, x2, x3, x4, x5: [x1**2 * x4 + sin(x4 - x5) - 1, x2 + x3**4 * x4**2 - 2],
)
# The book gives 0, at the stationary point (1, 1, 1, 1, 1) to which the start leads.
P[47] = define(
    lambda x1, x2, x3, x4, x5: (x1 - x2) ** 2 + (x2 - x3) ** 3 + (x3 - x4) ** 4 + (x4 - x5) ** 4,
    (2, 2**0.5, -1, 2 - 2**0.5, 0.5),
    -0.02671418269,
    eq=lambda x1, x2, x3, x4, x5: [x1 + x2**2 + x3**3 - 3, x2 - x3**2 + x4 - 1, x1 * x5 - 1],
)
P[48] = define(
    lambda x1, x2, x3, x4, x5: (x1 - 1) ** 2 + (x2 - x3) ** 2 + (x4 - x5) ** 2,
    (3, 5, -3, 2, -2),
    0,
    eq=lambda x1, x2, x3, x4, x5: [x1 + x2 + x3 + x4 + x5 - 5, x3 - 2 * (x4 + x5) + 3],
)
P[49] = define(
    objective46,
    (10, 7, 2, -3, 0.8),
    0,
    eq=lambda x1, x2, x3, x4, x5: [x1 + x2 + x3 + 4 * x4 - 7, x3 + 5 * x5 - 6],
)
P[50] = define(
    lambda x1, x2, x3, x4, x5: (x1 - x2) ** 2 + (x2 - x3) ** 2 + (x3 - x4) ** 4 + (x4 - x5) ** 2,
    (35, -31, 11, 5, -5),
    0,
    eq=lambda *x: [x[i] + 2 * x[i + 1] + 3 * x[i + 2] - 6 for i in range(3)],
)
P[51] = define(
    _objective51,
    (2.5, 0.5, 2, -1, 0.5),
    0,
    eq=lambda x1, x2, x3, x4, x5: [x1 + 3 * x2 - 4, x3 + x4 - 2 * x5, x2 - x5],
)
P[52] = define(lambda x1, *rest: _objective51(4 * x1, *rest), [2] * 5, 1859 / 349, eq=_eq52)
P[53] = define(_objective51, [2] * 5, 176 / 43, eq=_eq52, lower=-10, upper=10)
P[54] = define(
    _objective54,
    (6e3, 1.5, 4e6, 2, 3e-3, 5e7),
    -math.exp(-27 / 280),
    eq=lambda x1, x2, *_: x1 + 4e3 * x2 - 1.76e4,
    lower=(0, -10, 0, 0, -1, 0),
    upper=(2e4, 10, 1e7, 20, 1, 2e8),
)
# The six equations have rank five. There is a local minimum, 20/3.
P[55] = define(
    lambda x1, x2, x3, x4, x5, x6: x1 + 2 * x2 + 4 * x5 + exp(x1 * x4),
    (1, 2, 0, 0, 0, 2),
    19 / 3,
    eq=lambda x1, x2, x3, x4, x5, x6: [
        x1 + 2 * x2 + 5 * x5 - 6,
        x1 + x2 + x3 - 3,
        x4 + x5 + x6 - 2,
        x1 + x4 - 1,
        x2 + x5 - 2,
        x3 + x6 - 2,
    ],
    lower=0,
    upper=(1, inf, inf, 1, inf, inf),
)
P[56] = define(
    _negative_volume,
    (1, 1, 1, *np.arcsin(np.sqrt([1 / 4.2, 1 / 4.2, 1 / 4.2, 5 / 7.2]))),
    -3.456,
    eq=lambda x1, x2, x3, x4, x5, x6, x7: [
        x1 - 4.2 * sin(x4) ** 2,
        x2 - 4.2 * sin(x5) ** 2,
        x3 - 4.2 * sin(x6) ** 2,
        x1 + 2 * x2 + 2 * x3 - 7.2 * sin(x7) ** 2,
    ],
)
