"""Residuals built at random from a wide set of JAX's operations.

Each operation maps a vector of `ROWS` moderate numbers, and a parameter, to another such vector.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.scipy.sparse.linalg import cg

ROWS = 12
_RNG = np.random.default_rng(0)
_MATRIX = _RNG.normal(size=(ROWS, ROWS)) / ROWS
_POSITIVE = np.eye(ROWS) + _MATRIX @ _MATRIX.T
_INDICES = _RNG.integers(0, ROWS, ROWS)
GRID = np.linspace(-1, 1, ROWS)


def cubic_root(target):
    """The y of y + y³ = target, by Newton's method for as many steps as it takes."""
    miss = lambda y: y + y**3 - target
    step = lambda y: y - miss(y) / (1 + 3 * y**2)
    return lax.while_loop(lambda y: jnp.abs(miss(y)) > 1e-14, step, 0 * target)


@jax.custom_jvp
def _softened(v):
    return jnp.sin(v)


_softened.defjvp(lambda v, t: (_softened(*v), 0.5 * jnp.cos(*v) * t[0]))


@jax.custom_jvp
def _tests_its_tangent(v):
    return 2 * v


_tests_its_tangent.defjvp(lambda v, t: (2 * v[0], jnp.where(t[0] == 0, t[0], 2 * t[0])))


@jax.custom_vjp
def _reverse_only(v):
    return jnp.tanh(v)


_reverse_only.defvjp(lambda v: (jnp.tanh(v), v), lambda v, bar: (bar / jnp.cosh(v) ** 2,))


def _with_metadata(v, a):
    with set_xla_metadata(origin="test"):
        return a * jnp.cos(v)


def _scanned(v, a, **options):
    return lax.scan(lambda c, x: (a * c / 4 + x, c + x), a, v, **options)[1]


def _rows(v):
    return v.reshape(3, 4)


OPERATIONS = {
    "arithmetic": lambda v, a: a * jnp.exp(-(v**2)) + v / (2 + a**2),
    "special": lambda v, a: jax.scipy.special.erf(a * v) + jax.scipy.special.gammaln(2 + v**2),
    "where": lambda v, a: jnp.where(v > 0.1, a * v, 1.0),
    "complex": lambda v, a: jnp.abs(jnp.exp(1j * a * v) + 2),
    "reductions": lambda v, a: v - a * v.mean() + v.max() * jnp.prod(1 + v / 9) - v.min(),
    "variadic": lambda v, a: v + a * v[jnp.argmax(v)],
    "product": lambda v, a: a * _MATRIX @ v + v,
    "batched product": lambda v, a: a * jnp.einsum("ij,ik,ik->ij", *[_rows(v)] * 3).ravel() / 9,
    "algorithm": lambda v, a: a * jnp.dot(_MATRIX, v, precision="F64_F64_F64"),
    "shapes": lambda v, a: jnp.concatenate([_rows(v).T.ravel()[::-2], a * jnp.pad(v[:4], 1)]),
    "split": lambda v, a: jnp.stack(jnp.split(v, 3)[::-1], 1).ravel() - a,
    "gather": lambda v, a: a * v[_INDICES] + jnp.take(v, _INDICES + 3, fill_value=0.5),
    "scatter": lambda v, a: v.at[_INDICES].add(a * v / 3).at[2].set(a),
    "window": lambda v, a: lax.dynamic_update_slice(v, a * v[:3], (jnp.argmin(v),)),
    "sort": lambda v, a: jnp.sort(a * v + GRID),
    "cumulative": lambda v, a: jnp.cumsum(a * v) / 4 + lax.cummax(v + GRID),
    "convolution": lambda v, a: jnp.convolve(v, jnp.array([a, 1, a]) / 3, "same"),
    "fft": lambda v, a: jnp.fft.irfft(jnp.fft.rfft(v) * jnp.exp(1j * a), ROWS),
    "interpolation": lambda v, a: jnp.interp(a * v, 3 * GRID, v),
    "random": lambda v, a: v + a * jax.random.uniform(jax.random.key(1), v.shape),
    "solve": lambda v, a: jnp.linalg.solve(_POSITIVE + a**2 * np.eye(ROWS), v),
    "constant solve": lambda v, a: jnp.linalg.solve(_POSITIVE, v + a),
    "cg": lambda v, a: cg(_POSITIVE + a**2 * jnp.eye(ROWS), v, tol=1e-14)[0],
    "cond": lambda v, a: lax.cond(v[0] > a, jnp.sin, lambda v: a * v, v),
    "switch": lambda v, a: lax.switch(jnp.argmax(v) - 5, [jnp.cos, jnp.sin, lambda v: a + v], v),
    "vmapped cond": lambda v, a: jax.vmap(lambda x: lax.cond(x > 0, jnp.sin, lambda x: a * x, x))(
        v
    ),
    "platform": lambda v, a: lax.platform_dependent(a * v, tpu=jnp.cos, default=jnp.sin),
    "scan": _scanned,
    "reversed scan": lambda v, a: _scanned(v, a, reverse=True, unroll=5),
    "vmapped scan": lambda v, a: jax.vmap(_scanned, (0, None))(_rows(v), a).ravel(),
    "fori": lambda v, a: lax.fori_loop(0, 3, lambda i, v: jnp.sin(a * v + i), v),
    "while": lambda v, a: v * cubic_root(a + v[1]),
    "vmapped while": lambda v, a: jax.vmap(cubic_root)(jnp.sin(a * v)),
    "jit": lambda v, a: jax.jit(lambda v, unused: (a * v, 2.0))(v, a)[0],
    "checkpoint": lambda v, a: jax.checkpoint(lambda v: jnp.sin(a * v))(v),
    "stop": lambda v, a: v * lax.stop_gradient(a) + a,
    "metadata": _with_metadata,
    "library rules": lambda v, a: jax.nn.relu(v) + jnp.logaddexp(a, v) / 2,
    "custom_jvp": lambda v, a: _softened(a * v),
    "rule that tests": lambda v, a: v + _tests_its_tangent(a),
    "custom_vjp": lambda v, a: _reverse_only(a * v),
}


def chains(seed, length):
    """Lists of names that between them hold each operation once."""
    names = list(np.random.default_rng(seed).permutation(list(OPERATIONS)))
    return [[*map(str, names[i : i + length])] for i in range(0, len(names), length)]


def residual_of(names):
    """A function of three parameters and a vector of data."""

    def residual(p, v):
        for place, name in enumerate(names):
            v = OPERATIONS[name](v, p[place % 3]) + GRID / 3
        return v

    return residual
