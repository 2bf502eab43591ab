"""Looking at the cost itself, along the lines on which the local model cannot decide.

A sweep takes up to 2 + n lines through a point. The first is straight, along the least certain
direction. The second follows that direction in the logarithms of the parameters, where valleys that
run to infinity are straight. Each of the rest varies one parameter. On every line it visits both
sides, from near to far.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import largest, positive_or_one
from jaxlsq._linalg.box import Box, clip

# The distances on each side of a line. In the logarithm they run from 5% to a factor of 10¹³.
_RUNGS = 8
_NEAREST = 0.05
_SPACING = 2.5
# Two more probes on each line set its parameters to zero, and reverse their signs.
_PROBES = 2 * _RUNGS + 2
# Lines beyond this many would cost more than the descent did.
_MOST_LINES = 12


class Sweep(NamedTuple):
    """The lines to take, the place reached on them, and what has been seen."""

    straight: Array  # the first line's furthest step
    logarithmic: Array  # the second's direction, with a largest entry of one
    waiting: Array  # flags the parameters whose own lines are still to come
    line: Array
    probe: Array
    varied: Array  # flags the parameters that this line moves
    level: Array  # for each parameter: far from zero along its line, the cost is the same
    higher: Array  # and somewhere along it, the cost was higher
    nullity: Array  # the least that J has had along the flat directions
    lowest_x: Array
    lowest_cost: Array

    @classmethod
    def planned(cls, x: Array, cost: Array, straight: Array, unseen: Array, axes: Array) -> "Sweep":
        relative = jnp.where(unseen, 0, straight / jnp.where(x == 0, 1, x))
        relative = jnp.where(unseen, 1, relative / positive_or_one(largest(relative)))
        zero, no = jnp.int32(0), jnp.zeros_like(axes)
        return cls(straight, relative, axes, zero, zero, no, no, ~no, zero + len(x), x, cost)

    @property
    def is_over(self) -> Array:
        return self.line >= _MOST_LINES

    def position(self, x: Array, box: Box | None) -> Array:
        """The probe to visit now, on a line through x."""
        rung, side = self.probe // 2, 1 - 2 * (self.probe % 2).astype(x.dtype)
        rung = rung.astype(x.dtype)
        reach = side * _NEAREST * _SPACING**rung
        reach *= jnp.where(self.line == 1, self.logarithmic, self.varied)
        moved = jnp.where(x == 0, jnp.sinh(reach), x * jnp.exp(reach))
        if box is not None:
            # Between two bounds, the probes spread over the room that there is.
            share = jnp.where(jnp.isfinite(box.upper - box.lower), (rung + 1) ** 2 / _RUNGS**2, 1)
            moved = jnp.clip(moved, x + share * (box.lower - x), x + share * (box.upper - x))
        moved = jnp.where(self.varied & (rung >= _RUNGS), jnp.minimum(side, 0) * x, moved)
        straight = x + side * self.straight * 4 ** (rung - _RUNGS)
        return clip(box, jnp.where(self.line == 0, straight, moved))

    def pinned(self) -> Array:
        """Flags the parameter that a correction must leave alone, or it would undo the probe."""
        leading = jnp.arange(len(self.varied)) == jnp.argmax(jnp.abs(self.logarithmic))
        return jnp.where(self.line > 1, self.varied, leading)

    def having_seen(self, rise: Array, margin: Array, outward: Array) -> "Sweep":
        """Note how far the cost rose at this probe, and go on to the next."""
        seen = self.varied & outward & (self.probe < 2 * _RUNGS) & jnp.isfinite(rise)
        level = jnp.where(seen, jnp.abs(rise) <= margin, self.level)
        higher = self.higher | (self.varied & (rise > margin))
        ends, line = self.probe + 1 == _PROBES, self.line + 1
        axis = self.waiting & (jnp.arange(len(level)) == jnp.argmax(self.waiting))
        # What a parameter's own line shows replaces what the shared one did.
        following = ends & jnp.where(line == 1, self.logarithmic != 0, axis)
        line = jnp.where((line > 1) & ~jnp.any(axis), _MOST_LINES, line)
        following &= line < _MOST_LINES
        return self._replace(
            waiting=self.waiting & ~(following & (line > 1)),
            line=jnp.where(ends, line, self.line),
            probe=jnp.where(ends, 0, self.probe + 1),
            varied=jnp.where(ends, following, self.varied),
            level=level & ~following,
            higher=higher & ~following,
        )
