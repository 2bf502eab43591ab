"""A model `f(x, *params)` that is written with NumPy, as a function that JAX can trace."""

import traceback
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlsq._arrays import T, is_traced
from jaxlsq._inputs import inputs
from jaxlsq._scipy import dispatch

_LIBRARIES = ("jax", "jaxlsq", "numpy", "pandas", "scipy")
# A write that went astray changes the model grossly. Rounding, even in float32, stays below this.
_AGREEMENT = 1e-3
# Writes are checked with the start moved by these shares. The small move keeps a narrow peak among
# the data. The large one shows a lost factor or term where the start is all ones or zeros.
_MOVES = (1e-3, 0.3)


class NotTraceable(TypeError):
    """The model makes a call that has no counterpart in JAX."""


def built_for(f: Callable[..., Any], build: Callable[[Callable[..., Any]], T], near: Any) -> T:
    """`build(f)`. Only if that fails is the model taken through NumPy's dispatch."""
    try:
        return build(f)
    except inputs.CALL_FAILURES as error:
        failure = error
    try:
        return build(lambda x, *params: call_through_dispatch(f, x, params, near))
    except NotTraceable:
        if _is_about_numpy(failure):
            raise
    raise failure


def call_through_dispatch(f: Callable[..., Any], x: Any, params: Sequence[Any], near: Any) -> Any:
    """`f(x, *params)`. `near` holds parameters at which the model is meant to work."""
    written: list[str] = []
    token = dispatch.writes.set(written)
    try:
        value = _call(f, x, params)
    except Exception as error:
        summary = inputs.first_sentence(error)
        raise NotTraceable(
            f"f passed a traced value to NumPy in {_failing_call(error)}, which JAX cannot follow: "
            f"{summary}. Write it with jax.numpy (jnp.exp for np.exp, and so on), and jnp.where "
            "in place of if."
        ) from error
    finally:
        dispatch.writes.reset(token)
    if written:
        _check_writes(f, x, near, written[0])
    return value


def _call(f: Callable[..., Any], x: Any, params: Sequence[Any]) -> jax.Array:
    # The model may write into its argument, which must leave the caller's data alone.
    x = jax.tree.map(lambda leaf: dispatch.wrapped(_copied(leaf)), x)
    return jnp.asarray(dispatch.as_array(f(x, *map(dispatch.wrapped, params))))


def _copied(leaf: Any) -> Any:
    is_known = isinstance(leaf, np.ndarray | jax.Array) and not is_traced(leaf)
    return np.array(leaf) if is_known else leaf


def _check_writes(f: Callable[..., Any], x: Any, near: Any, name: str) -> None:
    """A write into a traced array does not reach its views, so compare with NumPy's own result."""
    stand_in = lambda leaf: np.linspace(1, 2, leaf.size).reshape(leaf.shape).astype(leaf.dtype)
    x, near = jax.tree.map(lambda leaf: stand_in(leaf) if is_traced(leaf) else leaf, (x, near))
    near = np.asarray(near)
    # Each parameter moves by a share of its own, or a term in the difference of two could hide.
    pattern = np.linspace(1, 0.5, len(near))
    for share in _MOVES:
        if not _agrees(f, x, np.where(near == 0, pattern / 2, near * (1 + share * pattern))):
            raise NotTraceable(
                f"f writes, by {name}, into an array that it also reads under another name, which "
                "JAX cannot follow. Write it with jax.numpy, and y = y.at[i].set(v) for y[i] = v."
            )


def _agrees(f: Callable[..., Any], x: Any, params: np.ndarray) -> bool:
    """Whether dispatch gives NumPy's result. A model that closes over a traced value has none."""
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        expected = np.asarray(f(jax.tree.map(_copied, x), *params))
        found = _call(f, x, [jnp.asarray(value) for value in params])
    if is_traced(found):
        return True
    size = np.max(np.abs(expected[np.isfinite(expected)]), initial=0)
    return np.allclose(found, expected, 0, _AGREEMENT * size, equal_nan=True)


def _failing_call(error: BaseException) -> str:
    """The last line of the user's own code that the error passed through."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    packages = [frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames]
    own = [place for place, package in enumerate(packages) if package not in _LIBRARIES]
    entries = traceback.extract_tb(error.__traceback__)
    if own and entries[own[-1]].line:
        return f"`{entries[own[-1]].line}`"
    # At a prompt there is no source, but the function that was called has a name.
    called = [entry.name for entry in entries[own[-1] + 1 :]] if own else []
    return called[0] if called and not called[0].startswith("_") else "a call"


def _is_about_numpy(error: BaseException | None) -> bool:
    """Whether a trace failed because NumPy was given a traced value."""
    while error is not None and not isinstance(error, jax.errors.TracerArrayConversionError):
        error = error.__cause__
    return error is not None
