"""The Voigt profile, in a form that is smooth where either of its widths is zero.

The profile is Re F, where F = w(z)/(σ√(2π)), w is Faddeeva's function, z = iu/(σ√2) and u = γ − ix.
Weideman's series (SIAM J. Numer. Anal. 31, 1994) gives w = 1/(√π(L − iz)) + 2p(Z)/(L − iz)², with
a polynomial p in Z = (L + iz)/(L − iz). Multiplying through by σ leaves no division by it:

    F = P(Z)/D,  where  D = Lσ√2 + u,  Z = (Lσ√2 − u)/D,  P = 1/π + (1 + Z)p/(L√π).

Since dZ/du = −(1 + Z)/D, the k-th derivative by u is another polynomial over Dᵏ⁺¹. The derivative
by σ follows from the heat equation, ∂F/∂σ = −σ ∂²F/∂u², and so is exactly zero where σ is.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Polynomial

from jaxlsq._arrays import vary_like

# The terms that the series needs to reach the rounding of each size of float.
_TERMS = {4: 18, 8: 38}


def gaussian(x: Array, sigma: Array) -> Array:
    return jnp.exp(-0.5 * (x / sigma) ** 2) / (math.sqrt(2 * math.pi) * sigma)


def lorentzian(x: Array, gamma: Array) -> Array:
    return 1 / (1 + (x / gamma) ** 2) / (math.pi * gamma)


@jax.jit
def voigt(x: Array, sigma: Array, gamma: Array) -> Array:
    """The convolution of a Gaussian and a Lorentzian, each of unit area."""
    dtype = jnp.promote_types(jnp.result_type(x, sigma, gamma), np.float32)
    x, sigma, gamma = (jnp.asarray(a, dtype) for a in jnp.broadcast_arrays(x, sigma, gamma))
    # The series' error is a share of the peak, which would swamp the tails of a pure Gaussian.
    # So use the exact Gaussian for the value there, and the series for the derivatives.
    series = _derivatives(1, lax.complex(gamma, -x), sigma)[0].real
    exact = lax.stop_gradient(jnp.where(gamma == 0, gaussian(x, sigma), series))
    return exact + (series - lax.stop_gradient(series))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _derivatives(count: int, u: Array, sigma: Array) -> list[Array]:
    """F and its derivatives by u, `count` in all."""
    scales, polynomials = zip(
        *(_series(_TERMS[sigma.dtype.itemsize], k) for k in range(count)), strict=True
    )
    width = (scales[0] * math.sqrt(2) * sigma).astype(u.dtype)
    inverse = 1 / (width + u)
    values = _evaluated(polynomials, (width - u) * inverse)
    return [value * inverse ** (order + 1) for order, value in enumerate(values)]


@_derivatives.defjvp
def _derivatives_jvp(count: int, primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    (u, sigma), (du, dsigma) = primals, tangents
    values, spread = _derivatives(count + 2, u, sigma), (sigma * dsigma).astype(u.dtype)
    return values[:count], [values[k + 1] * du - values[k + 2] * spread for k in range(count)]


def _evaluated(polynomials: Sequence[Polynomial], z: Array) -> list[Array]:
    """Each is reduced modulo the real quadratic with the root z, which needs no complex product.

    One loop serves them all. Written out, it would be the greater part of what a fit compiles.
    """
    total, product = 2 * z.real, z.real**2 + z.imag**2
    length = max(len(each.coef) for each in polynomials)
    table = np.array([np.pad(each.coef, (0, length - len(each.coef))) for each in polynomials])

    def step(pair: tuple[Array, Array], coefficients: Any) -> tuple[Any, None]:
        return (coefficients + total * pair[0] - product * pair[1], pair[0]), None

    zeros = vary_like(z, jnp.zeros((len(table), *z.shape), total.dtype))
    rows = table.T[::-1].astype(total.dtype).reshape(length, -1, *[1] * z.ndim)
    with jax.numpy_rank_promotion("allow"):
        (last, before), _ = lax.scan(step, (zeros, zeros), rows)
    return [lax.complex(a - b * z.real, b * z.imag) for a, b in zip(last, before, strict=True)]


@functools.cache
def _series(terms: int, order: int) -> tuple[float, Polynomial]:
    """L, and the polynomial in Z for that derivative of F."""
    one_plus_z = Polynomial([1, 1])
    if order:
        scale, last = _series(terms, order - 1)
        return scale, -one_plus_z * last.deriv() - order * last
    # The coefficients of p are those of the cosine series of (L² + t²)exp(−t²), for t = L tan(θ/2).
    scale = math.sqrt(terms / math.sqrt(2))
    angles = np.pi * np.arange(1 - 2 * terms, 2 * terms) / (2 * terms)
    t = scale * np.tan(angles / 2)
    cosines = np.cos(np.outer(np.arange(1, terms + 1), angles))
    p = Polynomial(cosines @ ((scale**2 + t**2) * np.exp(-(t**2))) / (4 * terms))
    return scale, 1 / math.pi + one_plus_z * p / (scale * math.sqrt(math.pi))


def full_width(sigma: Array, gamma: Array) -> Array:
    """At half maximum. From Whiting's estimate, good to 1%, three of Newton's steps are exact."""
    half, level = (
        gamma / 2 + jnp.sqrt(gamma**2 / 4 + math.log(4) * sigma**2),
        voigt(0.0, sigma, gamma) / 2,
    )
    for _ in range(3):
        value, slope = jax.jvp(lambda x: voigt(x, sigma, gamma), (half,), (jnp.ones_like(half),))
        half -= (value - level) / slope
    return 2 * half
