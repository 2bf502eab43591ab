"""Warning the user, and quoting the errors of their functions."""

import sys
import warnings

# What JAX, NumPy and pandas raise when a function meets an argument of a kind that it cannot use.
CALL_FAILURES = (TypeError, IndexError, AttributeError, ValueError)


def first_sentence(error: BaseException) -> str:
    """About a line of an error, to quote in another. JAX's own run to paragraphs."""
    return str(error).partition("\n")[0].partition(". ")[0][:120]


def warn(message: str) -> None:
    """Warn at the first frame outside this package."""
    depth, frame = 2, sys._getframe(1)
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("jaxlsq."):
        depth, frame = depth + 1, frame.f_back
    warnings.warn(message, stacklevel=depth)
