"""Small random fits, with masks, rubbish under them, weights, bounds and plain starts.

A model is a chain of operations on a vector of times, and its expected cost is that of the chain
itself, called by plain JAX.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tests.problems import programs
from tests.problems.programs import ROWS


def _scalar_carry(v, a):
    return lax.scan(lambda c, x: (0.6 * c + 0.4 * a * x,) * 2, 0.0, v)[1]


def _tuple_carry(v, a):
    def step(carry, x):
        count, level = carry
        return (count + 1, level + jnp.sin(a * x)), level / (1 + count)

    return v + lax.scan(step, (0, 0.0), v)[1]


def _counted_while(v, a):
    return lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, jnp.sin(a * s[1])), (0, v))[1]


def _two_results(v, a):
    return a + 1, a * jnp.cos(v)


def _product_of(pair):
    return pair[0] * pair[1]


@jax.custom_vjp
def _scalar_first(v, a):
    return _two_results(v, a)


_scalar_first.defvjp(lambda *given: jax.vjp(_two_results, *given), lambda pull, bar: pull(bar))


def _solved_by_rows(v, a):
    solve = lambda x: jnp.linalg.solve(jnp.array([[2 + x**2, a / 4], [x / 9, 3]]), jnp.ones(2))
    return jax.vmap(solve)(v)[:, 0]


# The first operation, on the times themselves. Most of these make a padding of zeros harmful.
ENTRIES = {
    "identity": lambda t, a: t,
    "logarithm": lambda t, a: jnp.log((1 + a**2) * t),
    "centred on the rest": lambda t, a: a * (t - jnp.nanmean(t)) ** 2,
    "root": lambda t, a: jnp.sqrt((1 + a**2) * t),
    "mapped logarithm": lambda t, a: lax.map(lambda x: (1 + a) * jnp.log(x), t),
    "looped quotient": lambda t, a: lax.fori_loop(0, 2, lambda _, c: c + a / c / 9, 2 * t),
}
# Each entry of the result reads only its own row.
ROWWISE = {
    name: programs.OPERATIONS[name]
    for name in (
        *("arithmetic", "special", "where", "complex", "vmapped cond", "vmapped while", "fori"),
        *("jit", "checkpoint", "stop", "metadata", "library rules", "custom_jvp", "custom_vjp"),
    )
} | {
    "components": lambda v, a: jnp.exp(-((a * v[:, None] - np.arange(3)) ** 2)).sum(axis=1),
    "design matrix": lambda v, a: jnp.vander(v + 0.1, 3) @ jnp.stack([a / 4, a**2, 1.0]) / 3,
    "softmax": lambda v, a: jax.nn.softmax(jnp.stack([a * v, jnp.cos(v)]), axis=0)[0],
    "table": lambda v, a: jnp.interp(a * v, np.linspace(-9, 9, 6), np.arange(6.0) % 4) + v,
    "by position": lambda v, a: a * v + jnp.arange(len(v)) / 9,
    "solved by rows": _solved_by_rows,
    "levels": lambda v, a: jnp.linalg.eigvalsh(jnp.array([[a * v, v], [v, 3 + v]]).T)[:, 0],
    "counted while": _counted_while,
    "cond of a pair": lambda v, a: _product_of(lax.cond(a > 0.5, *[_two_results] * 2, v, a)),
    "checkpoint of a pair": lambda v, a: _product_of(jax.checkpoint(_two_results)(v, a)),
    "custom_vjp of a pair": lambda v, a: _product_of(_scalar_first(v, a)),
}
# Some rows read others, but a NaN need not spread to all of them.
LOCAL = {
    "running sum": lambda v, a: jnp.cumsum(a * v) / 4,
    "running product": lambda v, a: jnp.cumprod(1 + jnp.sin(a * v) / 9),
    "scalar carry": _scalar_carry,
    "tuple carry": _tuple_carry,
    "smoothing": lambda v, a: jnp.convolve(v, jnp.stack([a, 1 - a]), "same"),
    "differences": lambda v, a: a * jnp.diff(jnp.sin(v), prepend=0.0),
    "first": lambda v, a: a * (v - v[0]),
}
OPERATIONS = programs.OPERATIONS | ROWWISE | LOCAL
OPERATIONS["centred"] = lambda v, a: a * (v - v.mean()) ** 2
# The same functions with a forward mode, by which derivatives are checked.
_FORWARD = {
    "custom_vjp": lambda v, a: jnp.tanh(a * v),
    "custom_vjp of a pair": lambda v, a: _product_of(_two_results(v, a)),
}
# Each arranges a vector of misfits, or their mask, as the residuals.
FORMS = {
    "vector": lambda r: r,
    "column": lambda r: r[:, None],
    "table": lambda r: r.reshape(3, 4),
    "doubled": lambda r: jnp.stack([r, r], axis=1),
    "joined": lambda r: jnp.concatenate([r, r]),
    "pytree": lambda r: {"early": r[:5], "late": r[5:]},
}


class Data(NamedTuple):
    start: np.ndarray
    t: np.ndarray
    y: np.ndarray
    sigma: np.ndarray
    mask: np.ndarray


class Model(NamedTuple):
    entry: str
    names: tuple[str, ...]
    form: str
    options: frozenset[str]

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)
        pool = list([ROWWISE, ROWWISE | LOCAL, OPERATIONS][seed % 3])
        names = tuple(map(str, rng.choice(pool, rng.integers(1, 4))))
        if _FORWARD.keys() & names:  # a while_loop would leave it no mode at all
            names = tuple(n for n in names if "while" not in n and n != "rule that tests")
        chances = {"mask": 0.8, "sigma": 0.4, "bounds": 0.3, "closure": 0.2, "complex": 0.15}
        options = frozenset(name for name, chance in chances.items() if rng.random() < chance)
        return cls(str(rng.choice(list(ENTRIES))), names, str(rng.choice(list(FORMS))), options)

    @property
    def is_traceable_by_rows(self):
        return {*self.names} <= {*ROWWISE, *LOCAL} - {"metadata"}

    def curve(self, p, t, operations=OPERATIONS):
        v = ENTRIES[self.entry](t, p[0])
        for place, name in enumerate(self.names):
            v = operations[name](v, p[place % 2]) + programs.GRID / 3
        return p[2] * v + p[3]

    def misfits(self, p, t, y, operations=OPERATIONS):
        misfits = self.curve(p, t, operations) - y
        return misfits * jnp.exp(1j * p[0] * t) if "complex" in self.options else misfits

    def call(self, data) -> tuple[Any, ...]:
        """The function, the start, `args` and the options of `least_squares`."""
        form, on = FORMS[self.form], self.options
        options = {name: form(getattr(data, name)) for name in ("sigma", "mask") if name in on}
        options |= {"bounds": (-1.0, 3.0)} if "bounds" in on else {}
        fun = lambda p, t, y: form(self.misfits(p, t, y))
        if "closure" in on:
            return lambda p: fun(p, data.t, data.y), data.start, (), options
        return fun, data.start, (data.t, data.y), options

    def residuals(self, p, data):
        """Those whose squares make the cost, by plain JAX in forward mode."""
        misfits = self.misfits(p, data.t, data.y, OPERATIONS | _FORWARD)
        misfits = misfits / data.sigma if "sigma" in self.options else misfits
        misfits = jnp.where(data.mask, misfits, 0) if "mask" in self.options else misfits
        flat = jnp.concatenate(
            [leaf.ravel() for leaf in jax.tree.leaves(FORMS[self.form](misfits))]
        )
        return jnp.concatenate([flat.real, flat.imag])

    def cost(self, p, data):
        return jnp.sum(self.residuals(p, data) ** 2) / 2

    def data(self, seed, noise=None):
        """With `noise` the data follow the model, and every third start is their truth."""
        rng = np.random.default_rng(seed)
        t, y = np.sort(rng.uniform(0.5, 1.5, ROWS)), rng.normal(size=ROWS)
        truth = rng.uniform(0.5, 1.2, 4)
        y = y if noise is None else np.array(self.curve(truth, t)) + noise * y
        sigma, rows = rng.uniform(0.5, 2, ROWS), np.arange(ROWS)
        mask = [rows < 8, (rows < 4) | (rows > 6), rng.permutation(ROWS) < 9][rng.integers(3)]
        if "mask" in self.options:
            rubbish = rng.choice([np.nan, np.nan, np.inf, 0.0], 3)
            if not self.is_traceable_by_rows:  # for such a model the manual asks for NaN
                rubbish[0] = rubbish[0] or np.nan
            if self.entry == "centred on the rest":  # whose mean would read an infinity
                rubbish[0] = np.nan
            for array, value, chance in zip((t, y, sigma), rubbish, (0.6, 0.8, 0.5), strict=True):
                array[~mask] = value if rng.random() < chance else array[~mask]
        start = [np.zeros(4), np.ones(4), truth][seed % 3]
        return Data(start, t, y, sigma, mask)
