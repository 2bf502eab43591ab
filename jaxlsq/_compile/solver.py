"""One solver as two programs: a light one that serves most fits, and the whole.

The light program leaves out the parts that few fits enter, and flags a fit that needs one as
pending. That fit is solved again, from its start, by the whole program. So the whole is traced and
compiled only once some fit has asked for it, and no answer depends on which of the two gave it.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlsq._compile.effort import jit_for
from jaxlsq._compile.levels import Levels, vmapped
from jaxlsq._compile.remembered import REMEMBERED_MODELS

# Pending fits go in blocks of one size, so that they compile once however many they are. Filling
# out a block that is this share of the batch adds little work, and all of them take few launches.
_SHARE_OF_A_BLOCK = 1 / 16
# Enough to hide the cost of a launch on a CPU. An accelerator takes as long for fewer.
_FULL_BLOCK = 1024


class Solver:
    """`solve(*operands, light=)` gives a pytree of results, and whether they are pending.

    JAX keeps what it compiles for as long as the jitted function lives, so dropping this frees it.
    """

    def __init__(
        self, solve: Callable[..., tuple[Any, Array]], has_light: bool, work: float, label: str
    ) -> None:
        """`work` is the number of arithmetic operations in one Jacobian of one fit, roughly."""
        self.has_light, self.work, self._label = has_light, work, label

        def light(*operands: Array) -> tuple[Any, Array]:
            return solve(*operands, light=True)

        def whole(*operands: Array) -> Any:
            return solve(*operands, light=False)[0]

        self.light, self.whole = jax.jit(light), jax.jit(whole)
        self.deferred: Callable[..., Any] | None = None  # made by `deferred.py`

    def __repr__(self) -> str:
        """The same in every process, since a checkpoint recognises its program by it."""
        return f"Solver({self._label})"


def solve_now(solver: Solver, operands: Sequence[Any], levels: Levels = ()) -> Any:
    """The results for operands whose values are at hand."""
    with _without_nan_checks():
        if solver.has_light:
            results, pending = _compiled(solver, True, levels)(*operands)
            if not (pending := np.asarray(pending)).any():
                return results
            if levels:
                return _finished(solver, operands, levels, results, pending)
        return _compiled(solver, False, levels)(*operands)


def block_size(count: int, platform: str) -> int:
    """How many of a batch's pending fits to solve at a time."""
    if platform == "cpu":
        return min(math.ceil(count * _SHARE_OF_A_BLOCK), _FULL_BLOCK)
    return max(math.ceil(count * _SHARE_OF_A_BLOCK), min(count, _FULL_BLOCK))


def filled_out(pending: np.ndarray, size: int) -> np.ndarray:
    """The places of the true flags, and then that of an easy fit until the last block is full."""
    places = np.flatnonzero(pending)
    return np.append(places, np.full(-len(places) % size, np.argmin(pending)))


@contextlib.contextmanager
def _without_nan_checks() -> Iterator[None]:
    """NaN and infinity are ordinary results here, as in the unused rows of a history."""
    if not jax.debug_nans.value and not jax.debug_infs.value:
        yield
        return
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


@functools.lru_cache(maxsize=REMEMBERED_MODELS)
def _compiled(solver: Solver, light: bool, levels: Levels) -> Callable[..., Any]:
    function = vmapped(solver.light if light else solver.whole, levels)
    work = solver.work * math.prod(level.size for level in levels)
    return jit_for(work, lambda *operands: function(*operands))


@functools.lru_cache(maxsize=REMEMBERED_MODELS)
def _compiled_for_some(solver: Solver, levels: Levels) -> Callable[..., Any]:
    """The whole program, for the fits at given places along each level."""
    mapped = list(zip(*(level.mapped for level in levels), strict=True))

    def solve_at(places: Sequence[Array], operands: Sequence[Array]) -> Any:
        own = (tuple(p for p, has in zip(places, flags, strict=True) if has) for flags in mapped)
        return solver.whole(*(a[i] if i else a for a, i in zip(operands, own, strict=True)))

    work = solver.work * math.prod(level.size for level in levels)
    return jit_for(work, jax.vmap(solve_at, (0, None)))


def _finished(
    solver: Solver, operands: Sequence[Any], levels: Levels, results: Any, pending: np.ndarray
) -> Any:
    """The results, with those of the pending fits replaced."""
    leaves, structure = jax.tree.flatten(results)
    size = block_size(pending.size, next(iter(leaves[0].devices())).platform)
    program = _compiled_for_some(solver, levels)
    blocks = [
        jax.tree.leaves(program(np.unravel_index(places, pending.shape), operands))
        for places in filled_out(pending.ravel(), size).reshape(-1, size)
    ]

    def merged(leaf: Array, *parts: Array) -> Array:
        array = np.array(leaf)
        array[pending] = np.concatenate(parts)[: pending.sum()]
        return jax.device_put(array, leaf.sharding if leaf.committed else None)

    return jax.tree.unflatten(structure, map(merged, leaves, *blocks))
