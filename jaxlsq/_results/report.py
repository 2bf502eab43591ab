"""A solution as text."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlsq._arrays import is_traced
from jaxlsq._layout import Layout
from jaxlsq._results.long_leaves import rows_for_many, rows_for_one, without_long_leaves
from jaxlsq._solver.status import MESSAGES, Status

# A report should fit on a screen,
_MOST_ROWS = 30
# and a message on a few lines.
_MOST_NAMES = 8
# Past this, two parameters trade off so freely that their separate errors mislead.
_STRONG_CORRELATION = 0.9
# The status of a position that `fit_along` was told to leave out. No fit ends with it.
NOT_FITTED = -1
STATUS_NAMES = {NOT_FITTED: "NOT_FITTED"} | {int(status): status.name for status in Status}
_MESSAGES = {NOT_FITTED: "Outside where=, so no fit was made."} | {
    int(status): text for status, text in MESSAGES.items()
}
_NO_DATA = "There are no data to fit: the mask, or an infinite sigma, leaves out every residual."


def is_readable(solution: Any) -> bool:
    """False under tracing, and for a pytree of shapes or axes in the form of a solution."""
    return not is_traced(solution) and isinstance(
        solution.status, jax.Array | np.ndarray | np.generic
    )


def message(solution: Any) -> str:
    if not is_readable(solution):
        return "The status is not known until the traced function has run."
    status = np.asarray(solution.status)
    empty = _without_data(solution)
    if status.ndim == 0:
        if empty:
            return _NO_DATA
        if status == Status.MAX_ITERATIONS and solution.violation > 0:
            return (
                "Ran out of iterations, or of weights, before meeting the constraints. Add larger "
                "weights to a penalty's schedule, or raise max_iterations."
            )
        names = [name for name, flag in _named(solution) if flag]
        label = "The data do not determine" if status == Status.CONVERGED else "At fault"
        notes = [note for note, flag in _notes_on_search(solution) if flag]
        notes += [f"{label}: {_listed(names)}."] if names else []
        # Only statistics count the residuals, but a failure at no cost seldom has another cause.
        if solution.statistics is None and not solution.success and solution.cost == 0:
            notes.append("The cost is zero, as it is when the mask leaves no data.")
        return " ".join([_MESSAGES[int(status)], *notes])
    codes, counts = np.unique(status, return_counts=True)
    named, lines = list(_named(solution)), []
    for code, count in zip(codes, counts, strict=True):
        line = f"{count} of {status.size} {STATUS_NAMES[code]}: {_MESSAGES[code]}"
        label = "undetermined" if code == Status.CONVERGED else "at fault"
        tally = ((name, np.sum(flags & (status == code))) for name, flags in named)
        notes = [f"{name} is {label} in {times}" for name, times in tally if times]
        if times := np.sum(empty & (status == code)):
            notes.insert(0, f"There are no data in {times}")
        lines.append(line + (f" {_listed(notes)}." if notes else ""))
    notes_on_search = ((note, np.sum(flags & ~empty)) for note, flags in _notes_on_search(solution))
    lines += [f"{times} of {status.size}: {note}" for note, times in notes_on_search if times]
    return "\n".join(lines)


def _notes_on_search(solution: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Each with a flag for each fit to which it applies."""
    if solution.search is not None:
        yield from solution.search._doubts()
    elif solution._could_search is not None:
        has_failed = np.asarray(solution.status) > 0
        yield "To look for a better start, pass search=True.", has_failed & solution._could_search


def _without_data(solution: Any) -> np.ndarray:
    """A flag for each fit that is known to have no residual that counts."""
    if (stats := solution.statistics) is None:
        return np.zeros(np.shape(solution.status), bool)
    # A scalar objective has no residuals either, and NaN for its chi-square.
    return (np.asarray(stats.dof) + np.asarray(stats.rank) == 0) & ~np.isnan(stats.reduced_chi2)


