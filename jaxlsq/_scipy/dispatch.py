"""An array that answers NumPy's dispatch protocols with the functions of JAX.

NumPy offers each call to its arguments through `__array_ufunc__` and `__array_function__`, and the
ufuncs of `scipy.special` do the same. A model that is written with them can so be traced unchanged.

JAX's functions are not always NumPy's, and a write here reaches no view of its array. So the result
is only a candidate, to be compared with NumPy's own value.
"""

import contextvars
import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from jaxlsq._arrays import is_traced
from jaxlsq._scipy.original import copied

# `np.array` and the methods of NumPy's own arrays offer no dispatch. They are given an array of
# objects, in which each entry is traced by itself. More entries than this would compile slowly.
_MOST_OBJECTS = 32
# These take a list of arrays, where any other function reads a list as one array.
_TAKE_LISTS = frozenset(
    "block column_stack concat concatenate dstack hstack multi_dot select stack vstack".split()
)
_SAME_AS_NUMPY = ("cbrt", "exp2", "expm1", "log1p")
# A Python loop over the data is given up after this many operations, which could not be compiled.
_MOST_OPERATIONS = 5000

_operations: contextvars.ContextVar[Iterator[int]] = contextvars.ContextVar("operations")


def translated(f: Callable[..., Any], x: Any, *params: Any) -> jax.Array:
    """`f(x, *params)`, with JAX's functions in place of NumPy's."""

    def own(leaf: Any) -> Any:
        is_known = isinstance(leaf, jax.Array) and not is_traced(leaf)
        return wrapped(np.array(leaf) if is_known else copied(leaf))

    token = _operations.set(itertools.count())
    try:
        return jnp.asarray(as_array(f(jax.tree.map(own, x), *map(wrapped, params))))
    finally:
        _operations.reset(token)


class DispatchArray:
    """Holds a JAX array or, while it does not depend on anything traced, a NumPy one."""

    # A pandas column leaves arithmetic to an operand whose priority is above its own.
    __pandas_priority__ = 5000
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, value: Any) -> None:
        self._value = value

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        (target, *others) = options.pop("out", (None,))
        if others or method == "at" or (target is not None and "where" in options):
            raise TypeError(f"{ufunc.__name__} cannot write its result in that way")
        counterpart = lambda: getattr(_counterpart_of_ufunc(ufunc), method)
        result = _call(getattr(ufunc, method), counterpart, inputs, options)
        return result if target is None else _written(target, result)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.piecewise:
            return _piecewise(*args, **options)
        return _call(function, lambda: _counterpart_of_function(function), args, options)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        value = self._value
        if not isinstance(value, jax.Array):
            return np.array(value, dtype, copy=copy)
        if value.size > _MOST_OBJECTS or (dtype is not None and dtype != np.dtype(object)):
            raise TypeError("np.array, np.asarray and the arrays they make need its values")
        objects = np.empty(value.shape, object)
        for at in np.ndindex(value.shape):
            objects[at] = DispatchArray(value[at])
        return objects

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(self._value)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if not hasattr(self._value, name) and isinstance(getattr(np, name, None), np.ufunc):
            # This is how a ufunc acts on each entry of an array of objects.
            return functools.partial(getattr(np, name), self)
        if not callable(attribute := getattr(self._value, name)):
            return wrapped(attribute)
        method = lambda array, *args, **options: getattr(array, name)(*args, **options)
        in_jax = lambda array, *args, **options: method(jnp.asarray(array), *args, **options)
        return lambda *args, **options: _call(method, lambda: in_jax, (self, *args), options)

    def __getitem__(self, index: Any) -> Any:
        value, index = self._value, _as_index(index)
        return wrapped((jnp.asarray(value) if _holds_jax(index) else value)[index])

    def __setitem__(self, index: Any, new: Any) -> None:
        value, index, new = self._value, _as_index(index), as_array(new)
        if not _holds_jax((value, index, new)):
            value[index] = new
        elif _holds_jax(index) and getattr(index, "dtype", None) == np.bool_ and not np.ndim(new):
            self._value = jnp.where(
                index.reshape(index.shape + (1,) * (value.ndim - index.ndim)), new, value
            )
        else:
            self._value = jnp.asarray(value).at[index].set(new)

    def __len__(self) -> int:
        return len(self._value)

    def __iter__(self) -> Iterator[Any]:
        return (self[place] for place in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self._value)

    def __float__(self) -> float:
        return float(self._value)

    def __int__(self) -> int:
        return int(self._value)

    def __repr__(self) -> str:
        return repr(self._value)


