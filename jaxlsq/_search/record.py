"""What a search reports."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlsq._search.settings import NEAR_THE_START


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
    # Whether the function has a loop or a callback, so that the search kept near the start.
    _stayed_near_start: Array = dataclasses.field(repr=False)

    def _doubts(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each reason to doubt a search, with a flag for each fit to which it applies."""
        yield (
            "A different minimum is statistically as good: see search.runner_up_x.",
            np.asarray(self._is_ambiguous),
        )
        yield (
            "The function has a while_loop or a callback, so the search kept each parameter within "
            f"its bounds, or without them within a factor of {NEAR_THE_START} of its start.",
            np.asarray(self._stayed_near_start),
        )
