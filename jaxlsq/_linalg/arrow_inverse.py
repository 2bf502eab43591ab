"""The parts of an `Arrow`'s inverse that take linear memory: its diagonal, and its corner.

The corner is S⁻¹, and with Z = V⁻¹W the blocks on the diagonal are V⁻¹ + ZS⁻¹Zᵀ. Where V or S is
singular, the projector on its null space is added to it. That leaves the entries of the parameters
which are determined as they are, and the others are flagged.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlsq._arrays import Function, epsilon, finite_or_zero, positive_or_one, vary_like
from jaxlsq._linalg.arrow import Arrow, inverse_roots, substitute
from jaxlsq._linalg.blocks import Tables
from jaxlsq._linalg.coupling import Full, Linked
from jaxlsq._linalg.dense import diagonal, gram_floor, inner, invert_positive, rescaled, restrict
from jaxlsq._linalg.iterative import scattered

# So many steps of the power method give an extreme eigenvalue to within about a tenth.
_POWERS = 24


class ArrowInverse(NamedTuple):
    whitener: Array  # as in `Factors`
    coupling: Full | Linked
    corner: Array
    diagonal: Array
    loose: Array  # flags the coordinates that have a share in the null space
    nullity: Array

    def times(self, tables: Tables, vector: Array) -> Array:
        return substitute(tables, self.whitener, self.coupling, lambda v: self.corner @ v, vector)


def invert(arrow: Arrow, tables: Tables, free: Array) -> ArrowInverse:
    """The inverse on the free coordinates, and zero on the others."""
    own_free, shared_free = tables.split(free)
    count, shape, shared_free = len(own_free), shared_free.shape, shared_free.ravel()
    own_scale = jnp.sqrt(positive_or_one(jax.vmap(diagonal)(arrow.blocks)))
    blocks = jax.vmap(restrict)(jax.vmap(rescaled)(arrow.blocks, own_scale), own_free)
    own_null = _null_projectors(lax.stop_gradient(blocks))
    whitener = inverse_roots(blocks + own_null) * (own_free / own_scale)[:, None, :]
    coupling = arrow.coupling.premultiplied(whitener)

    scale = jnp.sqrt(positive_or_one(diagonal(arrow.corner)))
    reduced = restrict(rescaled(arrow.corner - coupling.gram(shape), scale), shared_free)
    null = _null_projector(lax.stop_gradient(reduced))
    both_free = shared_free[:, None] & shared_free[None, :]
    corner = jnp.where(both_free, rescaled(invert_positive(reduced + null)[0], scale), 0)

    response = coupling.premultiplied(whitener.swapaxes(1, 2))
    through = lambda matrix: jax.vmap(diagonal)(response.around(matrix, count, shape))
    inherited, moved = lax.map(through, jnp.stack([corner, rescaled(null, scale)]))
    # A direction that moves every group gives each only its part of the whole.
    own_shares = jax.vmap(diagonal)(own_null) + count * own_scale**2 * moved
    # These shares are squared. That of rounding is far smaller, unless the rank is in doubt.
    loose = free & (tables.join([own_shares, diagonal(null)]) > epsilon(scale) ** 0.6)
    nullity = jnp.round(jnp.sum(jax.vmap(diagonal)(own_null)) + jnp.sum(diagonal(null)))
    variances = tables.join([jnp.sum(whitener**2, axis=1) + inherited, diagonal(corner)])
    return ArrowInverse(whitener, coupling, corner, variances, loose, nullity.astype(jnp.int32))


def condition(arrow: Arrow, inverse: ArrowInverse, tables: Tables, free: Array) -> Array:
    """An estimate of the root of the condition number, after scaling to a unit diagonal."""
    scale = jnp.where(free, jnp.sqrt(positive_or_one(arrow.diagonal(tables))), 0)
    reciprocal = jnp.where(free, 1 / positive_or_one(scale), 0)
    stiffest = _largest_eigenvalue(
        lambda v: reciprocal * arrow.times(tables, reciprocal * v), scale
    )
    softest = _largest_eigenvalue(lambda v: scale * inverse.times(tables, scale * v), scale)
    return jnp.maximum(jnp.sqrt(stiffest * softest), 1)


def _largest_eigenvalue(apply: Function, like: Array) -> Array:
    def power(_: int, vector: Array) -> Array:
        return apply(vector / positive_or_one(jnp.sqrt(inner(vector, vector))))

    # The offset gives weight to a direction in which all the groups move together.
    start = vary_like(like, 0.5 + scattered(len(like), like.dtype))
    image = lax.fori_loop(0, _POWERS, power, start)
    return jnp.sqrt(inner(image, image))


def _floor(matrix: Array) -> float:
    """Eigenvalues below this are rounding. The elimination adds its own to that of the sums."""
    return max(gram_floor(matrix), epsilon(matrix) ** 0.75)


def _null_projector(matrix: Array) -> Array:
    values, vectors = jnp.linalg.eigh(finite_or_zero(matrix))
    null = (jnp.abs(values) < _floor(matrix)) & jnp.all(jnp.isfinite(matrix))
    return jnp.where(null[None, :], vectors, 0) @ vectors.T


def _null_projectors(blocks: Array) -> Array:
    # The trace of the inverse bounds the least eigenvalue, and costs far less than finding it.
    regular = jnp.all(jnp.sum(inverse_roots(blocks) ** 2, axis=(1, 2)) < 1 / _floor(blocks[0]))
    return lax.cond(regular, jnp.zeros_like, jax.vmap(_null_projector), blocks)
