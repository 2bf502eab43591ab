"""Whether a traced function reads a parameter that is not there."""

from typing import Any

from jax.extend import core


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
