"""The path of a solve, as rows that are kept or printed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import put, take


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


def empty_history(rows: int, x: Array) -> History | None:
    if not rows:
        return None
    column = jnp.full(rows, jnp.nan, x.dtype)
    return History(jnp.full((rows, len(x)), jnp.nan, x.dtype), column, column, column)


def with_row(history: History, index: Array, row: History, wanted: Array | bool = True) -> History:
    def write(rows: Array, value: Array) -> Array:
        return put(rows, index, jnp.where(wanted, value, take(rows, index)))

    return jax.tree.map(write, history, row)


def print_row(wanted: Any, index: Any, cost: Any, optimality: Any, damping: Any) -> None:
    if not wanted:
        return
    if index == 0:
        print(f"{'iteration':>9}  {'cost':>14}  {'optimality':>10}  {'damping':>9}")
    print(f"{int(index):9d}  {float(cost):14.7e}  {float(optimality):10.2e}  {float(damping):9.2e}")
