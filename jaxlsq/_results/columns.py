"""A solution as a table, with a row for each fit."""

from typing import Any

import numpy as np

from jaxlsq._results import report

_NOTES = ("undetermined", "at_fault", "at_bound")


def columns_of(solution: Any) -> dict[str, np.ndarray]:
    if not report.is_readable(solution):
        raise TypeError("The solution is being traced. Call table outside jit, grad and vmap.")
    flat = lambda values: np.array(values).reshape(-1)
    table = {name: flat(getattr(solution, name)) for name in ("status", "success", "cost")}
    notes = {note: np.full(len(table["cost"]), "", object) for note in _NOTES}
    for parameter in report.parameters(solution):
        own = {"": parameter.value, "_stderr": parameter.stderr}
        own |= {"_lower": parameter.lower, "_upper": parameter.upper}
        own = {suffix: values for suffix, values in own.items() if values is not None}
        # A parameter may itself be called "cost", and must not replace that column.
        stem = parameter.name
        while any(stem + suffix in table or stem + suffix in notes for suffix in own):
            stem = f"x.{stem}"
        table |= {stem + suffix: flat(values) for suffix, values in own.items()}
        flags = parameter.undetermined, parameter.at_fault, parameter.at_lower | parameter.at_upper
        for names, flag in zip(notes.values(), map(flat, flags), strict=True):
            names[flag & (names != "")] += ", "
            names[flag] += parameter.name
    return table | notes
