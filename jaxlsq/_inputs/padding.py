"""The same problem on other rows, where each residual is proved to read only its own.

A plain call pads its data to a standard length, so that one compiled solver serves many lengths.
The added rows are copies of the last, which keeps them inside the model's domain, and are masked.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlsq._arrays import is_eager, is_traced
from jaxlsq._linalg.sums import LONGEST_RUN
from jaxlsq._problem.problem import Problem
from jaxlsq._tracing.graph import Graph
from jaxlsq._tracing.rows import WHOLE, CoupledRows, Rowwise
from jaxlsq._tracing.traced import Program, Traced, once_per_program, trace

# A pass over this many rows of a small model takes less time than the call's own overhead.
_FEWEST_ROWS = 512
# Up to this many operations in a pass, about a millisecond, no waste is worth a second compile.
_CHEAP_PASS = 2**20
# Past that, there are this many standard lengths for each doubling, which wastes under a quarter.
_LENGTHS_PER_DOUBLING = 4
# Past this many, a fit takes about as long as its compile, and a copy of the data would be felt.
_COSTLY_PASS = 2**27

# From the true and the new number of rows, the true row behind each new one.
Choice = Callable[[int, int], np.ndarray]


class _Rows(NamedTuple):
    """A choice of rows from residuals that come in pieces, each with its axis of rows."""

    pieces: tuple[tuple[tuple[int, ...], int], ...]
    length: int
    new_length: int
    choose: Choice

    def of_data(self) -> np.ndarray:
        return self.choose(self.length, self.new_length)

    def of_residuals(self) -> np.ndarray:
        """The true residual behind each new one."""
        found, start, rows = [], 0, self.of_data()
        for shape, axis in self.pieces:
            places = np.arange(start, start + math.prod(shape)).reshape(shape)
            start += places.size
            found.append(_taken(places, rows, axis).ravel())
        return np.concatenate(found)


class _Resized(NamedTuple):
    """A program for other rows, and how to get its operands from those of the true length."""

    program: Program
    constants: tuple[Any, ...]
    reads: tuple[tuple[int, int], ...]  # the place of each operand that it reads, and its axis

    def with_operands_of(self, traced: Traced, source: np.ndarray) -> Traced:
        operands = (_taken(traced.operands[place], source, axis) for place, axis in self.reads)
        return Traced(self.program, (*self.constants, *operands))


def standard_length(length: int, work_per_row: int) -> int:
    """The number of rows to which data are padded. It is `length` if they are too large."""
    coarse = max(_FEWEST_ROWS, 1 << (length - 1).bit_length())
    # One row more would be summed in blocks, which pads them again.
    coarse = LONGEST_RUN if length <= LONGEST_RUN == coarse - 1 else coarse
    if coarse * work_per_row <= _CHEAP_PASS and coarse <= LONGEST_RUN:
        return coarse
    if length * work_per_row > _COSTLY_PASS:
        return length
    step = max(1, (1 << (length - 1).bit_length()) // (2 * _LENGTHS_PER_DOUBLING))
    return -(-length // step) * step


def padded(problem: Problem) -> Problem:
    """An equivalent problem of a standard length, if this is a plain call and there is one."""
    if not is_eager() or not all(map(is_on_one_device, jax.tree.leaves(problem))):
        return problem
    if (length := row_count(problem)) is None:
        return problem
    program, size = problem.fun.program, len(problem.parameters)
    rowwise, pieces = _proof(program)
    # A pass makes the value and a column of J for each parameter, and then JᵀJ.
    work = rowwise.work_per_row * (size + 1) + size**2 * program.output.size // length
    if length * work > _COSTLY_PASS:
        return problem
    count = standard_length(length, work)
    longer = with_rows(problem, _repeating_the_last, count)
    # In reverse mode each added row would cost a pass through the whole function.
    if longer is None or not longer.fun.program.modes.forward:
        return problem
    flags = [np.ones(_with_length(shape, axis, count), bool) for shape, axis in pieces]
    for is_true, (_, axis) in zip(flags, pieces, strict=True):
        if axis != WHOLE:
            is_true.swapaxes(0, axis)[length:] = False
    counted: Any = np.concatenate([is_true.ravel() for is_true in flags])
    mask = longer.weights.mask
    weights = longer.weights._replace(mask=counted if mask is None else counted & np.asarray(mask))
    return dataclasses.replace(longer, weights=weights, masks_only_padding=mask is None)


def row_count(problem: Problem) -> int | None:
    """The number of rows, or None unless they are independent."""
    program = problem.fun.program
    if problem.weights.covariance_factor is not None or problem.preconditioner is not None:
        return None
    # A vector may come in pieces, and a loss along it would then act on each piece.
    if problem.loss_axis is not None and min(map(len, program.output.shapes)) < 2:
        return None
    if (proof := _proof(program)) is None:
        return None
    return next(shape[axis] for shape, axis in proof[1] if axis != WHOLE)


def with_rows(problem: Problem, choose: Choice, count: int) -> Problem | None:
    """The problem on `count` chosen rows, or None unless they are independent."""
    if (length := row_count(problem)) is None:
        return None
    rows = _Rows(_proof(problem.fun.program)[1], length, count, choose)
    source, weights = rows.of_data(), problem.weights
    parts = {"fun": _resized_fun(problem.fun.program, rows).with_operands_of(problem.fun, source)}
    for name in ("eq", "ineq"):
        if (constraint := getattr(problem, name)) is not None:
            parts[name] = _without_unread(constraint.program).with_operands_of(constraint, source)
    if (loss := problem.own_loss) is not None:
        if (resized := _resized_loss(loss.program, rows)) is None:
            return None
        parts["own_loss"] = resized.with_operands_of(loss, rows.of_residuals())
    take = lambda values: _taken(values, rows.of_residuals(), 0) if values.ndim else values
    weights, counts = jax.tree.map(take, (weights, problem.counts))
    return dataclasses.replace(problem, weights=weights, counts=counts, **parts)  # type: ignore[arg-type]


def is_on_one_device(leaf: Any) -> bool:
    """Whether a leaf is a known value that can be padded on the host and put back."""
    if not isinstance(leaf, jax.Array):
        return True
    is_plain = not is_traced(leaf) and isinstance(leaf.dtype, np.dtype)
    return is_plain and len(leaf.sharding.device_set) == 1 and jax.typeof(leaf).sharding.mesh.empty


def _repeating_the_last(length: int, count: int) -> np.ndarray:
    return np.minimum(np.arange(count), length - 1)


def _with_length(shape: tuple[int, ...], axis: int, length: int) -> list[int]:
    return [length if own == axis else size for own, size in enumerate(shape)]


def _taken(array: Any, source: np.ndarray, axis: int) -> Any:
    """Known values are taken by NumPy, since JAX would compile even a copy anew for each length."""
    if axis == WHOLE:
        return array
    if is_traced(array):
        return array.take(source, axis)
    rows = np.asarray(array).take(source, axis)
    is_placed = isinstance(array, jax.Array) and array.committed
    return jax.device_put(rows, array.sharding) if is_placed else rows


@once_per_program
def _proof(program: Program) -> Any:
    """The function by rows, and the shape and the axis of rows of each piece of it; or None."""
    graph = _with_pieces_as_outputs(program.graph)
    shapes = [graph.types[value].shape for value in graph.outputs]
    length = max((size for shape in shapes for size in shape), default=0)
    count = program.parameter_count
    # With no more rows than parameters it is a system of equations, and a square is an image.
    if length <= sum(kind.size for kind in graph.types[:count]):
        return None
    if any(shape.count(length) > 1 for shape in shapes):
        return None
    axes = [shape.index(length) if length in shape else WHOLE for shape in shapes]
    try:
        rowwise = Rowwise(graph, axes)
    except CoupledRows:
        return None
    if any(rowwise.axis(value) != WHOLE for value in range(count)):
        return None
    return rowwise, tuple(zip(shapes, axes, strict=True))


def _with_pieces_as_outputs(graph: Graph) -> Graph:
    """Undo a last `ravel` or `concatenate`. The residuals keep their order, and regain rows."""
    made_by = {value: op for op in graph.ops for value in op.outputs}

    def pieces(value: int) -> list[int]:
        op = made_by.get(value)
        if op is not None and len(graph.types[value].shape) == 1:
            is_ravel = op.name == "reshape" and op.params["dimensions"] is None
            if is_ravel or op.name == "concatenate":
                return [piece for given in op.inputs for piece in pieces(given)]
        return [value]

    return graph.towards(piece for value in graph.outputs for piece in pieces(value))


def _resized(
    program: Program, rowwise: Rowwise, source: np.ndarray, structure: Any = None
) -> _Resized:
    """The results are given `structure`, if the user is to see it."""
    count, types = program.parameter_count, program.closed.in_avals
    read = [value for value in range(count, len(types)) if value in rowwise.axes]

    def like(value: int) -> Any:
        kind, axis = types[value], rowwise.axis(value)
        shape, is_weak = _with_length(kind.shape, axis, len(source)), kind.weak_type
        return jax.ShapeDtypeStruct(shape, kind.dtype, weak_type=is_weak and axis == WHOLE)

    def call(parameters: list[Any], *operands: Any) -> Any:
        inputs = dict(enumerate(parameters)) | dict(zip(read, operands, strict=True))
        results = rowwise(inputs, source)
        return dict(enumerate(results)) if structure is None else structure.unflatten(results)

    traced = trace(call, "fun", list(map(like, range(count))), tuple(map(like, read)))
    constants = traced.operands[: len(traced.operands) - len(read)]
    reads = tuple((value - count, rowwise.axes[value]) for value in read)
    return _Resized(traced.program, constants, reads)


@once_per_program
def _resized_fun(program: Program, rows: _Rows) -> _Resized:
    return _resized(program, _proof(program)[0], rows.of_data())


@once_per_program
def _resized_loss(program: Program, rows: _Rows) -> _Resized | None:
    try:
        rowwise = Rowwise(program.graph, [0])
    except CoupledRows:
        return None
    return _resized(program, rowwise, rows.of_residuals()) if rowwise.axis(0) == 0 else None


@once_per_program
def _without_unread(program: Program) -> _Resized:
    """A constraint is handed the data too, and their length must not matter if it ignores them."""
    whole = Rowwise(program.graph, [WHOLE] * len(program.graph.outputs))
    return _resized(program, whole, np.zeros(0, int), program.output.structure)
