"""What one descent carries from iteration to iteration, and from stage to stage."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import vary_like
from jaxlsq._linear.point import Point
from jaxlsq._solver.control import Control
from jaxlsq._solver.convergence import Trail
from jaxlsq._solver.history import History, empty_history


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
