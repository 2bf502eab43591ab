"""The Hock-Schittkowski collection of constrained problems: `PROBLEMS`, by number.

Hock and Schittkowski, "Test Examples for Nonlinear Programming Codes", Springer, 1981.

Absent: 67 (defined by inner iterations), 85 (a long chain of empirical formulas), 87
(discontinuous), and 58, 82, 94 and 115, which the usual editions of the collection omit.

`optimum` is the best known objective, mostly the book's, and good to about 1e-7 relative. Many
problems are not convex, so a sound local method may stop above it.

Problems 95 to 119 are defined here, and the earlier ones in `hs_first` and `hs_second`.
"""

import math
from math import inf, pi

import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jax.numpy import cos, exp, log, sin

import jaxlsq

from . import hs_first, hs_second
from .hs_first import Problem, define
from .hs_second import A86, B86, C86, D86, E86, between, on_vector

__all__ = ["PROBLEMS", "Problem"]

# fmt: off
# How often each of the values 95, 100, ..., 250 was observed.
_COUNTS105 = np.array([
    1, 0, 1, 4, 4, 15, 15, 15, 13, 21, 12, 17, 4, 20, 8, 17, 8, 6, 6, 7, 4, 3, 3, 8, 1, 6, 0, 5, 1,
    7, 1, 2,
], float)
_C111 = np.array([
    -6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662, -22.179,
])
# For each variable, the later ones (from 1) with which the objective multiplies it.
_PARTNERS119 = (
    (4, 7, 8, 16), (3, 7, 10), (7, 9, 10, 14), (7, 11, 15), (6, 10, 12, 16), (8, 15), (11, 13),
    (10, 15), (12, 16), (14,), (13,), (14,), (14,), (), (), (),
)
_B119 = np.array([
    [0.22, 0.2, 0.19, 0.25, 0.15, 0.11, 0.12, 0.13, 1, 0, 0, 0, 0, 0, 0, 0],
    [-1.46, 0, -1.3, 1.82, -1.15, 0, 0.8, 0, 0, 1, 0, 0, 0, 0, 0, 0],
    [1.29, -0.89, 0, 0, -1.16, -0.96, 0, -0.49, 0, 0, 1, 0, 0, 0, 0, 0],
    [-1.1, -1.06, 0.95, -0.54, 0, -1.78, -0.41, 0, 0, 0, 0, 1, 0, 0, 0, 0],
    [0, 0, 0, -1.43, 1.51, 0.59, -0.33, -0.43, 0, 0, 0, 0, 1, 0, 0, 0],
    [0, -1.72, -0.33, 0, 1.62, 1.24, 0.21, -0.26, 0, 0, 0, 0, 0, 1, 0, 0],
    [1.12, 0, 0, 0.31, 0, 0, 1.12, 0, -0.36, 0, 0, 0, 0, 0, 1, 0],
    [0, 0.45, 0.26, -1.1, 0.58, 0, -1.03, 0.1, 0, 0, 0, 0, 0, 0, 0, 1],
])
_C119 = np.array([2.5, 1.1, -3.1, -3.5, 1.3, 2.1, 2.3, -1.5])
# fmt: on


def _bilinear(b, optimum):
    """Problems 95 to 98."""

    def ge(x1, x2, x3, x4, x5, x6):
        u = 17.1 * x1 + 38.2 * x2 + 204.2 * x3 + 212.3 * x4 + 623.4 * x5 + 1495.5 * x6
        v = 17.9 * x1 + 36.8 * x2 + 113.9 * x3 + 169.7 * x4 + 337.8 * x5 + 1385.2 * x6
        return [
            u
            - 169 * x1 * x3
            - x5 * (3580 * x3 + 3810 * x4)
            - x6 * (18500 * x4 + 24300 * x5)
            - b[0],
            v - 139 * x1 * x3 - 2450 * x4 * x5 - x6 * (16600 * x4 + 17200 * x5) - b[1],
            -273 * x2 - 70 * x4 - 819 * x5 + 26000 * x4 * x5 - b[2],
            159.9 * x1 - 311 * x2 + 587 * x4 + 391 * x5 + 2198 * x6 - 14000 * x1 * x6 - b[3],
        ]

    cost = on_vector(lambda x: x @ np.array([4.3, 31.8, 63.3, 15.8, 68.5, 4.7]))
    upper = (0.31, 0.046, 0.068, 0.042, 0.028, 0.0134)
    return define(cost, [0] * 6, optimum, ge=ge, lower=0, upper=upper)


