"""The linear solver for fewer residuals than parameters, whose matrices are m × m.

With K = J S⁻¹ for a shift of S², the step is −S⁻¹ Kᵀ(K Kᵀ + I)⁻¹ F.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxlsq._arrays import Function, epsilon, positive_or_one, vary_like, while_loop
from jaxlsq._linear import iterative
from jaxlsq._linear.interface import Local
from jaxlsq._linear.iterative import Direct, Iterative
from jaxlsq._linear.point import Point
from jaxlsq._problem.objective import stacked
from jaxlsq._problem.operators import Operators

# Each row of J in the making holds a copy of all the function's intermediate values. This many at
# a time are enough for a matrix product to run at full speed.
_ROWS_AT_ONCE = 32
# The diagonal is raised by this many epsilons, and then by this factor until the factor exists.
_JITTER = 8


class Linearised(NamedTuple):
    rows: Array
    residuals: Array


@dataclasses.dataclass(frozen=True)
class FewResiduals:
    """The structure of a J that is dense, and small enough to store."""

    def system(self, operators: Operators, start: Array, exact: bool) -> "Wide":
        return Wide(Operators(operators.objective))

    def inverse(self, operators: Operators, x: Array, free: Array, exact: bool) -> Function:
        """The matrix is singular, and conjugate gradients keep to its range."""
        return iterative.inverse(operators, x, free, exact)


@dataclasses.dataclass(frozen=True)
class Wide(Iterative):
    def deepest_cut(self, damping: Array, first: float) -> float:
        return 0.1

    @property
    def _residuals(self) -> Function:
        return stacked(self.operators.objective.residuals).function

    def blank(self, x: Array) -> Linearised:
        zeros = jnp.zeros(jax.eval_shape(self._residuals, x).shape, x.dtype)
        return Linearised(jnp.zeros((len(zeros), len(x)), x.dtype), zeros)

    def evaluate(self, x: Array, detail: Array) -> tuple[Point, Linearised]:
        value, pull = jax.vjp(self._residuals, x)
        places = jnp.arange(len(value), dtype=jnp.int32)
        row = lambda place: pull(vary_like(value, (places == place).astype(x.dtype)))[0]
        # Whole batches compile once. The rows past the last are zero.
        filled = jnp.arange(len(value) + -len(value) % _ROWS_AT_ONCE, dtype=jnp.int32)
        rows = lax.map(row, filled, batch_size=_ROWS_AT_ONCE)[: len(value)]
        point = Point(x, jnp.sum(value**2) / 2, value @ rows, jnp.sum(rows**2, axis=0))
        return point, Linearised(rows, value)

    def at(self, point: Point, model: Linearised, extra: Array | None, tight: Array) -> Local:
        sketch = self.operators.blank_sketch(point.diagonal)
        by_products = super().at(point, sketch, extra, tight)
        # A last step must resolve a gradient far below the rounding of Kᵀ(K Kᵀ + I)⁻¹F, which
        # follows F. Unless F itself vanishes, that takes products with the gradient alone.
        iterates = tight & (point.residual_norm > 2 * point.residual_noise)
        return _Local(point, by_products, ~iterates, model)


@dataclasses.dataclass(frozen=True)
class _Local(Direct):
    linear: Linearised

    def by_factor(
        self, shift: Array, free: Array | None, held: Array | None
    ) -> tuple[Array, Array]:
        (rows, target), diagonal = self.linear, self.point.diagonal
        # Where F leaves the range of J, the step is off by eps over the shift. This bounds that.
        shift += epsilon(shift) ** 0.75 * diagonal
        inverse = jnp.where(diagonal > 0, lax.rsqrt(positive_or_one(shift)), 0)
        if free is not None and held is not None:
            target, inverse = target + rows @ held, jnp.where(free, inverse, 0)
        scaled = rows * inverse
        step = -inverse * (cho_solve((_factor(scaled @ scaled.T), True), target) @ scaled)
        return step, jnp.all(jnp.isfinite(step)).astype(step.dtype)

    def forecast(self, step: Array) -> tuple[Array, Array]:
        image = self.linear.rows @ step
        return -self.linear.residuals @ image, image @ image


def _factor(gram: Array) -> Array:
    """The Cholesky factor of gram + I. Rounding in a large `gram` can outweigh the identity."""

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        raised = gram + jnp.diag(1 + state[0] * jnp.diagonal(gram))
        return _JITTER * state[0], lax.linalg.cholesky(raised, symmetrize_input=False)

    first = jnp.asarray(_JITTER * epsilon(gram), gram.dtype), jnp.full_like(gram, jnp.nan)
    failed = lambda state: jnp.isnan(state[1][-1, -1]) & (state[0] < 1)
    return while_loop(failed, attempt, vary_like(gram, first))[1]
