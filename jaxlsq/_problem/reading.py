"""Which parameters a traced function never reads.

An unused parameter has a zero column in J, as does one that is stranded on a plateau. The first
leaves a perfectly good fit and the second does not, and only the program can tell them apart.
"""

from typing import Any

import numpy as np
from jax.extend import core


def entries_read(jaxpr: Any, count: int) -> list[np.ndarray]:
    """For each of the first `count` inputs, flags that are false only where it is surely unread."""
    read = {variable: np.zeros(variable.aval.shape, bool) for variable in jaxpr.invars[:count]}
    live = {atom for atom in jaxpr.outvars if not isinstance(atom, core.Literal)}
    for variable in live & read.keys():
        read[variable][...] = True
    for equation in reversed(jaxpr.eqns):
        used = [variable in live for variable in equation.outvars]
        if not any(used):
            continue
        for atom in equation.invars:
            if isinstance(atom, core.Literal):
                continue
            live.add(atom)
            if atom in read:
                read[atom][_region(equation, used)] = True
    return list(read.values())


def _region(equation: Any, used: list[bool]) -> Any:
    """The part of its operand that an equation reads: all of it, unless it is plain indexing."""
    name, params = equation.primitive.name, equation.params
    if name == "slice":
        return tuple(map(slice, params["start_indices"], params["limit_indices"]))
    if name in ("unstack", "split"):
        flags = np.repeat(used, params.get("sizes", 1))
        return (*[slice(None)] * params["axis"], flags)
    return ...
