"""Putting the like terms of a fitted model in order, in every part of the solution."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlsq._layout import Layout
from jaxlsq._results.solution import Solution

_MATRICES = ("covariance", "unscaled_covariance", "correlation", "_determined", "_null")


@functools.partial(jax.jit, static_argnums=1)
def in_order(solution: Solution, keys: tuple[tuple[str, str], ...], marks: list[Any]) -> Solution:
    """`keys` holds the name of each component to sort, and of the parameter to sort it by.

    `marks` are shaped like the parameters, as bounds are. Terms that they tell apart stay in place.
    """
    layout = Layout.of(solution.x)
    is_parameters = lambda node: jax.tree.structure(node) == layout.structure

    def sorted_like(x: Any, tree: Any) -> Any:
        tree = dict(tree)
        for name, key in keys:
            own = jnp.array(jax.tree.leaves([mark[name] for mark in marks]))
            are_alike = jnp.all((own == own[:, :1]) | jnp.isnan(own))
            order = jnp.argsort(jnp.where(are_alike, x[name][key], 0), stable=True)
            tree[name] = {each: values[..., order] for each, values in tree[name].items()}
        return tree

    mend = lambda node: sorted_like(solution.x, node) if is_parameters(node) else node
    result = jax.tree.map(mend, solution, is_leaf=is_parameters)
    if (report := solution.search) is not None:
        rival = sorted_like(report.runner_up_x, report.runner_up_x)
        search = dataclasses.replace(report, runner_up_x=rival)
        result = dataclasses.replace(result, search=search)
    if (stats := result.statistics) is None:
        return result
    # The old place of each flat parameter, which is that of its row if the matrices cover them all.
    order: Array = layout.flatten(
        jax.tree.leaves(mend(layout.unflatten(jnp.arange(layout.size)))), int
    )
    fields: dict[str, Any] = {}
    if stats._rows is not None:
        rows = jnp.argsort(order)[stats._rows].astype(stats._rows.dtype)
        order, fields["_rows"] = jnp.argsort(rows), jnp.sort(rows)
    fields |= {name: getattr(stats, name)[order][:, order] for name in _MATRICES}
    return dataclasses.replace(result, statistics=dataclasses.replace(stats, **fields))
