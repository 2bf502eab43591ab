"""The public interface as a table, with a row for each function, type and field."""

import dataclasses
import enum
import inspect

import jax
import numpy as np

import jaxlsq


def _result_types():
    """These are not for importing, so they are found in results, by tracing alone."""
    line = lambda p: p[0] + p[1] * np.arange(3.0)
    found = []

    def call(start):
        fit = jaxlsq.least_squares(line, start, history=True, statistics=True)
        parts = fit.multipliers, fit.history, fit.statistics
        found.extend([*parts, jaxlsq.band(line, fit), jaxlsq.derivatives(line, start)])

    jax.eval_shape(call, np.ones(2))
    return {type(part).__name__: type(part) for part in found}


def _parameters(function):
    """The name, the way of passing and the default of each. Fields come in this form too."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def _rows(name, thing):
    if isinstance(thing, enum.EnumType):
        yield from ((f"{name}.{member.name}", int(member)) for member in thing)
    elif inspect.isclass(thing):
        yield name, _parameters(thing)
        # A tuple's length is public as well, because users unpack it.
        yield f"{name} is", len(thing._fields) if issubclass(thing, tuple) else "a class"
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        for attribute in [*(field.name for field in fields), *vars(thing)]:
            if not attribute.startswith("_"):
                yield f"{name}.{attribute}", "an attribute"
    elif inspect.ismodule(thing):
        for member in thing.__all__:
            yield from _rows(f"{name}.{member}", getattr(thing, member))
    else:
        yield name, _parameters(thing)


def describe_interface():
    things = {"jaxlsq": jaxlsq, **_result_types()}
    return dict(row for name, thing in things.items() for row in _rows(name, thing))
