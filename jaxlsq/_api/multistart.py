"""`multistart`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlsq._api.fit import least_squares
from jaxlsq._arrays import take
from jaxlsq._inputs import conversion, precision
from jaxlsq._layout import namespace
from jaxlsq._results.solution import Solution


def multistart(fun: Callable[..., Any], starts: Any, args: Any = (), **options: Any) -> Solution:
    """Run `least_squares` from each start, and return the best.

    The call works under `jit`, `vmap` and `grad`. Its derivative is that of the fit it returns.

    Example:
        >>> import jax.numpy as jnp, jaxlsq
        >>> waves = lambda x: jnp.array([jnp.sin(x), jnp.sin(x**2)])
        >>> best = jaxlsq.multistart(waves, jnp.linspace(-4, 4, 20))
        >>> bool(best.success), round(abs(float(best.x)), 4)
        (True, 0.0)

    Args:
        fun: The residuals, as for `least_squares`.
        starts: An array or a pytree with one start for each entry of its leading axis, so a vector
            holds scalar starts, and a scalar in a pytree is common to them all. Or a list of
            starts, each as `least_squares` takes it.
        args: Further arguments of `fun`, shared by all the starts.
        **options: Any keyword of `least_squares`.

    Returns:
        The successful `Solution` of lowest cost; the first wins a tie. If none succeeded,
        the one of lowest finite cost, with the status of its failure.

    Raises:
        ValueError: There is no start, or the starts differ in shape.
    """
    solve = lambda start: least_squares(fun, start, args, **options)
    return _best(jax.vmap(solve)(_stacked(starts, args)))


@jax.jit
def _best(solutions: Solution) -> Solution:
    cost, success = solutions.cost, solutions.success
    eligible = jnp.where(success.any(), success, jnp.isfinite(cost))
    index = jnp.argmin(jnp.where(eligible, cost, jnp.inf))
    return jax.tree.map(lambda leaf: take(leaf, index), solutions)


def _stacked(starts: Any, args: Any) -> Any:
    firm = precision.float_types(starts)
    if isinstance(starts, range):
        starts = list(starts)
    if type(starts) is list and starts:
        each = [conversion.clean_parameters(start, "starts") for start in starts]
        try:
            starts = jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *each)
        except (TypeError, ValueError) as error:
            raise ValueError("starts is a list, so its entries must have one shape.") from error
    else:
        starts = conversion.clean_parameters(starts, "starts")
    # Python numbers do not set the precision, and stacking them must not change that.
    dtype = precision.working_dtype(firm or precision.float_types(args))

    def cast(leaf: Any) -> Any:
        kind = np.result_type(dtype, 1j) if np.iscomplexobj(leaf) else dtype
        return namespace(leaf).asarray(leaf, kind)

    as_vector = lambda node: cast(node) if conversion.is_number_list(node) else node
    starts = jax.tree.map(as_vector, starts, is_leaf=conversion.is_number_list)
    lengths = {len(leaf) for leaf in jax.tree.leaves(starts) if np.ndim(leaf)}
    if len(lengths) != 1 or not (count := lengths.pop()):
        shapes = jax.tree.map(lambda leaf: str(np.shape(leaf)), starts)
        raise ValueError(
            "starts must hold at least one start, along a leading axis of one length, and may hold "
            f"scalars that all of them share; got the shapes {shapes}."
        )

    def for_each_start(leaf: Any) -> Array:
        if not np.ndim(leaf):
            return namespace(leaf).broadcast_to(cast(leaf), (count,))
        return leaf if firm else cast(leaf)

    return jax.tree.map(for_each_start, starts)
