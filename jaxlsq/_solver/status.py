"""How a fit ended."""

import enum


class Status(enum.IntEnum):
    """Why a fit stopped. `CONVERGED` alone is a success.

    Attributes:
        CONVERGED: The point is a local minimum to the tolerance, and meets the constraints.
        MAX_ITERATIONS: The iteration limit came first.
        NON_FINITE: The function or its derivatives were NaN or infinite at the start.
        STALLED: No step lowers the cost, yet the point is not a verified minimum.
        DEGENERATE: The model has stopped responding to its parameters.
        DIVERGED: The best fit lies at infinity, or the cost has no lower bound.
        INFEASIBLE: No point that meets the constraints was found.
    """

    CONVERGED = 0
    MAX_ITERATIONS = 1
    NON_FINITE = 2
    STALLED = 3
    DEGENERATE = 4
    DIVERGED = 5
    INFEASIBLE = 6

    __str__ = enum.Enum.__str__


class Phase(enum.IntEnum):
    """What a fit that has not ended is waiting for. These share a field with `Status`."""

    DESCENDING = -1
    CERTIFYING = -2
    SURVEYING = -3  # a light program, which cannot, leaves a fit like this
    OUTER = -4  # the next round of a constrained solve
    PROBING = -5


MESSAGES = {
    Status.CONVERGED: "Converged to a local minimum.",
    Status.MAX_ITERATIONS: (
        "Stopped at the iteration limit. Raise max_iterations, or start nearer the answer."
    ),
    Status.NON_FINITE: (
        "The function, its square or its derivative is NaN or infinite. Check the start, the data "
        "and sigma, and use mask= for missing values."
    ),
    Status.STALLED: (
        "No step lowers the cost, but the point is not a verified minimum: it may be a jump, a "
        "saddle or the edge of the function's domain. Check that the function is continuous, "
        "subtract any large offset from x or t, add bounds, or try another start."
    ),
    Status.DEGENERATE: (
        "The model has stopped responding to some of its parameters. Start where each of them "
        "matters, or hold the idle ones with fixed=."
    ),
    Status.DIVERGED: (
        "The best fit lies at infinity, or the cost has no lower bound: more iterations will not "
        "help. Add bounds or a prior, simplify the model, or try another start."
    ),
    Status.INFEASIBLE: (
        "No point that meets the constraints was found. Check that they are consistent, or try "
        "another start."
    ),
}
