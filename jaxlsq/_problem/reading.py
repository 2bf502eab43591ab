"""Which parameters a traced function never reads.

An unused parameter has a zero column in J, as does one that is stranded on a plateau. The first
leaves a perfectly good fit and the second does not, and only the program can tell them apart.
"""

from typing import Any

import numpy as np
from jax.extend import core

from jaxlsq._jaxprs import indexed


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
                flags = read[atom].reshape(-1)
                everything = np.arange(flags.size).reshape(atom.aval.shape)
                parts = indexed(equation, everything) or [everything] * len(used)
                for part, is_used in zip(parts, used, strict=True):
                    flags[part] |= is_used
    return list(read.values())
