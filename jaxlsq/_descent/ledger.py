"""What the two last stages, dense and matrix-free, both remember of their trials."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._descent.state import Point
from jaxlsq._descent.task import Outcome, Task


class Ledger(NamedTuple):
    damping: Array
    predicted: Array  # the gain that the model promised for the trial
    effective: Array  # as in `Outcome`
    rejections: Array
    fresh: Array  # the trial is a start, to be taken whatever its cost
    escaping: Array  # the trial lies along negative curvature
    escapes: Array  # such trials that failed
    idle: Array  # iterations since the last sign of progress
    lowest: Array  # the smallest decrement in that time
    anchor: Array  # the point at the start of that time

    @classmethod
    def opened(cls, like: Array, damping: float) -> "Ledger":
        zero, none, no = jnp.zeros((), like.dtype), jnp.int32(0), jnp.array(False)
        return cls(zero + damping, zero, zero, none, ~no, no, none, none, zero + jnp.inf, like)

    @property
    def is_ordinary(self) -> Array:
        """Whether the trial is a step of the method's own."""
        return ~self.fresh & ~self.escaping

    def is_broken(self, task: Task, point: Point) -> Array:
        """As in `Signs`. A method that takes every step rejects only one that is not finite."""
        return ~point.usable | ((self.rejections > 0) & (not task.rule.descends))

    def after_trial(
        self,
        task: Task,
        trial: Point,
        ratio: Array,
        gained: Array,
        deepest_cut: Array,
        damped: Array | bool = True,
    ) -> tuple[Array, "Ledger"]:
        """Whether to accept the trial, and the ledger after that.

        `gained` says that its cost counts as progress. A trial that was not `damped` says nothing
        of the damping.
        """
        gained &= trial.usable
        accepted = self.fresh | jnp.where(self.escaping, gained, task.accepts(trial, ratio))
        telling = self.is_ordinary & damped
        rejections = jnp.where(accepted | self.escaping, 0, self.rejections + telling)
        outcome = Outcome(accepted, ratio, rejections, self.effective, deepest_cut)
        progress = self.fresh | (accepted & gained)
        return accepted, self._replace(
            damping=jnp.where(telling, task.rule.adapt(self.damping, outcome), self.damping),
            rejections=rejections,
            fresh=jnp.zeros_like(accepted),
            escapes=jnp.where(progress, 0, self.escapes + self.escaping),
            idle=jnp.where(progress, 0, self.idle + self.is_ordinary),
            lowest=jnp.where(progress, jnp.inf, self.lowest),
        )

    def after_survey(self, x: Array, decrement: Array, closer: Array) -> "Ledger":
        """The cost can be too coarse to show the progress that a `closer` decrement still does."""
        idle = jnp.where(closer, 0, self.idle)
        return self._replace(
            idle=idle,
            lowest=jnp.where(closer, decrement, self.lowest),
            anchor=jnp.where(idle == 0, x, self.anchor),
        )
