"""What the descent and the verdict ask of a linear solver.

A is JᵀJ for least squares, and the Hessian for a method that uses it throughout.
"""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxlsq._arrays import Function
from jaxlsq._linear.point import Point
from jaxlsq._problem.operators import Operators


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
    nullity: Array  # the most ranks that J may lack; n where that is not known
    # Flags the idle parameters that another switches off, as an amplitude of zero does its rate.
    muted: Array | bool = False
    # The gain that rounding may hide, along a direction whose curvature this solver cannot resolve.
    hidden: Array | float = 0.0


class Local(Protocol):
    """The local model at one point."""

    def solve(self, shift: Array, free: Array | None, held: Array | None) -> tuple[Array, Array]:
        """Solve (A + diag shift) s = −g on the free coordinates, with the others moved by `held`.

        Returns s, and a figure that is positive if the system was solved as it was posed.
        """

    def forecast(self, step: Array, shift: Array, quality: Array) -> tuple[Array, Array]:
        """−gᵀs and sᵀAs, for a step and a figure from `solve`."""

    def survey(self, step: Array, solved: Array) -> Survey:
        """An iterative solver takes `step` for Newton's, if it was `solved` in full, undamped."""


class System(Protocol):
    """A linear solver. Its model is a pytree of arrays that only it reads."""

    @property
    def is_iterative(self) -> bool:
        """Whether it knows Newton's step only when it is asked for a tight solve."""

    @property
    def deepest_cut(self) -> Array | float:
        """The smallest factor by which the damping may fall after one good step."""

    def blank(self, x: Array) -> Any:
        """Zeros in the shape of a model."""

    def evaluate(self, x: Array, rough: Array | bool) -> tuple[Point, Any]:
        """The point and its model. If `rough`, only the cost and the size of its noise matter."""

    def matrices(self, model: Any) -> tuple[Array, Array] | None:
        """JᵀJ and the rest of the Hessian, if this solver forms them."""

    def at(self, point: Point, model: Any, free: Array, extra: Array | None, tight: Array) -> Local:
        """`extra` is a matrix to add to A, for a solver that has `matrices`."""


class Structure(Protocol):
    """A form that J is expected to have, which serves a problem too large for dense matrices.

    It is hashable and holds no data, since it selects the compiled solver.
    """

    def system(self, operators: Operators, start: Array) -> System:
        """The linear solver for a descent from this start."""

    def inverse(self, operators: Operators, x: Array, free: Array, exact: bool) -> Function:
        """Solves by the Hessian if `exact`, and else by JᵀJ. It gives NaN where it fails."""
