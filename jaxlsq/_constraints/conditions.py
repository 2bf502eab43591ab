"""The optimality (KKT) conditions: measuring them, and solving them by Newton's method."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlsq._arrays import epsilon, finite_or_zero, largest, positive_or_one, while_loop
from jaxlsq._constraints.treatment import Scales, excess, true_limits
from jaxlsq._linalg.box import clip, free_coordinates, only_free
from jaxlsq._linalg.dense import diagonal, times
from jaxlsq._linalg.saddle import invert_along, natural_scale, saddle_of, tangent_of
from jaxlsq._problem.objective import Objective, Term

# From a point where the active set is right, Newton's method needs about five steps.
_MOST_NEWTON_STEPS = 10


class Finish(NamedTuple):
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

    def scales(self, x: Array) -> tuple[Scales, Array, Array]:
        """The scales at x, the constraints' values, and the size of the terms that make each."""
        cost, gradient, gram, _ = self.objective.sums(x, gram=True)
        assert gram is not None
        values, columns = self.constraints.jacobian(x)
        columns = jnp.abs(finite_or_zero(columns))
        # A start of zero says nothing of a parameter's size.
        sizes = jnp.maximum(jnp.abs(x), positive_or_one(jnp.abs(self.start)))
        curvature = jnp.abs(finite_or_zero(diagonal(gram)))
        slope = jnp.sum(jnp.abs(finite_or_zero(gradient)) * sizes)
        variation = slope + jnp.sum(curvature * sizes**2)
        variation = positive_or_one(
            jnp.where(variation > 0, variation, jnp.abs(finite_or_zero(cost)))
        )
        # Where the objective has no curvature, its slope or its other parameters lend it some.
        borrowed = jnp.where(curvature > 0, jnp.maximum(slope, 1e-4 * variation), variation)
        metric = jnp.maximum(curvature, borrowed / sizes**2)
        reach = positive_or_one(times(columns.T, sizes) + jnp.abs(values))
        compliance = times(columns.T**2, 1 / metric) + values**2 / variation
        scales = Scales(sizes, variation, reach, 1 / positive_or_one(compliance))
        return scales, values, self._terms(columns, x, sizes)

    def _terms(self, columns: Array, x: Array, sizes: Array) -> Array:
        # The typical sizes keep a floor under this where the answer is zero.
        return times(jnp.abs(columns).T, jnp.abs(x) + epsilon(x) ** 0.25 * sizes)

    def measure(self, x: Array, multipliers: Array) -> tuple[Array, Array, Array, Array]:
        """The cost, the Lagrangian's gradient, the optimality and the violation."""
        cost, gradient, *_ = self.objective.sums(x)
        values = self.constraints(x)
        gradient += self.constraints.weighted_gradient(x, multipliers)
        unbalanced = only_free(free_coordinates(self.objective.box, x, gradient), gradient)
        gap = jnp.where(self.is_equality, 0, multipliers * values)
        optimality = jnp.maximum(largest(unbalanced), largest(gap))
        return cost, gradient, optimality, largest(excess(values, self.is_equality))

    def finish(
        self,
        x: Array,
        multipliers: Array,
        scales: Scales,
        wanted: Array,
        reach: float,
        interior: bool,
    ) -> Finish:
        """Newton's steps on the active constraints, for as long as they shrink.

        `solved` means feasible, stationary, with multipliers of the right sign and a Hessian that
        is positive along the constraints. The first step may be at most `reach` of the parameters.
        """
        box, eps = self.objective.box, epsilon(x)
        lowest, _ = true_limits(self.is_equality, x)

        def step(state: Finish) -> Finish:
            x, multipliers = state.x, state.multipliers
            _, gradient, gram, second = self.objective.sums(x, gram=True, second=True)
            assert gram is not None and second is not None
            values, columns = self.constraints.jacobian(x)
            terms = self._terms(columns, x, scales.parameters)
            allowed = self.accuracy * terms
            # A barrier's answer stays inside, by half of what counts as on the boundary.
            aim = jnp.where(self.is_equality, values, values + interior * allowed / 2)
            active = multipliers + scales.stiffness * aim > lowest
            hessian = gram + second + self.constraints.weighted_hessian(x, multipliers)
            multipliers = jnp.where(active, multipliers, 0)
            gradient += times(columns, multipliers)
            free = free_coordinates(box, x, gradient)
            free = jnp.ones(x.shape, bool) if free is None else free
            rows = jnp.where(active[:, None], columns.T, 0)
            tangent = tangent_of(rows, free, natural_scale(hessian, rows))
            inverse, pivot = invert_along(hessian, tangent)
            saddle = saddle_of(hessian, tangent, inverse)
            move, change = saddle.solve(-gradient, jnp.where(active, -aim, 0))

            # A parameter at zero is measured against the others, through the Hessian.
            norm = largest(tangent.scale * x)
            sizes = jnp.minimum(norm / tangent.scale, scales.parameters)
            length = largest(move / (jnp.abs(x) + sizes + eps**0.25 * scales.parameters))
            multipliers += change
            wrong_sign = jnp.maximum(lowest - multipliers, 0) / scales.stiffness
            off = jnp.where(active, jnp.abs(aim), jnp.maximum(values, 0))
            still = (state.length <= self.accuracy**0.5) | (length <= self.accuracy)
            feasible = jnp.all((off <= allowed) & (wrong_sign <= allowed))
            regular = pivot > eps**0.6
            solved = regular & feasible & still & (length <= self.accuracy**0.75)
            moved = clip(box, x + move)
            inside = jnp.all(self.is_equality | (self.constraints(moved) < 0)) if interior else True
            going = regular & ~solved & inside & (length < jnp.minimum(state.length, reach))
            going &= state.steps < _MOST_NEWTON_STEPS
            x = jnp.where((going | solved) & inside, moved, x)
            return Finish(
                x, jnp.maximum(multipliers, lowest), solved, state.steps + 1, going, length
            )

        unknown = jnp.full((), jnp.inf, x.dtype)
        start = Finish(x, multipliers, jnp.array(False), jnp.int32(0), wanted, unknown)
        return while_loop(lambda state: state.going, step, start)
