"""A function of one real vector to minimise, and its derivatives at a point."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlsq._arrays import Function, vary_like
from jaxlsq._linalg.box import Box
from jaxlsq._linalg.sums import fused_sums, in_blocks
from jaxlsq._tracing.columns import along_each_axis, partial_derivatives, second_derivatives
from jaxlsq._tracing.traced import Modes

# Fusing repeats the function's code once for each column of J, or each entry of the Hessian, and
# keeps n²/2 running sums in registers. Past these sizes a stored J and a matrix product are
# faster, and compile sooner.
MOST_FUSED_COLUMNS = 8
_MOST_FUSED_EQUATIONS = 1200
# Where zeros leave the separate columns no longer than this, they compile as soon as a stored J.
_MOST_SEPARATE_EQUATIONS = 2000
# A CPU makes a stored J up to twice as fast a column at a time, with everything in its cache. That
# needs few enough columns, and enough rows for each, to repay the loop.
_MOST_IN_TURN = 64
_ROWS_PER_TURN = 4


class Sums(NamedTuple):
    """What one pass over the data gives. A part that was not asked for is None."""

    cost: Array
    gradient: Array
    gram: Array | None = None  # JᵀJ, plus the Hessian of a scalar term
    second: Array | None = None  # Σ Fᵢ ∇²Fᵢ


@dataclasses.dataclass(frozen=True)
class Term:
    """A function of the flat parameters, and what is known about differentiating it."""

    function: Function
    modes: Modes
    equations: float  # the length of its code; infinite if that cannot be fused
    is_plain: bool = False  # as for `Program`
    length_of_columns: Callable[[int], float] = lambda order: math.inf  # likewise

    def __call__(self, x: Array) -> Array:
        return self.function(x)

    def then(self, outer: Function) -> "Term":
        return dataclasses.replace(self, function=lambda x: outer(self.function(x)))

    def fuses(self, size: int, order: int = 1) -> bool:
        copies = size if order == 1 else size * (size + 1)
        short = copies * self.equations <= _MOST_FUSED_EQUATIONS
        small = size <= MOST_FUSED_COLUMNS and short
        return self.modes.forward and small and (order == 1 or self.modes.second is not None)

    def separates(self, size: int, order: int = 1) -> bool:
        """Whether each derivative should be an expression of its own.

        `fuses` counts as if each parameter touched every operation. Here the zeros are counted out.
        """
        has_modes = self.modes.forward and (order == 1 or self.modes.second is not None)
        if self.fuses(size, order) or not has_modes:
            return has_modes
        return all(self.length_of_columns(k) <= _MOST_SEPARATE_EQUATIONS for k in {1, order})

    def jacobian(self, x: Array) -> tuple[Array, Array]:
        """The value and the transposed Jacobian, with a row for each parameter."""
        if self.modes.forward:
            value, push = jax.linearize(self.function, x)
            return value, along_each_axis(push, x, self._takes_turns(x, value))
        value, pull = jax.vjp(self.function, x)
        units = vary_like(value, jnp.eye(len(value), dtype=x.dtype))
        return value, jax.vmap(pull)(units)[0].T

    def weighted_gradient(self, x: Array, weights: Array) -> Array:
        """Jᵀ weights."""
        if self.modes.reverse:
            value, pull = jax.vjp(self.function, x)
            return pull(vary_like(value, weights))[0]
        return self.jacobian(x)[1] @ weights

    def weighted_hessian(self, x: Array, weights: Array) -> Array:
        """Σ weightsᵢ ∇²Fᵢ. NaN where JAX has no second derivative."""
        if self.modes.second is None:
            return jnp.full((len(x), len(x)), jnp.nan, x.dtype)
        if self.fuses(len(x), order=2):
            entries = second_derivatives(self.function, x)[2]
            weights, seconds = in_blocks((weights, list(entries.values())))
            (sums,) = grouped_sums([weights * entry for entry in seconds])
            return _sparse_symmetric(entries, sums, x)
        weighted = lambda x: jnp.sum(weights * self.function(x))
        if self.modes.has_all and self._takes_turns(x, weights):
            hessian = along_each_axis(jax.linearize(jax.grad(weighted), x)[1], x, in_turn=True)
        else:
            outer, inner = self.modes.second
            hessian = outer(inner(weighted))(x)
        return (hessian + hessian.T) / 2

    def _takes_turns(self, x: Array, value: Array) -> bool:
        return self.is_plain and len(x) <= _MOST_IN_TURN and len(value) >= len(x) * _ROWS_PER_TURN


def stacked(terms: Sequence[Term]) -> Term:
    """Several terms as one, with the derivatives that all of them have."""
    modes = [term.modes for term in terms]

    def second() -> Any:
        unusual = {mode.second for mode in modes} - {Modes().second}
        return Modes().second if not unusual else unusual.pop() if len(unusual) == 1 else None

    return Term(
        lambda x: jnp.concatenate([term(x) for term in terms]),
        Modes(all(mode.forward for mode in modes), all(mode.reverse for mode in modes), second),
        sum(term.equations for term in terms),
        all(term.is_plain for term in terms),
    )


@dataclasses.dataclass(frozen=True)
class Objective:
    """½ Σ ‖residuals‖² + Σ scalars, inside a box. A scalar term returns a vector to be summed."""

    residuals: tuple[Term, ...] = ()
    scalars: tuple[Term, ...] = ()
    box: Box | None = None

    @property
    def is_least_squares(self) -> bool:
        return not self.scalars

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.residuals + self.scalars

    @property
    def has_hessian(self) -> bool:
        return all(term.modes.second is not None for term in self.terms)

    @property
    def is_costly(self) -> bool:
        """Whether a term has custom derivatives, which compile slowly and may lack a second."""
        return not (all(term.modes.forward for term in self.terms) and self.has_hessian)

    def cost(self, x: Array) -> Array:
        squares = [jnp.sum(term(x) ** 2) / 2 for term in self.residuals]
        return total(squares + [jnp.sum(term(x)) for term in self.scalars])

    def plain_gradient(self, x: Array) -> Array:
        """The gradient in a form that is cheap to differentiate again."""
        reverse = all(term.modes.reverse for term in self.terms)
        return (jax.grad if reverse else jax.jacfwd)(self.cost)(x)

    def sums(self, x: Array, *, gram: bool = False, second: bool = False) -> Sums:
        parts = [_residual_sums(term, x, gram, second) for term in self.residuals]
        return total(parts + [_scalar_sums(term, x, gram, second) for term in self.scalars])


def total(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: functools.reduce(operator.add, leaves), *parts)


def pair_products(columns: list[Array]) -> list[Array]:
    return [a * b for i, a in enumerate(columns) for b in columns[: i + 1]]


def symmetric_from(lower: Sequence[Array], size: int) -> Array:
    """The matrix whose lower triangle, row by row, is given."""
    pairs = ((max(i, j), min(i, j)) for i in range(size) for j in range(size))
    return jnp.stack([lower[i * (i + 1) // 2 + j] for i, j in pairs]).reshape(size, size)


def _sparse_symmetric(places: Any, entries: Sequence[Array], x: Array) -> Array:
    """The matrix with these entries at these places of its lower triangle, and zeros elsewhere."""
    source = np.zeros((len(x), len(x)), np.int32)
    for number, (i, j) in enumerate(places, 1):
        source[i, j] = source[j, i] = number
    values = vary_like(x, [jnp.zeros((), x.dtype), *entries])
    if len(x) <= MOST_FUSED_COLUMNS:
        return jnp.stack([values[number] for number in source.flat]).reshape(source.shape)
    return jnp.stack(values)[source]


def grouped_sums(*groups: list[Array]) -> list[list[Array]]:
    terms = [term for group in groups for term in group]
    sums = iter(fused_sums(terms) if terms else ())
    return [[next(sums) for _ in group] for group in groups]


def _residual_sums(term: Term, x: Array, gram: bool, second: bool) -> Sums:
    size, rows = len(x), None
    entries: dict[Any, Array] | None = None
    if not gram and not (size <= MOST_FUSED_COLUMNS and term.separates(size)):
        value = term(x)
        return Sums(jnp.sum(value**2) / 2, term.weighted_gradient(x, value))
    if second and term.separates(size, order=2):
        value, columns, entries = second_derivatives(term.function, x)
    elif term.separates(size):
        value, columns = partial_derivatives(term.function, x)
    else:
        (value, rows), columns = term.jacobian(x), []
    if len(columns) > MOST_FUSED_COLUMNS:
        rows, columns = jnp.stack(columns), []

    blocked, columns, seconds = in_blocks((value, columns, list((entries or {}).values())))
    (square,), slopes, products, seconds = grouped_sums(
        [blocked * blocked],
        [blocked * column for column in columns],
        pair_products(columns) if gram else [],
        [blocked * entry for entry in seconds],
    )
    if entries is not None:
        hessian: Array | None = _sparse_symmetric(entries, seconds, x)
    else:
        hessian = term.weighted_hessian(x, value) if second else None
    if rows is not None:
        return Sums(square / 2, rows @ value, rows @ rows.T, hessian)
    matrix = symmetric_from(products, size) if gram else None
    return Sums(square / 2, jnp.stack(slopes), matrix, hessian)


def _scalar_sums(term: Term, x: Array, gram: bool, second: bool) -> Sums:
    value = term(x)
    ones = jnp.ones_like(value)
    hessian = term.weighted_hessian(x, ones) if gram else None
    zeros = jnp.zeros((len(x), len(x)), x.dtype) if second else None
    return Sums(jnp.sum(value), term.weighted_gradient(x, ones), hessian, zeros)
