"""A solution as a table, with a row for each fit."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np

from jaxlsq._results import report

_NOTES = ("undetermined", "at_fault", "at_bound")
# The mark by which xarray knows that objects are strings, without computing them to look.
_STRINGS = np.dtype(object, metadata={"element_type": str})


def columns_of(
    solution: Any, taken: Collection[Hashable] = (), estimates_only: bool = False
) -> dict[str, np.ndarray]:
    """No parameter gets a name that is `taken`.

    With `estimates_only`, a value that is undetermined is NaN, as is all that a failed fit gives.
    """
    if not report.is_readable(solution):
        raise TypeError("The solution is being traced. Call table outside jit, grad and vmap.")
    flat = lambda values: np.array(values).reshape(-1)
    table = {name: flat(getattr(solution, name)) for name in ("status", "success", "cost")}
    notes = {note: np.full(len(table["cost"]), "", _STRINGS) for note in _NOTES}
    for parameter in report.parameters(solution):
        given = {"": parameter.value, "_stderr": parameter.stderr}
        given |= {"_lower": parameter.lower, "_upper": parameter.upper}
        own = {suffix: flat(values) for suffix, values in given.items() if values is not None}
        if estimates_only:
            own[""][flat(parameter.undetermined)] = np.nan
            for values in own.values():
                values[~table["success"]] = np.nan
        # A parameter may itself be called "cost", and must not replace that column.
        stem = parameter.name
        while any(stem + suffix in names for suffix in own for names in (table, notes, taken)):
            stem = f"x.{stem}"
        table |= {stem + suffix: values for suffix, values in own.items()}
        flags = parameter.undetermined, parameter.at_fault, parameter.at_lower | parameter.at_upper
        for names, flag in zip(notes.values(), map(np.flatnonzero, flags), strict=True):
            names[flag[names[flag] != ""]] += ", "
            names[flag] += parameter.name
    return table | notes
