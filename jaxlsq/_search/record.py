"""What a search reports."""

import dataclasses
from typing import Any

import jax
from jax import Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SearchReport:
    """How sure a search is of its answer.

    Attributes:
        descents: The number of descents that it made, with the fit from `x0`.
        hits: How many of them reached the answer's cost.
        runner_up_x: The best different minimum, shaped like `x`. NaN if none was found.
        runner_up_cost: Its cost, which is infinite if none was found.
    """

    descents: Array
    hits: Array
    runner_up_x: Any
    runner_up_cost: Array
    # Whether the runner-up is statistically as good as the answer.
    _is_ambiguous: Array = dataclasses.field(repr=False)
