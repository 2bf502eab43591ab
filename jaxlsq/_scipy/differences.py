"""The Jacobian of a function on the host, by central differences with steps that suit it.

The usual step, eps^⅓ of the parameter, assumes that the parameter's size is also the distance over
which the function changes. That fails for a narrow peak far from the origin, for an offset near
zero, and for a noisy function. So each difference estimates its own error, and other steps are
tried where that is too large.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

# Each further step is about this much smaller or larger than the last. A good step may be several
# times off the best, so finer spacing would only cost evaluations.
_RATIO = 30.0
# The smallest step is then 2e-13 of the parameter, or a thousand roundings of it.
_SMALLER_STEPS = 5
# A step up to this share of the parameter, or of 1 if that is more, is still near the point.
_LARGEST_SHARE = 0.1
# For a parameter that is nearly zero, at most this many larger steps are tried.
_LARGER_STEPS = 8
# A difference with a larger error, as across a jump, is no reason to leave the usual step.
_CREDIBLE = 0.01


class _Difference(NamedTuple):
    """A column of J, with its relative errors."""

    slope: np.ndarray
    truncation: float
    rounding: float

    @property
    def error(self) -> float:
        return self.truncation + self.rounding


def jacobian(
    function: Callable[[np.ndarray], np.ndarray],
    point: np.ndarray,
    value: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> np.ndarray:
    """A row for each parameter. `value` is the function at `point`, in its own precision.

    The function is never called outside the bounds. An entry whose value is not finite, as it may
    be under a mask, gets a slope of zero.
    """
    finite = np.isfinite(value)
    rows = np.zeros((len(point), *value.shape), np.promote_types(value.dtype, float))
    for place in np.flatnonzero(lower < upper).tolist():

        def along(position: float, place: int = place) -> np.ndarray:
            moved = point.copy()
            moved[place] = position
            return function(moved)[finite]

        line = _Line(along, point[place], value[finite], lower[place], upper[place])
        rows[place, ...][finite] = line.slope()
    return rows


class _Line(NamedTuple):
    """A function of one parameter."""

    function: Callable[[float], np.ndarray]
    at: float
    value: np.ndarray
    lower: float
    upper: float

    def slope(self) -> np.ndarray:
        eps = float(np.finfo(self.value.dtype).eps)
        usual = eps ** (1 / 3) * (abs(self.at) or 1.0)
        best = self._difference(usual)
        smaller = usual / _RATIO ** np.arange(1, _SMALLER_STEPS + 1)
        largest = _LARGEST_SHARE * max(abs(self.at), 1.0)
        count = min(math.ceil(math.log(largest / usual, _RATIO)), _LARGER_STEPS)
        larger = np.geomspace(usual, largest, count + 1)[1:]
        # Noise looks like truncation, so larger steps are tried where smaller ones do not help.
        for steps in (larger,) if best.rounding > best.truncation else (smaller, larger):
            for step in steps:
                # This is the least error that a forward difference, such as SciPy's, can have.
                if best.error <= eps**0.5:
                    return best.slope
                trial = self._difference(step)
                if trial.error < min(best.error, _CREDIBLE):
                    best = trial
                elif best.error < _CREDIBLE:
                    break
        return best.slope

    def _difference(self, step: float) -> _Difference:
        """The slope of the parabola through the point and two neighbours."""
        precision, norm = np.finfo(self.value.dtype), np.linalg.norm
        value = self.value.astype(np.promote_types(self.value.dtype, float))
        # A function that works in float32 sees each position rounded.
        seen = lambda position: float(precision.dtype.type(position))
        for neighbours in self._neighbours(step):
            a, b = (seen(position) - seen(self.at) for position in neighbours)
            if not a or not b or a == b:
                continue
            changes = [self.function(position) - value for position in neighbours]
            if not np.all(np.isfinite(changes)):
                continue
            first, second = changes[0] / a, changes[1] / b
            slope = (b * first - a * second) / (b - a)
            if not (size := norm(slope)):
                # Either the step is lost in rounding, or it jumps over a whole feature.
                errors = (np.inf, 0) if np.any(changes) else (0, np.inf)
                return _Difference(slope, *errors)
            # If the slope changes by a share c over the step, the next term is about c²/6 of it.
            truncation = (norm(first - second) / size) ** 2 / 6
            rounding = precision.eps * norm(value) / (abs(a) * size)
            return _Difference(slope, float(truncation), float(rounding))
        return _Difference(np.full_like(value, np.nan), np.inf, np.inf)

    def _neighbours(self, step: float) -> Iterator[tuple[float, float]]:
        """One on each side if there is room, and then two on one side, the roomier first.

        Many models are undefined across zero and have no bound to say so, so zero counts as one.
        """
        at, lower, upper = self.at, self.lower, self.upper
        if at >= 0 and upper > 0:
            lower = max(lower, at / 2)
        else:
            upper = min(upper, at / 2)
        if lower <= at - step and at + step <= upper:
            yield at + step, at - step
        for end in sorted((upper, lower), key=lambda end: -abs(end - at)):
            far = min(at + 2 * step, end) if end > at else max(at - 2 * step, end)
            yield (at + far) / 2, far
