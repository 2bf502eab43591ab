"""A solve that changes everything on which two correct solvers might disagree.

A checkpoint from other software asks for this, to learn which of a function's results it can
compare. `_batch/agreement.py` has the reasoning.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._arrays import is_inexact
from jaxlsq._batch.agreement import PERTURBATION, perturbing
from jaxlsq._problem.problem import Problem
from jaxlsq._results.solution import Solution
from jaxlsq._solver.status import Status


def perturbable(run: Callable[..., Solution]) -> Callable[..., Solution]:
    """`run`, a function of a problem and its options, made to obey `perturbing`."""

    @functools.wraps(run)
    def wrapped(problem: Problem, *args: Any, **kwargs: Any) -> Solution:
        if not perturbing.value:
            return run(problem, *args, **kwargs)
        # A solver that was traced for the plain run serves this one too.
        with perturbing(False):
            return _perturbed(lambda given: run(given, *args, **kwargs), problem)

    return wrapped


def _perturbed(solve: Callable[[Problem], Solution], problem: Problem) -> Solution:
    """Solve again from beside the answer, so that only what the data determine comes back."""

    def attempt(parameters: Array, _: None) -> tuple[Array, Solution]:
        solution = solve(dataclasses.replace(problem, parameters=parameters))
        answer = problem.layout.flatten(jax.tree.leaves(solution.x), parameters.dtype)
        return _beside(problem, lax.stop_gradient(answer)), solution

    # A loop compiles the solver once for both attempts.
    _, both = lax.scan(attempt, jnp.asarray(problem.parameters), length=2)
    first, second = (jax.tree.map(lambda leaf, i=i: leaf[i], both) for i in range(2))
    other = jnp.where(first.status == Status.STALLED, Status.DEGENERATE, Status.STALLED)
    failure = dataclasses.replace(_shifted(first), status=other.astype(first.status.dtype))
    chosen = jax.tree.map(functools.partial(jnp.where, first.success), second, failure)
    path = {name: _shifted(getattr(first, name)) for name in ("optimality", "violation", "history")}
    return dataclasses.replace(chosen, iterations=first.iterations + 1, **path)


def _beside(problem: Problem, answer: Array) -> Array:
    size = jnp.maximum(jnp.abs(answer), jnp.abs(problem.parameters))
    # Steps of unequal lengths and signs have some part along any direction that is left free.
    pattern = np.random.default_rng(0).uniform(1, 2, len(answer)) * (-1) ** np.arange(len(answer))
    moved = answer + size * (PERTURBATION * pattern).astype(answer.dtype)
    if problem.held is not None:
        moved = jnp.where(problem.held, problem.parameters, moved)
    return problem.expand(problem.unknowns(moved))


def _shifted(tree: Any) -> Any:
    """Every float is changed, yet stays near enough for a later fit to start from it."""

    def shift(leaf: Array) -> Array:
        if not is_inexact(leaf):
            return leaf
        return jnp.where(jnp.isfinite(leaf) & (leaf != 0), leaf * (1 + PERTURBATION), PERTURBATION)

    return jax.tree.map(shift, tree)
