"""Reading `statistics`, which may choose the parameters that the matrices cover."""

from typing import Any

import jax
import numpy as np

from jaxlsq._arrays import is_traced
from jaxlsq._inputs.bounds import flags_of
from jaxlsq._layout import is_scalar
from jaxlsq._problem.problem import Problem

# The solves for the chosen parameters hold a few arrays of this size, a column for each.
_MOST_COLUMN_BYTES = 2**31


def read_statistics(statistics: Any, problem: Problem) -> tuple[bool, bytes | None]:
    """Whether statistics are wanted and, if not of every parameter, a flag for each."""
    if is_traced(statistics):
        raise TypeError("statistics sets the size of the matrices, so it cannot be traced.")
    if statistics is None or is_scalar(statistics):
        return bool(statistics), None
    layout = problem.layout
    like = layout.structure.unflatten([np.broadcast_to(0.0, shape) for shape in layout.shapes])
    with jax.ensure_compile_time_eval():
        flags = np.asarray(flags_of(statistics, "statistics", like, layout))
    if flags.all() or not flags.any():
        return bool(flags.any()), None
    needed = int(flags.sum()) * layout.size * problem.parameters.dtype.itemsize
    if needed > _MOST_COLUMN_BYTES:
        raise ValueError(
            f"statistics chooses {flags.sum():,} of {layout.size:,} parameters, whose columns of "
            f"the covariance take {needed / 1e9:,.1f} GB. Choose fewer."
        )
    return True, flags.tobytes()
