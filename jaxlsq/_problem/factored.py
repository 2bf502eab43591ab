"""The Jacobian for hard cases: as accurate as QR, and usable where autodiff gives NaN."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import epsilon, finite_or_zero, positive_or_one, vary_like
from jaxlsq._linalg.box import clip
from jaxlsq._linalg.dense import diagonal
from jaxlsq._linalg.factor import Factor, Sums, factor_by_gram, factor_by_qr
from jaxlsq._linalg.sums import in_blocks
from jaxlsq._problem.objective import (
    Objective,
    Term,
    grouped_sums,
    pair_products,
    stacked,
    symmetric_from,
    total,
)
from jaxlsq._tracing.columns import partial_derivatives

# A J of up to this many entries is stored. That compiles the function twice, and not once a column.
_MOST_STORED = 2**16


class Factored(NamedTuple):
    cost: Array
    gradient: Array
    diagonal: Array  # of JᵀJ
    factor: Factor


def factored(objective: Objective, x: Array, by_qr: bool = False) -> Factored:
    shifted, terms = _shifted(objective, x), objective.residuals
    if by_qr:
        value, rows = _patched_rows(stacked(terms), x, shifted)
        cost, gradient, scales = value @ value / 2, rows @ value, jnp.sum(rows**2, axis=1)
        factor = factor_by_qr(finite_or_zero(rows.T), finite_or_zero(value))
    else:
        parts = [_rotated_sums(term, x, shifted) for term in terms]
        sums = lambda basis: total([part(basis) for part in parts])
        (cost, gradient, gram), factor = factor_by_gram(sums, x)
        scales = diagonal(gram)
    # The products of a column this short underflow, so its direction is not known.
    scales = jnp.where(scales < jnp.finfo(x.dtype).tiny / epsilon(x), 0, scales)
    return Factored(cost, gradient, scales, factor)


def residual_curvature(objective: Objective, x: Array, exact: bool) -> Array:
    """Σ Fᵢ∇²Fᵢ. Where that is costly and need not be `exact`, by differences of the gradient."""
    if exact or not objective.is_costly:
        return total([term.weighted_hessian(x, term(x)) for term in objective.residuals])
    term, shifted = stacked(objective.residuals), _shifted(objective, x)
    if not term.modes.reverse:
        return jnp.full((len(x), len(x)), jnp.nan, x.dtype)

    def slope_at(weights: Array, index: Array) -> tuple[Array, Array]:
        """The first round is at x, and fixes the weights. So the function is compiled once."""
        value, pull = jax.vjp(term.function, jnp.where(jnp.arange(len(x)) == index, shifted, x))
        weights = jnp.where(index < 0, value, weights)
        return weights, pull(weights)[0]

    blank = vary_like(x, jnp.zeros(jax.eval_shape(term.function, x).shape, x.dtype))
    _, found = lax.scan(slope_at, blank, jnp.arange(-1, len(x)))
    steps = jnp.where(shifted == x, 1, shifted - x)[:, None]
    rows = (found[1:] - found[0]) / steps
    return (rows + rows.T) / 2


def _shifted(objective: Objective, x: Array) -> Array:
    """Where each parameter goes for a one-sided difference that stays inside the bounds."""
    step = epsilon(x) ** 0.5 * positive_or_one(jnp.abs(x))
    if objective.box is not None:
        step = jnp.where(objective.box.upper - x >= step, step, -step)
    return clip(objective.box, x + step)


def _difference(term: Term, x: Array, value: Array, shifted: Array, unit: Any) -> Array:
    """A difference quotient, to stand in for entries of J that are not finite.

    Autodiff gives 0·∞ along a whole row at √(D t) or (t/τ)^β with t = 0, and where a circle's
    centre lies on a data point. Zeros there would drop the row, and give a wrong answer.
    """
    step = jnp.sum(jnp.where(unit, shifted - x, 0))
    return (term(jnp.where(unit, shifted, x)) - value) * (1 / jnp.where(step == 0, 1, step))


def _patched_rows(term: Term, x: Array, shifted: Array) -> tuple[Array, Array]:
    value, rows = term.jacobian(x)

    def patch() -> Array:
        units = jnp.eye(len(x), dtype=bool)
        quotients = jax.vmap(lambda unit: _difference(term, x, value, shifted, unit))(units)
        return jnp.where(jnp.isfinite(rows), rows, quotients)

    return value, lax.cond(jnp.all(jnp.isfinite(rows)), lambda: rows, patch)


def _rotated_sums(term: Term, x: Array, shifted: Array) -> Callable[[Array], Sums]:
    """The function that `factor_by_gram` takes, for one term."""
    size = len(x)
    if not term.fuses(size) or size * jax.eval_shape(term.function, x).size <= _MOST_STORED:
        value, rows = _patched_rows(term, x, shifted)

        def from_stored(basis: Array) -> Sums:
            turned = basis.T @ rows
            return jnp.sum(value**2) / 2, turned @ value, turned @ turned.T

        return from_stored

    def in_one_pass(basis: Array) -> Sums:
        # Without the barrier, XLA would move the columns out of the loop, and store them.
        at, basis = lax.optimization_barrier((x, basis))
        value, columns = partial_derivatives(term.function, at)
        columns = [
            jnp.where(jnp.isfinite(column), column, _difference(term, at, value, shifted, unit))
            for column, unit in zip(columns, np.eye(size, dtype=bool), strict=True)
        ]
        value, columns = in_blocks((value, columns))
        mixed = [total([basis[i, k] * columns[i] for i in range(size)]) for k in range(size)]
        (square,), projection, products = grouped_sums(
            [value * value], [value * column for column in mixed], pair_products(mixed)
        )
        return square / 2, jnp.stack(projection), symmetric_from(products, size)

    return in_one_pass
