"""Kinks, where the gradient jumps. Steps learn to slide along them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._linalg.dense import inner, times
from jaxlsq._linear.point import Point

# A step that promises more than this share of the cost may fail for many reasons besides a kink.
_LARGEST_PROMISE = 0.2
# Within this multiple of the rounding, the side of a curved valley can pass for a kink.
_LEAST_PROMISE = 16
# A smooth cost looks like a kink at half of the step or beyond, so one found earlier is real.
_EARLY = 0.4
# One trial raises the stiffness by at most this factor. A slope that jumps by more is no kink, but
# an exponential wall.
_SHARPEST = 1e3


class Kinks(NamedTuple):
    stiffness: Array  # across each kink that a step has run into
    met: Array  # one has, since the last material gain

    @classmethod
    def none(cls, x: Array) -> "Kinks":
        return cls(jnp.zeros((len(x), len(x)), x.dtype), jnp.array(False))

    def faded(self, has_gained: Array, progress: Array) -> "Kinks":
        """A kink that is not met again is soon forgotten, but not for steps that gain only noise.

        Those are too short to show it again.
        """
        stiffness = jnp.where(has_gained, 0.1 * self.stiffness, self.stiffness)
        return Kinks(stiffness, self.met & ~progress)

    def after_failure(
        self, old: Point, trial: Point, matrix: Array, noise: Array
    ) -> tuple["Kinks", Array]:
        """What is known after a trial that gained nothing, and whether it crossed a kink.

        Let the gradient jump by y at a share θ of the step s. The cost then misses the quadratic
        model by (1 − θ) yᵀs, which gives θ. A stiffness along y is added that would have stopped
        the step at the kink.
        """
        step = trial.x - old.x
        slope, smooth = -inner(old.gradient, step), times(matrix, step)
        miss = slope - inner(step, smooth) / 2 - (old.cost - trial.cost)
        jump = trial.gradient - old.gradient - smooth
        across = inner(jump, step)
        share = 1 - miss / across
        weight = slope / across**2 * (1 / jnp.maximum(share, 1 / _SHARPEST) - 1)
        stiffness = self.stiffness + weight * jump[:, None] * jump[None, :]
        crossed = (miss > noise) & (slope < _LARGEST_PROMISE * jnp.abs(old.cost))
        crossed &= (share > -_EARLY) & (share < jnp.where(self.met, 1, share.dtype.type(_EARLY)))
        crossed &= self.met | (slope > _LEAST_PROMISE * noise)
        crossed &= (across < _SHARPEST * slope) & jnp.all(jnp.isfinite(stiffness))
        return Kinks(jnp.where(crossed, stiffness, self.stiffness), self.met | crossed), crossed
