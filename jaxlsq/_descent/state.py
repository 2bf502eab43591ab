"""What one descent carries from iteration to iteration, and from stage to stage."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import put, take, vary_like
from jaxlsq._linear.point import Point
from jaxlsq._verdict.convergence import Trail


class History(NamedTuple):
    """The path of a solve. Row 0 is the start, and rows past the end are NaN.

    Attributes:
        x: The best parameters so far, shaped like the start with a leading axis for the rows. A
            method that may climb (Newton–Raphson, undamped Gauss–Newton, optax) shows its
            iterates. With `eq` or `ineq`, row k is the minimiser for the k-th weight.
        cost: The cost there.
        optimality: The largest entry of the gradient there, as in `Solution.optimality`.
        damping: The damping of the step tried next, or the weight of the penalty or barrier.
    """

    x: Any
    cost: Array
    optimality: Array
    damping: Array

    @property
    def weight(self) -> Array:
        """`damping`, under the name that suits a penalty or barrier."""
        return self.damping


class Run(NamedTuple):
    point: Point  # the last accepted one
    trial: Array  # the next to evaluate; after convergence, the answer
    best_x: Array
    best_cost: Array
    trail: Trail
    iterations: Array
    status: Array  # a Status, or a Phase while the run goes on
    named: Array  # flags the parameters at fault or, after a success, those left undetermined
    history: History | None


class Proposal(NamedTuple):
    """What a stage wants next. The fields are as in `Run` and `History`."""

    x: Array
    status: Array
    damping: Array
    named: Array | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Control:
    tol: Array
    max_iterations: Array
    history_rows: int = dataclasses.field(default=0, metadata={"static": True})
    verbose: bool = dataclasses.field(default=False, metadata={"static": True})


def empty_history(rows: int, x: Array) -> History | None:
    if not rows:
        return None
    column = jnp.full(rows, jnp.nan, x.dtype)
    return History(jnp.full((rows, len(x)), jnp.nan, x.dtype), column, column, column)


def with_row(history: History, index: Array, row: History, wanted: Array | bool = True) -> History:
    def write(rows: Array, value: Array) -> Array:
        return put(rows, index, jnp.where(wanted, value, take(rows, index)))

    return jax.tree.map(write, history, row)


def begin(x: Array, status: Array, control: Control) -> Run:
    """A run that has evaluated nothing yet."""
    zeros, unknown = jnp.zeros_like(x), jnp.full((), jnp.inf, x.dtype)
    run = Run(
        point=Point(x, unknown, zeros, zeros),
        trial=x,
        best_x=x,
        best_cost=unknown,
        trail=Trail(zeros, zeros, zeros, unknown),
        iterations=jnp.zeros((), jnp.int32),
        status=jnp.asarray(status, jnp.int32),
        named=jnp.zeros(x.shape, bool),
        history=empty_history(control.history_rows, x),
    )
    return vary_like(x, run)
