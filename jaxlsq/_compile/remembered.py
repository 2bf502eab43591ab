"""Keeping compiled programs for recent models only.

JAX keeps what it compiles for as long as the jitted function lives. A function that serves every
model would so keep them all, and each model therefore gets a jitted function of its own.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxlsq._arrays import T

# A compiled solver takes up to 20 MB and 50 of a process's 65,000 memory maps. This many serve all
# the models of a notebook, while a loop over ever new ones cannot fill the memory.
REMEMBERED_MODELS = 64


def jit_per_model(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """`jax.jit`, for a function whose first argument has a traced model in its structure."""

    @functools.lru_cache(maxsize=REMEMBERED_MODELS)
    def jitted(structure: Any) -> Callable[..., T]:
        own = functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))
        return jax.jit(own, **options)

    @functools.wraps(function)
    def call(problem: Any, *args: Any, **kwargs: Any) -> T:
        return jitted(jax.tree.structure(problem))(problem, *args, **kwargs)

    return call
