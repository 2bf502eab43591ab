"""What trials have shown of the curvature that JᵀJ leaves out: second derivatives, and kinks."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._linalg.dense import inner, times
from jaxlsq._systems.point import Point

# Gains above this share of the cost mean a small residual ahead, where JᵀJ is the better guide.
_SMALL_GAIN = 0.02
# A smooth cost looks like a kink at half of the step or beyond, so one found earlier is real.
_EARLY = 0.4


class Corrections(NamedTuple):
    use_second: Array  # the Hessian forecast the last gain better than JᵀJ did
    kinks: Array  # a stiffness across each kink that a step has run into
    on_kink: Array  # one has, since the last material gain

    @classmethod
    def none(cls, x: Array) -> "Corrections":
        return cls(jnp.array(False), jnp.zeros((len(x), len(x)), x.dtype), jnp.array(False))

    def faded(self, accepted: Array, progress: Array) -> "Corrections":
        kinks = jnp.where(accepted, self.kinks / 10, self.kinks)
        return self._replace(kinks=kinks, on_kink=self.on_kink & ~progress)

    def after_trial(
        self, old: Point, trial: Point, gain: Array, noise: Array, gram: Array, second: Array
    ) -> tuple["Corrections", Array]:
        """The corrections after a trial from `old`, and whether it failed by crossing a kink.

        Let the gradient jump by y at a share θ of the step s. The cost then misses the quadratic
        model by (1 − θ) yᵀs, which gives θ. A stiffness along y is added that would have stopped
        the step at the kink. Later steps slide along it, and it fades when it is not met again.
        """
        step = trial.x - old.x
        slope, plain, rest = -inner(old.gradient, step), times(gram, step), times(second, step)
        plain_miss = slope - inner(step, plain) / 2 - gain
        miss = plain_miss - inner(step, rest) / 2
        jump = trial.gradient - old.gradient - plain - rest
        across = inner(jump, step)
        share = 1 - miss / across
        small = slope < _SMALL_GAIN * jnp.abs(old.cost)
        crossed = (gain <= 0) & (miss > noise) & (jnp.abs(share) < _EARLY) & small & (slope > 0)
        # Past this stiffness, the system would lose the directions along the kink to rounding.
        weight = slope / across**2 * (1 / jnp.maximum(share, 1e-3) - 1)
        kinks = self.kinks + weight * jump[:, None] * jump[None, :]
        crossed &= jnp.all(jnp.isfinite(kinks))
        kinks = jnp.where(crossed, kinks, self.kinks)
        better = jnp.abs(miss) <= jnp.where(self.use_second, 1, 0.3).astype(miss.dtype) * jnp.abs(
            plain_miss
        )
        use_second = better & (jnp.abs(gain) < _SMALL_GAIN * old.cost)
        return Corrections(use_second, kinks, self.on_kink | crossed), crossed
