"""The settings of a search, and its limits."""

import dataclasses
import math
import numbers

# The chance that a draw is any good falls with each parameter. This admits ten Voigt lines.
MOST_NONLINEAR = 32
# Every candidate takes a dense solve for the linear parameters, and every descent one for them all.
MOST_PARAMETERS = 128
# A loop or a callback may hang or raise far from the start. Its parameters stay within their
# bounds or, where those are not finite, within this factor of their starts.
NEAR_THE_START = 10


@dataclasses.dataclass(frozen=True)
class Search:
    """Settings for `search=`, which looks for the best minimum wherever it is.

    Attributes:
        effort: The work is in proportion to this. Raise it where `solution.search.hits` is low.
        seed: Chooses the candidates. The same seed gives the same result.
    """

    effort: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.effort, numbers.Real) or not 0 < self.effort < math.inf:
            raise ValueError(f"effort must be a positive number, not {self.effort!r}.")
        if not isinstance(self.seed, numbers.Integral):
            raise TypeError(f"seed must be an integer, not {self.seed!r}.")


@dataclasses.dataclass(frozen=True)
class Guided(Search):
    """A search by a caller that knows more about the start.

    Attributes:
        given: For each flat parameter, whether its start is a real one, to be searched near.
        has_start: False if the start is only a form, which has no claim on ties or on
            being examined.
    """

    given: tuple[bool, ...] = ()
    has_start: bool = True


def has_start(search: Search) -> bool:
    return not isinstance(search, Guided) or search.has_start
