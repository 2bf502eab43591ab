"""The sizes of the arrays that the function reads, and draws that use nothing but those."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlsq._problem.problem import Problem
from jaxlsq._search.formula import Formulas, Node
from jaxlsq._tracing.jaxprs import bind

# This many entries show an array's range well enough, and keep the table in a CPU's cache.
_LONGEST = 4095
# A parameter with no site takes its scale from one of the first few arrays.
MOST_ARRAYS = 8
# The share of each kind among blind draws. A share decides only how soon that kind is tried.
BLIND = {
    "position": 0.15,
    "width": 0.13,
    "rate": 0.13,
    "frequency": 0.07,
    "number": 0.14,
    "level": 0.1,  # the size of the data themselves, or its inverse
    "compound": 0.1,  # a power of a width times a power of a level
    "anything": 0.05,
    "given": 0.13,  # near the value that it has
}


class Scales(NamedTuple):
    """A row for each array."""

    values: Array  # NaN where masked
    count: Array  # of its entries, without those that only repeat the last, as padding does
    lowest: Array
    highest: Array
    steps: Array  # its span over its smallest step

    def sample(self, array: Any, share: Array) -> Array:
        """The value at this share of the way through an array, between two of its entries."""
        place = share * (self.count[array] - 1)
        below = place.astype(np.int32)
        first = array * self.values.shape[1] + below
        entry = lambda index: self.values.ravel().at[index].get(mode="clip")
        return jnp.where(
            place == below, entry(first), between(entry(first), entry(first + 1), place - below)
        )

    def resolution(self, array: Any) -> Array:
        """How many distinct positions an array has. Uneven steps resolve more than their mean."""
        return jnp.fmax(jnp.fmin(self.steps[array], 2 * self.count[array]), 1)


def between(low: Any, high: Any, share: Array) -> Array:
    return low + (high - low) * share


def log_between(low: Any, high: Any, share: Array) -> Array:
    log = lambda end: np.log(end).item() if isinstance(end, float | int) else jnp.log(end)
    return jnp.exp(between(log(low), log(high), share))


def scales_of(problem: Problem, formulas: Formulas, arrays: Sequence[Node]) -> Scales:
    function, dtype = formulas.function, problem.parameters.dtype
    values = dict(enumerate(problem.fun.operands, problem.fun.program.parameter_count))
    values |= function.constants
    needed = function.towards(node.detail[0] for node in arrays).steps
    for step in (step for step in needed if all(value in values for value in step.inputs)):
        if not step.equation.effects:
            results = bind(step.equation, [values[value] for value in step.inputs])
            values.update(zip(step.outputs, results, strict=True))

    def entries(node: Node) -> Array:
        array = jnp.asarray(values.get(node.detail[0], np.nan))
        array = (array[node.detail[1]] if array.ndim else array).ravel()
        array = (abs(array) if jnp.iscomplexobj(array) else array).astype(dtype)
        if (mask := problem.weights.mask) is not None and mask.size == array.size > 1:
            array = jnp.where(mask, array, np.nan)
        if array.size > _LONGEST:
            array = array[np.linspace(0, array.size - 1, _LONGEST).astype(int)]
        return array

    rows = list(map(entries, arrays)) or [jnp.ones(1, dtype)]
    length = max(2, *map(len, rows))
    table = jnp.stack(
        [jnp.pad(row, (0, length - len(row)), constant_values=np.nan) for row in rows]
    )
    step = abs(jnp.diff(table))
    is_finite = jnp.isfinite(table)
    lowest = jnp.min(jnp.where(is_finite, table, np.inf), axis=1)
    highest = jnp.max(jnp.where(is_finite, table, -np.inf), axis=1)
    count = jnp.max(jnp.where(step > 0, np.arange(2, length + 1, dtype=dtype), 1), axis=1)
    smallest = jnp.min(jnp.where(step > 0, step, np.inf), axis=1)
    return Scales(table, count, lowest, highest, (highest - lowest) / smallest)


def blind_draws(
    scales: Scales, kind: Array, arrays: tuple[Array, Array], value: Array, chance: Sequence[Array]
) -> Array:
    """Draws of the kinds in `BLIND`, from uniform numbers. Only a position has its own sign."""
    (array, second), (share, row, first_power, second_power) = arrays, chance
    low, high, resolution = scales.lowest[array], scales.highest[array], scales.resolution(array)
    span, level = jnp.where(high > low, high - low, abs(high)), abs(scales.sample(second, row))
    # Each kind is a power of the span, times a power of the level, times a factor in a range.
    power = jnp.floor(5 * first_power) - 2, jnp.floor(3 * second_power) - 1
    reach = log_between(3e-3, 3, row)
    kinds: dict[str, tuple[Any, ...]] = {
        "width": (1, 0, 1 / resolution, 5),
        "rate": (-1, 0, 0.2, resolution),
        "frequency": (-1, 0, 0.5, np.pi * resolution),
        "number": (0, 0, 0.1, 10),
        "level": (0, jnp.where(second_power < 0.6, 1, -1), 0.05, 20),
        "compound": (*power, 0.02, 50),
        "anything": (0, 0, 1e-7, 1e7),
    }
    flags = {name: kind == number for number, name in enumerate(BLIND)}
    pick = lambda column: _select([flags[name] for name in kinds], column, share)
    of_span, of_level, least, most = map(pick, zip(*kinds.values(), strict=True))
    logarithm = lambda size: jnp.log(jnp.where(size > 0, size, 1))
    size = of_span * logarithm(span) + of_level * logarithm(level)
    size = jnp.exp(size + between(jnp.log(least), jnp.log(most), share))
    near = value * jnp.exp(reach * (2 * share - 1))
    return _select([flags["position"], flags["given"]], [between(low, high, share), near], size)


def _select(flags: Sequence[Array], choices: Sequence[Any], otherwise: Array) -> Array:
    for flag, choice in zip(flags, choices, strict=True):
        otherwise = jnp.where(flag, choice, otherwise)
    return otherwise
