"""Derivatives for groups whose residuals lie along one axis, as those of equal datasets do.

Each group's sums then run over its own slice, so all of them fuse into one pass over the data. That
stores nothing of the size of the data, so its speed does not depend on their fitting in the cache.
"""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import epsilon, finite_or_zero, positive_or_one, vary_like
from jaxlsq._linalg.arrow import Arrow, column_numbers
from jaxlsq._linalg.blocks import Tables
from jaxlsq._linalg.coupling import Full
from jaxlsq._linalg.iterative import scattered
from jaxlsq._problem.objective import Term, pair_products


class Expansion(NamedTuple):
    """The cost to second order."""

    cost: Array
    gradient: Array
    arrow: Arrow
    matched: Array  # if not, only the cost is right


class Aligned(NamedTuple):
    residuals: Term
    tables: Tables
    run: int  # as in `Groups`

    def expand(self, x: Array, exact: bool) -> Expansion:
        """With the Hessian if `exact`, and else JᵀJ.

        No two groups meet, so moving one column of them all gives each its own derivative.
        """
        numbers, column = column_numbers(self.tables)
        units = vary_like(x, (column[None, :] == numbers[:, None]).astype(x.dtype))
        # Otherwise the making of the seeds is fused into the pass, and repeated for each residual.
        seeds, width = list(lax.optimization_barrier(units)), self.tables.indices[0].shape[1]
        # With F as a last column beside J, the last row of products holds JᵀF and ‖F‖².
        size, terms = len(seeds), pair_products(self._columns(x, seeds))
        sums = self._hessian(x, seeds, terms[-size - 1 :]) if exact else _sums(terms)
        *slopes, squares = sums[-size - 1 :]
        entry = lambda i, j: sums[max(i, j) * (max(i, j) + 1) // 2 + min(i, j)]
        rows = [[entry(i, j) for j in range(size)] for i in range(size)]
        own = jnp.stack([e for row in rows[:width] for e in row], 1).reshape(-1, width, size)
        corner = jnp.sum(jnp.array([row[width:] for row in rows[width:]]), axis=2)
        arrow = Arrow(own[:, :, :width], Full(own[:, :, width:]), corner)
        gradient = [jnp.stack(slopes[:width], 1), jnp.sum(jnp.stack(slopes[width:]), axis=1)]
        matched = self._matches(*lax.stop_gradient((x, seeds, arrow, rows)), exact)
        return Expansion(jnp.sum(squares) / 2, self.tables.join(gradient), arrow, matched)

    def _matches(
        self, x: Array, seeds: list[Array], arrow: Arrow, rows: list[list[Array]], exact: bool
    ) -> Array:
        """Whether each group's columns, or its Hessian, are right along a scattered vector.

        Each parameter is taken in its own scale, so that no choice of units can hide an entry.
        """
        scale = positive_or_one(jnp.sqrt(jnp.abs(arrow.diagonal(self.tables))))
        probe = lax.optimization_barrier(scattered(len(x), x.dtype, 1) / scale)
        own, shared = self.tables.split(probe)
        moves = [*own.T, *shared.ravel()]
        size = sum(jnp.abs(rows[k][k]) * move**2 for k, move in enumerate(moves))
        *columns, image, _ = self._columns(x, [*seeds, probe])
        if exact:
            curvature, length = self._hessian(x, [probe], [image**2])
            along = lambda entries: sum(map(operator.mul, entries, moves))
            error = jnp.abs(along(map(along, rows)) - curvature)
            return jnp.all(error <= epsilon(x) ** 0.5 * (size + length))
        miss = image - sum(c * move[..., None] for c, move in zip(columns, moves, strict=True))
        error, length = _sums([miss**2, image**2])
        return jnp.all(error <= epsilon(x) * (size + length))

    def _columns(self, x: Array, directions: list[Array]) -> list[Array]:
        """J times each direction, and then F, with the groups along the middle axis."""
        value, push = jax.linearize(self.residuals.function, x)
        count = len(self.tables.indices[0])
        return [part.reshape(-1, count, self.run) for part in (*map(push, directions), value)]

    def _hessian(self, x: Array, directions: list[Array], others: list[Array]) -> list[Array]:
        """The lower triangle of each group's Hessian, row by row, and then the sums of `others`."""

        def slopes(x: Array) -> list[Array]:
            *columns, value = self._columns(x, directions)
            return [value * column for column in columns]

        size, row = len(directions), jax.linearize(slopes, x)[1]
        if self.residuals.fuses(size, order=2):
            terms = [term for i, d in enumerate(directions) for term in row(d)[: i + 1]]
            sums = _sums(terms + others)
        else:
            rows = lax.map(lambda direction: _sums(row(direction)), jnp.stack(directions))
            sums = [rows[j][i] for i in range(size) for j in range(i + 1)] + _sums(others)
        return list(map(finite_or_zero, sums))


def _sums(terms: list[Array]) -> list[Array]:
    """For each group. XLA fuses the terms of several sums, but would store those of a lone one."""
    zeros = vary_like(terms, [np.zeros((), term.dtype) for term in terms])
    return lax.reduce(terms, zeros, lambda a, b: list(map(operator.add, a, b)), (0, 2))
