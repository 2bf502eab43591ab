"""Problems 57 to 93 of the Hock-Schittkowski collection."""

import math
from math import pi

import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, log, sin, sqrt
from jax.scipy.special import ndtr

from .hs_first import P as FIRST
from .hs_first import define, objective46

# fmt: off
_A57 = np.array([
    8, 8, 10, 10, 10, 10, 12, 12, 12, 12, 14, 14, 14, 16, 16, 16, 18, 18, 20, 20, 20, 22, 22, 22,
    24, 24, 24, 26, 26, 26, 28, 28, 30, 30, 30, 32, 32, 34, 36, 36, 38, 38, 40, 42,
], float)
_B57 = np.array([
    49, 49, 48, 47, 48, 47, 46, 46, 45, 43, 45, 43, 43, 44, 43, 43, 46, 45, 42, 42, 43, 41, 41, 40,
    42, 40, 40, 41, 40, 41, 41, 40, 40, 40, 38, 41, 40, 40, 41, 38, 40, 40, 39, 39,
]) / 100
_Y70 = np.array([
    0.00189, 0.1038, 0.268, 0.506, 0.577, 0.604, 0.725, 0.898, 0.947, 0.845, 0.702, 0.528, 0.385,
    0.257, 0.159, 0.0869, 0.0453, 0.01509, 0.00189,
])
_A84 = np.array([
    [-8720288.849, 150512.5253, -156.6950325, 476470.3222, 729482.8271],
    [-145421.402, 2931.1506, -40.427932, 5106.192, 15711.36],
    [-155011.1084, 4360.53352, 12.9492344, 10236.884, 13176.786],
    [-326669.5104, 7390.68412, -27.8986976, 16643.076, 30988.146],
])
# Colville's data, shared by problem 86 and its dual, 117.
A86 = np.array([
    [-16, 2, 0, 1, 0], [0, -2, 0, 4, 2], [-3.5, 0, 2, 0, 0], [0, -2, 0, -4, -1],
    [0, -9, -2, 1, -2.8], [2, 0, -4, 0, 0], [-1, -1, -1, -1, -1], [-1, -2, -3, -2, -1],
    [1, 2, 3, 4, 5], [1, 1, 1, 1, 1],
])
B86 = np.array([-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1])
C86 = np.array([
    [30, -20, -10, 32, -10], [-20, 39, -6, -31, 32], [-10, -6, 10, -6, -10],
    [32, -31, -6, 39, -20], [-10, 32, -10, -20, 30],
], float)
D86 = np.array([4, 8, 10, 6, 2], float)
E86 = np.array([-15, -27, -36, -18, -12], float)
# fmt: on


def between(low, value, high):
    """The rows of low <= value <= high, in the form row >= 0."""
    return [value - low, high - value]


def on_vector(function):
    """Adapt a function of the vector x to the arguments x1, ..., xn."""
    return lambda *x: function(jnp.array(x))


def _objective59(x1, x2):
    return (
        (-75.196 + 3.8112 * x1 - 0.12694 * x1**2 + 2.0567e-3 * x1**3 - 1.0345e-5 * x1**4)
        + x2 * (6.8306 - 0.030234 * x1 + 1.28134e-3 * x1**2 - 3.5256e-5 * x1**3 + 2.266e-7 * x1**4)
        + x2**2 * (-0.25645 - 3.4054e-4 * x1 + 5.2375e-6 * x1**2 + 6.3e-8 * x1**3)
        + x2**3 * (3.4604e-3 + 1.6638e-6 * x1 - 7e-10 * x1**3)
        - 1.3514e-5 * x2**4
        + 28.106 / (x2 + 1)
        + 2.8673 * exp(5e-4 * x1 * x2)
    )


def _objective62(x1, x2, x3):
    return -32.174 * (
        255 * log((x1 + x2 + x3 + 0.03) / (0.09 * x1 + x2 + x3 + 0.03))
        + 280 * log((x2 + x3 + 0.03) / (0.07 * x2 + x3 + 0.03))
        + 290 * log((x3 + 0.03) / (0.13 * x3 + 0.03))
    )