def _flight99(*angles):
    """The objective and the constraints."""
    r = q = s = 0
    for x, a, dt in zip(
        angles, (50, 50, 75, 75, 75, 100, 100), (25, 25, 50, 50, 50, 90, 90), strict=True
    ):
        climb = a * sin(x) - 32
        r, q, s = r + dt * a * cos(x), q + dt * s + dt**2 / 2 * climb, s + dt * climb
    return -(r**2), [q - 1e5, s - 1e3]


def _objective100(x1, x2, x3, x4, x5, x6, x7):
    head = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2
    return head + 10 * x5**6 + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7


def _ge100(x1, x2, x3, x4, x5, x6, x7):
    return [
        127 - 2 * x1**2 - 3 * x2**4 - x3 - 4 * x4**2 - 5 * x5,
        282 - 7 * x1 - 3 * x2 - 10 * x3**2 - x4 + x5,
        196 - 23 * x1 - x2**2 - 6 * x6**2 + 8 * x7,
        -4 * x1**2 - x2**2 + 3 * x1 * x2 - 2 * x3**2 - 5 * x6 + 11 * x7,
    ]


def _geometric(a, optimum):
    """Problems 101 to 103."""

    def objective(x1, x2, x3, x4, x5, x6, x7):
        return (
            10 * x1 * x4**2 * x7**a / (x2 * x6**3)
            + 15 * x3 * x4 / (x1 * x2**2 * x5 * x7**0.5)
            + 20 * x2 * x6 / (x1**2 * x4 * x5**2)
            + 25 * x1**2 * x2**2 * x5**0.5 * x7 / (x3 * x6**2)
        )

    def ge(x1, x2, x3, x4, x5, x6, x7):
        posynomials = [
            0.5 * x1**0.5 * x7 / (x3 * x6**2)
            + 0.7 * x1**3 * x2 * x6 * x7**0.5 / x3**2
            + 0.2 * x3 * x6 ** (2 / 3) * x7**0.25 / (x2 * x4**0.5),
            1.3 * x2 * x6 / (x1**0.5 * x3 * x5)
            + 0.8 * x3 * x6**2 / (x4 * x5)
            + 3.1 * x2**0.5 * x6 ** (1 / 3) / (x1 * x4**2 * x5),
            2 * x1 * x5 * x7 ** (1 / 3) / (x3**1.5 * x6)
            + 0.1 * x2 * x5 / (x3**0.5 * x6 * x7**0.5)
            + x2 * x3**0.5 * x5 / x1
            + 0.65 * x3 * x5 * x7 / (x2**2 * x6),
            0.2 * x2 * x5**0.5 * x7 ** (1 / 3) / (x1**2 * x4)
            + 0.3 * x1**0.5 * x2**2 * x3 * x4 ** (1 / 3) * x7**0.25 / x5 ** (2 / 3)
            + 0.4 * x3 * x5 * x7**0.75 / (x1**3 * x2**2)
            + 0.5 * x4 * x7**0.5 / x3**2,
        ]
        cost = objective(x1, x2, x3, x4, x5, x6, x7)
        return [1 - p for p in posynomials] + between(100, cost, 3000)

    return define(objective, [6] * 7, optimum, ge=ge, lower=[0.1] * 6 + [0.01], upper=10)


def _objective104(x1, x2, x3, x4, x5, x6, x7, x8):
    return 0.4 * (x1 / x7) ** 0.67 + 0.4 * (x2 / x8) ** 0.67 + 10 - x1 - x2


