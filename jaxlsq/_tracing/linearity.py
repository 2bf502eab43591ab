"""Which parameters enter a traced function linearly, such as amplitudes and offsets.

The answer only steers the damping, so a wrong one costs iterations and never a wrong result.
"""

from typing import Any

import numpy as np

from jaxlsq._layout import Layout
from jaxlsq._tracing.inlining import inline
from jaxlsq._tracing.jaxprs import indexed

# Each of these is linear in all of its floating-point operands together,
_LINEAR = frozenset(
    """
    add add_any broadcast_in_dim complex concatenate conj convert_element_type copy cumsum
    dynamic_slice dynamic_update_slice fft gather imag neg pad real reduce_sum reshape rev
    scatter-add select_n slice split squeeze stack sub tile transpose unstack
    """.split()
)
# and each of these in either operand.
_BILINEAR = frozenset({"mul", "dot_general", "conv_general_dilated"})


def linear_parameters(closed: Any, layout: Layout) -> np.ndarray:
    """Flags parameters in which the function is linear, all at once, while the rest stand still.

    Of two that multiply each other, the first is taken.
    """
    size = layout.as_real().size
    leaves: list[Any] = layout.as_real().leaves(np.arange(size))  # type: ignore[arg-type]
    # Values that are parts of the parameters, as arrays of their indices.
    views = dict(enumerate(map(np.asarray, leaves)))
    among = lambda view: np.isin(np.arange(size), view)
    reads = {value: among(view) for value, view in views.items()}
    coupled, nothing = np.zeros((size, size), bool), np.zeros(size, bool)
    for step in inline(closed).steps:
        operands = [reads.get(value, nothing) for value in step.inputs]
        if not (read := np.any([nothing, *operands], axis=0)).any():
            continue
        if step.inputs[0] in views and (parts := indexed(step.equation, views[step.inputs[0]])):
            views.update(zip(step.outputs, parts, strict=True))
            reads.update(zip(step.outputs, map(among, parts), strict=True))
            continue
        reads.update(dict.fromkeys(step.outputs, read))
        if step.name in _BILINEAR:
            coupled |= np.outer(*operands)
        elif step.name == "div":
            coupled |= np.outer(read, operands[1])
        elif step.name not in _LINEAR:
            coupled |= np.outer(read, read)
    coupled |= coupled.T
    linear = nothing.copy()
    for index in np.flatnonzero(~np.diagonal(coupled)):
        linear[index] = not coupled[index, linear].any()
    return layout.for_each_entry([linear[leaf] for leaf in leaves], bool)
