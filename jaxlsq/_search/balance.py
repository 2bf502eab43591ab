"""Solving for a parameter at its site, so that its term there has a plausible size."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlsq._search.roles import Role, Site
from jaxlsq._search.scales import Scales
from jaxlsq._search.uniforms import Uniforms, between, log_between
from jaxlsq._tracing.formulas import Node, value_of

# This share of the draws is up to a thousand times larger or smaller, in case the site misleads.
_WILD = 0.08


def balanced(
    site: Site,
    values: list[Any],
    sign: Array,
    is_tidying: Array,
    scales: Scales,
    uniforms: Uniforms,
) -> tuple[Array, Any]:
    """Values for the site's parameter, and whether it now is an angle larger than it need be.

    In tidying, an angle gets the least value that may give the same wave.
    """
    role, term, other = site.role, site.term, site.other
    base, raised = _term_at_two_values(site, values, scales, uniforms)
    power = jnp.log(abs(raised / base))
    rows = [scales.rows[array] for array in term.node.arrays + (other.arrays if other else [])]
    resolution = scales.resolution[rows[0]] if rows else 1
    # The span of the data over the length of a feature, which may be as short as a few steps.
    sharpness = log_between(0.2, jnp.maximum(resolution / 3, 20), uniforms.size)
    wildness = jnp.where(uniforms.source < _WILD, log_between(1e-3, 1e3, uniforms.reach), 1)
    is_large: Any = False

    if role in (Role.PHASE, Role.FREQUENCY):
        value = values[site.place]
        angle = base * jnp.exp(power * (value if term.exponential else jnp.log(abs(value))))
        # Frequencies are aliases if they differ by a whole turn in each step of the data.
        period = 2 * np.pi * (scales.steps[rows[0]] if rows else 1)
        is_large = abs(angle) > period / 2
        if role == Role.PHASE:
            # The phase changes sign with the frequency, and by half a turn with the amplitude.
            angle *= jnp.where((value < 0) ^ (uniforms.row < 0.5), -1, 1)
            angle += jnp.where(uniforms.other_row < 0.5, np.pi, 0)
            target = np.pi * (2 * uniforms.size - 1) * wildness
        else:
            # Half of the draws are spread evenly up to Nyquist's limit, and half by ratio.
            by_ratio = log_between(1, np.pi * resolution, 2 * uniforms.size - 1)
            target = jnp.where(
                uniforms.size < 0.5, 2 * np.pi * resolution * uniforms.size, by_ratio
            )
        target = jnp.where(is_tidying, angle - period * jnp.round(angle / period), target)
        own = jnp.where(is_tidying, jnp.sign(value), sign)
        sign = jnp.sign(target * base) if role == Role.PHASE else own
    elif other is None:
        size = (
            sharpness ** min(abs(term.node.degree), 2)
            if rows
            else log_between(0.2, 5, uniforms.size)
        )
        target = size * wildness
    else:
        target = value_of(other, values, _at(scales, uniforms.row)).astype(sign.dtype)
        target = -target if site.node.name == "add" else target
        if term.logarithmic:
            return _from_logarithm(site, (target - base) / (raised - base), sign), False
        # Whoever writes x − c expects c among the x. With x + K that is less likely.
        share = 0.25 if site.node.name == "add" else 0.8
        cancels = uniforms.kind < (share if role in (Role.POSITION, Role.OFFSET) else 0.1)
        degree = float(np.clip(term.node.degree - other.degree, -2, 2)) or 0.5
        sign = jnp.where(cancels, jnp.sign(target * base), sign)
        target *= jnp.where(cancels, 1, sharpness**degree) * wildness
    return _from_logarithm(site, jnp.log(abs(target / base)) / power, sign), is_large


def _term_at_two_values(site: Site, values: list[Any], scales: Scales, uniforms: Uniforms) -> Array:
    """The term where the parameter, or its exponential, is 1 and e, which shows its power.

    Only its change from row to row can shape a curve, wherever the origin of the data is. So for a
    scale it is the change between two rows, and for a frequency that over all the data.
    """
    dtype, is_change = uniforms.row.dtype, site.role in (Role.SCALE, Role.FREQUENCY)
    data = _at(scales, jnp.stack([uniforms.row, uniforms.other_row][: 1 + is_change]))
    if site.role == Role.FREQUENCY:
        # The middle tells where the ends agree, as those of x² may.
        shares = np.array([[0], [1], [0.5]], dtype)
        low, high = scales.ends
        data = lambda node: between(low[scales.rows[node]], high[scales.rows[node]], shares)
    both = np.array([0, 1] if site.term.exponential else [1, math.e], dtype)[:, None, None]
    given = [both if place == site.place else value for place, value in enumerate(values)]
    sizes = value_of(site.term.node, given, data).astype(dtype)
    return jnp.max(abs(sizes[:, 1:] - sizes[:, :1]), axis=1) if is_change else sizes[:, 0]


def _at(scales: Scales, shares: Array) -> Callable[[Node], Array]:
    return lambda node: scales.sample(scales.rows[node], shares)


def _from_logarithm(site: Site, logarithm: Array, sign: Array) -> Array:
    return logarithm if site.term.exponential else sign * jnp.exp(logarithm)