def _ge104(x1, x2, x3, x4, x5, x6, x7, x8):
    return [
        1 - 0.0588 * x5 * x7 - 0.1 * x1,
        1 - 0.0588 * x6 * x8 - 0.1 * x1 - 0.1 * x2,
        1 - (4 * x3 + 2 / x3**0.71) / x5 - 0.0588 * x7 / x3**1.3,
        1 - (4 * x4 + 2 / x4**0.71) / x6 - 0.0588 * x8 / x4**1.3,
        *between(1, _objective104(x1, x2, x3, x4, x5, x6, x7, x8), 4.2),
    ]


def _objective105(x):
    weight, mean, deviation = jnp.append(x[:2], 1 - x[0] - x[1]), x[2:5], x[5:]
    z = (np.arange(95.0, 251, 5)[:, None] - mean) / deviation
    return -log(exp(-(z**2) / 2) @ (weight / deviation) / (2 * pi) ** 0.5) @ _COUNTS105


def _ge106(x1, x2, x3, x4, x5, x6, x7, x8):
    return [
        1 - 0.0025 * (x4 + x6),
        1 - 0.0025 * (x5 + x7 - x4),
        1 - 0.01 * (x8 - x5),
        x1 * x6 - 833.33252 * x4 - 100 * x1 + 83333.333,
        x2 * x7 - 1250 * x5 - x2 * x4 + 1250 * x4,
        x3 * x8 - 1250000 - x3 * x5 + 2500 * x5,
    ]


def _eq107(x1, x2, x3, x4, x5, x6, x7, x8, x9):
    c, d = 48.4 / 50.176 * math.sin(0.25), 48.4 / 50.176 * math.cos(0.25)
    y1, y2, y3, y4, y5, y6 = sin(x8), cos(x8), sin(x9), cos(x9), sin(x8 - x9), cos(x8 - x9)
    return [
        0.4 - x1 + 2 * c * x5**2 - x5 * x6 * (d * y1 + c * y2) - x5 * x7 * (d * y3 + c * y4),
        0.4 - x2 + 2 * c * x6**2 + x5 * x6 * (d * y1 - c * y2) + x6 * x7 * (d * y5 - c * y6),
        0.8 + 2 * c * x7**2 + x5 * x7 * (d * y3 - c * y4) - x6 * x7 * (d * y5 + c * y6),
        0.2 - x3 + 2 * d * x5**2 + x5 * x6 * (c * y1 - d * y2) + x5 * x7 * (c * y3 - d * y4),
        0.2 - x4 + 2 * d * x6**2 - x5 * x6 * (c * y1 + d * y2) - x6 * x7 * (c * y5 + d * y6),
        -0.337 + 2 * d * x7**2 - x5 * x7 * (c * y3 + d * y4) + x6 * x7 * (c * y5 - d * y6),
    ]


def _areas108(x1, x2, x3, x4, x5, x6, x7, x8, x9):
    """Twice the areas of the triangles that make up the hexagon."""
    return [x1 * x4 - x2 * x3, x3 * x9, -x5 * x9, x5 * x8 - x6 * x7]


def _ge108(*x):
    a, b, c, d, e, origin = x[0:2], x[2:4], x[4:6], x[6:8], (0, x[8]), (0, 0)
    pairs = (b, origin), (e, origin), (c, origin), (a, e), (a, c), (a, d), (b, c), (b, d), (d, e)
    return [1 - (p[0] - q[0]) ** 2 - (p[1] - q[1]) ** 2 for p, q in pairs] + _areas108(*x)


def _eq109(x1, x2, x3, x4, x5, x6, x7, x8, x9):
    a, b, c = 50.176, math.sin(0.25), math.cos(0.25)
    k = 0.7533e-3 * a - 2 * c
    return [
        x5 * (x6 * sin(-x3 - 0.25) + x7 * sin(-x4 - 0.25) + 2 * b * x5) + a * (400 - x1),
        x6 * (x5 * sin(x3 - 0.25) + x7 * sin(x3 - x4 - 0.25) + 2 * b * x6) + a * (400 - x2),
        x7 * (x5 * sin(x4 - 0.25) + x6 * sin(x4 - x3 - 0.25) + 2 * b * x7) + a * 881.779,
        x5 * (x6 * cos(-x3 - 0.25) + x7 * cos(-x4 - 0.25) + k * x5) + a * (x8 - 200),
        x6 * (x5 * cos(x3 - 0.25) + x7 * cos(x3 - x4 - 0.25) + k * x6) + a * (x9 - 200),
        x7 * (x5 * cos(x4 - 0.25) + x6 * cos(x4 - x3 - 0.25) + k * x7) - a * 22.938,
    ]


