"""`batch` and `monte_carlo`."""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlsq._api.batch_warnings import warn_of_values
from jaxlsq._arrays import finished, is_being_staged, is_traced
from jaxlsq._batch.arguments import check_in_axes, is_integer, is_key, split
from jaxlsq._batch.item import trace_item
from jaxlsq._batch.staged import staged
from jaxlsq._batch.stream import stream
from jaxlsq._compile.deferred import deferring

# `fold_in` takes 32 bits, so later trials would repeat earlier ones.
_MOST_TRIALS = 2**32


def batch(
    fun: Callable[..., Any],
    in_axes: Any = 0,
    *,
    chunk_size: int | None = None,
    devices: int | Sequence[Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Callable[..., Any]:
    """`jax.vmap` for work of any size: in chunks, over all devices and cores, and compiled once.

    NumPy arrays and memory maps are read a chunk at a time. Inside `jit`, `grad` or `vmap` the
    chunks become a loop in the program, with no streaming, progress bar or checkpoint.

    Example:
        >>> import jaxlsq, numpy as np
        >>> mean = lambda y: jaxlsq.least_squares(lambda m, y: y - m, 0.0, args=(y,))
        >>> solutions = jaxlsq.batch(mean)(np.array([[1.0, 3.0], [2.0, 8.0], [0.0, 2.0]]))
        >>> [round(float(m), 4) for m in solutions.x]
        [2.0, 5.0, 1.0]

    Args:
        fun: Any JAX function of one item.
        in_axes: The axis to map of each positional argument, as for `jax.vmap`. Keyword arguments
            are mapped along axis 0.
        chunk_size: The items to take at a time, over all the devices together. The default follows
            from the memory that one item needs.
        devices: A list of devices, or how many to use. The default is all, on every host. Inside
            a transformation it is those that hold the inputs.
        progress: Whether to show a bar, which also gives the shape of one item. By default it
            appears after two seconds, on a terminal or in a notebook, even if no chunk has ended.
        checkpoint: A folder in which to save each chunk. The same call then resumes from it.

    Returns:
        A function that returns what `jax.vmap(fun, in_axes)` does.

    Raises:
        ValueError: An argument has the wrong shape or value, or `checkpoint` is from another run.
        TypeError: An argument is of the wrong kind.
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {fun!r}.")
    check_in_axes(in_axes)
    if chunk_size is not None and not (is_integer(chunk_size) and chunk_size > 0):
        raise ValueError(f"chunk_size must be a positive integer or None, not {chunk_size!r}.")
    if progress is not None and not isinstance(progress, bool):
        raise TypeError(f"progress must be True, False or None, not {progress!r}.")
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a folder, not {checkpoint!r}.")
    folder = None if checkpoint is None else Path(checkpoint).expanduser()
    chosen = None if devices is None else _devices(devices)

    # A jitted function's attributes, such as `lower`, would describe the unbatched one.
    @functools.wraps(fun, updated=())
    def batched(*args: Any, **kwargs: Any) -> Any:
        call = split(fun, in_axes, args, kwargs)
        warn_of_values(call)
        if not is_being_staged() and all(map(_is_at_hand, call.leaves)):
            with _without_mesh():
                with deferring(True):
                    item = trace_item(call)
                if not is_traced(item.consts):
                    # What a function prints stays in order only on one device.
                    default = (
                        jax.local_devices()[:1] if item.computation.jaxpr.effects else jax.devices()
                    )
                    where = chosen or tuple(default)
                    return finished(stream(call, item, where, chunk_size, progress, folder))
        if folder is not None:
            raise ValueError(
                "checkpoint cannot be used inside jit, grad or vmap, or on arrays that span hosts. "
                "Transform fun instead, and pass NumPy arrays."
            )
        return finished(staged(call, trace_item(call), chunk_size, chosen))

    return batched


def _without_mesh() -> Any:
    """A streamed batch has its own mesh, whatever the caller has set."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def _is_at_hand(leaf: Any) -> bool:
    if not isinstance(leaf, jax.Array):
        return True
    return not is_traced(leaf) and (leaf.is_fully_addressable or leaf.is_fully_replicated)


def _devices(devices: Any) -> tuple[Any, ...]:
    if is_integer(devices):
        if not 0 < devices <= jax.device_count():
            raise ValueError(
                f"devices must be from 1 to the {jax.device_count()} that JAX has, not {devices}. "
                "For more on a CPU, call jax.config.update('jax_num_cpu_devices', n) at start-up."
            )
        devices = jax.devices()[:devices]
    given = tuple(np.ravel(np.array(devices, object)))
    if not given or not all(isinstance(device, jax.Device) for device in given):
        raise TypeError(f"devices must be a number or a list from jax.devices(), not {devices!r}.")
    if len(set(given)) < len(given):
        raise ValueError(f"devices names a device twice: {devices!r}.")
    hosts = {device.process_index for device in given}
    if hosts != {jax.process_index()} and len(hosts) < jax.process_count():
        raise ValueError("devices must all belong to this process, or include some of every one.")
    return given


def monte_carlo(trial: Callable[[Array], Any], key: Array, n: int, **batch_options: Any) -> Any:
    """Run `trial(jax.random.fold_in(key, i))` for each i below `n`, and stack the results.

    A trial's key does not depend on `n`, the chunk size or the devices. The data that a trial
    makes last only as long as its chunk.

    Example:
        >>> import jax, jaxlsq
        >>> def trial(key):
        ...     return jaxlsq.circle.fit(*jaxlsq.circle.create_circ_data(key, 50, 10.0, 0.0, 0.0))
        >>> jaxlsq.monte_carlo(trial, jax.random.key(0), 100).x.shape
        (100, 3)

    Args:
        trial: A function of one key.
        key: From `jax.random.key` or `jax.random.PRNGKey`.
        n: The number of trials.
        **batch_options: `chunk_size`, `devices`, `progress` and `checkpoint`, as for `batch`.

    Returns:
        What `trial` returns, with a leading axis of length `n`. See `summarize` for solutions.

    Raises:
        ValueError: `n` is out of range, or `checkpoint` is from another run.
        TypeError: An argument is of the wrong kind.
    """
    if not callable(trial):
        raise TypeError(f"trial must be a function of a key, not {trial!r}.")
    if not is_integer(n):
        raise TypeError(f"n is a shape, so it must be a Python integer; got {n!r}.")
    if not 0 <= n <= _MOST_TRIALS:
        raise ValueError(f"n must be from 0 to 2**32, not {n}.")
    is_legacy = getattr(key, "dtype", None) == np.uint32 and key.ndim == 1
    if not (key.ndim == 0 if is_key(key) else is_legacy):
        raise TypeError(f"key must be one key, such as jax.random.key(0), not {key!r}.")
    numbered = lambda index, key: trial(jax.random.fold_in(key, index))
    return batch(numbered, (0, None), **batch_options)(np.arange(n, dtype=np.uint32), key)