def _named(solution: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The name of each parameter that any fit marks, with a flag for each fit."""
    marks = solution._named
    if any(map(np.any, jax.tree.leaves(marks))):
        yield from (pair for pair in entries(marks, np.ndim(solution.status)) if pair[1].any())


def _listed(items: list[str]) -> str:
    more = len(items) - _MOST_NAMES
    return ", ".join(items[:_MOST_NAMES]) + (f" and {more} more" if more > 0 else "")


def entries(tree: Any, batch_axes: int = 0) -> Iterator[tuple[str, np.ndarray]]:
    """Each number of a pytree under a readable name, with the batch axes first."""
    leaves = map(np.asarray, jax.tree.leaves(tree))
    values = (leaf[(..., *at)] for leaf in leaves for at in np.ndindex(leaf.shape[batch_axes:]))
    return zip(Layout.of(tree, batch_axes).as_real().names(), values, strict=True)


class Parameter(NamedTuple):
    """What a report or a table says of one parameter, with the batch axes of the solution."""

    name: str
    value: np.ndarray
    stderr: np.ndarray | None
    lower: np.ndarray | None
    upper: np.ndarray | None
    at_lower: np.ndarray
    at_upper: np.ndarray
    undetermined: np.ndarray
    at_fault: np.ndarray


def parameters(solution: Any) -> Iterator[Parameter]:
    success, stats, limits = np.asarray(solution.success), solution.statistics, solution.intervals
    trees = (*solution.multipliers[2:], stats and stats.stderr, *(limits or (None, None)))
    absent = itertools.repeat(("", None))
    others: Any = (absent if tree is None else entries(tree, success.ndim) for tree in trees)
    named = dict(_named(solution))
    for (name, value), *pairs in zip(entries(solution.x, success.ndim), *others, strict=False):
        below, above, stderr, lower, upper = (values for _, values in pairs)
        marked = named.get(name, np.zeros(success.shape, bool))
        undetermined, sides = marked & success, (below != 0, above != 0)
        if stderr is not None:
            # With no degrees of freedom every error is infinite, for want of the noise's size.
            has_scale = (np.asarray(stats.dof) > 0) | (stats._deviance is not None)
            undetermined = undetermined | (np.isinf(stderr) & has_scale & success)
            # The covariance holds a parameter on its bound still, which is no measure of its error.
            stderr = np.where((sides[0] | sides[1]) & (stderr == 0), np.nan, stderr)
            stderr = np.where(undetermined & ~np.isinf(stderr), np.inf, stderr)
        yield Parameter(name, value, stderr, lower, upper, *sides, undetermined, marked & ~success)


def table(header: list[str], rows: Iterable[list[str]], whole: bool = False) -> list[str]:
    """Aligned lines, cut short if there are many, unless they are wanted `whole`."""
    shown = [header]
    for row in rows:
        if len(shown) > _MOST_ROWS and not whole:
            shown.append(["..."] + [""] * (len(header) - 1))
            break
        shown.append(row)
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    return [
        "  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in shown
    ]


def describe(solution: Any) -> str:
    return "\n".join(_one(solution) if np.ndim(solution.status) == 0 else _many(solution))


def _one(solution: Any) -> list[str]:
    stats = solution.statistics
    verdict = f"{STATUS_NAMES[int(solution.status)]}: {solution.message}"
    if solution.status == NOT_FITTED or _without_data(solution):
        return [verdict]
    figures = f"  cost {float(solution.cost):.8g}, iterations {int(solution.iterations)}, "
    figures += f"optimality {float(solution.optimality):.2g}"
    is_constrained = bool(jax.tree.leaves(solution.multipliers[:2]))
    if solution.violation != 0 or is_constrained:
        figures += f", violation {float(solution.violation):.2g}"
    lines = [verdict, figures]
    if (search := solution.search) is not None:
        rival = f"the next minimum has cost {float(search.runner_up_cost):.8g}"
        rival = rival if np.isfinite(search.runner_up_cost) else "no other minimum was found"
        lines.append(f"  {search.hits} of {search.descents} descents reached this cost; {rival}")
    header = ["parameter", "value"] + ["std. error"] * (stats is not None)
    header += ["lower limit", "upper limit"] * (solution.intervals is not None)
    held = _without_variance(solution)
    # A constraint that pins a parameter leaves it no variance either.
    reason = "fixed or constrained" if is_constrained else "fixed"
    short = parameters(without_long_leaves(solution))
    rows = [_row(each, reason if each.name in held else "") for each in short]
    lines += table([*header, ""], [*rows, *rows_for_one(solution)], whole=True)
    if stats is None:
        return lines
    figures = f"  rank {int(stats.rank)}, "
    # A scalar objective has no residuals to count.
    if stats.dof != 0 or not np.isnan(stats.reduced_chi2):
        figures += f"degrees of freedom {int(stats.dof)}, "
        figures += f"reduced chi-square {float(stats.reduced_chi2):.6g}, "
    if not np.isnan(stats.condition):
        figures += f"condition {float(stats.condition):.3g}"
    lines.append(figures.removesuffix(", "))
    names, correlation = stats.names, np.asarray(stats.correlation)
    strong = np.argwhere(np.triu(np.abs(correlation) >= _STRONG_CORRELATION, 1))
    if len(strong):
        pairs = ([f"{names[i]}, {names[j]}", f"{correlation[i, j]:+.4f}"] for i, j in strong)
        lines += table(["strong correlation", ""], pairs)
    return lines


def _without_variance(solution: Any) -> set[str]:
    """The parameters that were held still. In an exact fit only the scaled variances vanish."""
    if (stats := solution.statistics) is None:
        return set()
    variances = zip(stats.names, np.diagonal(stats.unscaled_covariance), strict=True)
    # The two parts of a complex parameter are held together, and share a row of the report.
    return {name.removeprefix("Re ") for name, variance in variances if variance == 0}


def digits_for(value: Any, error: Any) -> int:
    """Eight, or enough to reach two digits into the error, as a time stamp needs."""
    if error is None or not 0 < abs(error) < abs(value) < np.inf:
        return 8
    needed = np.log10(abs(value)) - np.log10(abs(error)) + 3
    return max(8, min(int(needed), np.finfo(value.dtype).precision))


def _row(parameter: Parameter, why_held: str) -> list[str]:
    """`why_held` is the note for a parameter with no variance, unless a bound accounts for that."""
    on_bound = parameter.at_lower or parameter.at_upper
    is_fixed = bool(why_held) and not on_bound and not parameter.undetermined
    digits = digits_for(parameter.value, parameter.stderr)
    cells = [parameter.name, f"{parameter.value.item():.{digits}g}"]
    if (error := parameter.stderr) is not None:
        is_held = is_fixed or (np.isnan(error) and on_bound)
        cells.append("none" if is_held else "" if np.isnan(error) else f"± {error.item():.4g}")
    limits = parameter.lower, parameter.upper
    cells += [f"{end.item():.{digits}g}" for end in limits if end is not None]
    notes = {
        why_held: is_fixed,
        "at lower bound": parameter.at_lower,
        "at upper bound": parameter.at_upper,
        "undetermined": parameter.undetermined,
        "at fault": parameter.at_fault,
    }
    return [*cells, ", ".join(note for note, applies in notes.items() if applies)]


def _many(solution: Any) -> list[str]:
    success = np.asarray(solution.success)
    lines = [f"{success.size} fits, {success.sum()} converged"]
    lines += ["  " + line for line in solution.message.splitlines()]
    if not success.any():
        return lines
    cost, iterations = (np.asarray(a)[success] for a in (solution.cost, solution.iterations))
    lines.append(
        f"  Over those that converged: median cost {np.median(cost):.6g}, "
        f"highest {cost.max():.6g}, iterations {iterations.min()} to {iterations.max()}"
    )

    if solution.search is not None:
        hits = np.asarray(solution.search.hits)[success]
        lines.append(f"  Descents that reached each one's cost: {hits.min()} to {hits.max()}")

    def row(parameter: Parameter) -> list[str]:
        mean, spread = parameter.value[success].mean(), parameter.value[success].std()
        bounded = np.sum((parameter.at_lower | parameter.at_upper) & success)
        note = f"{bounded} on a bound" if bounded else ""
        return [parameter.name, f"{mean:.{digits_for(mean, spread)}g}", f"{spread:.4g}", note]

    rows = [*map(row, parameters(without_long_leaves(solution))), *rows_for_many(solution)]
    return lines + table(["parameter", "mean", "spread", ""], rows, whole=True)
