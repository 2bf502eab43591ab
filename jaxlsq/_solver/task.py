"""One descent to be made: the objective, the method's rule, and the limits."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import positive_or_one
from jaxlsq._linalg.box import Box, clip
from jaxlsq._linear.interface import Structure
from jaxlsq._linear.point import Point
from jaxlsq._problem.objective import Objective
from jaxlsq._problem.operators import Operators
from jaxlsq._solver.control import Control
from jaxlsq._solver.convergence import material_gain
from jaxlsq._solver.state import Run

# Minimises the local model plus ½ damping ‖D s‖². Returns s and a figure of merit for the system.
Minimiser = Callable[[Array], tuple[Array, Array]]

# Any real share of the predicted gain is worth keeping. The damping reacts to a poor one.
_ACCEPTABLE_RATIO = 1e-4
# A descent this long is in a curved valley, on a kink or on an asymptote.
LONG_DESCENT = 50
# Among more parameters than this, some one always trips a safeguard and holds up the rest, and
# there are too many to look at one by one.
_CROWD = 100


class Outcome(NamedTuple):
    """How the last trial went."""

    accepted: Array
    ratio: Array  # the actual gain over the predicted one
    rejections: Array  # in a row, this one included
    effective: Array  # the damping that would about halve that step
    deepest_cut: Array | float  # the smallest factor by which the damping may fall


class Rule(NamedTuple):
    """All that the stages need to know of a method."""

    step: Callable[[Minimiser, Array], tuple[Array, Array]]
    adapt: Callable[[Array, Outcome], Array]
    first_damping: float
    exact: bool = False  # its model is the exact Hessian, and not JᵀJ
    descends: bool = True  # it rejects a step that raises the cost
    damped: bool = True  # D shapes its steps
    scaled: bool = True  # False for D = I
    linear_solver: str = "auto"
    optimiser: Any = None  # an optax optimiser, which makes the steps in place of `step`
    structure: Structure | None = None  # with "cg", a better solver than conjugate gradients alone
    shares_units: bool = True  # False for a crowd of many kinds, such as cameras and points

    @property
    def starts_quickly(self) -> bool:
        """Whether the method can begin with the quick stage's sums and Cholesky solves."""
        is_dense = self.linear_solver in ("auto", "cholesky")
        return is_dense and self.descends and self.optimiser is None


