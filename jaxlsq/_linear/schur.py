"""The linear solver that eliminates many small groups of parameters, and factors what is left.

Where the groups are as guessed, the factors give a loose step directly, and precondition the
conjugate gradients that refine a tight one. Where they are not, those iterations run on the true
products with a diagonal, so a wrong guess costs time and nothing else.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import Function, choose, epsilon, positive_or_one, vary_like, while_loop
from jaxlsq._linalg.arrow import Arrow, Factors, factorise, from_products, from_rows
from jaxlsq._linalg.blocks import Part, Tables
from jaxlsq._linalg.box import free_coordinates
from jaxlsq._linalg.sums import LONGEST_RUN
from jaxlsq._linear.interface import Local, System
from jaxlsq._linear.iterative import Iterative, inverse
from jaxlsq._linear.point import Point
from jaxlsq._problem.aligned import Aligned
from jaxlsq._problem.objective import Objective, stacked
from jaxlsq._problem.operators import Operators, Preconditioner, Sketch, gradient_and_diagonal
from jaxlsq._tracing.groups import Groups

# The matrix that is factored is shifted by at least eps to this power of its diagonal. That is well
# above the rounding in the Schur complement, so a singular matrix has factors too.
_FLOOR = 0.75
# If rounding still leaves no factors, the floor is raised by this much until it does.
_FLOOR_GROWTH = 100


@dataclasses.dataclass(frozen=True)
class Schur:
    """The `Structure` of a problem whose groups are eliminated."""

    groups: Groups
    removed: bytes | None = dataclasses.field(repr=False)  # as in `Problem`

    def system(self, operators: Operators, start: Array, exact: bool) -> System:
        return _System(self.elimination(operators.objective))

    def inverse(self, operators: Operators, x: Array, free: Array, exact: bool) -> Function:
        return inverse(self.elimination(operators.objective), x, free, exact)

    def elimination(self, objective: Objective) -> "Elimination":
        groups = self.groups
        total = sum(table.size for table in (groups.own, *groups.shared))
        kept = ~np.frombuffer(self.removed or bytes(total), bool)
        size = int(kept.sum())
        places = np.where(kept, np.cumsum(kept) - 1, size)
        own, shared = places[groups.own], [places[table] for table in groups.shared]
        if not groups.is_linked:
            # A fixed parameter would cost a product. One stand-in keeps the table from being empty.
            free = [index for table in shared for index in table.ravel() if index < size]
            shared = [np.array([free or [size]])]
        width = max(table.shape[1] for table in shared)
        widen = lambda table: np.pad(
            table, ((0, 0), (0, width - table.shape[1])), constant_values=size
        )
        halves = Tables([own, np.vstack(list(map(widen, shared)))], size)
        tables = Tables([own, *shared], size)
        return Elimination(
            objective, tables, halves=halves, is_linked=groups.is_linked, run=groups.run
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Elimination(Operators):
    """Curvature that is stored as an `Arrow`. `tables` holds the groups, then the shared tables."""

    halves: Tables  # the groups, and all that is shared as one table
    is_linked: bool
    run: int  # as in `Groups`

    def full(self, x: Array, exact: bool) -> tuple[Arrow, Array]:
        """The Hessian or JᵀJ, and whether it has the form that was guessed."""
        if (aligned := self._aligned) is not None:
            return aligned.expand(x, exact)[2:]
        apply = self.hessian(x) if exact else self.by_autodiff(x)
        if self.is_linked:
            arrow = self._by_rows(self.linearised(x)[1], x)[0]
        else:
            arrow = from_products(self.halves, apply, x)
        return arrow, arrow.matches(self.halves, apply)

    @property
    def _aligned(self) -> Aligned | None:
        term, (own, shared) = stacked(self.objective.residuals), self.halves.indices
        fuses = self.run and not self.is_linked and term.fuses(own.shape[1] + shared.size)
        return Aligned(term, self.halves, self.run) if fuses else None

    def _by_rows(self, push: Function, x: Array) -> tuple[Arrow, Array, list[Part]]:
        assert self.tables is not None
        parts, captured = self.tables.capture(push, x)
        counts = [len(table) for table in self.tables.indices[1:]]
        return from_rows(self.halves, parts, counts), captured, parts

    def sketch(self, x: Array, rough: Array | bool = False) -> tuple[Array, Array, Sketch]:
        value, push, pull = self.linearised(x)
        cost, aligned = jnp.sum(value**2) / 2, self._aligned
        if self.is_linked:

            def by_rows() -> tuple[Array, Arrow, Array]:
                assert self.tables is not None
                arrow, captured, parts = self._by_rows(push, x)
                return self.tables.pull(parts, value), arrow, captured

            nothing = lambda: vary_like(x, _zeros(jax.eval_shape(by_rows)))
            gradient, arrow, captured = lax.cond(rough, nothing, by_rows)
        # A longer running sum would do for the curvature, but is too coarse for the cost.
        elif aligned is not None and len(value) <= LONGEST_RUN * len(self.halves.indices[0]):
            cost, gradient, arrow, captured = aligned.expand(x, exact=False)
        else:
            gradient, (arrow, captured) = pull(value), self.full(x, exact=False)

        def by_products() -> tuple[Array, Array]:
            if aligned is None:
                return gradient_and_diagonal(pull, value, x, rough)
            # Linearising anew keeps what only this branch reads from being stored at every point.
            residuals, _, transposed = self.linearised(lax.optimization_barrier(x))
            return gradient_and_diagonal(transposed, residuals, x, rough)

        stored = lambda: (gradient, arrow.diagonal(self.halves))
        gradient, diagonal = lax.cond(captured, stored, by_products)
        return cost, gradient, Sketch(diagonal, [], captured, [], arrow)

    def blank_sketch(self, x: Array) -> Sketch:
        return _zeros(jax.eval_shape(lambda x: self.sketch(x)[2], x))

    def gauss_newton(self, x: Array, sketch: Sketch) -> Function:
        by_autodiff = lambda vector: self.by_autodiff(x)(vector)
        stored = lambda vector: sketch.arrow.times(self.halves, vector)
        return lambda vector: lax.cond(sketch.captured, stored, by_autodiff, vector)

    def preconditioner(self, x: Array, sketch: Sketch, shift: Array, free: Array) -> Preconditioner:
        scale = positive_or_one(sketch.diagonal + shift)
        raised = lambda floor: jnp.maximum(shift, floor * scale)
        attempt = lambda floor: factorise(sketch.arrow, self.halves, raised(floor), free)

        def unfinished(state: tuple[Array, Factors]) -> Array:
            return sketch.captured & ~state[1].is_definite & (state[0] < 1)

        floor = jnp.asarray(epsilon(x) ** _FLOOR, x.dtype)
        blank = _zeros(jax.eval_shape(attempt, floor))
        again = lambda state: (_FLOOR_GROWTH * state[0], attempt(state[0]))
        next_floor, factors = while_loop(unfinished, again, vary_like(x, (floor, blank)))
        direct, definite = lambda v: factors.solve(self.halves, free, v), factors.is_definite
        return Preconditioner(
            lambda vector: lax.cond(definite, direct, lambda v: v / scale, vector),
            is_exact=definite & jnp.all(raised(next_floor / _FLOOR_GROWTH) == shift),
        )


@dataclasses.dataclass(frozen=True)
class _System(Iterative):
    operators: Elimination
    shares_units = False

    def at(self, point: Point, model: Sketch, extra: Array | None, tight: Array) -> Local:
        """A tight solve is on the exact Hessian, if that has the same form and is definite.

        Its factors then rule out a saddle, and its step squares the error.
        """
        operators, x, halves = self.operators, point.x, self.operators.halves
        if operators.is_linked or not operators.objective.has_hessian:
            return super().at(point, model, extra, tight)

        def newton() -> tuple[Arrow, Array]:
            free = free_coordinates(operators.objective.box, x, point.gradient)
            hessian, matched = operators.full(x, exact=True)
            floor = epsilon(x) ** _FLOOR * positive_or_one(point.diagonal)
            convex = matched & factorise(hessian, halves, floor, free).is_definite
            return choose(convex, hessian, model.arrow), convex

        unchanged = lambda: (model.arrow, vary_like(x, jnp.array(False)))
        arrow, convex = lax.cond(tight & model.captured, newton, unchanged)
        return super().at(point, model._replace(arrow=arrow, convex=convex), extra, tight)


def _zeros(types: Any) -> Any:
    return jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), types)
