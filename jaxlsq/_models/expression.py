"""Components, their sums and products, and the methods that they share."""

import abc
import functools
import numbers
import operator
import re
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlsq._inputs import conversion
from jaxlsq._models.fitting import fit_model
from jaxlsq._models.parameters import Parameter
from jaxlsq._results.solution import Solution


class Expression(abc.ABC):
    """A model: one component, or several that are joined by `+` and `*`."""

    _parts: tuple["Component", ...]

    def __call__(self, p: Mapping[str, Any], x: Any) -> Array:
        """The model's value at `x`, for one set of parameters."""
        x = _as_floats(x, "x")
        terms = {part.name: part._terms(p, x) for part in self._parts}
        return self._joined({name: functools.reduce(operator.add, terms[name]) for name in terms})

    def components(self, p: Mapping[str, Any], x: Any) -> dict[str, Array]:
        """The value of each component. A component with several terms has a row for each."""
        x = _as_floats(x, "x")
        terms = {part.name: part._terms(p, x) for part in self._parts}
        return {name: jnp.stack(own) if len(own) > 1 else own[0] for name, own in terms.items()}

    def derived(self, p: Mapping[str, Any]) -> dict[str, dict[str, Array]]:
        """Quantities such as `height` and `fwhm`, by component, for one fit or a batch.

        `jaxlsq.band(model.derived, solution)` gives their errors.
        """
        found = {part.name: part._derived(**part._values(p)) for part in self._parts}
        return {name: quantities for name, quantities in found.items() if quantities}

    def fit(
        self, x: Any, y: Any, start: Any = None, *, counts: bool = False, **options: Any
    ) -> Solution:
        """Fit the model to `y`, within its natural bounds. It works under `jit`, `vmap` and `grad`.

        The terms of a component come back in order of center, rate, frequency or exponent, unless
        `bounds`, `fixed` or `priors` tell them apart, or there is `eq` or `ineq`.

        Args:
            x: The positions of the data.
            y: The measurements.
            start: Any of the parameters, as a dict of dicts. A scalar stands for every term. Unless
                all are given, the fit searches for the best minimum.
            counts: Whether `y` holds counts, to be fitted as by `fit_counts`.
            **options: Those of `least_squares`, or of `fit_counts`. `statistics` is true by
                default. A parameter that is `fixed` needs a value in `start`.

        Returns:
            The `Solution`.
        """
        return fit_model(self, self._parts, x, y, start, counts, options)

    def __add__(self, other: "Expression") -> "Expression":
        return _Pair(self, "+", other) if isinstance(other, Expression) else NotImplemented

    def __mul__(self, other: "Expression") -> "Expression":
        return _Pair(self, "*", other) if isinstance(other, Expression) else NotImplemented

    @abc.abstractmethod
    def _joined(self, values: dict[str, Array]) -> Array:
        """The whole, from the value of each component."""


class _Pair(Expression):
    def __init__(self, left: Expression, sign: str, right: Expression) -> None:
        self._left, self._sign, self._right = left, sign, right
        self._parts = left._parts + right._parts
        if shared := {part.name for part in left._parts} & {part.name for part in right._parts}:
            raise ValueError(
                f"Two components are named {min(shared)!r}. Give one another name, as in "
                "Gaussian(name='broad'), or ask one component for several terms, as in Gaussian(2)."
            )

    def _joined(self, values: dict[str, Array]) -> Array:
        left, right = self._left._joined(values), self._right._joined(values)
        return left + right if self._sign == "+" else left * right

    def __repr__(self) -> str:
        is_weaker = lambda side: self._sign == "*" and getattr(side, "_sign", "") == "+"
        sides = (
            f"({side})" if is_weaker(side) else f"{side}" for side in (self._left, self._right)
        )
        return f" {self._sign} ".join(sides)


class Component(Expression):
    """The sum of `count` terms of one formula."""

    _parameters: dict[str, Parameter]
    _sorted_by: str | None = None
    _is_long = False  # its formula is then compiled once for all the terms

    def __init__(self, count: int = 1, *, name: str | None = None) -> None:
        self.count = whole_number(count, "count", 1)
        if name is not None and (not isinstance(name, str) or not name):
            raise TypeError(f"name must be a string that is not empty, not {name!r}.")
        self.name = name or self._usual_name()
        self._parts = (self,)

    def __repr__(self) -> str:
        name = "" if self.name == self._usual_name() else f", name={self.name!r}"
        return f"{type(self).__name__}({self._argument()}{name})"

    def _usual_name(self) -> str:
        return re.sub(r"(?<!^)(?=[A-Z])", "_", type(self).__name__).lower()

    def _argument(self) -> Any:
        return self.count

    @abc.abstractmethod
    def _term(self, x: Array, /, *args: Any, **values: Any) -> Array:
        """The formula, for a scalar of each parameter."""

    def _derived(self, /, *args: Any, **values: Any) -> dict[str, Array]:
        return {}

    def _joined(self, values: dict[str, Array]) -> Array:
        return values[self.name]

    def _values(self, p: Any) -> dict[str, Array]:
        needed = [key for key, parameter in self._parameters.items() if not parameter.is_setting]
        own = p.get(self.name) if isinstance(p, Mapping) else None
        if not isinstance(own, Mapping) or not set(needed) <= own.keys() <= self._parameters.keys():
            raise ValueError(
                f"The parameters must be a dict, such as solution.x, in which {self.name!r} is a "
                f"dict with the keys {needed}; got {own if own is not None else type(p).__name__}."
            )
        return {key: _as_floats(own[key], f"{self.name}.{key}") for key in own}

    def _terms(self, p: Any, x: Array) -> list[Array]:
        values = self._values(p)
        for key, value in values.items():
            if value.shape not in ((), (self.count,)):
                raise ValueError(
                    f"{self.name}.{key} has shape {value.shape}, but {self} takes a number for "
                    f"each term. For a batch of fits, use jax.vmap(model, (0, None))."
                )
        if self._is_long and self.count > 1:
            columns = {key: v.reshape(-1, *[1] * x.ndim) for key, v in values.items()}
            whole = self._term(x[None], **columns)
            return list(jnp.broadcast_to(whole, (self.count, *x.shape)))
        # Each term has an expression of its own, so that a column of J touches no other.
        return [
            self._term(x, **{key: v[term] if v.ndim else v for key, v in values.items()})
            for term in range(self.count)
        ]


def whole_number(value: Any, name: str, least: int) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def _as_floats(value: Any, name: str) -> Array:
    """A Python number stays weakly typed, so that it widens nothing."""
    value = value if isinstance(value, int | float) else conversion.as_numbers(value, name)
    return jnp.asarray(
        value if jnp.issubdtype(jnp.result_type(value), jnp.inexact) else value * 1.0
    )