def _inspection(a, b, n, optimum):
    """Problems 68 and 69."""
    return define(
        lambda x1, x2, x3, x4: (a * n - (b * (exp(x1) - 1) - x3) * x4 / (exp(x1) - 1 + x4)) / x1,
        (1, 1, 1, 1),
        optimum,
        eq=lambda x1, x2, x3, x4: [
            x3 - 2 * ndtr(-x2),
            x4 - ndtr(n**0.5 - x2) - ndtr(-(n**0.5) - x2),
        ],
        lower=(1e-4, 0, 0, 0),
        upper=(100, 100, 2, 2),
    )


def _objective70(x1, x2, x3, x4):
    t = np.array([0.1, *range(1, 19)]) / 7.658

    def density(k, rate):
        return (
            rate**k * sqrt(k / 6.2832) * t ** (k - 1) * exp(k - k * rate * t) / (1 + 1 / (12 * k))
        )

    b = x3 + (1 - x3) * x4
    return jnp.sum((x3 * density(x2, b) + (1 - x3) * density(x1, b / x4) - _Y70) ** 2)


def _ge73(x1, x2, x3, x4):
    spread = sqrt(0.28 * x1**2 + 0.19 * x2**2 + 20.5 * x3**2 + 0.62 * x4**2)
    return [
        2.3 * x1 + 5.6 * x2 + 11.1 * x3 + 1.3 * x4 - 5,
        12 * x1 + 11.9 * x2 + 41.8 * x3 + 52.1 * x4 - 21 - 1.645 * spread,
    ]


def _dispatch(a, optimum):
    """Problems 74 and 75."""
    return define(
        lambda x1, x2, x3, x4: 3 * x1 + 1e-6 * x1**3 + 2 * x2 + 2e-6 / 3 * x2**3,
        (0, 0, 0, 0),
        optimum,
        eq=lambda x1, x2, x3, x4: [
            1000 * (sin(-x3 - 0.25) + sin(-x4 - 0.25)) + 894.8 - x1,
            1000 * (sin(x3 - 0.25) + sin(x3 - x4 - 0.25)) + 894.8 - x2,
            1000 * (sin(x4 - 0.25) + sin(x4 - x3 - 0.25)) + 1294.8,
        ],
        ge=lambda x1, x2, x3, x4: between(-a, x4 - x3, a),
        lower=(0, 0, -a, -a),
        upper=(1200, 1200, a, a),
    )


def _objective76(x1, x2, x3, x4):
    return x1**2 + x2**2 / 2 + x3**2 + x4**2 / 2 - x1 * x3 + x3 * x4 - x1 - 3 * x2 + x3 - x4


def _eq78(x1, x2, x3, x4, x5):
    return [x1**2 + x2**2 + x3**2 + x4**2 + x5**2 - 10, x2 * x3 - 5 * x4 * x5, x1**3 + x2**3 + 1]


def _objective79(x1, x2, x3, x4, x5):
    return (x1 - 1) ** 2 + (x1 - x2) ** 2 + (x2 - x3) ** 2 + (x3 - x4) ** 4 + (x4 - x5) ** 4


def _ge83(x1, x2, x3, x4, x5):
    u = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    return between(0, u, 92) + between(90, v, 110) + between(20, w, 25)


def _forms84(x1, *rest):
    return x1 * (_A84 @ jnp.array([1, *rest]))


def _heat_conduction(n):
    """Problems 88 to 92: bang-bang control of a temperature profile, with n time intervals."""
    mu = pi * np.arange(30.0) + 0.5
    for _ in range(100):  # The first 30 roots of mu tan(mu) = 1, by a contraction.
        mu = pi * np.arange(30) + np.arctan(1 / mu)
    s, c = np.sin(mu), np.cos(mu)
    a = 2 * s / (mu + s * c)
    signs = np.array([1.0] + [2 * (-1) ** i for i in range(1, n)])

    def ge(x):
        # The squared distance on [0, 1] from sum(w cos(mu t)) to (1 - t^2) / 2. The cosines are
        # orthogonal there, so there are no cross terms.
        time_left = jnp.cumsum(x[::-1] ** 2)[::-1]
        w = -a * (exp(-(mu[:, None] ** 2) * time_left) @ signs + (-1) ** n)
        return 1e-4 - (w**2 @ (1 + s * c / mu) / 2 + 2 * w @ ((c - s / mu) / mu**2) + 2 / 15)

    return define(
        on_vector(lambda x: x @ x),
        np.resize([0.5, -0.5], n),
        1.36265681,
        ge=on_vector(ge),
        lower=-10,
        upper=10,
    )