def _define_operators() -> None:
    def forward(function: Any) -> Callable[..., Any]:
        return lambda *operands: _call(function, lambda: function, operands, {})

    def reflected(function: Any) -> Callable[..., Any]:
        return lambda self, other: forward(function)(other, self)

    def in_place(function: Any) -> Callable[..., Any]:
        return lambda self, other: _written(self, forward(function)(self, other))

    for name in "abs eq ge gt invert le lt ne neg pos".split():
        setattr(DispatchArray, f"__{name}__", forward(getattr(operator, name)))
    for name in "add and floordiv matmul mod mul or pow sub truediv xor".split():
        function = getattr(operator, f"__{name}__")
        for prefix, form in (("", forward), ("r", reflected), ("i", in_place)):
            setattr(DispatchArray, f"__{prefix}{name}__", form(function))


_define_operators()
# A function of JAX that is compiled takes its arguments apart as pytrees.
jax.tree_util.register_pytree_node(
    DispatchArray, lambda array: ((array._value,), None), lambda _, leaves: leaves[0]
)


def wrapped(value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(map(wrapped, value))
    is_array = isinstance(value, jax.Array) or (type(value) is np.ndarray and value.ndim > 0)
    return DispatchArray(value) if is_array else value


def _unwrapped(value: Any) -> Any:
    if isinstance(value, DispatchArray):
        return value._value
    if type(value) in (tuple, list):
        return type(value)(map(_unwrapped, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return as_array(value.tolist())
    is_column = hasattr(value, "to_numpy") and not isinstance(value, type)
    return value.to_numpy() if is_column else value


def as_array(value: Any) -> Any:
    """The plain array or number that a value stands for."""
    value = _unwrapped(value)
    if type(value) not in (tuple, list):
        return value
    return jnp.asarray(value) if _holds_jax(value) else np.asarray(value)


def _as_index(index: Any) -> Any:
    return tuple(map(as_array, index)) if type(index) is tuple else as_array(index)


def _holds_jax(tree: Any) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))


def _call(original: Any, counterpart: Callable[[], Any], args: Any, options: dict[str, Any]) -> Any:
    """What does not depend on a traced value is left to NumPy, which has every function."""
    args, options = _unwrapped(args), {key: _unwrapped(value) for key, value in options.items()}
    if not _holds_jax((args, list(options.values()))):
        return wrapped(original(*args, **options))
    if next(_operations.get(itertools.count())) > _MOST_OPERATIONS:
        raise TypeError("a Python loop makes too many operations to compile")
    if getattr(original, "__name__", "") not in _TAKE_LISTS:
        is_numbers = lambda arg: type(arg) is list or (type(arg) is tuple and _holds_jax(arg))
        args = [as_array(arg) if is_numbers(arg) else arg for arg in args]
    return wrapped(counterpart()(*args, **options))


def _written(target: Any, result: Any) -> Any:
    """The result of `target += …`. A number, or an array of NumPy's own, is left as it was."""
    if isinstance(target, DispatchArray) and np.ndim(target._value):
        target._value = _unwrapped(result)
        return target
    return result


def _counterpart_of_function(function: Any) -> Any:
    modules = {"numpy": jnp, "numpy.linalg": jnp.linalg, "numpy.fft": jnp.fft}
    found = getattr(modules.get(function.__module__), function.__name__, None)
    if found is None:
        raise TypeError(f"JAX has no {function.__module__}.{function.__name__}")
    return found


def _counterpart_of_ufunc(ufunc: Any) -> Any:
    name, special, found = ufunc.__name__, jax.scipy.special, None
    if getattr(np, name, None) is ufunc or name in _SAME_AS_NUMPY:
        found = getattr(jnp, name, None)
    elif getattr(scipy.special, name, None) is ufunc:
        own = {"psi": special.digamma, "exp10": lambda x: 10.0**x, "voigt_profile": _voigt_profile}
        found = own.get(name) or getattr(special, name, None)
    if found is None:
        raise TypeError(f"JAX has no {name}")
    return found


def _voigt_profile(x: Any, sigma: Any, gamma: Any) -> jax.Array:
    """With no Gaussian part, it is the Lorentzian."""
    width = jnp.where(sigma == 0, 1, sigma) * 2**0.5
    mixed = jax.scipy.special.wofz((x + 1j * gamma) / width).real / (width * np.pi**0.5)
    lorentzian = gamma / (np.pi * jnp.where(sigma == 0, x**2 + gamma**2, 1))
    return jnp.where(sigma == 0, lorentzian, mixed)


def _piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **options: Any) -> Any:
    """Each piece is evaluated everywhere, since where it applies may depend on the parameters."""
    conditions = jnp.atleast_2d(as_array(condlist))
    if len(funclist) - len(conditions) not in (0, 1):
        raise ValueError("piecewise needs a function for each condition, and at most one more")
    value = lambda piece: as_array(piece(x, *args, **options) if callable(piece) else piece)
    result = value(funclist[-1]) if len(funclist) > len(conditions) else 0.0
    with np.errstate(all="ignore"):
        for condition, piece in zip(conditions, funclist, strict=False):
            result = jnp.where(condition, value(piece), result)
    return wrapped(result)
