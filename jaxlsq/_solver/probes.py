"""Looking at the cost itself, along the lines on which the local model cannot decide.

A sweep takes several lines through a point, and visits each side of each from near to far, until
the cost has clearly risen. At each probe the other parameters adjust, so the sweep sees profiles of
the cost and follows curved valleys.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import choose, epsilon, largest, positive_or_one
from jaxlsq._linalg.box import Box, clip
from jaxlsq._linear.point import Point
from jaxlsq._solver.convergence import has_grown
from jaxlsq._solver.verdict import NOISE_SAMPLES, Evidence, Finding

# The distances on each side of a line. In the logarithm they run from 5% to a factor of 10¹³. Past
# the last on the inner side, two more probes set the line's parameters to zero and reverse them.
_RUNGS, _NEAREST, _SPACING = 8, 0.05, 2.5
# From this rung on, a parameter has changed by over a third, and a level cost means something.
_FIRST_FAR_RUNG = 2
# From this one on, the rungs are so far apart that the edge of a plateau could hide a lower cost
# between two of them. Such an edge is sought by this many halvings.
_FIRST_WIDE_RUNG, _HALVINGS = 4, 4
# Noise is sampled at multiples of this share of Newton's step.
_NOISE_SPACING = 1 / 32
# A few samples may fall well short of the noise, and the slopes are noisier than the cost.
_NOISE_FACTOR = 100


class Line(enum.IntEnum):
    NOISE = 0  # a little way back along Newton's step, where only noise can change the cost
    STRAIGHT = 1  # along the least certain direction
    LOGARITHMIC = 2  # the same in the logarithms, where valleys that run to infinity are straight
    AXES = 3  # this and each later one varies a single parameter
    END = 13  # more lines would cost more than the descent did


class Sweep(NamedTuple):
    """The place that has been reached, and what has been seen."""

    line: Array
    probe: Array  # on this line: first the outer side, then the inner
    halvings: Array  # made since it ended a plateau; −1 unless the last probe was level
    offset: Array  # from its rung, by those
    is_past_wall: Array  # the cost at that rung has risen enough to end the side
    varied: Array  # flags the parameters that this line moves
    waiting: Array  # flags those whose own lines are still to come
    evidence: Evidence
    lowest_x: Array
    lowest_cost: Array

    @classmethod
    def planned(cls, point: Point, axes: Array, noise: Array) -> "Sweep":
        return cls(
            line=jnp.where(noise, Line.NOISE, Line.STRAIGHT).astype(jnp.int32),
            probe=jnp.int32(0),
            halvings=jnp.int32(-1),
            offset=0 * point.cost,
            is_past_wall=jnp.array(False),
            varied=jnp.zeros_like(axes),
            waiting=axes,
            evidence=Evidence.none(point.x),
            lowest_x=point.x,
            lowest_cost=point.cost,
        )

    def position(self, x: Array, finding: Finding, box: Box | None) -> Array:
        """The probe to visit now, on a line through x."""
        is_inner = self.probe >= _RUNGS
        rung = (self.probe - _RUNGS * is_inner).astype(x.dtype)
        side = 1 - 2 * is_inner.astype(x.dtype)
        direction = jnp.where(self.line == Line.LOGARITHMIC, _relative(x, finding), self.varied)
        reach = side * _NEAREST * _SPACING ** (rung + self.offset) * direction
        moved = jnp.where(x == 0, jnp.sinh(reach), x * jnp.exp(reach))
        if box is not None:
            # Between two bounds, the probes spread over the room that there is.
            share = jnp.where(jnp.isfinite(box.upper - box.lower), (rung + 1) ** 2 / _RUNGS**2, 1)
            moved = jnp.clip(moved, x + share * (box.lower - x), x + share * (box.upper - x))
        moved = jnp.where(self.varied & (rung >= _RUNGS), (_RUNGS - rung) * x, moved)
        straight = side * finding.reach * 4 ** (rung + 1 - _RUNGS)
        # However short that step, the last digits of x must change.
        back = -(rung + 1) * (_NOISE_SPACING * finding.step + 4 * epsilon(x) * x)
        step = jnp.where(self.line == Line.NOISE, back, straight)
        return clip(box, jnp.where(self.line <= Line.STRAIGHT, x + step, moved))

    def pinned(self, x: Array, finding: Finding) -> Array:
        """Flags the parameter that must not adjust, or the probe would be undone."""
        leading = jnp.arange(len(x)) == jnp.argmax(jnp.abs(_relative(x, finding)))
        return jnp.where(self.line >= Line.AXES, self.varied, leading)

    def after(
        self,
        point: Point,
        finding: Finding,
        probe: Point,
        is_settled: Array,
        nullity: Array,
        margins: tuple[Array, Array, Array],
        start: Array,
    ) -> "Sweep":
        """The sweep through `point` after a probe.

        The probe `is_settled` if the other parameters have finished adjusting to it. `nullity` is
        J's there. `margins` are the least material change in the cost, the rounding in the
        probe's, and the rise that ends a side.
        """
        (material, rounding, wall), seen = margins, self.evidence
        rise = jnp.where(probe.usable, probe.cost - point.cost, jnp.nan)
        is_sample = self.line == Line.NOISE
        samples = jnp.where(
            is_sample & (jnp.arange(NOISE_SAMPLES + 1) == self.probe + 1), rise, seen.samples
        )
        noise = jnp.where(is_sample, _noise(samples, finding, rounding), seen.noise)
        material += noise
        margin = material + rounding
        # A later probe is further out, and more likely on a plateau, so it must gain twice as much
        # or halve the cost. The margin is a worst case, and a false alarm costs only a few steps.
        is_lowest = -rise > 2 * (point.cost - self.lowest_cost) + margin / 2
        # Halving is judged by the probe's rounding alone. The point's may be all of its cost, if
        # it has run far out along a flat direction.
        most = probe.cost + rounding + noise
        is_lowest |= probe.usable & (0 <= probe.cost) & (most < self.lowest_cost / 2)
        # Where there is noise, a probe whose slopes do not settle may have met far more of it.
        is_lowest &= ~is_sample & (is_settled | (-rise > 10 * noise))

        outward = self.varied & (jnp.abs(probe.x) > jnp.abs(point.x)) & probe.usable
        rung = self.probe % _RUNGS
        is_far = (rung >= _FIRST_FAR_RUNG) & (self.probe < 2 * _RUNGS)
        # A rise that the adjustment has not settled may only be a miss of the valley's floor. That
        # does not clear a parameter which has been running away.
        is_wall = is_settled & (rise > margin)
        is_level = jnp.abs(rise) <= material
        level = is_level | (seen.level & has_grown(point.x, start) & ~is_wall)
        along_flat = jnp.any(self.varied) & ~jnp.any(self.varied & ~(finding.flat & ~finding.idle))
        seen = Evidence(
            level=jnp.where(outward & is_far & (self.halvings <= 0), level, seen.level),
            higher=seen.higher | (self.varied & (rise > margin)),
            outer_wall=seen.outer_wall | (outward & is_wall),
            inner_wall=seen.inner_wall | (self.varied & ~outward & is_wall),
            gains_rank=seen.gains_rank | (along_flat & probe.usable & (nullity < finding.nullity)),
            returns=seen.returns | (is_level & ~has_grown(probe.x, start)),
            samples=samples,
            noise=noise,
        )
        lowest_x, lowest_cost = choose(
            is_lowest, (probe.x, probe.cost), (self.lowest_x, self.lowest_cost)
        )
        ends_side = jnp.where(self.halvings > 0, self.is_past_wall, ~(rise <= wall + margin))
        sweep = self._replace(
            is_past_wall=ends_side, evidence=seen, lowest_x=lowest_x, lowest_cost=lowest_cost
        )
        has_found = lowest_cost < point.cost
        halves = (self.halvings == 0) & (rise > margin) & (rung >= _FIRST_WIDE_RUNG)
        halves &= (self.line >= Line.LOGARITHMIC) & (self.probe < 2 * _RUNGS)
        halves |= (self.halvings > 0) & (self.halvings < _HALVINGS) & ~is_lowest
        shift = (is_level.astype(rise.dtype) - 0.5) / 2 ** self.halvings.astype(rise.dtype)
        closer = sweep._replace(halvings=self.halvings + 1, offset=self.offset + shift)
        sweep = sweep._replace(halvings=is_level.astype(jnp.int32) - 1, offset=0 * point.cost)
        return choose(halves, closer, sweep._next(point.x, finding, ends_side, has_found))

    def _next(self, x: Array, finding: Finding, ends_side: Array, has_found: Array) -> "Sweep":
        ends_side &= (self.line > Line.NOISE) & (self.probe < 2 * _RUNGS)
        skipped = jnp.where(self.probe < _RUNGS, _RUNGS, 2 * _RUNGS)
        # A parameter that is held this closely has no better value at zero or beyond.
        is_held = (
            (self.line >= Line.AXES)
            & (_RUNGS <= self.probe)
            & (self.probe <= _RUNGS + _FIRST_FAR_RUNG)
        )
        probe = jnp.where(ends_side, skipped + 2 * is_held, self.probe + 1).astype(jnp.int32)
        count = jnp.where(self.line == Line.STRAIGHT, 2 * _RUNGS, 2 * _RUNGS + 2)
        ends = probe >= jnp.where(self.line == Line.NOISE, NOISE_SAMPLES, count)

        axis = self.waiting & (jnp.arange(len(x)) == jnp.argmax(self.waiting))
        line = self.line + 1
        line = jnp.where((line >= Line.AXES) & (has_found | ~jnp.any(axis)), Line.END, line)
        following = jnp.where(line == Line.LOGARITHMIC, _relative(x, finding) != 0, axis)
        following &= ends & (line >= Line.LOGARITHMIC) & (line < Line.END)
        return self._replace(
            line=jnp.where(ends, line, self.line).astype(jnp.int32),
            probe=jnp.where(ends, 0, probe),
            varied=jnp.where(ends, following, self.varied),
            waiting=self.waiting & ~(following & (line >= Line.AXES)),
            # What a parameter's own line shows replaces what the shared one did.
            evidence=self.evidence.without(following),
        )


def _noise(samples: Array, finding: Finding, rounding: Array) -> Array:
    """The gain that noise in the function could hide, after Moré and Wild (2011).

    The fourth differences of noise change sign, and have √70 times its size. Those of a smooth cost
    are smaller than its second differences or, at a steep wall, keep their sign.
    """
    differences = jnp.diff(samples, 4)
    noise = jnp.minimum(jnp.max(differences), jnp.max(-differences)) / 70**0.5
    noise = jnp.where(largest(differences) > largest(jnp.diff(samples, 2)), noise, 0)
    # A function that is rounded more coarsely than the samples lie apart does not change at all.
    is_rounded = largest(samples) < _NOISE_SPACING * finding.gain / 10
    noise = jnp.where(is_rounded, finding.gain, noise)
    # The usual rounding is a worst case, which the noise of a sound formula stays well below.
    is_real = (noise > rounding / 4) & (noise < finding.noisiest)
    return jnp.where(is_real, jnp.minimum(_NOISE_FACTOR * noise, finding.noisiest), 0)


def _relative(x: Array, finding: Finding) -> Array:
    """The least certain direction in the logarithms, with a largest entry of one."""
    relative = jnp.where(finding.slopeless, 0, finding.reach / jnp.where(x == 0, 1, x))
    return jnp.where(finding.slopeless, 1, relative / positive_or_one(largest(relative)))
