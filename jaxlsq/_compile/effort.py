"""How much to optimise a program that the package launches itself.

A small fit runs in a fraction of a millisecond however it is compiled, so all that matters is how
soon it is ready.
"""

import os
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version

XLA_VERSION = tuple(int(part) for part in jaxlib.version.__version__.split(".")[:2])
# XLA's options and marks are no stable interface, so they are set only where they have been tested.
IS_TESTED = XLA_VERSION < (0, 13)
# Optimising takes about half of the time to compile a solver. Where the Jacobians of a call take no
# more operations than this it saves under a millisecond, and so needs a thousand calls to pay.
LEAST_WORTH_OPTIMISING = 2**17
# Up to this many, the dearest passes are left out. That saves a quarter of the time to compile a
# search, which then runs as fast.
_LEAST_WORTH_EVERY_PASS = 2**20
# This version still has XLA's older code generator, which takes half as long as the newer.
_WITH_TWO_GENERATORS = (0, 10)


def for_batches() -> dict[str, Any]:
    """XLA's options for a CPU program of many fits, which the dearest passes make no faster."""
    # Where a processor has vectors of 512 bits, they make most models 1.2 to 1.8 times as fast.
    return _allowed(
        xla_backend_optimization_level=1,
        xla_llvm_disable_expensive_passes=True,
        xla_cpu_prefer_vector_width=512,
    )


def _allowed(**options: Any) -> dict[str, Any]:
    """Those that the user has not set. XLA refuses an unknown one, so a new version gets none."""
    chosen = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if IS_TESTED and name not in chosen}


def jit_for(work: float, function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit(function)`, for calls from outside any other `jit` that do this much work."""
    if jax.default_backend() != "cpu":
        return jax.jit(function)
    if work > _LEAST_WORTH_EVERY_PASS:
        return jax.jit(function, compiler_options=_allowed(xla_cpu_prefer_vector_width=512))
    options = _allowed(xla_disable_hlo_passes="while-loop-invariant-code-motion")
    if work > LEAST_WORTH_OPTIMISING:
        return jax.jit(function, compiler_options=options | for_batches())
    options |= _allowed(xla_backend_optimization_level=0)
    if XLA_VERSION == _WITH_TWO_GENERATORS:
        options |= _allowed(xla_cpu_use_fusion_emitters=False)
    return jax.jit(function, compiler_options=options)
