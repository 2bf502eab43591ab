"""The warning for a rotation among the parameters."""

import sys
from typing import Any

import jax

from jaxlsq._inputs.messages import warn


def warn_of_rotations(x0: Any) -> None:
    # A program that has not imported the class holds none, and need not wait for the import.
    if (module := sys.modules.get("jax.scipy.spatial.transform")) is None:
        return
    is_rotation = lambda node: isinstance(node, module.Rotation)
    if any(map(is_rotation, jax.tree.leaves(x0, is_leaf=is_rotation))):
        warn(
            "x0 holds a Rotation, whose quaternion is fitted as four free numbers and will not "
            "keep a length of 1. Fit a rotation vector that turns a fixed reference, as the recipe "
            "in docs/guide/rotation.md does."
        )
