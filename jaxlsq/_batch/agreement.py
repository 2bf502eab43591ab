"""Whether stored results come from the same function as fresh ones, when the software has changed.

Another solver may end at another minimum, or elsewhere along a direction that the data leave free.
So a stored result that differs is still accepted if the function gives it back when its fits begin
at the stored answer, or if it moves as much when they begin a little to one side. Neither asks what
a result means, so both cover whatever the user has derived from a fit.
"""

import re
from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np

from jaxlsq._batch.leaves import Leaves
from jaxlsq._batch.restart import Starts, nudge

# The leaves of some items' results, by name.
Results = dict[str, np.ndarray]

# A result that moves by this share of the change in the start is undetermined.
_SHARE_KEPT_IF_FREE = 1 / 10
# A fit that the earlier solver left unfinished looks like one of another model, unless it is marked
# as a failure or its cost is too low. One fit in this many may differ unexplained.
_FITS_PER_UNEXPLAINED = 20
# The other fields of a solution tell how it was reached, follow from these, or are not unique.
_ESSENTIAL = re.compile(r"\.(x|cost|statistics\.stderr)\b")
# The field of a solution, or one that the user has named after it.
_SUCCESS = re.compile(r"\bsuccess\W*$")


def first_difference(leaves: Leaves, stored: Results, fresh: Results) -> str | None:
    """The name of a leaf that differs by more than rounding."""
    differing = (name for name in _owners(leaves) if _differs(stored[name], fresh[name]).any())
    return next(differing, None)


def unexplained(
    leaves: Leaves,
    stored: Results,
    fresh: Results,
    sizes: set[int],
    restart: Callable[[Starts], Results],
) -> str | None:
    """The name of a leaf whose differences another solver does not account for.

    The function has fits with these `sizes` of parameters, and `restart` computes it from `Starts`.
    """
    owners = _owners(leaves)
    compared, doubtful = {}, {}
    for name, owner in owners.items():
        then, now = (_succeeded(results, name, owner) for results in (stored, fresh))
        if 2 * np.sum(then & ~now) > np.sum(then) + 1:
            return name
        compared[name] = then & now
        # Solvers may disagree on which parameters are undetermined, and so on infinite errors.
        doubtful[name] = _differs(stored[name], fresh[name]) & np.isfinite(stored[name])
        doubtful[name][~compared[name]] = False
    if not any(map(np.any, doubtful.values())):
        return None

    nudged, slack = restart({}), {}
    for name, owner in owners.items():
        slack[name] = _slack(fresh[name], nudged[name], _succeeded(nudged, name, owner))
        doubtful[name] &= _differs(stored[name], fresh[name], slack[name])
    for starts in _possible_answers(stored, owners, sizes):
        if not any(map(np.any, doubtful.values())):
            return None
        again = restart(starts)
        for name in owners:
            doubtful[name] &= _differs(stored[name], again[name], slack[name])

    for name, owner in owners.items():
        fits = doubtful[name].any(axis=tuple(range(compared[name].ndim, stored[name].ndim)))
        if fits.sum() > compared[name].sum() // _FITS_PER_UNEXPLAINED:
            return name
        # Under the same model, a descent from the stored answer could not end above it.
        is_cost = name == f"{owner}.cost" and fits.ndim == 1
        if is_cost and np.any(fits & (fresh[name] > stored[name])):
            return name
    return None


def _owners(leaves: Leaves) -> dict[str, str | None]:
    """The leaves that say something of the function, each with the solution that it is part of."""
    owners = {}
    for name in leaves.names:
        owner = next((path for path in leaves.solutions if name.startswith(f"{path}.")), None)
        if not leaves.is_private(name) and (owner is None or _ESSENTIAL.match(name, len(owner))):
            owners[name] = owner
    return owners


def _succeeded(results: Results, name: str, owner: str | None) -> np.ndarray:
    """A flag for each fit of the solution that this leaf is part of, or else for each item."""
    own = results.get(f"{owner}.success")
    # A user who keeps one fit of several may have replaced a field with one of another shape.
    if own is not None and results[name].shape[: own.ndim] == own.shape:
        return own
    flags = [leaf for key, leaf in results.items() if _SUCCESS.search(key) and leaf.dtype == bool]
    # Without those, a failure shows only as a result that is all NaN, as from `curve_fit`.
    flags = flags or [_any_in_item(~np.isnan(leaf)) for leaf in results.values() if leaf.size]
    return ~np.any([_any_in_item(~flag) for flag in flags], axis=0)


def _any_in_item(flags: np.ndarray) -> np.ndarray:
    return flags.any(axis=tuple(range(1, flags.ndim)))


def _possible_answers(
    stored: Results, owners: dict[str, str | None], sizes: set[int]
) -> Iterator[Starts]:
    """Each run of neighbouring leaves that holds as many numbers as a fit has parameters.

    A wrong guess costs only time, since it does not give the stored results back.
    """
    columns = []
    for name, owner in owners.items():
        if _is_float(leaf := stored[name]) and (owner is None or name.startswith(f"{owner}.x")):
            flat = leaf.reshape(len(leaf), -1)
            columns.append(np.hstack([flat.real, flat.imag]) if np.iscomplexobj(flat) else flat)
    for first in range(len(columns)):
        ends = np.cumsum([part.shape[1] for part in columns[first:]]).tolist()
        for size in sorted(sizes.intersection(ends)):
            yield {size: np.hstack(columns[first : first + ends.index(size) + 1])}


def _is_float(array: np.ndarray) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.inexact))


def _slack(fresh: np.ndarray, nudged: np.ndarray, succeeded: np.ndarray) -> np.ndarray:
    """How far each entry may lie from the fresh one, judged by how far a nudge moved it."""
    if not _is_float(fresh):
        return np.where(fresh == nudged, 0, np.inf)
    with np.errstate(all="ignore"):
        moved = np.abs(fresh.astype(complex) - nudged.astype(complex))
    moved[~succeeded] = 0
    # Rounding noise repeats in some items by chance, so allow each item the typical movement.
    common = np.quantile(np.where(np.isfinite(moved), moved, 0), 3 / 4, axis=0)
    slack = np.maximum(moved, common) / (_SHARE_KEPT_IF_FREE * nudge(fresh.dtype))
    return np.where(np.isnan(slack), np.inf, slack)


def _differs(old: np.ndarray, new: np.ndarray, slack: np.ndarray | float = 0) -> np.ndarray:
    """A flag for each entry."""
    if not _is_float(old):
        return (old != new) & np.isfinite(slack)
    # Half the digits: what any correct solver reproduces of a minimiser.
    tolerance = float(jnp.finfo(old.dtype).eps) ** 0.5
    old, new = old.astype(complex), new.astype(complex)
    # An entry near zero is measured against its usual size, which one wild item cannot inflate.
    size = np.where(np.isfinite(old), np.abs(old), 0)
    with np.errstate(all="ignore"):
        is_near = np.abs(old - new) <= tolerance * (size + np.median(size, axis=0)) + slack
    return ~(is_near | (old == new) | (np.isnan(old) & np.isnan(new)) | np.isinf(slack))