def _transformer93(x1, x2, x3, x4, x5, x6):
    """The objective and the constraints."""
    u, v = x1 * x4 * (x1 + x2 + x3), x2 * x3 * (x1 + 1.57 * x2 + x4)
    return u * (0.0204 + 0.0607 * x5**2) + v * (0.0187 + 0.0437 * x6**2), [
        0.001 * x1 * x2 * x3 * x4 * x5 * x6 - 2.07,
        1 - 0.00062 * u * x5**2 - 0.00058 * v * x6**2,
    ]


P = {}
P[57] = define(
    lambda x1, x2: jnp.sum((_B57 - x1 - (0.49 - x1) * exp(-x2 * (_A57 - 8))) ** 2),
    (0.42, 5),
    0.02845966972,
    ge=lambda x1, x2: 0.49 * x2 - x1 * x2 - 0.09,
    lower=(0.4, -4),
)
# The book gives -7.804226324. Editions that round 3.4054e-4 to 3.405e-4 have another optimum.
P[59] = define(
    _objective59,
    (90, 10),
    -7.804235954,
    ge=lambda x1, x2: [x1 * x2 - 700, x2 - x1**2 / 125, (x2 - 50) ** 2 - 5 * (x1 - 55)],
    lower=0,
    upper=(75, 65),
)
P[60] = define(
    lambda x1, x2, x3: (x1 - 1) ** 2 + (x1 - x2) ** 2 + (x2 - x3) ** 4,
    (2, 2, 2),
    0.03256820025,
    eq=lambda x1, x2, x3: x1 * (1 + x2**2) + x3**4 - 4 - 3 * 2**0.5,
    lower=-10,
    upper=10,
)
# The Jacobian of the constraints has rank one at the start.
P[61] = define(
    lambda x1, x2, x3: 4 * x1**2 + 2 * x2**2 + 2 * x3**2 - 33 * x1 + 16 * x2 - 24 * x3,
    (0, 0, 0),
    -143.6461422,
    eq=lambda x1, x2, x3: [3 * x1 - 2 * x2**2 - 7, 4 * x1 - x3**2 - 11],
)
P[62] = define(
    _objective62, (0.7, 0.2, 0.1), -26272.51448, eq=lambda *x: sum(x) - 1, lower=0, upper=1
)
P[63] = define(
    lambda x1, x2, x3: 1000 - x1**2 - 2 * x2**2 - x3**2 - x1 * x2 - x1 * x3,
    (2, 2, 2),
    961.7151721,
    eq=lambda x1, x2, x3: [8 * x1 + 14 * x2 + 7 * x3 - 56, x1**2 + x2**2 + x3**2 - 25],
    lower=0,
)
P[64] = define(
    lambda x1, x2, x3: 5 * x1 + 50000 / x1 + 20 * x2 + 72000 / x2 + 10 * x3 + 144000 / x3,
    (1, 1, 1),
    6299.842428,
    ge=lambda x1, x2, x3: 1 - 4 / x1 - 32 / x2 - 120 / x3,
    lower=1e-5,
)
P[65] = define(
    lambda x1, x2, x3: (x1 - x2) ** 2 + (x1 + x2 - 10) ** 2 / 9 + (x3 - 5) ** 2,
    (-5, 5, 0),
    0.9535288567,
    ge=lambda x1, x2, x3: 48 - x1**2 - x2**2 - x3**2,
    lower=(-4.5, -4.5, -5),
    upper=(4.5, 4.5, 5),
)
P[66] = FIRST[34]._replace(objective=lambda x: 0.2 * x[2] - 0.8 * x[0], optimum=0.5181632741)
P[68] = _inspection(1e-4, 1, 24, -0.920425026)
P[69] = _inspection(0.1, 1000, 4, -956.71288)
P[70] = define(
    _objective70,
    (2, 4, 0.04, 2),
    0.007498464,
    ge=lambda x1, x2, x3, x4: x3 + (1 - x3) * x4,
    lower=1e-5,
    upper=(100, 100, 1, 100),
)
P[71] = define(
    lambda x1, x2, x3, x4: x1 * x4 * (x1 + x2 + x3) + x3,
    (1, 5, 5, 1),
    17.0140173,
    eq=on_vector(lambda x: x @ x - 40),
    ge=lambda *x: math.prod(x) - 25,
    lower=1,
    upper=5,
)
P[72] = define(
    lambda *x: 1 + sum(x),
    (1, 1, 1, 1),
    727.67937,
    ge=lambda x1, x2, x3, x4: [
        0.0401 - 4 / x1 - 2.25 / x2 - 1 / x3 - 0.25 / x4,
        0.010085 - 0.16 / x1 - 0.36 / x2 - 0.64 / x3 - 0.64 / x4,
    ],
    lower=0.001,
    upper=(4e5, 3e5, 2e5, 1e5),
)
P[73] = define(
    lambda x1, x2, x3, x4: 24.55 * x1 + 26.75 * x2 + 39 * x3 + 40.5 * x4,
    (1, 1, 1, 1),
    29.894378,
    eq=lambda *x: sum(x) - 1,
    ge=_ge73,
    lower=0,
)
P[74] = _dispatch(0.55, 5126.4981)
P[75] = _dispatch(0.48, 5174.4129)
P[76] = define(
    _objective76,
    [0.5] * 4,
    -103 / 22,
    ge=lambda x1, x2, x3, x4: [
        5 - x1 - 2 * x2 - x3 - x4,
        4 - 3 * x1 - x2 - 2 * x3 + x4,
        x2 + 4 * x3 - 1.5,
    ],
    lower=0,
)
P[77] = define(
    lambda *x: (x[0] - 1) ** 2 + objective46(*x),
    [2] * 5,
    0.24150513,
    eq=lambda x1, x2, x3, x4, x5: [
        x1**2 * x4 + sin(x4 - x5) - 2 * 2**0.5,
        x2 + x3**4 * x4**2 - 8 - 2**0.5,
    ],
)
P[78] = define(lambda *x: math.prod(x), (-2, 1.5, 2, -1, -1), -2.91970041, eq=_eq78)
P[79] = define(
    _objective79,
    [2] * 5,
    0.0787768209,
    eq=lambda x1, x2, x3, x4, x5: [
        x1 + x2**2 + x3**3 - 2 - 3 * 2**0.5,
        x2 - x3**2 + x4 + 2 - 2 * 2**0.5,
        x1 * x5 - 2,
    ],
)
P[80] = define(
    lambda *x: exp(math.prod(x)),
    (-2, 2, 2, -1, -1),
    0.0539498478,
    eq=_eq78,
    lower=(-2.3, -2.3, -3.2, -3.2, -3.2),
    upper=(2.3, 2.3, 3.2, 3.2, 3.2),
)
P[81] = P[80]._replace(objective=lambda x: exp(jnp.prod(x)) - (x[0] ** 3 + x[1] ** 3 + 1) ** 2 / 2)
P[83] = define(
    lambda x1, x2, x3, x4, x5: 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141,
    (78, 33, 27, 27, 27),
    -30665.53867,
    ge=_ge83,
    lower=(78, 33, 27, 27, 27),
    upper=(102, 45, 45, 45, 45),
)
P[84] = define(
    lambda *x: 24345 - _forms84(*x)[0],
    (2.52, 2, 37.5, 9.25, 6.8),
    -5280335.133,
    ge=lambda *x: between(0, _forms84(*x)[1:], np.array([294000.0, 294000, 277200])),
    lower=(0, 1.2, 20, 9, 6.5),
    upper=(1000, 2.4, 60, 9.3, 7),
)
P[86] = define(
    on_vector(lambda x: x @ E86 + x @ C86 @ x + x**3 @ D86),
    (0, 0, 0, 0, 1),
    -32.34867897,
    ge=on_vector(lambda x: A86 @ x - B86),
    lower=0,
)
P.update({86 + n: _heat_conduction(n) for n in range(2, 7)})
P[93] = define(
    lambda *x: _transformer93(*x)[0],
    (5.54, 4.4, 12.02, 11.82, 0.702, 0.852),
    135.075961,
    ge=lambda *x: _transformer93(*x)[1],
    lower=0,
)
