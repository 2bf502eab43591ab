"""A plain call's warnings about its data, repeated for a batch, whose function sees only tracers.

Looking at every item would take as long as fitting it, so each check takes the likeliest to fail.
"""

import jax
import numpy as np

from jaxlsq._arrays import is_traced
from jaxlsq._batch.arguments import Call, Source, with_keys_of
from jaxlsq._batch.item import trace_item
from jaxlsq._compile.deferred import deferring
from jaxlsq._inputs.messages import warn
from jaxlsq._inputs.precision import warn_if_rounded, would_be_rounded
from jaxlsq._tracing.graph import inline

_WRAPPED = (
    "batch is given integers that reach {value:.3g}, so they overflow {dtype} and wrap around, "
    "because JAX's 64-bit mode is off. Call jax.config.update('jax_enable_x64', True) at start-up, "
    "or subtract an offset."
)


def warn_of_values(call: Call) -> None:
    if not call.count or jax.export.is_symbolic_dim(call.count):
        return
    extremes = {0} if any(map(_is_shared_integer, call.unmapped.values())) else set()
    for number, source in enumerate(call.sources.values()):
        given, taken = source.array.dtype, source.item.dtype
        if is_traced(source.array) or not source.item.size:
            continue
        if _is_integer(given):
            rows = source.as_given()
            places = (np.unravel_index(at, rows.shape) for at in (rows.argmin(), rows.argmax()))
            ends = {int(rows[place]): int(place[0]) for place in places}
            limits = np.iinfo(taken)
            if lost := [end for end in ends if not limits.min <= end <= limits.max]:
                warn(_WRAPPED.format(value=lost[0], dtype=taken))
                return
            extremes.update(ends.values())
            stamps = [np.array(rows[place], float) for place in ends.values()]
            if would_be_rounded(stamps) and _is_made_float(call, number):
                warn_if_rounded(stamps)
        elif taken == np.float32 and given.itemsize > taken.itemsize and source.item.ndim:
            rows = source.as_given()
            warn_if_rounded([np.array(rows[place], float) for place in {0, _narrowest(rows)}])
    if not is_traced(call.leaves):
        for place in extremes:
            _trace_with_values(call, place)


def _is_integer(dtype: object) -> bool:
    """Keys and trial numbers are unsigned integers that are meant to wrap, so skip those."""
    return getattr(dtype, "kind", "") in ("i", "u") and dtype != np.uint32


def _is_shared_integer(leaf: object) -> bool:
    """A shared NumPy array reaches the function as it is, and so has been checked."""
    return isinstance(leaf, jax.Array) and _is_integer(leaf.dtype)


def _is_made_float(call: Call, number: int) -> bool:
    """Whether that source becomes floats before any fit sees it, as `curve_fit`'s `xdata` does."""
    with deferring(True):
        work = trace_item(call).computation
    readers = (op for op in inline(work.closed).ops if op.inputs == (work.shared + number,))
    return any(op.result_types[0].dtype == np.float32 for op in readers)


def _narrowest(rows: np.ndarray) -> int:
    """The item whose first and last values are closest for their size, as time stamps are."""
    first, last = rows[:, 0], rows[:, -1]
    with np.errstate(all="ignore"):
        spans = np.abs(1 - last / first)
    return int(np.unravel_index(np.where(spans > 0, spans, np.inf).argmin(), spans.shape)[0])


def _trace_with_values(call: Call, place: int) -> None:
    """Make the checks of a plain call on one item, and solve nothing."""

    def row(source: Source) -> object:
        return with_keys_of(source.array, source.rows(place, place + 1)[0])

    try:
        jax.make_jaxpr(lambda: call.on(list(map(row, call.sources.values()))))()
    except Warning:
        raise
    except Exception:
        # In a batch, a value that a plain call refuses is the status of its own fit. And the
        # function need not take NumPy's arrays: any fault of its own shows when the batch runs.
        return
