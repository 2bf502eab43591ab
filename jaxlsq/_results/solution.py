"""What a solve returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlsq._problem.partition import Partition
from jaxlsq._results import report
from jaxlsq._results.columns import columns_of
from jaxlsq._results.export import name_for_export
from jaxlsq._results.selection import selected
from jaxlsq._search.record import SearchReport
from jaxlsq._solver.history import History
from jaxlsq._statistics.record import Statistics


class Multipliers(NamedTuple):
    """The Lagrange multipliers, with ∇f + J_eqᵀ eq + J_ineqᵀ ineq − lower + upper = 0.

    Attributes:
        eq: Shaped like the value of `eq`, and `None` without it.
        ineq: Shaped like the value of `ineq`, and never negative.
        lower: Shaped like `x`; positive where the lower bound binds, and otherwise zero.
        upper: The same for the upper bound.
    """

    eq: Any
    ineq: Any
    lower: Any
    upper: Any


class Intervals(NamedTuple):
    """Profile-likelihood limits. An end that is not found is infinite, or the bound.

    Attributes:
        lower: The lower limits, shaped like `x`.
        upper: The upper limits.
    """

    lower: Any
    upper: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """The result of one fit or, under `vmap`, of many. It is a pytree of arrays.

    `print(solution)` gives a report. `solution[i]` is one fit of a batch, and a slice, a mask or an
    array of indices gives several.

    Attributes:
        x: The parameters, shaped like the start. After a failure, the best point seen.
        cost: ½‖F‖² after weights and loss, or the value of the scalar objective.
        success: Whether `status` is `CONVERGED`.
        status: A `Status`, as an integer.
        iterations: The number of steps tried, rejected ones included.
        optimality: The largest entry of the Lagrangian's gradient, or of the products of the
            inequalities and their multipliers. It has units, so no stopping test uses it.
        violation: The largest amount by which a constraint is broken.
        multipliers: The `Multipliers` of the constraints and bounds.
        history: The `History`, if it was asked for.
        statistics: The `Statistics`, if they were asked for.
        intervals: The `Intervals`, if they were asked for.
        search: After a search, the `SearchReport` on how sure it is.
    """

    x: Any
    cost: Array
    success: Array
    status: Array
    iterations: Array
    optimality: Array
    violation: Array
    multipliers: Multipliers
    history: History | None = None
    statistics: Statistics | None = None
    intervals: Intervals | None = None
    search: SearchReport | None = None
    # Whether no search was made though one could be, so that a failure's message may suggest it.
    _could_search: Array | None = dataclasses.field(default=None, repr=False)
    # Shaped like `x`, it flags the parameters at fault or, after a success, those not determined.
    _named: Any = dataclasses.field(default=None, repr=False)
    # The lower and upper bounds of a ready-made model's fit, which adds its own to the user's.
    _bounds: tuple[Any, Any] | None = dataclasses.field(default=None, repr=False)

    # With an index, and without this, Python and NumPy would take a solution for a sequence.
    __iter__ = None

    def __getitem__(self, index: Any) -> "Solution":
        return selected(self, np.shape(self.status), index)

    def table(self) -> dict[str, np.ndarray]:
        """NumPy columns with a row for each fit, which `pandas.DataFrame` takes.

        The columns are `status`, `success` and `cost`; each parameter under its name, such as `k`,
        with `k_stderr`, `k_lower` and `k_upper` if they were asked for; and `undetermined`,
        `at_fault` and `at_bound`, which list the parameters that are so. The error of an
        undetermined parameter is infinite, and that of one on a bound is NaN.
        """
        return columns_of(fitted_part(self))

    @property
    def message(self) -> str:
        """What happened and what to try. For a batch, a line for each status that occurs."""
        return report.message(fitted_part(self))

    def __str__(self) -> str:
        return report.describe(fitted_part(self)) if report.is_readable(self) else repr(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_named" not in state:
            vars(self)["_named"] = _named_by_signs(self.multipliers)
        if self.statistics is not None and "_on_bound" not in vars(self.statistics):
            vars(self).update(vars(with_bounds_marked(self)))

    def _rebuilt(self) -> "Solution":
        """With private fields made from the public ones, for a checkpoint that lacks them."""
        statistics = self.statistics and self.statistics._rebuilt()
        named = None if self._named is None else _named_by_signs(self.multipliers)
        return with_bounds_marked(dataclasses.replace(self, statistics=statistics, _named=named))


def _named_by_signs(multipliers: Multipliers) -> Any:
    """Stored results that lack `_named` mark a parameter by a multiplier of minus zero."""
    minus = lambda side: np.signbit(np.real(side)) | np.signbit(np.imag(side))
    either = lambda lower, upper: minus(np.asarray(lower)) | minus(np.asarray(upper))
    return jax.tree.map(either, multipliers.lower, multipliers.upper)


def with_bounds_marked(solution: Solution) -> Solution:
    """The solution with `statistics.on_bound` read from its multipliers."""
    if solution.statistics is None:
        return solution
    binds = lambda lower, upper: (lower != 0) | (upper != 0)
    flags = jax.tree.map(binds, solution.multipliers.lower, solution.multipliers.upper)
    statistics = dataclasses.replace(solution.statistics, _on_bound=flags)
    return dataclasses.replace(solution, statistics=statistics)


name_for_export(Solution, Multipliers, History, Statistics, Intervals, SearchReport)
_FIELDS = tuple(field.name for field in dataclasses.fields(Solution))


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True)
class ModuleSolution(Solution):
    """A solution whose `x` has leaves that were not fitted.

    Those that are not arrays belong to its structure, so it too is a pytree of arrays. The other
    fields that are shaped like `x` have None for every leaf that was not fitted.
    """

    _partition: Partition = dataclasses.field(kw_only=True, repr=False)
    _is_array: tuple[bool, ...] = dataclasses.field(kw_only=True, repr=False)

    def tree_flatten_with_keys(self) -> tuple[Any, Any]:
        partition, is_array = self._partition, self._is_array
        pairs = zip(partition.leaves(self.x), is_array, strict=True)
        others = tuple(None if flag else leaf for leaf, flag in pairs)
        fields = {name: getattr(self, name) for name in _FIELDS}
        fields["x"] = partition.part(self.x, is_array)
        children = [(jax.tree_util.GetAttrKey(name), value) for name, value in fields.items()]
        return children, (partition, is_array, others)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "ModuleSolution":
        (partition, is_array, others), (arrays, *fields) = static, children
        rest = jax.tree.unflatten(partition.structure, others)
        x = Partition(partition.structure, is_array).whole(arrays, rest)
        return cls(x, *fields, _partition=partition, _is_array=is_array)


def with_whole_start(solution: Solution, partition: Partition | None, start: Any) -> Solution:
    """The solution with the leaves of the start that were not fitted put back into `x`."""
    if partition is None:
        return solution
    x = partition.whole(solution.x, start)
    is_array = lambda leaf: (
        isinstance(leaf, jax.Array) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biu")
    )
    flags = tuple(
        fitted or is_array(leaf)
        for fitted, leaf in zip(partition.fitted, partition.leaves(x), strict=True)
    )
    fields = (getattr(solution, name) for name in _FIELDS[1:])
    return ModuleSolution(x, *fields, _partition=partition, _is_array=flags)


def fitted_part(solution: Solution) -> Solution:
    """The solution with nothing in `x` but the parameters, as its other fields have it."""
    if not isinstance(solution, ModuleSolution):
        return solution
    fields = (getattr(solution, name) for name in _FIELDS[1:])
    return Solution(solution._partition.part(solution.x), *fields)