def _ge109(x1, x2, x3, x4, x5, x6, x7, x8, x9):
    return [*between(-0.55, x4 - x3, 0.55), 2250000 - x1**2 - x8**2, 2250000 - x2**2 - x9**2]


def _objective110(x):
    return jnp.sum(log(x - 2) ** 2 + log(10 - x) ** 2) - jnp.prod(x) ** 0.2


def _eq112(x1, x2, x3, x4, x5, x6, x7, x8, x9, x10):
    return [
        x1 + 2 * x2 + 2 * x3 + x6 + x10 - 2,
        x4 + 2 * x5 + x6 + x7 - 1,
        x3 + x7 + x8 + 2 * x9 + x10 - 1,
    ]


def _objective113(x1, x2, *rest):
    weight, centre = np.array([[1.0, 4, 1, 2, 5, 7, 2, 1], [10, 5, 3, 1, 0, 11, 10, 7]])
    tail = (jnp.array(rest) - centre) ** 2 @ weight
    return x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + tail + 45


def _ge113(x1, x2, x3, x4, x5, x6, x7, x8, x9, x10):
    return [
        105 - 4 * x1 - 5 * x2 + 3 * x7 - 9 * x8,
        -10 * x1 + 8 * x2 + 17 * x7 - 2 * x8,
        8 * x1 - 2 * x2 - 5 * x9 + 2 * x10 + 12,
        -3 * (x1 - 2) ** 2 - 4 * (x2 - 3) ** 2 - 2 * x3**2 + 7 * x4 + 120,
        -5 * x1**2 - 8 * x2 - (x3 - 6) ** 2 + 2 * x4 + 40,
        -0.5 * (x1 - 8) ** 2 - 2 * (x2 - 4) ** 2 - 3 * x5**2 + x6 + 30,
        -(x1**2) - 2 * (x2 - 2) ** 2 + 2 * x1 * x2 - 14 * x5 + 6 * x6,
        3 * x1 - 6 * x2 - 12 * (x9 - 8) ** 2 + 7 * x10,
    ]


def _eq114(x1, x2, x3, x4, x5, x6, x7, x8, x9, x10):
    return [1.22 * x4 - x1 - x5, 98000 * x3 / (x4 * x9 + 1000 * x3) - x6, (x2 + x5) / x1 - x8]


def _ge114(x1, x2, x3, x4, x5, x6, x7, x8, x9, x10):
    return [
        *between(0.9 * x9, 35.82 - 0.222 * x10, x9 / 0.9),
        *between(0.99 * x10, 3 * x7 - 133, x10 / 0.99),
        *between(0.99 * x4, x1 * (1.12 + 0.13167 * x8 - 0.00667 * x8**2), x4 / 0.99),
        *between(0.99 * x7, 57.425 + 1.098 * x8 - 0.038 * x8**2 + 0.325 * x6, x7 / 0.99),
    ]


def _ge116(x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, x13):
    stages = (x1, x4, x8, x11), (x2, x5, x9, x12), (x3, x6, x10, x13)
    return [
        x3 - x2,
        x2 - x1,
        1 - 0.002 * (x7 - x8),
        *between(50, x11 + x12 + x13, 250),
        *(b - 0.03475 * a - 0.975 * a * b + 0.00975 * a**2 for a, b, _, _ in stages),
        *(d - 1.262626 * c + 1.231059 * a * c for a, _, c, d in stages),
        x5 * x7 - x1 * x8 - x4 * x7 + x4 * x8,
        1 - 0.002 * (x2 * x9 + x5 * x8 - x1 * x8 - x6 * x9) - x5 - x6,
        x2 * x9 - x3 * x10 - x6 * x9 - 500 * x2 + 500 * x6 + x2 * x10,
        x2 - 0.9 - 0.002 * (x2 - x3) * x10,
    ]


