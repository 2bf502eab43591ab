"""Telling a redundancy in the model from a plateau, where J lacks rank at a stationary point.

A true redundancy, such as that of a and b in a·b, holds in every row and at every point.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxlsq._arrays import epsilon, finite_or_zero, take, while_loop
from jaxlsq._descent.quick import quadratic_model
from jaxlsq._descent.task import Task
from jaxlsq._linalg.box import clip
from jaxlsq._linalg.decompose import eigenvectors
from jaxlsq._linalg.dense import gram_floor, rescaled
from jaxlsq._problem.factored import share_that_feels
from jaxlsq._problem.objective import Objective

# A sigmoid saturates from an argument of 16 in float32, and this brings that back to one.
_MILD_SHRINKING = 1 / 16


def only_looks_redundant(task: Task, x: Array, null: Array, flat: Array) -> Array:
    """Whether some rows feel the direction `null`, or J lacks fewer than `flat` ranks elsewhere."""
    # The user's residuals come first. The terms for constraints add rank only where they bind.
    objective = Objective(task.objective.residuals[:1], box=task.objective.box)
    eps = epsilon(x)

    def look() -> Array:
        # The start may lie on the same plateau. So the parameters that trade off are also shrunk,
        # and set to one. Growing them would saturate a sound model too, such as a softmax.
        others = [share * x for share in (_MILD_SHRINKING, eps**0.5, eps)] + [jnp.ones_like(x)]
        moved = (clip(objective.box, jnp.where(null != 0, other, x)) for other in others)
        places = jnp.stack([task.start, *moved])
        visit = lambda state: (state[0] + 1, _nullity(objective, take(places, state[0])) < flat)
        unsure = lambda state: (state[0] < len(places)) & ~state[1]
        felt = share_that_feels(objective, x, null) > eps**0.5
        return while_loop(unsure, visit, (jnp.int32(0), felt))[1]

    return lax.cond(flat > 0, look, lambda: flat > 0)


def _nullity(objective: Objective, x: Array) -> Array:
    """The most ranks that J may lack. A column that is not finite, or underflows, is one."""
    point, gram = quadratic_model(objective, x, exact=False)
    eps = epsilon(x)
    sound = point.diagonal > jnp.finfo(x.dtype).tiny / eps**2
    lengths = jnp.where(sound, jnp.sqrt(point.diagonal), jnp.inf)
    values, _ = eigenvectors(finite_or_zero(rescaled(gram, lengths)))
    # Well clear of the rounding, even in float64, where the floor itself is tight.
    return jnp.sum(values < max(eps**0.65, gram_floor(gram)), dtype=jnp.int32)
