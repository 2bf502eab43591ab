"""Reading the start: which of its leaves are parameters."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlsq._inputs import conversion
from jaxlsq._problem.partition import Partition


def holds_only_numbers(x0: Any) -> bool:
    return all(map(conversion.is_numeric, jax.tree.leaves(x0)))


def doubts(x0: Any) -> Iterator[str]:
    """Advice on each holder of named values that offers itself as an array, and so loses them."""
    for leaf in jax.tree.leaves(x0):
        if conversion.is_numeric(leaf) and (cure := conversion.cure_for_container(leaf)):
            yield f"The {type(leaf).__name__} in the start became an array with no names. {cure}"


def partition_of(x0: Any) -> Partition | None:
    """How to fit a part of `x0`; None if that part would be all of it, or nothing.

    A number that the user put in a dict, list or tuple is a parameter, as it always is. Inside any
    other node, such as an Equinox module, Python numbers are settings and integer arrays are
    indices, so only floating arrays are fitted, or floats where there are no such arrays at all.
    """
    leaves, structure = jax.tree.flatten(x0)
    is_module = lambda node: not isinstance(node, dict | list | tuple)
    bare = [
        inner is outer
        for outer in jax.tree.leaves(x0, is_leaf=is_module)
        for inner in jax.tree.leaves(outer)
    ]
    floating = [_is_floating_array(leaf) for leaf in leaves]
    if not any(floating):
        floating = [isinstance(leaf, float | complex) for leaf in leaves]
    fitted = tuple(
        is_floating or (is_bare and conversion.is_numeric(leaf) and not isinstance(leaf, bool))
        for leaf, is_floating, is_bare in zip(leaves, floating, bare, strict=True)
    )
    return Partition(structure, fitted) if any(fitted) and not all(fitted) else None


def _is_floating_array(leaf: Any) -> bool:
    is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic)
    return is_array and jnp.issubdtype(leaf.dtype, jnp.inexact)


def of_fitted_part(function: Any, partition: Partition, x0: Any) -> Callable[..., Any]:
    """A function of the whole start, as a function of its fitted leaves."""

    def call(part: Any, *args: Any) -> Any:
        return function(partition.whole(part, x0), *args)

    return functools.update_wrapper(call, function, updated=())
