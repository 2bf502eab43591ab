"""One descent to be made: the objective, the method's rule, and the limits."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import positive_or_one
from jaxlsq._descent.state import Control, Point, Run
from jaxlsq._descent.stopping import actual_gain, cost_noise, residual_norm
from jaxlsq._problem.objective import Objective
from jaxlsq._problem.operators import Operators

# Minimises the local model plus ½ damping ‖D s‖². Returns s and a figure of merit for the system.
Minimiser = Callable[[Array], tuple[Array, Array]]

# Any real share of the predicted gain is worth keeping. The damping reacts to a poor one.
_ACCEPTABLE_RATIO = 1e-4
# With the first damping of a cautious descent, 1e-3, this makes changing a parameter by a third of
# its size cost as much as the whole residual. From 30 to 1,000 it solves about as many NIST starts.
_CAUTION = 100.0
CAUTIOUS_DAMPING = 1e-3
# A step that shrinks a parameter's influence by more than this may strand it on a plateau.
_EVAPORATION = 0.1
# Among more parameters than this, some one always trips the safeguards and holds up the rest.
_MOST_GUARDED = 100


class Outcome(NamedTuple):
    """How the last trial went."""

    accepted: Array
    ratio: Array  # the actual gain over the predicted one
    rejections: Array  # in a row, this one included
    effective: Array  # the damping that would about halve that step
    deepest_cut: Array  # the smallest factor by which the damping may fall


class Rule(NamedTuple):
    """All that the stages need to know of a method."""

    step: Callable[[Minimiser, Array], tuple[Array, Array]]
    adapt: Callable[[Array, Outcome], Array]
    first_damping: float
    exact: bool = False  # its model is the exact Hessian, and not JᵀJ
    descends: bool = True  # it rejects a step that raises the cost
    damped: bool = True  # D shapes its steps, so a second try with another D may succeed
    scaled: bool = True  # False for D = I
    linear_solver: str = "auto"
    optimiser: Any = None  # an optax optimiser, which makes the steps in place of `step`


@dataclasses.dataclass(frozen=True)
class Task:
    objective: Objective
    rule: Rule
    start: Array
    control: Control
    unread: Any = False  # flags the parameters that the functions never read
    operators: Operators | None = None  # for matrix-free steps
    in_groups: bool = False  # a CPU takes the fits of a batch several at a time
    # A round of a constrained solve starts near its answer, and its terms switch on and off. The
    # safeguards against a poor start would only hinder it.
    is_subproblem: bool = False
    light: bool = False  # leave the hard stage out; a fit that needs it ends as `Phase.CAREFUL`

    @property
    def guarded(self) -> bool:
        """Whether the safeguards against a poor start apply."""
        crowded = self.operators is not None and len(self.start) > _MOST_GUARDED
        fitting = self.objective.is_least_squares and not self.is_subproblem
        return fitting and self.rule.damped and not crowded

    @property
    def probes_bounds(self) -> bool:
        """Whether to look for a saddle behind loosely held bounds before declaring success."""
        return self.objective.box is not None and self.rule.descends and not self.is_subproblem

    def noise(self, point: Point) -> Array:
        return cost_noise(point, self.objective.is_least_squares)

    def metric(self, run: Run, cautious: Array | bool, lasting: Array | bool) -> Array:
        """D², which weighs the parameters against each other in the damping.

        Marquardt's choice, the diagonal of JᵀJ, lets a parameter with little influence leap. The
        cautious one also measures each step against the parameter's own size. The `lasting` one
        is Moré's: the largest diagonal so far, which holds back a parameter that is fading.
        """
        point = run.point
        if not self.rule.scaled:
            return jnp.ones_like(point.x)
        size = jnp.maximum(jnp.abs(point.x), jnp.abs(self.start))
        if not self.objective.is_least_squares:
            # The slope stands in where the curvature vanishes.
            floor = jnp.abs(point.gradient) / positive_or_one(size)
        else:
            relative = (_CAUTION * residual_norm(point) / positive_or_one(size)) ** 2
            # A start of zero says nothing of a parameter's size, nor does a small step from it.
            sound = (self.start != 0) & jnp.isfinite(relative) & self.guarded
            floor = jnp.where(cautious & sound, relative, jnp.where(lasting, run.trail.peak, 0))
        return positive_or_one(jnp.maximum(point.diagonal, floor))

    def gain_ratio(self, old: Point, new: Point, predicted: Array) -> Array:
        """The actual gain over the predicted one, and −1 for a trial that must not be taken."""
        sound = new.usable & (predicted > 0)
        if self.guarded:
            sound &= ~self._evaporates(old, new)
        gain = actual_gain(old, new, self.noise(old))
        return jnp.where(sound, gain / positive_or_one(predicted), -1)

    def accepts(self, trial: Point, ratio: Array) -> Array:
        return ratio > _ACCEPTABLE_RATIO if self.rule.descends else trial.usable

    def _evaporates(self, old: Point, new: Point) -> Array:
        # Columns that shrink along with the residuals have lost nothing.
        kept = _EVAPORATION**2 * jnp.minimum(new.cost / positive_or_one(old.cost), 1)
        lost = jnp.any(new.diagonal < kept * old.diagonal)
        if (box := self.objective.box) is None:
            return lost
        landed = (new.x != old.x) & ((new.x == box.lower) | (new.x == box.upper))
        return lost & ~(jnp.any(landed) & jnp.all(jnp.abs(new.x - old.x) <= jnp.abs(old.x)))
