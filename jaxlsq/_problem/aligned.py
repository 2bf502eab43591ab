"""Derivatives for groups whose residuals lie along one axis, as those of equal datasets do.

Each group's sums then run over its own slice, so all of them fuse into one pass over the data with
J never stored. That is several times as fast as a product with Jᵀ for each column.
"""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import Function, finite_or_zero, vary_like
from jaxlsq._linalg.arrow import Arrow, column_numbers
from jaxlsq._linalg.blocks import Tables
from jaxlsq._linalg.coupling import Full
from jaxlsq._problem.objective import pair_products, symmetric_from


class Aligned(NamedTuple):
    residuals: Function
    tables: Tables
    run: int  # as in `Groups`

    def gram(self, x: Array) -> Arrow:
        """JᵀJ."""
        push = jax.linearize(self.residuals, x)[1]
        columns = [self._by_group(push(seed)) for seed in self._seeds(x)]
        matrices = jax.vmap(lambda *lower: symmetric_from(lower, len(columns)))
        return self._arrow(matrices(*_sums(pair_products(columns))))

    def hessian(self, x: Array) -> Arrow:
        """The exact Hessian of the cost, in a pass for each column."""
        seeds = self._seeds(x)

        def slopes(x: Array) -> list[Array]:
            value, push = jax.linearize(self.residuals, x)
            return [self._by_group(value) * self._by_group(push(seed)) for seed in seeds]

        row = lambda seed: jnp.stack(_sums(jax.jvp(slopes, (x,), (seed,))[1]))
        return self._arrow(finite_or_zero(lax.map(row, seeds)).transpose(2, 0, 1))

    def _seeds(self, x: Array) -> Array:
        """For each column of the groups and each shared parameter, the vector that moves it."""
        numbers, column = column_numbers(self.tables)
        seeds = vary_like(x, (column[None, :] == numbers[:, None]).astype(x.dtype))
        # Otherwise the making of the seeds is fused into the pass, and repeated for each residual.
        return lax.optimization_barrier(seeds)

    def _by_group(self, residuals: Array) -> Array:
        return residuals.reshape(-1, len(self.tables.indices[0]), self.run)

    def _arrow(self, matrices: Array) -> Arrow:
        """From each group's matrix over its own parameters and the shared ones."""
        width = self.tables.indices[0].shape[1]
        own, corner = matrices[:, :width], jnp.sum(matrices[:, width:, width:], axis=0)
        return Arrow(own[:, :, :width], Full(own[:, :, width:]), corner)


def _sums(terms: list[Array]) -> list[Array]:
    zeros = vary_like(terms, [np.zeros((), term.dtype) for term in terms])
    return lax.reduce(terms, zeros, lambda a, b: list(map(operator.add, a, b)), (0, 2))
