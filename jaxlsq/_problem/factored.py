"""The Jacobian for hard cases: as accurate as QR, and usable where autodiff gives NaN."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import epsilon, finite_or_zero, positive_or_one, vary_like
from jaxlsq._linalg.box import clip
from jaxlsq._linalg.factor import Basis, Factor, factor_by_gram, factor_by_qr
from jaxlsq._linalg.sums import in_blocks
from jaxlsq._problem.columns import partial_derivatives
from jaxlsq._problem.objective import (
    Objective,
    Term,
    grouped_sums,
    pair_products,
    stacked,
    symmetric_from,
    total,
)

# A row feels a direction if its terms along it fail to cancel to this share of their sizes.
_CANCELLED = 1e-2


class Factored(NamedTuple):
    cost: Array
    gradient: Array
    diagonal: Array  # of JᵀJ
    factor: Factor
    magnitude: Array  # Σ |Fᵢ|, which does not underflow when the cost does


def factored(objective: Objective, x: Array, basis: Basis, by_qr: bool = False) -> Factored:
    """One pass over the residuals. `basis` should be near J's singular vectors."""
    shifted = _shifted(objective, x)
    if by_qr:
        blocks = [_patched_rows(term, x, shifted) for term in objective.residuals]
        value, rows = (jnp.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True))
        cost, gradient, diagonal, magnitude = _plain_sums(value, rows)
        factor = factor_by_qr(finite_or_zero(rows.T), finite_or_zero(value))
    else:
        parts = [_rotated_sums(term, x, shifted, basis.directions) for term in objective.residuals]
        cost, gradient, diagonal, magnitude, gram, projection = total(parts)
        factor = factor_by_gram(gram, projection, basis)
    return Factored(cost, gradient, diagonal, factor, magnitude)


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
    _, slopes = lax.scan(slope_at, blank, jnp.arange(-1, len(x)))
    rows = (slopes[1:] - slopes[0]) / jnp.where(shifted == x, 1, shifted - x)[:, None]
    return (rows + rows.T) / 2


def share_that_feels(objective: Objective, x: Array, direction: Array) -> Array:
    """The share of the cost in rows for which J·direction is not zero on the row's own scale.

    A true redundancy, such as that of a and b in a·b, cancels in every row. A model that has
    collapsed onto a few points only looks redundant, because the other rows of J are tiny.
    """
    costs = []
    for term in objective.residuals:
        if term.fuses(len(x)):
            value, columns = partial_derivatives(term.function, x)
            parts = [direction[i] * column for i, column in enumerate(columns)]
            net, gross = total(parts), total([jnp.abs(part) for part in parts])
        else:
            value, rows = term.jacobian(x)
            net, gross = direction @ rows, jnp.abs(direction) @ jnp.abs(rows)
        feels = jnp.abs(net) > _CANCELLED * gross
        costs += grouped_sums([jnp.where(feels, value**2, 0), value**2])
    felt, whole = total(costs)
    return felt / positive_or_one(whole)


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


def _plain_sums(value: Array, rows: Array) -> tuple[Array, ...]:
    return jnp.sum(value**2) / 2, rows @ value, jnp.sum(rows**2, axis=1), jnp.sum(jnp.abs(value))


def _rotated_sums(term: Term, x: Array, shifted: Array, directions: Array) -> tuple[Array, ...]:
    size = len(x)
    if not term.fuses(size):
        value, rows = _patched_rows(term, x, shifted)
        turned = directions.T @ rows
        return *_plain_sums(value, rows), turned @ turned.T, turned @ value
    value, columns = partial_derivatives(term.function, x)
    columns = [
        jnp.where(jnp.isfinite(column), column, _difference(term, x, value, shifted, unit))
        for column, unit in zip(columns, np.eye(size, dtype=bool), strict=True)
    ]
    value, columns = in_blocks((value, columns))
    mixed = [total([directions[i, k] * columns[i] for i in range(size)]) for k in range(size)]
    (square, magnitude), gradient, diagonal, products, projection = grouped_sums(
        [value * value, jnp.abs(value)],
        [value * column for column in columns],
        [column * column for column in columns],
        pair_products(mixed),
        [value * column for column in mixed],
    )
    plain = square / 2, jnp.stack(gradient), jnp.stack(diagonal), magnitude
    return *plain, symmetric_from(products, size), jnp.stack(projection)
