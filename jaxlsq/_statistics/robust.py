"""The size of the noise under a robust loss, from the loss's slope ψ and curvature ψ′."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlsq._problem.problem import Problem


def loss_derivatives(problem: Problem, x: Array) -> tuple[Array, Array]:
    """ψ and ψ′, with a row of ψ′ for each of real and imaginary.

    The cost of a residual r, or of a group of them, is ½c²ρ(z) with z = |r|²/c². So ψ = ρ′r, and
    the diagonal of the Hessian is ψ′ = ρ′ + 2ρ″r²/c².
    """
    assert problem.f_scale is not None
    weighted = problem.without_masked_nans().weighted(x)
    z = problem.squared_lengths(weighted) / problem.f_scale**2
    along = lambda function, z: jax.jvp(function, (z,), (jnp.ones_like(z),))
    first, second = along(lambda z: along(lambda z: z * problem.loss_ratio(z), z)[1], z)
    parts = (weighted.real, weighted.imag) if jnp.iscomplexobj(weighted) else (weighted,)
    curvatures = [first + 2 * second * (part / problem.f_scale) ** 2 for part in parts]
    return first * weighted, jnp.stack(curvatures)


def mean_curvature(problem: Problem, x: Array) -> Array:
    return _mean(problem, loss_derivatives(problem, x)[1])


def huber_variance(problem: Problem, x: Array, rank: Array, dof: Array) -> Array:
    """K² [Σψ²/dof] / [mean ψ′]², with K Huber's correction for small samples."""
    slope, curvature = loss_derivatives(problem, x)
    count = len(curvature) * jnp.sum(problem.counted).astype(x.dtype)
    mean = _mean(problem, curvature)
    correction = (
        1 + rank.astype(x.dtype) / count * _mean(problem, (curvature - mean) ** 2) / mean**2
    )
    return correction**2 * jnp.sum(jnp.real(slope * slope.conj())) / dof / mean**2


def _mean(problem: Problem, rows: Array) -> Array:
    counted = problem.counted
    return jnp.sum(jnp.where(counted, rows, 0)) / (len(rows) * jnp.sum(counted).astype(rows.dtype))
