"""What a component knows of each of its parameters: its bounds, and a value of the right size.

Which is a position and which a width, the search reads from the formula. That tells it more than a
label could, since it also shows which parameters belong to one peak and which peaks are alike.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlsq._layout import namespace


class Extent(NamedTuple):
    """The scales of the data."""

    low: Any  # the least x
    span: Any
    level: Any  # the largest size of y


class Parameter(NamedTuple):
    # A value of the right size, from the extent and each term's place, a share between 0 and 1.
    guess: Callable[[Extent, np.ndarray], Any]
    lower: float = -math.inf
    upper: float = math.inf
    is_setting: bool = False  # never fitted, and zero unless it is given or guessed


def constant(value: Any, **known: Any) -> Parameter:
    return Parameter(functools.partial(_same, value), **known)


# These are not lambdas, so that a model can be pickled.
def _same(value: Any, data: Extent, place: np.ndarray) -> Any:
    return value


def _level(data: Extent, place: np.ndarray) -> Any:
    return data.level


def _position(data: Extent, place: np.ndarray) -> Any:
    return data.low + data.span * place


def _width(data: Extent, place: np.ndarray) -> Any:
    """The width of peaks that fill the range and barely overlap."""
    return data.span / (8 * place.size)


def _area(data: Extent, place: np.ndarray) -> Any:
    return data.level * _width(data, place)


def _rate(data: Extent, place: np.ndarray) -> Any:
    """From a third to thirty decay times, or cycles, over the range of the data."""
    return 100**place / (3 * data.span)


def _exponent(data: Extent, place: np.ndarray) -> Any:
    return 2 * place


def _nearest_to_zero(data: Extent, place: np.ndarray) -> Any:
    return namespace(data).clip(0, data.low, data.low + data.span)


AMPLITUDE = Parameter(_level)
AREA = Parameter(_area)
CENTER = Parameter(_position)
WIDTH = Parameter(_width, lower=0)
RATE = Parameter(_rate)
EXPONENT = Parameter(_exponent)
ORIGIN = Parameter(_nearest_to_zero, is_setting=True)
