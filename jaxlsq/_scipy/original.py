"""The model of `curve_fit` as SciPy would call it. Whatever stands in for it must agree with it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxlsq._arrays import is_traced
from jaxlsq._tracing.jaxprs import CALLBACKS, equations_in, jaxpr_of

# 64-bit mode gives other primitives more digits. It gives these other values, or other types.
_CHANGED_BY_MODE = CALLBACKS | {"random_bits", "random_gamma", "threefry2x32"}
# What a model raises when it meets an argument of a kind that it was not written for.
_WRONG_KIND = (TypeError, AttributeError, jax.errors.UnexpectedTracerError)
# Two libraries' values of one formula may differ by this many roundings,
_ROUNDINGS = 1000
# and, where it cancels or a function is approximated, by this share of the range of its values.
_SHARE_IN_FLOAT64 = 1e-8
_SHARE_IN_FLOAT32 = 3e-3


@dataclasses.dataclass(frozen=True)
class Original:
    """The function, and what a call at the start showed of it."""

    f: Callable[..., Any]
    x: Any  # in the form that it takes
    in_64_bits: bool  # the mode of JAX in which it is called
    takes_jax: bool = False  # it wants JAX's arrays in place of NumPy's
    is_jax: bool = False  # JAX computes it, so a trace of it is no translation
    needs_own_mode: bool = False  # 64-bit mode would change what it computes
    shape: tuple[int, ...] | None = None  # of its value
    error: Exception | None = None  # why it cannot be called at all
    # As in SciPy, it is not called twice in a row with the same parameters.
    last: dict[bytes, Any] = dataclasses.field(default_factory=dict)

    @property
    def closes_over_tracer(self) -> bool:
        return isinstance(self.error, jax.errors.JAXTypeError | jax.errors.UnexpectedTracerError)

    def __call__(self, params: np.ndarray, x: Any = None) -> np.ndarray:
        """Its value, in floats of the precision that it works in."""
        value = self.last.get(params.tobytes()) if x is None else None
        if value is None:
            value = np.array(self._call(params, self.x if x is None else x))
            self.last.clear()
            self.last.update({params.tobytes(): value} if x is None else {})
        if value.dtype in (np.float32, np.complex64):
            return value
        # Objects, such as mpmath's numbers, show whether they are complex only when converted.
        numbers = value.astype(complex)
        return numbers if value.dtype.kind == "c" or np.nansum(abs(numbers.imag)) else numbers.real

    def ignores(self, place: int, params: np.ndarray) -> bool:
        """Whether it never uses that parameter, so that anything at all can stand in its place."""
        try:
            value = self._call([*params[:place], object(), *params[place + 1 :]], self.x)
        except Exception:
            return False
        return np.array_equal(value, self(params), equal_nan=True)

    def _call(self, params: Any, x: Any) -> Any:
        # A trial point may overflow, which the solver deals with.
        with jax.core.eval_context(), jax.enable_x64(self.in_64_bits), np.errstate(all="ignore"):
            return self.applied(params, x)

    def applied(self, params: Any, x: Any) -> Any:
        """The call itself, in whatever trace and mode are current."""
        if self.takes_jax:
            is_numpy = lambda leaf: isinstance(leaf, np.ndarray | np.generic)
            x, params = jax.tree.map(lambda a: jnp.asarray(a) if is_numpy(a) else a, (x, [*params]))
        if (value := self.f(copied(x), *params)) is None:
            raise TypeError("f must return the model's values, not None.")
        return value


def original_of(f: Callable[..., Any], forms: Sequence[Any], start: np.ndarray) -> Original:
    """With the first of the `forms` of `xdata` that `f` takes.

    Failing those it is given JAX's arrays. It may take none, as when it closes over a traced value.
    Any exception that is not about the kind of its arguments is the model's own, and is raised.
    """
    mode = bool(jax.enable_x64.value)
    errors: list[Exception] = []
    for x, takes_jax in [*((x, False) for x in forms), (forms[-1], True)]:
        # 64 bits come first. While a trace lives, JAX reuses its copies of the NumPy arrays that
        # the model reads, so one in 32 bits would leave them rounded.
        for in_64_bits in dict.fromkeys((True, mode)):
            try:
                with jax.enable_x64(in_64_bits):
                    found = _inspected(Original(f, x, in_64_bits, takes_jax), mode, start)
            except _WRONG_KIND as error:
                errors.append(error)
            except ValueError as error:
                if in_64_bits:
                    raise
                # With that mode off, JAX refuses a callback that is to return NumPy's float64.
                errors.append(error)
            else:
                if found.in_64_bits == in_64_bits or not found.needs_own_mode:
                    return found
    return Original(f, forms[0], mode, error=errors[0])


def _inspected(original: Original, mode: bool, start: np.ndarray) -> Original:
    """Inside a trace NumPy still computes, while JAX only records. So nothing is compiled here."""

    shapes = []

    def call() -> None:
        with np.errstate(all="ignore"):
            value = original.applied(start, original.x)
        if getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M"):
            raise TypeError(f"f must return numbers, not values of type {value.dtype}.")
        shapes.append(np.shape(value))
        if isinstance(value, np.ndarray):
            original.last[start.tobytes()] = value.copy()

    try:
        closed = jax.make_jaxpr(call)()
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        # It needs the value of something that JAX computes, so only a real call can tell.
        original = dataclasses.replace(original, in_64_bits=mode)
        return dataclasses.replace(original, shape=original(start).shape)
    original = dataclasses.replace(original, shape=shapes[0])
    if is_traced(closed.consts):
        error = jax.errors.JAXTypeError("f closes over a traced value.")
        return dataclasses.replace(original, error=error)
    if not jaxpr_of(closed).eqns:
        return original
    keeps_mode = not original.in_64_bits or (not mode and is_changed_by_mode(jaxpr_of(closed)))
    return dataclasses.replace(
        original, in_64_bits=not keeps_mode, is_jax=True, needs_own_mode=keeps_mode
    )


def is_changed_by_mode(jaxpr: Any) -> bool:
    """A branch is left out, since that is where libraries put the callbacks that report errors."""
    return any(
        equation.primitive.name in _CHANGED_BY_MODE
        or any(
            is_changed_by_mode(inner)
            for inner in core.jaxprs_in_params(equation.params)
            if equation.primitive.name != "cond" or not _holds_callback(inner)
        )
        for equation in jaxpr.eqns
    )


def _holds_callback(jaxpr: Any) -> bool:
    return any(equation.primitive.name in CALLBACKS for equation in equations_in(jaxpr.eqns))


def copied(x: Any) -> Any:
    """The model may write into its argument, which must leave the data alone."""
    return x.copy() if isinstance(x, np.ndarray) or hasattr(x, "to_numpy") else x


def agree(found: np.ndarray, expected: np.ndarray, counted: Any) -> bool:
    """Whether two values of a model differ by no more than rounding, at the points that count."""
    if found.size != expected.size:
        return False
    found, expected = found.ravel(), expected.ravel()
    if counted is not None and counted.size == found.size:
        found, expected = found[counted.ravel()], expected[counted.ravel()]
    eps = max(float(np.finfo(values.dtype).eps) for values in (found, expected))
    share = _SHARE_IN_FLOAT64 if eps == np.finfo(float).eps else _SHARE_IN_FLOAT32
    finite = expected[np.isfinite(expected)]
    with np.errstate(all="ignore"):
        spread = np.max(np.abs(finite - finite[:1]), initial=0)
        least = share * spread + np.finfo(found.dtype).tiny
        return np.allclose(found, expected, _ROUNDINGS * eps, least, equal_nan=True)
