"""What trials show of the curvature that JᵀJ leaves out: second derivatives, and kinks."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._linalg.dense import inner, times
from jaxlsq._linear.point import Point

# Gains above this share of the cost mean a small residual ahead, where JᵀJ is the better guide.
_SMALL_GAIN = 0.02
# A smooth cost looks like a kink at half of the step or beyond, so one found earlier is real.
_EARLY = 0.4
# One trial raises the stiffness by at most this factor. A slope that jumps by more is no kink, but
# an exponential wall.
_SHARPEST = 1e3


class Kinks(NamedTuple):
    stiffness: Array  # across each kink that a step has run into
    met: Array  # one has, since the last material gain
    use_second: Array  # the Hessian forecast the last gain better than JᵀJ did

    @classmethod
    def none(cls, x: Array) -> "Kinks":
        return cls(jnp.zeros((len(x), len(x)), x.dtype), jnp.array(False), jnp.array(False))

    def faded(self, accepted: Array, progress: Array) -> "Kinks":
        """A kink that is not met again is soon forgotten."""
        stiffness = jnp.where(accepted, self.stiffness / 10, self.stiffness)
        return self._replace(stiffness=stiffness, met=self.met & ~progress)

    def after_trial(
        self, old: Point, trial: Point, gain: Array, noise: Array, gram: Array, second: Array
    ) -> tuple["Kinks", Array]:
        """What is known after a trial from `old`, and whether that failed by crossing a kink.

        Let the gradient jump by y at a share θ of the step s. The cost then misses the quadratic
        model by (1 − θ) yᵀs, which gives θ. A stiffness along y is added that would have stopped
        the step at the kink, so that later steps slide along it.
        """
        step = trial.x - old.x
        slope, plain, rest = -inner(old.gradient, step), times(gram, step), times(second, step)
        plain_miss = slope - inner(step, plain) / 2 - gain
        miss = plain_miss - inner(step, rest) / 2
        jump = trial.gradient - old.gradient - plain - rest
        across, small = inner(jump, step), _SMALL_GAIN * jnp.abs(old.cost)
        share = 1 - miss / across
        weight = slope / across**2 * (1 / jnp.maximum(share, 1 / _SHARPEST) - 1)
        stiffness = self.stiffness + weight * jump[:, None] * jump[None, :]
        crossed = (gain <= 0) & (miss > noise) & (share > -_EARLY) & (slope < 10 * small)
        crossed &= (share < _EARLY) | (self.met & (share < 1))
        crossed &= (across < _SHARPEST * slope) & jnp.all(jnp.isfinite(stiffness))
        # The Hessian must do three times as well to take over, and only as well to stay.
        better = jnp.abs(jnp.where(self.use_second, miss, 3 * miss)) <= jnp.abs(plain_miss)
        stiffness = jnp.where(crossed, stiffness, self.stiffness)
        return Kinks(stiffness, self.met | crossed, better & (jnp.abs(gain) < small)), crossed
