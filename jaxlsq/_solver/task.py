"""One minimisation to be made: the objective, the method's strategy, and the limits."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._linear.dense import Dense
from jaxlsq._linear.interface import Step, Structure, System
from jaxlsq._linear.point import Point
from jaxlsq._problem.objective import Objective
from jaxlsq._problem.operators import Operators
from jaxlsq._solver.control import Control

# Among more parameters than this, some one always trips a safeguard and holds up the rest, and
# there are too many to probe one by one.
_LARGE_SCALE = 100

# The step that minimises the local model plus ½ sᵀ diag(shift) s, within the bounds.
Solve = Callable[[Array], Step]


class Damping(NamedTuple):
    """What a method remembers from one trial to the next."""

    value: Array  # μ, or 1/t − 1 for a line search; 0 asks for the undamped step
    scale: Array  # the largest recent `Point.diagonal`
    nonlinearity: Array  # |Σ Fᵢ ∂²Fᵢ/∂x²| over ‖F‖ ‖∂F/∂x‖ for each parameter, at the last survey
    halving: Array  # the value that would about halve the last step
    rejections: Array  # in a row

    @property
    def rise(self) -> Array:
        """2 to the power of the rejections, within an int32. `exp2` would be a call each time."""
        return (1 << jnp.minimum(self.rejections, 30)).astype(self.value.dtype)


class Strategy(NamedTuple):
    """All that the descent needs to know of a method."""

    # (task, solve, point, damping, corrections, is_hard) -> the step, and the damping that it had.
    # `corrections` counts those made to this trial. A hard fit is long, or has been examined.
    step: Callable[..., tuple[Step, Damping]]
    # (task, damping, ratio of the gain to its forecast) -> the next damping's value.
    # The ratio is −1 for a trial that cannot be believed.
    adapt: Callable[..., Array]
    first_damping: float
    exact: bool = False  # its model is the exact Hessian, and not JᵀJ
    descends: bool = True  # it rejects a step that raises the cost
    damped: bool = True  # it shifts the diagonal, and does not only shorten the step
    scaled: bool = True  # the shift follows the parameters' scales
    by_qr: bool = False  # it solves by a QR factor of J, and never forms JᵀJ
    optimiser: Any = None  # an optax optimiser, which runs first
    structure: Structure | None = None  # of J, unless it is treated as dense

    @property
    def has_light_form(self) -> bool:
        """Whether most fits need only sums over the data and Cholesky solves."""
        is_plain = self.structure is None and not self.by_qr and self.optimiser is None
        return is_plain and self.descends


@dataclasses.dataclass(frozen=True)
class Task:
    objective: Objective
    strategy: Strategy
    start: Array
    control: Control
    operators: Operators | None = None  # for a strategy with a structure
    light_first: bool = False  # try the light form, and start again where that does not serve
    # A round of a constrained solve starts near its answer, and its terms switch on and off. The
    # safeguards against a poor start would only hinder it.
    is_subproblem: bool = False
    unread: Any = False  # flags the parameters that may be idle because nothing reads them
    linear: Any = False  # flags the parameters that enter the residuals linearly
    # An ODE solver may raise, or run for ever, at wild parameters. So its probes stay nearby.
    calls_out: bool = False
    light: bool = False  # stop, with a negative status, where the certificate fails

    @functools.cached_property
    def system(self) -> System:
        strategy, objective = self.strategy, self.objective
        if strategy.structure is None:
            exact, signed = strategy.exact, strategy.exact and not strategy.descends
            return Dense(objective, exact, signed=signed, by_qr=strategy.by_qr, light=self.light)
        assert self.operators is not None
        operators = dataclasses.replace(self.operators, objective=objective)
        return strategy.structure.system(operators, self.start, strategy.exact)

    @property
    def is_large_scale(self) -> bool:
        return len(self.start) > _LARGE_SCALE

    @property
    def is_safeguarded(self) -> bool:
        """Whether the safeguards against a poor start apply."""
        fitting = self.objective.is_least_squares and not self.is_subproblem
        return fitting and self.strategy.damped and not self.is_large_scale

    def noise(self, point: Point) -> Array:
        return point.cost_noise(self.objective.is_least_squares)
