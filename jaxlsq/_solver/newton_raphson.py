"""Textbook Newton–Raphson: H s = −∇f, and the full step."""

import dataclasses

from jaxlsq._solver.gauss_newton import never_shorten, shortened_step
from jaxlsq._solver.task import Strategy


@dataclasses.dataclass(frozen=True)
class NewtonRaphson:
    """Full steps that solve H s = −∇f on the exact Hessian, with no safeguard.

    It converges quadratically to a nearby stationary point of any kind. At a saddle or a maximum
    it returns that point with the status `STALLED`, since only a minimum is a success.
    """


def strategy(settings: NewtonRaphson) -> Strategy:
    return Strategy(
        shortened_step,
        never_shorten,
        first_damping=0.0,
        exact=True,
        descends=False,
        damped=False,
    )
