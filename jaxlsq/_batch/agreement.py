"""Whether stored results come from the same function as fresh ones, when the software has changed.

Another solver finds the same well-determined minimisers, and need not agree on anything else.
Which results are well determined is measured: the function is run once more with each of its
solves perturbed, and a result is trusted only as far as it then stays put. That also covers
whatever the user has derived from a fit.
"""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlsq._batch.leaves import Leaves

# While this is true, `_api/perturb.py` alters each solve that is traced. It is part of the key of
# JAX's caches, so a function that the user has jitted is traced again.
perturbing = jax.make_user_context(False)
# The relative size of a perturbation: far above rounding, and well inside the basin of a minimum.
PERTURBATION = 1e-2
# A parameter that the data leave free keeps some part of its perturbation. If it keeps a tenth of
# it, this factor lets it have any value at all.
_AMPLIFICATION = 30 / PERTURBATION
# Another solver may take a few fits to another local minimum, while another model moves most.
_SHARE_AMONG_SUCCESSES = 1 / 4
# Where the fits that failed are among those counted, only a majority shows another model.
_SHARE_AMONG_ALL = 1 / 2
# The other fields of a solution tell how it was reached, follow from these, or are not unique.
_ESSENTIAL = re.compile(r"\.(x|cost|statistics\.stderr)\b")


class Count(NamedTuple):
    """How one leaf compares, over the fits or the items that can be compared."""

    name: str
    differing: int
    compared: int
    share: float  # how many of them another solver may change

    @property
    def is_excessive(self) -> bool:
        return self.differing > math.floor(self.share * self.compared + 1 / 2)


def compare(
    leaves: Leaves,
    stored: list[np.ndarray],
    fresh: list[np.ndarray],
    perturbed: list[np.ndarray] | None = None,
) -> Iterator[Count]:
    """The count for each leaf that says something of the function."""
    old, new, moved = (
        dict(zip(leaves.names, a, strict=True)) for a in (stored, fresh, perturbed or fresh)
    )
    succeeded = {}
    sound = np.ones(len(stored[0]), bool)
    for path in leaves.solutions:
        then, now = old[f"{path}.success"], new[f"{path}.success"]
        yield Count(f"{path}.success", np.sum(then & ~now), np.sum(then), _SHARE_AMONG_ALL)
        succeeded[path] = then & now
        sound &= succeeded[path].reshape(len(sound), -1).all(axis=1)
    share = _SHARE_AMONG_SUCCESSES if leaves.solutions else _SHARE_AMONG_ALL
    for name in leaves.names:
        owner = next((path for path in leaves.solutions if name.startswith(f"{path}.")), None)
        if leaves.is_private(name) or not (owner is None or _ESSENTIAL.match(name, len(owner))):
            continue
        chosen = sound if owner is None else succeeded[owner]
        # A user who keeps one fit of several may have replaced a field with one of another shape.
        chosen = chosen if old[name].shape[: chosen.ndim] == chosen.shape else sound
        differs = _differs(old[name][chosen], new[name][chosen], moved[name][chosen])
        yield Count(name, np.sum(differs), len(differs), share)


def _differs(old: np.ndarray, new: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """A flag for each row that has changed by more than the perturbation accounts for."""
    if not old.size:
        return np.zeros(len(old), bool)
    # Half the digits: what any correct solver reproduces of a minimiser.
    is_float = jnp.issubdtype(old.dtype, jnp.inexact)
    tolerance = math.sqrt(jnp.finfo(old.dtype).eps) if is_float else 0
    spread = _distance(new, moved)
    # Rounding noise repeats in some rows by chance, so each is allowed what is usual.
    spread = np.maximum(spread, np.median(spread, axis=0))
    differs = _distance(old, new) > tolerance + _AMPLIFICATION * spread
    return differs.reshape(len(old), -1).any(axis=1)


def _distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The relative difference, which is 0 for equal values and at most 1."""
    if not jnp.issubdtype(first.dtype, jnp.inexact):
        return (first != second).astype(float)
    first, second = first.astype(complex), second.astype(complex)
    # An entry near zero is measured against its usual size, which one wild item cannot inflate.
    usual = np.median(np.where(np.isfinite(first), np.abs(first), 0), axis=0)
    with np.errstate(all="ignore"):
        ratio = np.abs(first - second) / (np.maximum(np.abs(first), np.abs(second)) + usual)
    same = (first == second) | (np.isnan(first) & np.isnan(second))
    return np.where(same, 0, np.fmin(ratio, 1))
