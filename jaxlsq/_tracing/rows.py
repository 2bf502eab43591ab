"""Proving from its trace that each row of a function's value reads only that row of the data.

The proof runs backwards from the results. Each value is wanted either whole, or row by row along
one axis. A rule for each known operation says how its operands are then wanted, and how to apply it
to another number of rows. Any other operation, and any value wanted in two ways, ends the proof.
What is wanted whole is computed exactly as it was traced, so it never sees an added row.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlsq._tracing.inlining import ELEMENTWISE, Inlined, Step, inline, steps_towards
from jaxlsq._tracing.jaxprs import bind

Axis = int | None  # None for a value that is wanted whole
# From a step's operands and the true row behind each new row, to the step's results.
Apply = Callable[[list[Any], np.ndarray], list[Any]]

_REDUCTIONS = frozenset(
    "argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum".split()
)
# The parameter that names the axes along which each of these mixes or moves entries.
_ACTS_ALONG = {
    "concatenate": "dimension",
    "cumprod": "axis",
    "cumsum": "axis",
    "rev": "dimensions",
    "split": "axis",
}
# A solve takes first and second derivatives, so custom rules are followed this far in advance.
_ORDERS = 2


class CoupledRows(Exception):
    """The trace does not show that the rows are independent."""


class Rowwise:
    """A function whose results have independent rows along `output_axes`.

    Raises:
        CoupledRows: That cannot be proved.
    """

    def __init__(
        self, function: Inlined, output_axes: Sequence[Axis], orders: int = _ORDERS
    ) -> None:
        self.function = function
        self.axes: dict[int, Axis] = {}  # of each value that is read
        self._steps: list[tuple[Step, Apply]] = []
        self._want(function.outputs, output_axes)
        for step in reversed(steps_towards(function.steps, function.outputs)):
            wanted = {self.axes[value] for value in step.outputs if value in self.axes}
            _require(len(wanted) <= 1)
            axis = wanted.pop() if wanted else None
            if axis is None:
                axes, apply = [None] * len(step.inputs), _same(step)
            elif step.name == "custom_jvp_call":
                axes, apply = _with_custom_rule(step, axis, orders)
            else:
                axes, apply = _rule(step, axis)
            self._want(step.inputs, axes)
            self._steps.append((step, apply))

    def _want(self, values: Sequence[int], axes: Sequence[Axis]) -> None:
        for value, axis in zip(values, axes, strict=True):
            _require(self.axes.setdefault(value, axis) == axis)

    def __call__(self, inputs: dict[int, Any], source: np.ndarray) -> list[Any]:
        """The results for inputs whose row i is a copy of the true row `source[i]`."""
        values = dict(inputs)
        for value, constant in self.function.constants.items():
            axis = self.axes.get(value)
            values[value] = (
                constant if axis is None else np.take(np.asarray(constant), source, axis)
            )
        for step, apply in reversed(self._steps):
            with step.equation.ctx.manager:
                results = apply([values[value] for value in step.inputs], source)
            values.update(zip(step.outputs, results, strict=True))
        return [values[value] for value in self.function.outputs]

    @property
    def work_per_row(self) -> int:
        """How many numbers are read or computed for each row."""
        shapes = ((self.function.types[v].shape, a) for v, a in self.axes.items() if a is not None)
        return sum(math.prod(shape) // shape[axis] for shape, axis in shapes)


def _require(condition: Any) -> None:
    if not condition:
        raise CoupledRows


def _same(step: Step) -> Apply:
    return lambda given, source: bind(step.equation, given)


def _resized(step: Step, parameter: str, axis: int) -> Apply:
    """The step with the number of rows written into a parameter that holds a shape."""

    def apply(given: list[Any], source: np.ndarray) -> list[Any]:
        sizes = list(step.equation.params[parameter])
        sizes[axis] = len(source)
        return bind(step.equation, given, **{parameter: tuple(sizes)})

    return apply


def _without(rank: int, axes: Any) -> list[int]:
    return [axis for axis in range(rank) if axis not in np.atleast_1d(axes)]


def _rule(step: Step, axis: int) -> tuple[list[Any], Apply]:
    """The axis of each operand that becomes `axis` of the results, and how to apply the step."""
    name, params = step.name, step.equation.params
    shapes = [atom.aval.shape for atom in step.equation.invars]
    result = step.equation.outvars[0].aval.shape
    length, others = result[axis], [None] * (len(shapes) - 1)
    if name in ELEMENTWISE or (name == "bitcast_convert_type" and shapes[0] == result):
        return [axis if shape and shape[axis] == length else None for shape in shapes], _same(step)
    if name in _ACTS_ALONG:
        _require(axis in _without(len(result), params[_ACTS_ALONG[name]]))
        return [axis] * len(shapes), _same(step)
    if name in _REDUCTIONS or name in ("squeeze", "unstack"):
        gone = next(params[key] for key in ("axes", "dimensions", "axis") if key in params)
        return [_without(len(shapes[0]), gone)[axis]], _same(step)
    if name == "stack":
        _require(axis != params["axis"])
        return [axis - (axis > params["axis"])] * len(shapes), _same(step)
    if name == "tile":
        _require(params["reps"][axis] == 1 and len(shapes[0]) == len(result))
        return [axis], _same(step)
    if name == "transpose":
        return [params["permutation"][axis]], _same(step)
    if name == "broadcast_in_dim":
        pairs = enumerate(params["broadcast_dimensions"])
        own = next((old for old, new in pairs if new == axis and shapes[0][old] == length), None)
        return [own], _resized(step, "shape", axis)
    if name == "reshape":
        _require(params["dimensions"] is None)
        before = math.prod(result[:axis])
        places = (a for a, n in enumerate(shapes[0]) if n == length)
        own = next((a for a in places if math.prod(shapes[0][:a]) == before), None)
        _require(own is not None)
        return [own], _resized(step, "new_sizes", axis)
    if name in ("slice", "dynamic_slice"):
        # A slice as long as its operand starts at zero, whatever start it is given.
        _require(shapes[0][axis] == length)
        sizes = "limit_indices" if name == "slice" else "slice_sizes"
        return [axis, *others], _resized(step, sizes, axis)
    if name == "iota":
        return [], _counting(step, axis)
    if name == "dot_general":
        return _product_axes(params["dimension_numbers"], shapes, axis), _same(step)
    if name == "gather":
        return _gather_rule(step, shapes, result, axis)
    raise CoupledRows


def _counting(step: Step, axis: int) -> Apply:
    params = step.equation.params
    if params["dimension"] != axis:
        return _resized(step, "shape", axis)

    def apply(given: list[Any], source: np.ndarray) -> list[Any]:
        shape = (*params["shape"][:axis], len(source), *params["shape"][axis + 1 :])
        return [jax.lax.broadcast_in_dim(source.astype(params["dtype"]), shape, (axis,))]

    return apply


def _product_axes(numbers: Any, shapes: list[Any], axis: int) -> list[Axis]:
    """The axes of a product are those of the batch, then the left's own, then the right's."""
    summed, batch = numbers
    left, right = (_without(len(shapes[i]), [*summed[i], *batch[i]]) for i in (0, 1))
    origins = [*zip(*batch, strict=True), *((a, None) for a in left), *((None, a) for a in right)]
    return list(origins[axis])


def _gather_rule(step: Step, shapes: list[Any], result: Any, axis: int) -> tuple[list[Any], Apply]:
    numbers = step.equation.params["dimension_numbers"]
    _require(not numbers.operand_batching_dims)
    if axis in numbers.offset_dims:
        kept = _without(len(shapes[0]), numbers.collapsed_slice_dims)
        own = kept[numbers.offset_dims.index(axis)]
        _require(shapes[0][own] == result[axis])
        return [own, None], _resized(step, "slice_sizes", own)
    # Each row looks up its own index in a table. Copied rows repeat an index.
    own = _without(len(result), numbers.offset_dims).index(axis)
    return [None, own], lambda given, source: bind(step.equation, given, unique_indices=False)


def _with_custom_rule(step: Step, axis: int, orders: int) -> tuple[list[Any], Apply]:
    """A function such as `relu` or `softplus`. Its derivative rule must keep the rows apart too."""
    equation = step.equation
    kinds = [atom.aval for atom in equation.invars]
    _require(not equation.params["symbolic_zeros"] and not equation.params["num_consts"])
    _require(all(jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in equation.outvars))
    _require(len({v.aval.shape for v in equation.outvars}) == 1)
    value = Rowwise(inline(equation.params["call_jaxpr"]), [axis] * len(step.outputs), 0)
    axes = [value.axes.get(place) for place in range(len(kinds))]
    moving = [place for place, kind in enumerate(kinds) if jnp.issubdtype(kind.dtype, jnp.inexact)]

    def push(given: list[Any], tangents: list[Any]) -> Any:
        def call(*parts: Any) -> list[Any]:
            changed = dict(enumerate(given)) | dict(zip(moving, parts, strict=True))
            return bind(equation, list(changed.values()))

        return jax.jvp(call, [given[place] for place in moving], tangents)

    @functools.cache
    def derivative() -> Rowwise:
        try:
            closed = jax.make_jaxpr(push)(kinds, [kinds[place] for place in moving])
        except Exception as error:  # a rule need not have a derivative of its own
            raise CoupledRows from error
        rule = Rowwise(inline(closed), [axis] * len(closed.out_avals), max(orders - 1, 0))
        expected = enumerate([*axes, *(axes[place] for place in moving)])
        _require(all(rule.axes.get(place, own) == own for place, own in expected))
        return rule

    def apply(given: list[Any], source: np.ndarray) -> list[Any]:
        def rule(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
            inputs = [*primals, *(tangents[place] for place in moving)]
            results = derivative()(dict(enumerate(inputs)), source)
            return results[: len(step.outputs)], results[len(step.outputs) :]

        function = jax.custom_jvp(lambda *inputs: value(dict(enumerate(inputs)), source))
        function.defjvp(rule)
        return function(*given)

    if orders:
        derivative()
    return axes, apply
