"""Looking at the cost itself, along the lines on which the local model cannot decide.

A sweep takes several lines through a point. The first is straight, along the least certain
direction. The second follows that direction in the logarithms of the parameters, where valleys that
run to infinity are straight. Each of the rest varies one parameter. On every line it visits both
sides, from near to far, and at each probe it lets the other parameters adjust.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import choose, largest, positive_or_one
from jaxlsq._linalg.box import Box, clip, free_coordinates
from jaxlsq._linear.point import Point
from jaxlsq._problem.objective import Objective
from jaxlsq._solver.convergence import has_grown

# The distances on each side of a line. In the logarithm they run from 5% to a factor of 10¹³. Two
# more probes on each line set its parameters to zero, and reverse their signs.
_RUNGS, _NEAREST, _SPACING = 8, 0.05, 2.5
# Lines beyond this many would cost more than the descent did.
_MOST_LINES = 12
# The steps that may follow a trial, to bring it down to the floor of a curved valley.
MOST_CORRECTIONS = 3


class Sweep(NamedTuple):
    """The lines to take, the place reached on them, and what has been seen."""

    straight: Array  # the first line's furthest step
    logarithmic: Array  # the second's direction, with a largest entry of one
    waiting: Array  # flags the parameters whose own lines are still to come
    line: Array
    probe: Array
    corrections: Array  # made to this probe so far
    cost: Array  # the lowest among them
    varied: Array  # flags the parameters that this line moves
    level: Array  # for each parameter: far from zero along its line, the cost is the same
    higher: Array  # and somewhere along it, the cost is higher
    nullity: Array  # the least that J has had along the flat directions
    lowest_x: Array
    lowest_cost: Array

    @classmethod
    def planned(cls, point: Point, straight: Array, unseen: Array, axes: Array) -> "Sweep":
        x, cost, zero, no = point.x, point.cost, jnp.int32(0), jnp.zeros_like(axes)
        relative = jnp.where(unseen, 0, straight / jnp.where(x == 0, 1, x))
        relative = jnp.where(unseen, 1, relative / positive_or_one(largest(relative)))
        place, seen = (zero, zero, zero, cost, no), (no, ~no, zero + len(x), x, cost)
        return cls(straight, relative, axes, *place, *seen)

    @property
    def is_over(self) -> Array:
        return self.line >= _MOST_LINES

    def position(self, x: Array, box: Box | None) -> Array:
        """The probe to visit now, on a line through x."""
        rung, side = (self.probe // 2).astype(x.dtype), 1 - 2 * (self.probe % 2).astype(x.dtype)
        reach = side * _NEAREST * _SPACING**rung
        reach *= jnp.where(self.line == 1, self.logarithmic, self.varied.astype(x.dtype))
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

    def after(
        self,
        objective: Objective,
        start: Array,
        point: Point,
        material: Array,
        probe: Point,
        promised: Array,
        nullity: Array,
        flat: Array,
    ) -> "Sweep":
        """The sweep through `point` after a probe, to which a correction `promised` some gain.

        `nullity` is J's at the probe, and `flat` flags the parameters of the flat directions.
        """
        first, usable = self.corrections == 0, probe.usable
        margin = material + jnp.where(usable, probe.cost_noise(objective.is_least_squares), 0)
        # A later probe is further out, and more likely on a plateau, so it must gain twice as much
        # or halve the cost. The margin is a worst case, and a false alarm costs only a few steps.
        gain = point.cost - probe.cost
        lowest = usable & (gain > 2 * (point.cost - self.lowest_cost) + margin / 8)
        lowest |= usable & (0 <= probe.cost) & (probe.cost < self.lowest_cost / 2 - margin)
        held = (~free_coordinates(objective.box, p.x, p.gradient) for p in (point, probe))
        nullity += jnp.sum(jnp.logical_or(*held), dtype=jnp.int32)
        along_flat = first & usable & (self.line > 0) & ~jnp.any(self.varied & ~flat)
        improved = usable & (first | (probe.cost < self.cost))
        sweep = self._replace(
            corrections=self.corrections + 1,
            cost=jnp.where(improved, probe.cost, jnp.where(first, jnp.nan, self.cost)),
            nullity=jnp.where(along_flat, jnp.minimum(self.nullity, nullity), self.nullity),
            lowest_x=jnp.where(lowest, probe.x, self.lowest_x),
            lowest_cost=jnp.where(lowest, probe.cost, self.lowest_cost),
        )
        # A correction is worth making if it promises to recover half of the rise.
        rise = sweep.cost - point.cost
        corrects = improved & (promised > jnp.maximum(margin, rise / 2))
        corrects &= self.corrections < MOST_CORRECTIONS

        # The furthest probe says whether the cost is level, since a parameter that happens to be
        # near zero feels none of the others. One that has run away may show it at any.
        outward = self.varied & (jnp.abs(probe.x) > jnp.abs(point.x)) & jnp.isfinite(rise)
        outward &= (self.probe >= _RUNGS // 2) & (self.probe < 2 * _RUNGS)
        level = (jnp.abs(rise) <= material) | (self.level & has_grown(point.x, start))
        level, higher = jnp.where(outward, level, self.level), self.varied & (rise > margin)
        finished = sweep._replace(level=level, higher=self.higher | higher)
        return choose(corrects, sweep, finished._next())

    def _next(self) -> "Sweep":
        line, ends = self.line + 1, self.probe > 2 * _RUNGS
        axis = self.waiting & (jnp.arange(len(self.waiting)) == jnp.argmax(self.waiting))
        line = jnp.where((line > 1) & ~jnp.any(axis), _MOST_LINES, line)
        following = jnp.where(line == 1, self.logarithmic != 0, axis) & ends & (line < _MOST_LINES)
        return self._replace(
            waiting=self.waiting & ~(following & (line > 1)),
            line=jnp.where(ends, line, self.line),
            probe=jnp.where(ends, 0, self.probe + 1),
            corrections=jnp.zeros_like(line),
            varied=jnp.where(ends, following, self.varied),
            # What a parameter's own line shows replaces what the shared one did.
            level=self.level & ~following,
            higher=self.higher & ~following,
        )
