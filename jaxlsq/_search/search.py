"""A searched fit: the trials and then the finalists, each a start for the one solver."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import vary_like, while_loop
from jaxlsq._driver.answer import Answer, Plan, answer
from jaxlsq._linalg.box import clip
from jaxlsq._linalg.dense import add_diagonal, diagonal, solve_positive
from jaxlsq._problem.problem import Problem
from jaxlsq._search.draws import Drawer
from jaxlsq._search.explore import Exploration, Log
from jaxlsq._search.finalists import Finals, Results
from jaxlsq._search.settings import Search
from jaxlsq._solver.control import Control

# The most iterations of a trial's descent.
_ITERATIONS = 25


def searched(
    search: Search,
    known_noise: bool,
    thinned: Callable[[Problem], Problem],
    problem: Problem,
    control: Control,
    plan: Plan,
) -> Answer:
    """The best answer, with a report on the search. The trials see the `thinned` problem."""
    assert control.seed is not None
    sample = thinned(problem)
    sample = dataclasses.replace(sample, weights=sample.weights.prepared())
    drawer = Drawer(sample, search, vary_like(problem, clip(problem.box, problem.start)))
    trials, finals = (
        Exploration(sample, drawer, search.effort, control.seed),
        Finals(problem, drawer, getattr(search, "has_start", True)),
    )

    def run_trial(log: Log) -> Log:
        x, log = trials.propose(log)
        return trials.record(log, *_descend(sample, drawer, x))

    @jax.jit
    def solve(x: Array) -> Answer:
        moved = dataclasses.replace(problem, parameters=problem.expand(x))
        return answer(moved, control, plan._replace(around=None))

    def run_final(results: Results) -> Results:
        x, results = finals.propose(log, results)
        return finals.record(results, solve(x))

    log = while_loop(trials.is_running, run_trial, vary_like(problem, trials.begin()))
    results = vary_like(problem, finals.begin(log, jax.eval_shape(solve, drawer.start)))
    results = while_loop(lambda results: finals.is_running(log, results), run_final, results)
    return finals.best(log, results, known_noise)


def _descend(problem: Problem, drawer: Drawer, x: Array) -> tuple[Array, Array, Array]:
    """A short descent: the point, its cost, and the least pivot of the scaled JᵀJ."""
    objective = dataclasses.replace(problem.objective, box=drawer.box)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        trial, x, cost, gradient, gram, damping, count, _ = state
        new = objective.sums(trial, gram=True)
        good = new.cost < cost
        x, cost, gradient, gram = (
            jnp.where(good, a, b)
            for a, b in zip((trial, *new[:3]), (x, cost, gradient, gram), strict=True)
        )
        damping *= jnp.where(good, 0.2, 8)
        shift = diagonal(gram) * jnp.where(drawer.linear, 1e-13, damping)
        move = solve_positive(add_diagonal(gram, jnp.where(shift > 0, shift, 1)), -gradient)[0]
        more = -jnp.sum(move * gradient) > 1e-8 * cost
        return (
            clip(drawer.box, jnp.where(more, x + move, x)),
            x,
            cost,
            gradient,
            gram,
            damping,
            count + 1,
            more,
        )

    zero = jnp.zeros((), x.dtype)
    state = (
        x,
        x,
        zero + float("inf"),
        0 * x,
        jnp.outer(x, x),
        zero + 0.01,
        jnp.int32(0),
        jnp.array(True),
    )
    _, x, cost, gradient, gram, *_ = while_loop(lambda s: s[7] & (s[6] < _ITERATIONS), step, state)
    return x, cost, solve_positive(gram, gradient, written_out=False)[1] > 1e-8
