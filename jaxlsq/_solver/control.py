"""The limits of a solve, and what it reports on the way."""

import dataclasses

import jax
from jax import Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Control:
    tol: Array
    max_iterations: Array
    history_rows: int = dataclasses.field(default=0, metadata={"static": True})
    verbose: bool = dataclasses.field(default=False, metadata={"static": True})
    seed: Array | None = None  # of a search; being data, a new one needs no compile
    # At this cost or more, a fit whose certificate fails is not examined. Its status is negative.
    cutoff: Array | None = None
