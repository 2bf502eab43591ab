"""Calling the original model from a compiled program: to fit it, or to check an answer."""

import functools
import itertools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxlsq._arrays import is_traced
from jaxlsq._compile.host import call_back, on_host
from jaxlsq._inputs.messages import warn
from jaxlsq._scipy import differences
from jaxlsq._scipy.original import Original, agree

_hosts: weakref.WeakValueDictionary[int, "Host"] = weakref.WeakValueDictionary()
_numbers = itertools.count(1)


class Host:
    """Evaluates one model in Python for a compiled program's callbacks.

    A program that runs at once finds its host by a number among its data, so that one compiled
    solver serves every model of one size. A program that is `staged`, to be run later, holds the
    host itself and so keeps it alive.
    """

    def __init__(self, original: Original, x: Any, staged: bool) -> None:
        """The traced leaves of `x` come with each question. The others are the original's."""
        self._original, self._staged = original, staged
        leaves, self._structure = jax.tree.flatten(x)
        self._count = len(leaves)
        self._known = {place: leaf for place, leaf in enumerate(leaves) if not is_traced(leaf)}
        self._error: BaseException | None = None
        self._number = np.zeros(1, np.int32)
        if not staged:
            self._number[0] = next(_numbers)
            _hosts[int(self._number[0])] = self

    def raise_what_the_model_raised(self) -> None:
        if self._error is not None:
            raise self._error

    def model(self, like: Any, lower: Any, upper: Any, moves_x: bool) -> Callable[..., Array]:
        """`f(x, *params)` with a first derivative, which with `moves_x` covers x too.

        Its value has the shape of `like`, and is complex if that is.
        """
        is_complex = like.dtype.kind == "c"
        asking = self._question("_evaluated", shape=like.shape, is_complex=is_complex)
        asking = asking._replace(moves_x=moves_x)

        def call(x: Any, *params: Array) -> Array:
            point, sides, rest = jnp.stack(params), [lower, upper], self._traced_leaves(x)
            if moves_x:
                point, rest = jnp.concatenate([point, x.ravel()]), []
                pairs = zip(sides, (-np.inf, np.inf), strict=True)
                sides = [jnp.concatenate([side, jnp.full(x.size, end)]) for side, end in pairs]
            parts = _evaluate(asking, point, [self._number, *sides, *rest])
            return lax.complex(parts[..., 0], parts[..., 1]) if is_complex else parts[..., 0]

        return call

    def differs(self, x: Any, params: Array, value: Array, counted: Any) -> Array:
        """Whether `value` is not the original's. It is false where a program has no host."""
        given = [params, value.real, value.imag, counted, *self._traced_leaves(x)]
        arrays = [lax.stop_gradient(jnp.asarray(array)) for array in given]
        return _check(self._question("_differs"), self._number, *arrays)

    def _traced_leaves(self, x: Any) -> list[Any]:
        leaves = jax.tree.leaves(x)
        if len(self._known) == self._count:
            return []
        return [leaf for place, leaf in enumerate(leaves) if place not in self._known]

    def _question(self, method: str, **details: Any) -> "_Question":
        return _Question(self if self._staged else None, method, **details)

    def answer(self, question: "_Question", *arrays: np.ndarray) -> Sequence[Any] | None:
        """None once the model has raised. Inside the program, XLA would wrap the exception."""
        if self._error is None:
            try:
                with np.errstate(all="ignore"):
                    return getattr(self, question.method)(question, *arrays)
            except BaseException as error:
                if self._staged:
                    raise
                self._error = error
        return None

    def _call(self, params: np.ndarray, traced: Sequence[np.ndarray]) -> np.ndarray:
        given, places = map(_widened, traced), range(self._count)
        if not traced:
            return self._original(_widened(params))
        leaves = [self._known[place] if place in self._known else next(given) for place in places]
        return self._original(_widened(params), jax.tree.unflatten(self._structure, leaves))

    def _at(self, question: "_Question", point: np.ndarray, traced: Any) -> np.ndarray:
        """The value as real numbers, with its real and any imaginary part along a last axis."""
        if question.moves_x:
            x = self._original.x
            value = self._original(point[: -x.size], point[-x.size :].reshape(x.shape))
        else:
            value = self._call(point, traced)
        if value.size != 1 and value.shape != question.shape:
            raise ValueError(
                f"f returned shape {value.shape}, but ydata has shape {question.shape}. "
                "Make them agree."
            )
        value = np.broadcast_to(value.ravel()[0] if value.size == 1 else value, question.shape)
        if question.is_complex:
            return np.stack([value.real, value.imag], -1)
        # A real model turns complex, as (-1.0) ** 0.5 does, where it leaves its domain.
        return np.where(value.imag == 0, value.real, np.nan)[..., None]

    def _evaluated(
        self, question: "_Question", point: Any, lower: Any, upper: Any, *traced: Any
    ) -> Any:
        if not np.isfinite(point).all():
            return None
        point, lower, upper = map(_widened, (point, lower, upper))

        def function(point: np.ndarray) -> np.ndarray:
            try:
                return self._at(question, point, traced)
            except Exception:
                # SciPy stays strictly inside the bounds, so a model may refuse a point on one.
                if np.array_equal(inside := _strictly_inside(point, lower, upper), point):
                    raise
                return self._at(question, inside, traced)

        value = function(point)
        if not question.with_jacobian:
            return [value]
        return value, differences.jacobian(function, point, value, lower, upper)

    def _differs(self, _: "_Question", *arrays: np.ndarray) -> Any:
        """Each array has the leading axes of any `vmap`."""
        flags = np.zeros(arrays[0].shape[:-1], bool)
        for fit in np.ndindex(flags.shape):
            params, real, imaginary, counted, *traced = (array[fit] for array in arrays)
            if np.isfinite(params).all():
                value = real + 1j * imaginary if imaginary.any() else real
                flags[fit] = not agree(value, self._call(params, traced), counted)
        if flags.any():
            warn(
                "At the answer of a fit, the translation of f to JAX does not give NumPy's value, "
                "so that fit is NaN. A plain call of curve_fit, with no vmap, jit or grad, fits it."
            )
        return [flags]