def _objective118(x):
    return x @ np.tile([2.3, 1.7, 2.2], 5) + x**2 @ np.tile([1e-4, 1e-4, 1.5e-4], 5)


def _ge118(x):
    supply = x.reshape(5, 3).sum(axis=1)
    ramps = between(-7, x[3:] - x[:-3], np.tile([6.0, 7, 6], 4))
    return [*ramps, supply - np.array([60.0, 50, 70, 85, 100])]


def _objective119(*x):
    u = [v**2 + v + 1 for v in x]
    return sum(u[i] * sum((u[j - 1] for j in js), u[i]) for i, js in enumerate(_PARTNERS119))


P = {}
# In 95 and 96 only x6 is nonzero at the solution. The book's 0.015619514 is slightly low.
P[95] = _bilinear((4.97, -1.88, -29.08, -78.02), 4.7 * 4.97 / 1495.5)
P[96] = _bilinear((4.97, -1.88, -69.08, -118.02), 4.7 * 4.97 / 1495.5)
P[97] = _bilinear((32.97, 25.12, -29.08, -78.02), 3.1358091)
P[98] = _bilinear((32.97, 25.12, -124.08, -173.02), 3.1358091)
P[99] = define(
    lambda *x: _flight99(*x)[0],
    [0.5] * 7,
    -831079892,
    eq=lambda *x: _flight99(*x)[1],
    lower=0,
    upper=1.58,
)
P[100] = define(_objective100, (1, 2, 0, 4, 0, 1, 1), 680.6300573, ge=_ge100)
P[101] = _geometric(-0.25, 1809.76476)
P[102] = _geometric(0.125, 911.880571)
P[103] = _geometric(0.5, 543.667958)
P[104] = define(
    _objective104, (6, 3, 0.4, 0.2, 6, 6, 1, 0.5), 3.9511634396, ge=_ge104, lower=0.1, upper=10
)
# The book gives 1138.41624, though its solution has objective 1136.67 and is not the best.
P[105] = define(
    on_vector(_objective105),
    (0.1, 0.2, 100, 125, 175, 11.2, 13.2, 15.8),
    1136.307304,
    ge=lambda x1, x2, *_: 1 - x1 - x2,
    lower=(0.001, 0.001, 100, 130, 170, 5, 5, 5),
    upper=(0.499, 0.499, 180, 210, 240, 25, 25, 25),
)
# The book's 7049.330923 is not fully converged.
P[106] = define(
    lambda *x: sum(x[:3]),
    (5000, 5000, 5000, 200, 350, 150, 225, 425),
    7049.248021,
    ge=_ge106,
    lower=[100, 1000, 1000] + [10] * 5,
    upper=[10000] * 3 + [1000] * 5,
)
P[107] = define(
    lambda x1, x2, *_: 3000 * x1 + 1000 * x1**3 + 2000 * x2 + 666.667 * x2**3,
    (0.8, 0.8, 0.2, 0.2, 1.0454, 1.0454, 1.0454, 0, 0),
    5055.011803,
    eq=_eq107,
    lower=(0, 0, -inf, -inf, 0.90909, 0.90909, 0.90909, -inf, -inf),
    upper=(inf, inf, inf, inf, 1.0909, 1.0909, 1.0909, inf, inf),
)
P[108] = define(
    lambda *x: -sum(_areas108(*x)) / 2, [1] * 9, -(3**0.5) / 2, ge=_ge108, lower=[-inf] * 8 + [0]
)
P[109] = define(
    lambda x1, x2, *_: 3 * x1 + 1e-6 * x1**3 + 2 * x2 + 0.522074e-6 * x2**3,
    [0] * 9,
    5362.06928,
    eq=_eq109,
    ge=_ge109,
    lower=(0, 0, -0.55, -0.55, 196, 196, 196, -400, -400),
    upper=(inf, inf, 0.55, 0.55, 252, 252, 252, 800, 800),
)
P[110] = define(on_vector(_objective110), [9] * 10, -45.77846971, lower=2.001, upper=9.999)
P[111] = define(
    on_vector(lambda x: exp(x) @ (_C111 + x - logsumexp(x))),
    [-2.3] * 10,
    -47.76109086,
    eq=lambda *x: _eq112(*map(exp, x)),
    lower=-100,
    upper=100,
)
# The book's -47.707579 is not converged: this is problem 111 in other variables.
P[112] = define(
    on_vector(lambda x: x @ (_C111 + log(x / x.sum()))),
    [0.1] * 10,
    -47.76109086,
    eq=_eq112,
    lower=1e-6,
)
P[113] = define(_objective113, (2, 3, 5, 5, 1, 2, 7, 3, 6, 10), 24.3062091, ge=_ge113)
P[114] = define(
    lambda x1, x2, x3, x4, x5, x6, x7, *_: (
        5.04 * x1 + 0.035 * x2 + 10 * x3 + 3.36 * x5 - 0.063 * x4 * x7
    ),
    (1745, 12000, 110, 3048, 1974, 89.2, 92.8, 8, 3.6, 145),
    -1768.80696,
    eq=_eq114,
    ge=_ge114,
    lower=[1e-5] * 5 + [85, 90, 3, 1.2, 145],
    upper=(2000, 16000, 120, 5000, 2000, 93, 95, 12, 4, 162),
)
# The book's 97.588409 is not fully converged.
P[116] = define(
    lambda *x: sum(x[10:]),
    (0.5, 0.8, 0.9, 0.1, 0.14, 0.5, 489, 80, 650, 450, 150, 150, 150),
    97.58750956,
    ge=_ge116,
    lower=(0.1, 0.1, 0.1, 1e-4, 0.1, 0.1, 0.1, 0.1, 500, 0.1, 1, 1e-4, 1e-4),
    upper=(1, 1, 1, 0.1, 0.9, 0.9, 1000, 1000, 1000, 500, 150, 150, 150),
)
P[117] = define(
    on_vector(lambda x: -x[:10] @ B86 + x[10:] @ C86 @ x[10:] + 2 * x[10:] ** 3 @ D86),
    [0.001] * 6 + [60] + [0.001] * 8,
    32.34867897,
    ge=on_vector(lambda x: 2 * x[10:] @ C86 + 3 * D86 * x[10:] ** 2 + E86 - x[:10] @ A86),
    lower=0,
)
P[118] = define(
    on_vector(_objective118),
    [20, 55, 15] + [20, 60, 20] * 4,
    664.82045,
    ge=on_vector(_ge118),
    lower=[8, 43, 3] + [0] * 12,
    upper=[21, 57, 16] + [90, 120, 60] * 4,
)
P[119] = define(
    _objective119,
    [10] * 16,
    244.899698,
    eq=on_vector(lambda x: _B119 @ x - _C119),
    lower=0,
    upper=5,
)

PROBLEMS: dict[int, Problem] = hs_first.P | hs_second.P | P


def solve(problem: Problem, constraint_method=None):
    constrained = problem.eq is not None or problem.ineq is not None
    return jaxlsq.minimize(
        problem.objective,
        np.array(problem.start, float),
        bounds=(problem.lower, problem.upper),
        eq=problem.eq,
        ineq=problem.ineq,
        constraint_method=constraint_method if constrained else None,
    )


def violation(problem: Problem, x) -> float:
    x = jnp.asarray(x)
    parts = [np.asarray(problem.lower) - x, x - np.asarray(problem.upper)]
    parts += [] if problem.eq is None else [jnp.abs(problem.eq(x))]
    parts += [] if problem.ineq is None else [problem.ineq(x)]
    return float(np.max(np.concatenate(parts), initial=0))


def is_solved(problem: Problem, x) -> bool:
    """Feasible to 1e-6, with an objective within 1e-5 of the best known."""
    gap = float(problem.objective(jnp.asarray(x))) - problem.optimum
    return violation(problem, x) <= 1e-6 and gap <= 1e-5 * max(1, abs(problem.optimum))
