"""How many items a device or a core should take at a time."""

import functools
import math
import os
from collections.abc import Iterable, Sequence
from typing import Any

import jax
from jax.extend import core

from jaxlsq._batch.item import REMEMBERED_PROGRAMS, Computation
from jaxlsq._tracing.jaxprs import CONTROL_FLOW, EACH_FIT, variables

# About what a CPU's last cache holds, and enough work to hide the cost of launching a chunk.
_CPU_BYTES = 2**24
# Several chunks are on their way at once, and the estimate below ignores padding and workspace.
_SHARE_OF_ACCELERATOR = 1 / 16
# The bytes assumed of a device that does not report its memory.
_SMALLEST_ACCELERATOR = 2**33
# Enough to fill an accelerator. More would only wait longer for the slowest fit.
_MOST_ITEMS = 2**16
# This many rows of 4-byte numbers keep the 64-byte alignment that lets a CPU read them in place.
_ALIGNED_ROWS = 16
# Cutting a batch into fewer chunks than this saves no memory, as that many are in flight.
_CHUNKS_WORTH_CUTTING = 3
# The cores of a CPU share its memory, so items too large for this are not given to them all.
_MOST_BYTES_ON_CORES = 2**30
# A run that is watched or saved moves in steps of 5% at most.
_FEWEST_VISIBLE_CHUNKS = 20


def memory_of(device: Any) -> int:
    return (device.memory_stats() or {}).get("bytes_limit", _SMALLEST_ACCELERATOR)


def cores_to_use(work: Computation, count: int, devices: Sequence[Any]) -> int:
    """How many cores a lone CPU device should share each chunk among."""
    if len(devices) > 1 or devices[0].platform != "cpu" or count < 2:
        return 1
    # What is printed should stay in order, a callback need not be safe in threads, and JAX's
    # checks may be switched on for the caller's thread alone.
    if work.jaxpr.effects or work.calls_host or jax.debug_nans.value or jax.debug_infs.value:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    room = max(_MOST_BYTES_ON_CORES // _bytes_per_item(work, devices[0]), 1)
    # Rounded down to a power of two, since threads are kept for each number that is used.
    return min(cores or 1, 2 ** (room.bit_length() - 1))


def fits_at_once(work: Computation, count: int, device: Any) -> bool:
    """Whether inputs that are on the device already can be left whole."""
    extra = _bytes_per_item(work, device) - _bytes(work.row_types)
    few_enough = device.platform == "cpu" or count <= _MOST_ITEMS
    return few_enough and count * extra <= _CHUNKS_WORTH_CUTTING * _budget(device)


def _budget(device: Any) -> int:
    if device.platform == "cpu":
        return _CPU_BYTES
    return int(memory_of(device) * _SHARE_OF_ACCELERATOR)


def rows_per_worker(
    work: Computation,
    count: int,
    device: Any,
    workers: int,
    chunk_size: int | None,
    watched: bool = False,
) -> int:
    """The items of a chunk that each device, or each core, takes."""
    share = math.ceil(count / workers)
    if chunk_size is not None:
        return min(share, math.ceil(chunk_size / workers))
    most = min(max(_budget(device) // _bytes_per_item(work, device), 1), _MOST_ITEMS)
    # Chunks of equal size leave almost nothing to be computed twice in the last.
    chunks = max(math.ceil(share / most), _FEWEST_VISIBLE_CHUNKS if watched else 1)
    rows = math.ceil(share / chunks)
    # Rounding a small chunk up would add more work than the copy that it saves.
    if rows > _ALIGNED_ROWS**2:
        rows += -rows % _ALIGNED_ROWS
    return min(rows, count)


@functools.lru_cache(maxsize=REMEMBERED_PROGRAMS)
def _bytes_per_item(work: Computation, device: Any) -> int:
    """An estimate, on the high side: it takes no account of fusion."""
    on_cpu = device.platform == "cpu"
    mapped = [False] * work.shared + [True] * len(work.row_types)
    return max(_bytes(work.row_types + work.output_types) + _peak(work.jaxpr, mapped, on_cpu), 1)


def _bytes(types: Iterable[Any]) -> int:
    return sum(kind.size * kind.dtype.itemsize for kind in types if hasattr(kind, "dtype"))


def _peak(jaxpr: Any, mapped: Sequence[bool], on_cpu: bool) -> int:
    """The most bytes alive at once among the intermediates that differ from item to item."""
    given = {variable for variable, flag in zip(jaxpr.invars, mapped, strict=True) if flag}
    varying = set(given)
    for equation in jaxpr.eqns:
        if not varying.isdisjoint(variables(equation.invars)):
            varying.update(equation.outvars)
    made = varying - given
    live = made.intersection(variables(jaxpr.outvars))
    peak = 0
    for equation in reversed(jaxpr.eqns):
        if live.isdisjoint(equation.outvars):
            continue
        live.update(made.intersection(variables(equation.invars)))
        flags = [not isinstance(a, core.Literal) and a in varying for a in equation.invars]
        peak = max(peak, _bytes(v.aval for v in live) + _inside(equation, flags, on_cpu))
        live.difference_update(equation.outvars)
    return peak


def _inside(equation: Any, flags: list[bool], on_cpu: bool) -> int:
    name = equation.primitive.name
    # A CPU runs these one after another, so their scratch does not grow with the chunk.
    if on_cpu and name == EACH_FIT:
        return 0
    # A loop's state can start alike for all items and then come to differ.
    is_call = name not in CONTROL_FLOW
    peaks = [0]
    for body in core.jaxprs_in_params(equation.params):
        lines_up = is_call and len(body.invars) == len(flags)
        peaks.append(_peak(body, flags if lines_up else [True] * len(body.invars), on_cpu))
    return max(peaks)
