"""What the descent and the verdict ask of a linear solver.

A is JᵀJ for least squares, and the Hessian for a method that uses it throughout.
"""

import enum
from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxlsq._arrays import Function
from jaxlsq._linear.point import Point
from jaxlsq._problem.operators import Operators


class Detail(enum.IntEnum):
    """How much an evaluation must give."""

    COST = 0  # only the cost, and the size of its noise
    PLAIN = 1
    FINITE = 2  # where autodiff gives NaN, differences stand in
    ACCURATE = 3  # that, and a model that does not square the condition number


class Step(NamedTuple):
    """The model forecasts a gain of slope − curvature / 2."""

    vector: Array
    slope: Array  # −gᵀs
    curvature: Array  # sᵀAs
    quality: Array  # as from `Local.solve`
    convex: Array  # as in `Local`


class Survey(NamedTuple):
    """The shape of the cost around a point, on the free coordinates."""

    step: Array  # Newton's, with each curvature taken as positive and flat directions left out
    decrement: Array  # twice the gain that it promises
    solved: Array  # False if those two are not known
    quadratic: Array  # the step is on the exact Hessian, so it squares the error
    negative: Array  # the Hessian has negative curvature
    flat: Array  # the number of directions in which it has none
    idle: Array  # flags the parameters whose column of J, or whose curvature, is zero
    weak: Array  # flags those in a direction that is too weak for the model to be believed
    direction: Array  # the least certain one, of such a length that its curvature is about ±1
    # Flags the idle parameters that another switches off, as an amplitude of zero does its rate.
    switched_off: Array | bool = False
    residual_curvature: Array | float = 0.0  # the diagonal of Σ Fᵢ∇²Fᵢ, where that is known
    # The gain that rounding may hide, along a direction whose curvature this solver cannot resolve.
    hidden: Array | float = 0.0


class Local(Protocol):
    """The local model at one point."""

    @property
    def convex(self) -> Array:
        """Whether A has been replaced by the exact Hessian, and that is positive definite."""

    def solve(self, shift: Array, free: Array | None, held: Array | None) -> tuple[Array, Array]:
        """Solve (A + diag shift) s = −g on the free coordinates, with the others moved by `held`.

        Returns s, and a quality that is positive if the system was solved as it was posed.
        """

    def forecast(self, step: Array) -> tuple[Array, Array]:
        """−gᵀs and sᵀAs."""


class System(Protocol):
    """A linear solver. Its model is a pytree of arrays that only it reads."""

    @property
    def is_iterative(self) -> bool:
        """Whether it knows Newton's step only when it is asked for a tight solve."""

    @property
    def shares_units(self) -> bool:
        """False for many parameters of several kinds, such as cameras and points."""

    def deepest_cut(self, damping: Array, first: float) -> Array | float:
        """The smallest factor by which the damping may fall after one good step."""

    def blank(self, x: Array) -> Any:
        """Zeros in the shape of a model."""

    def evaluate(self, x: Array, detail: Array) -> tuple[Point, Any]:
        """The point and its model, to this `Detail`."""

    def at(self, point: Point, model: Any, extra: Array | None, tight: Array) -> Local:
        """`extra` is a matrix to add to A, for a dense solver."""

    def kept(self, step: Step) -> Any:
        """What `is_imprecise` and `survey` need of a step."""

    def is_imprecise(self, kept: Any) -> Array | bool:
        """Whether the next model should be `ACCURATE`."""

    def survey(self, point: Point, model: Any, kept: Any, second: Array | None) -> Survey:
        """From an `ACCURATE` model, its tight and undamped step, and Σ Fᵢ∇²Fᵢ if that is known."""

    def nullity(self, model: Any, free: Array) -> Array:
        """The most ranks that J may lack, with each coordinate that is not free counted as one."""


class Structure(Protocol):
    """A form that J is expected to have, which serves a problem too large for dense matrices.

    It is hashable and holds no data, since it selects the compiled solver.
    """

    def system(self, operators: Operators, start: Array, exact: bool) -> System:
        """The linear solver for a descent from this start, with the Hessian for A if `exact`."""

    def inverse(self, operators: Operators, x: Array, free: Array, exact: bool) -> Function:
        """Solves by the Hessian if `exact`, and else by JᵀJ. It gives NaN where it fails."""
