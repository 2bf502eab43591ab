"""A least-squares problem reduced to n rows, with the accuracy of QR."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import choose, epsilon, finite_or_zero, positive_or_one, while_loop
from jaxlsq._linalg.decompose import eigenvectors, singular_vectors
from jaxlsq._linalg.dense import add_diagonal, diagonal, gram_floor, rescaled

Sums = tuple[Array, Array, Array]

# Each pass resolves half of the digits, and the third confirms a rank that the second suspects.
_MOST_PASSES = 3


class Factor(NamedTuple):
    """‖J s + F‖² = ‖rows s + target‖² + a constant."""

    rows: Array
    target: Array


class Spectrum(NamedTuple):
    """The singular values of J with scaled columns, and the target in their basis."""

    values: Array
    rotation: Array  # the right singular vectors, as columns
    target: Array


def resolution(like: Array) -> float:
    """A combination of unit columns that is shorter than this is rounding, even if J is exact."""
    return 12 * epsilon(like)


def factor_by_qr(jacobian: Array, residuals: Array) -> Factor:
    size = jacobian.shape[1]
    upper = jnp.linalg.qr(jnp.column_stack([jacobian, residuals]), mode="r")[:size]
    upper = jnp.pad(upper, ((0, size - upper.shape[0]), (0, 0)))
    scale = positive_or_one(jnp.linalg.norm(upper[:, :size], axis=0))
    spectrum = spectrum_of(Factor(upper[:, :size], upper[:, size]), scale, jnp.ones(size, bool))
    # A step would be wild along a direction that is only rounding.
    values = jnp.where(spectrum.values > resolution(scale), spectrum.values, 0)
    return Factor(values[:, None] * spectrum.rotation.T * scale[None, :], spectrum.target)


def factor_by_gram(sums: Callable[[Array], Sums], like: Array) -> tuple[Sums, Factor]:
    """The factor, from `sums(T)`: the cost, (JT)ᵀF and (JT)ᵀ(JT). Also returns `sums(I)`.

    Forming a Gram matrix squares the condition number of its columns after each is scaled to unit
    length. Along the eigenvectors that one pass finds, the columns are nearer to orthogonal. So
    each further pass in that basis gains half the digits of the dtype, and J need not be stored.
    """

    def refine(state: _Pass) -> _Pass:
        _, projection, gram = found = sums(state.basis)
        lengths = jnp.sqrt(diagonal(gram))
        # After the first pass, a combination of unit columns that is this short is pure rounding.
        # Scaled up, it could mimic another column and blur that one too.
        real = (state.number == 0) | (lengths > resolution(like))
        lengths, projection = jnp.where(real, lengths, 0), jnp.where(real, projection, 0)
        gram = jnp.where(real[:, None] & real[None, :], gram, 0)
        divisor, floor = positive_or_one(lengths), gram_floor(gram)
        unit = add_diagonal(rescaled(gram, divisor), lengths == 0)
        values, vectors = eigenvectors(finite_or_zero(unit))
        roots = jnp.sqrt(jnp.maximum(values, floor))
        inverse = vectors.T @ (lengths[:, None] * state.inverse)
        target = jnp.where(values > floor, (projection / divisor) @ vectors / roots, 0)
        # Above this, three quarters of the digits are kept.
        blurred = jnp.min(values) < epsilon(gram) ** 0.25
        # A combination this short is now known to within rounding. The next basis would scale it
        # up and mix it with the long ones, whose sums would then be made of its noise.
        blurred &= (state.number == 0) | jnp.all(divisor > epsilon(gram) ** 0.5)
        return _Pass(
            choose(state.number == 0, found, state.first),
            Factor(roots[:, None] * inverse, target),
            state.basis / divisor[None, :] @ vectors,
            inverse,
            state.number + 1,
            blurred,
        )

    identity = jnp.eye(len(like), dtype=like.dtype)
    blank = (jnp.zeros((), like.dtype), like, identity), Factor(identity, like)
    start = _Pass(*blank, identity, identity, jnp.int32(0), jnp.array(True))
    end = while_loop(lambda state: state.blurred & (state.number < _MOST_PASSES), refine, start)
    return end.first, end.factor


class _Pass(NamedTuple):
    first: Sums
    factor: Factor
    basis: Array
    inverse: Array
    number: Array
    blurred: Array


def spectrum_of(factor: Factor, scale: Array, live: Array) -> Spectrum:
    """The SVD over the `live` coordinates. The others get singular value one and no target."""
    scaled = jnp.where(live[None, :], factor.rows / scale[None, :], 0)
    stacked = jnp.concatenate([finite_or_zero(scaled), jnp.diag((~live).astype(scale.dtype))])
    columns, rotation = singular_vectors(stacked)
    values = jnp.sqrt(jnp.sum(columns**2, axis=0))
    target = factor.target @ columns[: len(factor.target)] / positive_or_one(values)
    return Spectrum(values, rotation, target)