class _Question(NamedTuple):
    """The part of a call to the host that belongs to the compiled program."""

    host: Host | None
    method: str
    shape: tuple[int, ...] = ()
    is_complex: bool = False
    moves_x: bool = False
    with_jacobian: bool = False

    def callback(self, types: Sequence[Any]) -> Callable[..., Sequence[Any]]:
        def reply(number: np.ndarray, *arrays: np.ndarray) -> Sequence[Any]:
            host = self.host or _hosts[int(number.flat[0])]
            results = host.answer(self, *arrays)
            return results or [np.full(shape, np.nan).astype(dtype) for shape, dtype in types]

        return reply


def _strictly_inside(point: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """A parameter on a bound moves to the next number, or from zero to the least normal one."""
    step = np.where(lower < upper, np.maximum(np.abs(np.spacing(point)), np.finfo(float).tiny), 0)
    return point + step * (point == lower) - step * (point == upper)


def _widened(array: np.ndarray) -> np.ndarray:
    return np.array(array, float if array.dtype.kind == "f" else array.dtype)


# JAX keeps one trace of a jitted function, so equal questions give one callback and one program.
@functools.partial(jax.jit, static_argnums=0)
def _ask(question: _Question, point: Array, data: list[Array]) -> list[Array]:
    shape = (*question.shape, 1 + question.is_complex)
    shapes = [shape, (len(point), *shape)][: 1 + question.with_jacobian]
    types = [(shape, point.dtype) for shape in shapes]
    return call_back(data[0], point, *data[1:], function=question.callback(types), types=types)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _evaluate(question: _Question, point: Array, data: list[Array]) -> Array:
    return _ask(question, point, data)[0]


@_evaluate.defjvp
def _evaluate_jvp(question: _Question, primals: Any, tangents: Any) -> Any:
    value, rows = _ask(question._replace(with_jacobian=True), *primals)
    return value, jnp.tensordot(tangents[0], rows, 1, precision="highest")


@functools.partial(jax.jit, static_argnums=0)
def _check(question: _Question, number: Array, *arrays: Array) -> Array:
    """A whole batch goes to the host in one call, which costs far more than NumPy's work."""

    @custom_vmap
    def ask(number: Array, params: Array, *rest: Array) -> Array:
        flags = jax.ShapeDtypeStruct(params.shape[:-1], np.dtype(bool))
        reply = question.callback([(flags.shape, flags.dtype)])
        return on_host(reply, [flags], number, params, *rest)[0]

    @ask.def_vmap
    def together(size: int, is_mapped: list[bool], *arrays: Array) -> tuple[Array, bool]:
        pairs = zip(arrays, is_mapped, strict=True)
        return ask(*(a if has else jnp.broadcast_to(a, (size, *a.shape)) for a, has in pairs)), True

    return ask(number, *arrays)
