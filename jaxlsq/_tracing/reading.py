"""Which parameters a traced function reads."""

from typing import Any

import numpy as np
from jax.extend import core

from jaxlsq._tracing.jaxprs import indexed, variables


def entries_read(jaxpr: Any, count: int) -> list[np.ndarray]:
    """For each of the first `count` inputs, flags that are false only where it is surely unread.

    An unused parameter has a zero column in J, as does one that is stranded on a plateau. The first
    leaves a perfectly good fit and the second does not, and only the program can tell them apart.
    """
    read = {variable: np.zeros(variable.aval.shape, bool) for variable in jaxpr.invars[:count]}
    live = set(variables(jaxpr.outvars))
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


def index_out_of_range(jaxpr: Any, count: int) -> tuple[int, int] | None:
    """A constant index past the end of one of the first `count` inputs, and that axis's length.

    JAX reads the nearest entry instead, so a start that is too short would fit another model.
    """
    # JAX writes such an index k as `select_n(k < 0, k, k + length)`.
    made_by = {equation.outvars[0]: equation for equation in jaxpr.eqns if equation.outvars}

    def written(start: Any) -> int | None:
        choice = None if isinstance(start, core.Literal) else made_by.get(start)
        if choice is None or choice.primitive.name != "select_n":
            return None
        test, index = choice.invars[:2]
        comparison = None if isinstance(test, core.Literal) else made_by.get(test)
        atoms = (index, *(comparison.invars if comparison else [test]))
        is_constant = all(isinstance(atom, core.Literal) for atom in atoms)
        return int(index.val) if is_constant else None

    for equation in jaxpr.eqns:
        if equation.primitive.name == "dynamic_slice":
            array, *starts = equation.invars
            if any(array is parameter for parameter in jaxpr.invars[:count]):
                for index, length in zip(map(written, starts), array.aval.shape, strict=True):
                    if index is not None and not -length <= index < length:
                        return index, length
    return None
