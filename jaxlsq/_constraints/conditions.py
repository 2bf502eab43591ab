"""The optimality (KKT) conditions: measuring them, and solving them by Newton's method."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlsq._arrays import epsilon, finite_or_zero, largest, positive_or_one
from jaxlsq._constraints.treatment import Scales, excess, true_limits
from jaxlsq._linalg.box import clip, free_coordinates, projected_slope
from jaxlsq._linalg.dense import diagonal, times
from jaxlsq._linalg.saddle import invert_along, natural_scale, saddle_of, tangent_of
from jaxlsq._problem.objective import Objective, Term

# From a point where the active set is right, Newton's method needs about five steps.
_MOST_NEWTON_STEPS = 10


class Evaluation(NamedTuple):
    """The user's functions at a point. Each place that makes one compiles them again."""

    x: Array
    cost: Array
    gradient: Array
    gram: Array
    second: Array | None  # the rest of the objective's Hessian, if that was asked for
    values: Array  # of the constraints
    columns: Array  # their gradients


class Finish(NamedTuple):
    """Where Newton's method on the conditions stands."""

    x: Array
    multipliers: Array
    solved: Array
    steps: Array
    going: Array
    length: Array  # of the last step, relative to the parameters


@dataclasses.dataclass(frozen=True)
class Conditions:
    objective: Objective
    constraints: Term
    is_equality: np.ndarray
    start: Array
    tol: Array

    @property
    def accuracy(self) -> Array:
        """The relative error allowed in a constraint. A sum of terms is off by tens of epsilon."""
        return jnp.maximum(self.tol, 32 * epsilon(self.tol))

    @property
    def has_hessian(self) -> bool:
        return self.objective.has_hessian and self.constraints.modes.second is not None

    def evaluate(self, x: Array, second: bool) -> Evaluation:
        sums = self.objective.sums(x, gram=True, second=second)
        assert sums.gram is not None
        values, columns = self.constraints.jacobian(x)
        return Evaluation(x, sums.cost, sums.gradient, sums.gram, sums.second, values, columns)

    def sizes(self, x: Array, values: Array, columns: Array) -> tuple[Array, Array]:
        """The scales of the parameters and of the constraints, which need no objective."""
        # A start of zero says nothing of a parameter's size.
        sizes = jnp.maximum(jnp.abs(x), positive_or_one(jnp.abs(self.start)))
        change = times(jnp.abs(finite_or_zero(columns)).T, sizes)
        return sizes, positive_or_one(change + jnp.abs(values))

    def scales(self, point: Evaluation) -> tuple[Scales, Array]:
        """The scales at a point, and the size of the terms that make each constraint."""
        x, cost, gradient, gram, _, values, columns = point
        sizes, reach = self.sizes(x, values, columns)
        columns = jnp.abs(finite_or_zero(columns))
        curvature = jnp.abs(finite_or_zero(diagonal(gram)))
        slope = jnp.sum(jnp.abs(finite_or_zero(gradient)) * sizes)
        variation = slope + jnp.sum(curvature * sizes**2)
        variation = positive_or_one(
            jnp.where(variation > 0, variation, jnp.abs(finite_or_zero(cost)))
        )
        # Where the objective has no curvature, its slope or its other parameters lend it some. The
        # floor keeps one nearly flat parameter from making every constraint on it look soft.
        borrowed = jnp.where(curvature > 0, jnp.maximum(slope, 1e-4 * variation), variation)
        metric = jnp.maximum(curvature, borrowed / sizes**2)
        compliance = times(columns.T**2, 1 / metric) + values**2 / variation
        gain = jnp.minimum(slope, cost) if self.objective.is_least_squares else slope
        # At the objective's own minimum there is nothing to gain, and any small weight will do.
        gain = jnp.maximum(finite_or_zero(gain), epsilon(x) ** 0.5 * variation)
        scales = Scales(sizes, variation, reach, gain, 1 / positive_or_one(compliance))
        return scales, self._terms(columns, x, sizes)

    def _terms(self, columns: Array, x: Array, sizes: Array) -> Array:
        # The typical sizes keep a floor under this where the answer is zero.
        return times(jnp.abs(columns).T, jnp.abs(x) + epsilon(x) ** 0.25 * sizes)

    def measure(self, x: Array, multipliers: Array) -> tuple[Array, Array, Array, Array]:
        """The cost, the Lagrangian's gradient, the optimality and the violation."""
        cost, gradient, *_ = self.objective.sums(x)
        values = self.constraints(x)
        gradient += self.constraints.weighted_gradient(x, multipliers)
        gap = jnp.where(self.is_equality, 0, multipliers * values)
        optimality = jnp.maximum(projected_slope(self.objective.box, x, gradient), largest(gap))
        return cost, gradient, optimality, largest(excess(values, self.is_equality))

    def advance(
        self, state: Finish, point: Evaluation, scales: Scales, reach: float, interior: bool
    ) -> Finish:
        """One of Newton's steps from `point`. They go on for as long as they shrink.

        `solved` means feasible and stationary, with multipliers of the right sign and a Hessian
        that is positive along the constraints. The first step may be at most `reach` of the
        parameters.
        """
        move, multipliers, length, regular, satisfied = self._newton(state, point, scales, interior)
        # The step after one of √accuracy should be at the accuracy, and at least nearly so.
        still = (state.length <= self.accuracy**0.5) | (length <= self.accuracy)
        solved = regular & satisfied & still & (length <= self.accuracy**0.75)
        moved = clip(self.objective.box, state.x + move)
        inside = jnp.all(self.is_equality | (self.constraints(moved) < 0)) if interior else True
        going = regular & ~solved & inside & (length < jnp.minimum(state.length, reach))
        going &= state.steps < _MOST_NEWTON_STEPS
        x = jnp.where((going | solved) & inside, moved, state.x)
        return Finish(x, multipliers, solved, state.steps + 1, going, length)

    def _newton(
        self, state: Finish, point: Evaluation, scales: Scales, interior: bool
    ) -> tuple[Array, ...]:
        """The step in x, the new multipliers, and the step's relative length.

        Then whether the system was regular, and whether the conditions hold at x itself.
        """
        x, _, slope, gram, second, values, columns = point
        assert second is not None
        eps, (lowest, _) = epsilon(x), true_limits(self.is_equality, x)
        allowed = self.accuracy * self._terms(columns, x, scales.parameters)
        # A barrier's answer stays inside, by half of what counts as on the boundary.
        aim = jnp.where(self.is_equality, values, values + interior * allowed / 2)
        active = state.multipliers + scales.stiffness * aim > lowest
        multipliers = jnp.where(active, state.multipliers, 0)
        hessian = gram + second + self.constraints.weighted_hessian(x, multipliers)
        gradient = slope + times(columns, multipliers)
        free = free_coordinates(self.objective.box, x, gradient)

        rows = jnp.where(active[:, None], columns.T, 0)
        tangent = tangent_of(rows, free, natural_scale(hessian, x, constrained=True))
        inverse, pivot = invert_along(hessian, tangent)
        move, change = saddle_of(hessian, tangent, inverse).solve(
            -gradient, jnp.where(active, -aim, 0)
        )
        # Rounding moves the step by eps/pivot, so this leaves it two fifths of the digits.
        regular = (
            (pivot > eps**0.6) & jnp.all(jnp.isfinite(hessian)) & jnp.all(jnp.isfinite(allowed))
        )
        # A parameter at zero is measured against the others, through the Hessian.
        sizes = jnp.minimum(largest(tangent.scale * x) / tangent.scale, scales.parameters)
        sizes += jnp.abs(x) + eps**0.25 * scales.parameters

        multipliers += change
        gradient += times(columns, change)
        wrong_sign = jnp.maximum(lowest - multipliers, 0) / scales.stiffness
        off = jnp.where(active, jnp.abs(aim), jnp.maximum(values, 0))
        # The new multipliers may pull a parameter off a bound that the old ones held it to.
        unbalanced = jnp.where(free_coordinates(self.objective.box, x, gradient), gradient, 0)
        forces = jnp.abs(slope) + times(jnp.abs(columns), jnp.abs(multipliers))
        forces += times(jnp.abs(hessian), sizes)
        balanced = largest(unbalanced * sizes) <= self.accuracy**0.5 * largest(forces * sizes)
        satisfied = balanced & jnp.all((off <= allowed) & (wrong_sign <= allowed))
        return move, jnp.maximum(multipliers, lowest), largest(move / sizes), regular, satisfied
