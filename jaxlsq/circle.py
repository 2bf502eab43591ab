"""Fitting a circle to points in the plane, with parameters `p = (r, cx, cy)`."""

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._api.fit import least_squares
from jaxlsq._arrays import epsilon, is_eager, is_traced, own_arithmetic, positive_or_one, take
from jaxlsq._compile.schedule import each_fit
from jaxlsq._inputs import conversion, precision
from jaxlsq._inputs.padding import is_on_one_device, standard_length
from jaxlsq._linalg.decompose import eigenvectors
from jaxlsq._linalg.sums import fused_sums
from jaxlsq._results.solution import Solution

__all__ = ["create_circ_data", "fit", "residual"]

# The curvature, in units of the points' spread, at which J still has clearly full rank.
_PLAIN_ARC = 0.5
# About how many operations the start takes for each point.
_WORK_PER_POINT = 64


def create_circ_data(
    key: Array, m: int, r: Any, cx: Any, cy: Any, sigma: Any = 1.0
) -> tuple[Array, Array]:
    """Draw `m` noisy points from a circle.

    The angles are uniform on [0, 2π), and each coordinate gets Gaussian noise of deviation `sigma`.

    Returns:
        The arrays `x` and `y`, of length `m`.

    Raises:
        ValueError: `m` or `sigma` is negative, or a value is not finite. A traced value cannot be
            checked, and gives NaN instead.
    """
    try:
        m = operator.index(m)
    except TypeError as error:
        raise TypeError(f"m is a shape, so it must be a Python integer; got {m!r}.") from error
    if m < 0:
        raise ValueError(f"m must be zero or more, not {m}.")
    for name, value in (("r", r), ("cx", cx), ("cy", cy), ("sigma", sigma)):
        if not is_traced(value) and not np.all(np.isfinite(value)):
            raise ValueError(f"{name} must be finite, not {value}.")
    if is_traced(sigma):
        sigma = jnp.where(sigma >= 0, sigma, jnp.nan)
    elif np.any(np.asarray(sigma) < 0):
        raise ValueError(f"sigma must be zero or more, not {sigma}.")
    dtype = precision.working_dtype(precision.float_types((r, cx, cy, sigma)))
    angle_key, noise_key = jax.random.split(key)
    angle = jax.random.uniform(angle_key, (m,), dtype, 0, 2 * math.pi)
    noise = jax.random.normal(noise_key, (2, m), dtype)
    return cx + r * jnp.cos(angle) + sigma * noise[0], cy + r * jnp.sin(angle) + sigma * noise[1]


def residual(p: Any, x: Any, y: Any) -> Array:
    """Each point's distance from the centre, less the radius."""
    return jnp.sqrt((x - p[1]) ** 2 + (y - p[2]) ** 2) - p[0]


def fit(x: Any, y: Any, **options: Any) -> Solution:
    """The circle that minimises the sum of squared distances to the points.

    The start is Taubin's algebraic fit. Points on a straight line have no best circle, and their
    fit is not a success.

    Args:
        x: The points' first coordinates, a vector. Use `jax.vmap` for many datasets.
        y: Their second coordinates.
        **options: Any keyword of `least_squares`.

    Returns:
        A `Solution` whose `x` is `(r, cx, cy)`.
    """
    given = conversion.as_numbers(x, "x"), conversion.as_numbers(y, "y")
    points = tuple(map(precision.without_wide_integers, given))
    shapes = [array.shape for array in points]
    if shapes[0] != shapes[1] or len(shapes[0]) != 1 or shapes[0][0] < 3:
        raise ValueError(
            f"x and y must be vectors of one length, 3 or more; got shapes {shapes[0]} and "
            f"{shapes[1]}. Use jax.vmap to fit many circles."
        )
    mask = options.get("mask")
    if mask is not None:
        mask = conversion.as_array(mask)
        if mask.shape not in ((), shapes[0]):
            raise ValueError(f"mask must have the shape of x, {shapes[0]}, not {mask.shape}.")
    dtype = precision.working_dtype(precision.float_types(given))
    start = _algebraic_fit(*_of_standard_length(points[0], points[1], mask), dtype)
    # A masked array goes on as it is, so that its gaps become the mask.
    args = tuple(a if np.ma.is_masked(a) else b for a, b in zip((x, y), points, strict=True))
    return least_squares(residual, start, args, **options)


def _of_standard_length(x: Any, y: Any, mask: Any) -> tuple[Any, Any, Any]:
    """In a plain call the points are padded, so that the start too compiles once."""
    if not is_eager() or not all(map(is_on_one_device, (x, y, mask))):
        return x, y, mask
    rows = standard_length(len(x), _WORK_PER_POINT)
    counted = np.zeros(rows, bool)
    counted[: len(x)] = True if mask is None else mask
    if rows > len(x):
        x, y = np.resize(np.asarray(x), rows), np.resize(np.asarray(y), rows)
    return x, y, counted


@jax.jit(static_argnames="dtype")
def _algebraic_fit(x: Array, y: Array, mask: Array | None, dtype: Any) -> Array:
    x, y = lax.stop_gradient((x.astype(dtype), y.astype(dtype)))
    with own_arithmetic():
        return each_fit(lambda: _taubin(x, y, mask))


def _taubin(x: Array, y: Array, mask: Array | None) -> Array:
    """Minimise Σ (a z + b u + c v)² for centred points (u, v), subject to a unit mean gradient."""
    counted = jnp.isfinite(x) & jnp.isfinite(y) & (True if mask is None else mask.astype(bool))

    def means(*terms: Array) -> list[Array]:
        count, *sums = fused_sums(
            [counted.astype(x.dtype), *(jnp.where(counted, t, 0) for t in terms)]
        )
        return [total / count for total in sums]

    mean_x, mean_y = means(x, y)
    spread = positive_or_one(jnp.sqrt(means((x - mean_x) ** 2 + (y - mean_y) ** 2)[0]))
    u, v = (x - mean_x) * (1 / spread), (y - mean_y) * (1 / spread)
    z = (u * u + v * v - 1) / 2
    zz, zu, zv, uu, uv, vv = means(z * z, z * u, z * v, u * u, u * v, v * v)
    values, vectors = eigenvectors(jnp.array([[zz, zu, zv], [zu, uu, uv], [zv, uv, vv]]))
    a, b, c = take(vectors.T, jnp.argmin(values))
    # A line has a = 0. Start it from a plain arc, so that the solver sees the radius run away.
    # At a = √eps the arc's depth equals the rounding of its radius, so the limit is above that.
    a = jnp.where(jnp.abs(a) > epsilon(a) ** 0.4, a, _PLAIN_ARC)
    radius = 1 / jnp.abs(a)
    # On a nearly straight arc the algebraic fit can bend the wrong way, and a descent cannot pass
    # through the straight line to the other side. So try the mirror image too.
    gaps = [jnp.sqrt((u + s * b / a) ** 2 + (v + s * c / a) ** 2) - radius for s in (1, -1)]
    gap, mirror_gap, square, mirror_square = means(*gaps, *(g * g for g in gaps))
    mirrored = mirror_square - mirror_gap**2 < square - gap**2
    scale = jnp.where(mirrored, spread, -spread) / a
    radius += jnp.where(mirrored, mirror_gap, gap)
    return jnp.stack([spread * radius, mean_x + scale * b, mean_y + scale * c])
