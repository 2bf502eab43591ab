"""J as a list of its entries, checked at every point, and the host's factor of JᵀJ."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import Function, epsilon, positive_or_one, vary_like
from jaxlsq._compile.host import on_host
from jaxlsq._linalg.iterative import Limits, conjugate_gradients, scattered
from jaxlsq._linear.sparse import factor
from jaxlsq._linear.sparse.analysis import analyse
from jaxlsq._problem.operators import Operators, Sketch
from jaxlsq._tracing.pattern import Flow, flow_of
from jaxlsq._tracing.sources import NotSparse

# The cheapest step by a factor, that of a chain, takes as long as this many iterations without.
_CHEAPEST_STEP = 60
# The multiplications that a factorisation makes while an iteration passes one entry of J.
_WORK_PER_ENTRY = 5
# A factor that costs more iterations than this is slower than even the longest solves without it.
_DEAREST_STEP = 5000
# Up to this much work, a few seconds of it, a factor is worth having however few entries J has.
_AFFORDABLE_WORK = 1e9
# Conjugate gradients serve a problem if they soon reduce a scattered residual by this factor. It is
# below the share of a single direction among a million.
_EASY_REDUCTION = 1e-3


class Model(NamedTuple):
    sketch: Sketch
    entries: Array
    matched: Array  # they are the whole of J


class Pattern(NamedTuple):
    """As `Analysis`, filled out to a fixed length. All zeros if there is no pattern to use."""

    starts: Array  # of each row among the entries
    rows: Array
    columns: Array
    colours: Array  # counted from one
    positions: Array
    order: Array
    iterations: Array  # of conjugate gradients, that take as long as a factorisation


def find_pattern(operators: Operators, x: Array, capacity: int, insist: bool) -> Pattern:
    """Unless the user insists, none is given where conjugate gradients would be quicker."""
    _, push, pull = operators.linearised(x)
    flow, indices = flow_of(push, x)
    blank = vary_like(
        x, Pattern(*(jnp.zeros(a.shape, a.dtype) for a in _no_pattern(flow, capacity)))
    )
    search = factor.Latest(functools.partial(_search, flow, capacity, insist), 1)
    find = lambda: Pattern(*on_host(search, blank, *indices))
    if insist:
        return find()
    sketch, everywhere = operators.sketch(x)[2], jnp.ones(x.shape, bool)
    precondition, _ = operators.preconditioner(x, sketch, epsilon(x) * sketch.diagonal, everywhere)
    right = jnp.sqrt(sketch.diagonal) * scattered(len(x), x.dtype, 3)

    def is_easy(iterations: Any) -> Array:
        limits = Limits(_EASY_REDUCTION, 0.0, 0.0, iterations)
        return conjugate_gradients(lambda v: pull(push(v)), precondition, right, limits).solved

    def find_if_worth_it() -> Pattern:
        found = find()
        is_dear = found.iterations > _CHEAPEST_STEP
        wasted = lax.cond(is_dear, lambda: is_easy(found.iterations), lambda: is_dear)
        return found._replace(colours=jnp.where(wasted, 0, found.colours))

    return lax.cond(is_easy(_CHEAPEST_STEP), lambda: blank, find_if_worth_it)


def _no_pattern(flow: Flow, capacity: int) -> list[Any]:
    rows, size = flow.shape
    shapes: Any = rows + 1, capacity, capacity, size, size, size, ()
    return [np.broadcast_to(np.int32(0), shape) for shape in shapes]


def _search(flow: Flow, capacity: int, insist: bool, *indices: np.ndarray) -> list[Any]:
    """The fields of a `Pattern`. This runs on the host."""
    try:
        flags = flow.pattern(indices)
        if flags.nnz > capacity:
            raise NotSparse
        iteration = _WORK_PER_ENTRY * flags.nnz
        most = np.inf if insist else max(_AFFORDABLE_WORK, _DEAREST_STEP * iteration)
        found = analyse(flags, most)
    except NotSparse:
        return _no_pattern(flow, capacity)
    # The spare entries go to a row and a column past the last.
    fill = lambda array, end: np.pad(array, (0, capacity - flags.nnz), constant_values=end)
    places = map(fill, (found.rows, found.columns), flow.shape)
    order, iterations = np.argsort(found.positions), min(found.work / iteration, _DEAREST_STEP)
    return [flags.indptr, *places, found.colours + 1, found.positions, order, iterations]


def floor_of(like: Array) -> float:
    """The factor is that of JᵀJ plus this share of its diagonal, so a singular matrix has one too.

    It is well above the rounding in a factor of doubles, and above the square of that in J.
    """
    return max(float(np.finfo(float).eps) ** 0.75, epsilon(like) ** 1.25)


@dataclasses.dataclass(frozen=True)
class Stored:
    operators: Operators
    pattern: Pattern

    @property
    def has_pattern(self) -> Array:
        return self.pattern.colours[0] > 0

    def blank(self, x: Array) -> Model:
        entries = jnp.zeros(self.pattern.rows.shape, x.dtype)
        return Model(self.operators.blank_sketch(x), entries, jnp.array(False))

    def evaluate(self, x: Array) -> tuple[Array, Array, Model]:
        """The cost, the gradient and the model."""
        blank = vary_like(x, (jnp.zeros((), x.dtype), x, self.blank(x)))
        cost, gradient, model = lax.cond(self.has_pattern, lambda: self._stored(x), lambda: blank)
        known = cost, gradient, model.sketch
        estimated = lambda: vary_like(x, self.operators.sketch(x))
        cost, gradient, sketch = lax.cond(model.matched, lambda: known, estimated)
        return cost, gradient, model._replace(sketch=sketch)

    def _stored(self, x: Array) -> tuple[Array, Array, Model]:
        """One product for each colour gives the entries, and one more checks them."""
        value, push, pull = self.operators.linearised(x)
        rows, columns, colours = self.pattern.rows, self.pattern.columns, self.pattern.colours
        own = _read(colours, columns)

        def add_colour(colour: Array, values: Array) -> Array:
            image = push((colours == colour).astype(x.dtype))
            return jnp.where(own == colour, image.at[rows].get(mode="clip"), values)

        zeros = vary_like(x, jnp.zeros(rows.shape, x.dtype))
        values = lax.fori_loop(jnp.int32(1), jnp.max(colours) + 1, add_colour, zeros)
        diagonal = jax.ops.segment_sum(values**2, columns, len(x))
        # With unit columns an entry of this product is about one at most, whatever the units.
        probe = scattered(len(x), x.dtype, 4) / jnp.sqrt(positive_or_one(diagonal))
        image = jax.ops.segment_sum(values * _read(probe, columns), rows, len(value))
        matched = jnp.all(jnp.abs(push(probe) - image) <= epsilon(x) ** 0.5)
        model = Model(self.operators.blank_sketch(diagonal), values, matched)
        return vary_like(x, (jnp.sum(value**2) / 2, pull(value), model))

    def factored(self, model: Model, shift: Array, free: Array) -> Function:
        """Solves by JᵀJ + diag shift, raised by the floor, on the free coordinates."""
        pattern, scale = self.pattern, positive_or_one(model.sketch.diagonal)
        values = jnp.where(_read(free, pattern.columns), model.entries, 0)
        shift = jnp.where(free, shift + floor_of(shift) * scale, 1)
        matrix = values, shift[pattern.order], pattern.starts
        positions = _read(pattern.positions, pattern.columns)

        def solve(right: Array) -> Array:
            (found,) = on_host(_solve, [right], *matrix, positions, right[pattern.order])
            return jnp.where(free, found[pattern.positions], 0)

        return solve


def _solve(*arrays: np.ndarray) -> list[np.ndarray]:
    return [factor.solve(*arrays)]


def _read(array: Array, places: Array) -> Array:
    return array.at[places].get(mode="fill", fill_value=0, wrap_negative_indices=False)