@dataclasses.dataclass(frozen=True)
class Task:
    objective: Objective
    rule: Rule
    start: Array
    control: Control
    operators: Operators | None = None  # for matrix-free steps
    in_groups: bool = False  # a CPU takes the fits of a batch several at a time
    # A round of a constrained solve starts near its answer, and its terms switch on and off. The
    # safeguards against a poor start would only hinder it.
    is_subproblem: bool = False
    unread: Any = False  # flags the parameters that may be idle because nothing reads them
    linear: Any = False  # flags the parameters that enter the residuals linearly
    # An ODE solver may raise, or run for ever, at wild parameters. So its probes stay nearby.
    confined: bool = False
    light: bool = False  # leave the hard stage out; a fit that needs it ends as `Phase.CAREFUL`

    @property
    def is_crowded(self) -> bool:
        return len(self.start) > _CROWD

    @property
    def guarded(self) -> bool:
        """Whether the safeguards against a poor start apply."""
        fitting = self.objective.is_least_squares and not self.is_subproblem
        return fitting and self.rule.damped and not self.is_crowded

    @property
    def has_quick_stage(self) -> bool:
        """Each stage compiles the function again. If that is costly, the last one does it all."""
        return self.rule.starts_quickly and not self.objective.is_costly

    @property
    def evaluates_answer(self) -> bool:
        """Whether to end at a point that has been evaluated, which spares compiling a pass."""
        is_large = self.operators is not None and self.is_crowded
        is_monotone = self.rule.descends and self.rule.optimiser is None
        return is_monotone and (is_large or self.objective.is_costly)

    @property
    def probes_bounds(self) -> bool:
        """Whether to look for a saddle behind loosely held bounds before declaring success."""
        return self.objective.box is not None and self.rule.descends and not self.is_subproblem

    def probed_box(self, x: Array) -> Box | None:
        """Where the probes around x may go."""
        box = self.objective.box
        if not self.confined:
            return box
        ends = jnp.where(x == 0, -1, x / 4), jnp.where(x == 0, 1, 4 * x)
        return Box(clip(box, jnp.minimum(*ends)), clip(box, jnp.maximum(*ends)))

    def noise(self, point: Point) -> Array:
        return point.cost_noise(self.objective.is_least_squares)

    def material(self, run: Run) -> Array:
        return material_gain(run.point, run.trail, self.objective.is_least_squares)

    def peak(self, before: Array, point: Point) -> Array:
        """The largest diagonal of late, which holds back a parameter whose influence is fading.

        Moré keeps the largest ever. Letting it decay frees a fit from the scales of a wild start.
        Among many parameters, exact steps do better with no such memory.
        """
        if self.is_crowded and self.operators is None:
            return point.diagonal
        return jnp.maximum(before / 4, point.diagonal)

    def metric(self, point: Point, floor: Array) -> Array:
        """D², which weighs the parameters against each other in the damping.

        It is Marquardt's diagonal of JᵀJ, raised to `floor`. Both come from derivatives alone, so
        the steps of a fit depend on neither the units nor the origin of any parameter.
        """
        if not self.rule.scaled:
            return jnp.ones_like(point.x)
        metric = jnp.maximum(point.diagonal, floor)
        if not self.objective.is_least_squares:
            # A Hessian's diagonal passes through zero at an inflection, where the parameter would
            # leap. There the slope stands in, over the only length that is known for it.
            length = positive_or_one(jnp.maximum(jnp.abs(point.x), jnp.abs(self.start)))
            metric = jnp.maximum(metric, jnp.abs(point.gradient) / length)
        elif self.is_crowded and self.rule.shares_units:
            # Many parameters, such as a network's weights, mostly share their units. A weak one
            # must then not leap, so it is damped like the average, unless it is of another order.
            metric = jnp.clip(jnp.mean(metric), metric, 1e4 * metric)
        return positive_or_one(metric)

    def undamped(self, rejections: Array) -> Array:
        """Flags the parameters that need no damping, as the model is exact in them.

        A robust loss or a bound can spoil that, so after a few failures all are damped.
        """
        return self.linear & self.guarded & (rejections < 3)

    def gain(self, old: Point, new: Point) -> Array:
        """The fall in cost. Where rounding hides it, the trapezoid rule on the slopes shows it."""
        direct = old.cost - new.cost
        smooth = -jnp.sum((old.gradient + new.gradient) * (new.x - old.x)) / 2
        return jnp.where(jnp.abs(direct - smooth) <= self.noise(old), smooth, direct)

    def gain_ratio(self, trial: Point, gain: Array, predicted: Array) -> Array:
        """The actual gain over the predicted one, and −1 for a trial that must not be taken."""
        return jnp.where(trial.usable & (predicted > 0), gain / positive_or_one(predicted), -1)

    def evaporates(self, old: Point, new: Point, factor: float) -> Array | bool:
        """Whether a step has shrunk a column of J by more than this factor."""
        if not self.guarded:
            return False
        kept = factor**2 * jnp.minimum(new.cost / positive_or_one(old.cost), 1)
        lost = jnp.any(new.diagonal < kept * old.diagonal)
        # An amplitude that lands on zero, or on its bound, may rightly switch other parameters off.
        landed = new.x == 0
        if (box := self.objective.box) is not None:
            landed |= (new.x == box.lower) | (new.x == box.upper)
        return lost & ~jnp.any(landed & (new.x != old.x))

    def accepts(self, trial: Point, ratio: Array) -> Array:
        return ratio > _ACCEPTABLE_RATIO if self.rule.descends else trial.usable
