"""A hashable summary of what a traced function computes."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxlsq._tracing.jaxprs import jaxpr_of
from jaxlsq._tracing.traits import Trait, primitives_with

CUSTOM_RULES = primitives_with(Trait.CUSTOM_RULE)


class Fingerprinter:
    """Walks a jaxpr, and notes on the way which primitives it uses and how many equations."""

    def __init__(self) -> None:
        self.primitives: set[str] = set()
        self.equations = 0

    def jaxpr(self, jaxpr: Any) -> Hashable:
        """Equal for two jaxprs that compute the same thing from their inputs and constants."""
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        numbers = {variable: number for number, variable in enumerate(inputs)}

        def atom(value: Any) -> Hashable:
            if isinstance(value, core.Literal):
                return value.aval, np.asarray(value.val).tobytes()
            return numbers[value]

        parts: list[Hashable] = [tuple(variable.aval for variable in inputs)]
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            self.primitives.add(name)
            self.equations += 1
            params = equation.params
            if name in CUSTOM_RULES:
                params = {key: value for key, value in params.items() if not callable(value)}
                params = {k: v for k, v in params.items() if not hasattr(v, "call_wrapped")}
            elif name == "reduce":
                # The Python function is new on every trace, and its jaxpr says all that it does.
                params = {key: value for key, value in params.items() if key != "computation"}
            parts.append((name, tuple(map(atom, equation.invars)), self._value(params)))
            for variable in equation.outvars:
                numbers[variable] = len(numbers)
        return (*parts, tuple(map(atom, jaxpr.outvars)))

    def closed(self, closed: Any) -> Hashable:
        """As `jaxpr`, with the values of the constants too."""
        return self.jaxpr(jaxpr_of(closed)), self._value(list(closed.consts))

    def _value(self, value: Any) -> Hashable:
        if hasattr(value, "eqns"):
            return self.closed(value) if hasattr(value, "consts") else self.jaxpr(value)
        if isinstance(value, dict):
            return tuple((key, self._value(item)) for key, item in value.items())
        # A named tuple may hold programs too, as that of a linear solve does.
        if isinstance(value, tuple | list):
            return tuple(map(self._value, value))
        if isinstance(value, jax.core.Tracer):
            return object()
        if isinstance(value, Hashable) and not isinstance(value, jax.Array):
            try:
                hash(value)
                return value
            except TypeError:
                pass
        try:
            array = np.asarray(value)
        except TypeError:
            return object()
        # What cannot be compared gets a key that equals no other, and so is compiled again.
        return object() if array.dtype.hasobject else (array.dtype, array.shape, array.tobytes())
