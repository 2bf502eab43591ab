"""Padding the data to a standard length, so that one compiled solver serves many lengths.

The added rows are copies of the last, which keeps them inside the model's domain, and are masked.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlsq._arrays import is_eager, is_traced
from jaxlsq._linalg.sums import LONGEST_RUN
from jaxlsq._problem.problem import Problem
from jaxlsq._problem.weights import Weights
from jaxlsq._tracing.inlining import Inlined, inline
from jaxlsq._tracing.rows import Axis, CoupledRows, Rowwise
from jaxlsq._tracing.traced import Program, Traced, once_per_program, trace

# A pass over this many rows of a small model takes less time than the call's own overhead.
_FEWEST_ROWS = 512
# Up to this many operations in a pass, about a millisecond, no waste is worth a second compile.
_CHEAP_PASS = 2**20
# Past that, there are this many standard lengths for each doubling, which wastes under a quarter.
_LENGTHS_PER_DOUBLING = 4
# Past this many, a fit takes about as long as its compile, and a copy of the data would be felt.
_COSTLY_PASS = 2**27


class _Stretched(NamedTuple):
    """A program for more rows, and how to get its operands from those of the true length."""

    program: Program
    constants: tuple[Any, ...]
    reads: tuple[tuple[int, Axis], ...]  # the place of each operand that it reads, and its axis

    def with_operands_of(self, traced: Traced, source: np.ndarray) -> Traced:
        operands = (_taken(traced.operands[place], source, axis) for place, axis in self.reads)
        return Traced(self.program, (*self.constants, *operands))


class _Shapes(NamedTuple):
    """The pieces of the residuals, each with its axis of rows, and the true and padded length."""

    pieces: tuple[tuple[tuple[int, ...], Axis], ...]
    length: int
    rows: int

    def row_sources(self) -> np.ndarray:
        """The true row behind each row."""
        return np.minimum(np.arange(self.rows), self.length - 1)

    def residual_sources(self) -> tuple[np.ndarray, np.ndarray]:
        """The true residual behind each residual, and whether it is that residual itself."""
        sources, flags, start = [], [], 0
        for shape, axis in self.pieces:
            places = np.arange(start, start + math.prod(shape)).reshape(shape)
            start += places.size
            places = _taken(places, self.row_sources(), axis)
            is_true = np.ones(places.shape, bool)
            if axis is not None:
                is_true.swapaxes(0, axis)[self.length :] = False
            sources.append(places.ravel())
            flags.append(is_true.ravel())
        return np.concatenate(sources), np.concatenate(flags)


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
    weights = problem.weights
    if weights.covariance_factor is not None or problem.preconditioner is not None:
        return problem
    # A vector may be padded in pieces, and a loss along it would then act on each piece.
    if problem.loss_axis is not None and min(map(len, problem.fun.program.output.shapes)) < 2:
        return problem
    if not is_eager() or not all(map(is_on_one_device, jax.tree.leaves(problem))):
        return problem
    if (padding := _padding_of(problem.fun.program)) is None:
        return problem
    fun, shapes = padding
    rows, (residuals, is_true) = shapes.row_sources(), shapes.residual_sources()
    parts: dict[str, Any] = {"fun": fun.with_operands_of(problem.fun, rows)}
    for name in ("eq", "ineq"):
        if (constraint := getattr(problem, name)) is not None:
            parts[name] = _without_unread(constraint.program).with_operands_of(constraint, rows)
    if (loss := problem.own_loss) is not None:
        known = _paddings_of_loss(loss.program)
        if shapes not in known:
            known[shapes] = _padded_loss(loss.program, residuals)
        if (stretched := known[shapes]) is None:
            return problem
        parts["own_loss"] = stretched.with_operands_of(loss, residuals)
    if problem.counts is not None:
        parts["counts"] = _taken(problem.counts, residuals, 0)
    sigma, mask = weights.sigma, weights.mask
    counted: Any = is_true if mask is None else is_true & np.asarray(mask)[residuals]
    weights = Weights(
        sigma=_taken(sigma, residuals, 0) if getattr(sigma, "ndim", 0) else sigma,
        mask=counted,
    )
    return dataclasses.replace(problem, weights=weights, masks_only_padding=mask is None, **parts)


def is_on_one_device(leaf: Any) -> bool:
    """Whether a leaf is a known value that can be padded on the host and put back."""
    if not isinstance(leaf, jax.Array):
        return True
    is_plain = not is_traced(leaf) and isinstance(leaf.dtype, np.dtype)
    return is_plain and len(leaf.sharding.device_set) == 1 and jax.typeof(leaf).sharding.mesh.empty


def _taken(array: Any, source: np.ndarray, axis: Axis) -> Any:
    """This is done by NumPy, since JAX would compile even a copy anew for each length."""
    if axis is None:
        return array
    rows = np.asarray(array).take(source, axis)
    is_placed = isinstance(array, jax.Array) and array.committed
    return jax.device_put(rows, array.sharding) if is_placed else rows


@once_per_program
def _padding_of(program: Program) -> tuple[_Stretched, _Shapes] | None:
    function = _with_pieces_as_outputs(inline(program.closed))
    shapes = [function.types[value].shape for value in function.outputs]
    length = max((size for shape in shapes for size in shape), default=0)
    count = program.parameter_count
    size = sum(math.prod(kind.shape) for kind in function.types[:count])
    # With no more rows than parameters it is a system of equations, and a square is an image.
    if length <= size or any(shape.count(length) > 1 for shape in shapes):
        return None
    axes = [shape.index(length) if length in shape else None for shape in shapes]
    try:
        rowwise = Rowwise(function, axes)
    except CoupledRows:
        return None
    if any(rowwise.axes.get(value) is not None for value in range(count)):
        return None
    # A pass makes the value and a column of J for each parameter, and then JᵀJ.
    work = rowwise.work_per_row * (size + 1) + size**2 * program.output.size // length
    rows = standard_length(length, work)
    if rows * work > _CHEAP_PASS or rows > LONGEST_RUN:
        # Here padding has a price, which a model that only ever sees one length should not pay.
        family = _stretch(program, rowwise, np.zeros(_FEWEST_ROWS, int)).program
        first = _first_length(family).setdefault("length", length)
        if length == first or length * work > _COSTLY_PASS:
            return None
    found = _Shapes(tuple(zip(shapes, axes, strict=True)), length, rows)
    stretched = _stretch(program, rowwise, found.row_sources())
    # In reverse mode each added row would cost a pass through the whole function.
    return (stretched, found) if stretched.program.modes.forward else None


@once_per_program
def _first_length(family: Program) -> dict[str, int]:
    return {}


def _with_pieces_as_outputs(function: Inlined) -> Inlined:
    """Undo a last `ravel` or `concatenate`. The residuals keep their order, and regain rows."""
    made_by = {value: step for step in function.steps for value in step.outputs}

    def pieces(value: int) -> list[int]:
        step = made_by.get(value)
        if step is not None and len(function.types[value].shape) == 1:
            is_ravel = step.name == "reshape" and step.equation.params["dimensions"] is None
            if is_ravel or step.name == "concatenate":
                return [piece for given in step.inputs for piece in pieces(given)]
        return [value]

    return function._replace(outputs=tuple(p for value in function.outputs for p in pieces(value)))


def _stretch(
    program: Program, rowwise: Rowwise, source: np.ndarray, structure: Any = None
) -> _Stretched:
    """The results are given `structure`, if the user is to see it."""
    count, types = program.parameter_count, program.closed.in_avals
    read = [value for value in range(count, len(types)) if value in rowwise.axes]

    def like(value: int) -> Any:
        kind, axis = types[value], rowwise.axes.get(value)
        shape = [len(source) if a == axis else size for a, size in enumerate(kind.shape)]
        return jax.ShapeDtypeStruct(shape, kind.dtype, weak_type=kind.weak_type and axis is None)

    def call(parameters: list[Any], *operands: Any) -> Any:
        inputs = dict(enumerate(parameters)) | dict(zip(read, operands, strict=True))
        results = rowwise(inputs, source)
        return dict(enumerate(results)) if structure is None else structure.unflatten(results)

    traced = trace(call, "fun", list(map(like, range(count))), tuple(map(like, read)))
    constants = traced.operands[: len(traced.operands) - len(read)]
    reads = tuple((value - count, rowwise.axes[value]) for value in read)
    return _Stretched(traced.program, constants, reads)


@once_per_program
def _without_unread(program: Program) -> _Stretched:
    """A constraint is handed the data too, and their length must not matter if it ignores them."""
    function = inline(program.closed)
    whole = Rowwise(function, [None] * len(function.outputs))
    return _stretch(program, whole, np.zeros(0, int), program.output.structure)


@once_per_program
def _paddings_of_loss(program: Program) -> dict[_Shapes, _Stretched | None]:
    return {}


def _padded_loss(program: Program, source: np.ndarray) -> _Stretched | None:
    try:
        rowwise = Rowwise(inline(program.closed), [0])
    except CoupledRows:
        return None
    return _stretch(program, rowwise, source) if rowwise.axes.get(0) == 0 else None
