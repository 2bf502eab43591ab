"""`summarize`: what a batch of fits says about an estimator."""

import dataclasses
from typing import Any

import jax
import numpy as np
from scipy.special import stdtrit

from jaxlsq._inputs.inference import check_level
from jaxlsq._layout import is_scalar
from jaxlsq._results import report
from jaxlsq._results.solution import Solution, fitted_part
from jaxlsq._solver.status import Status


@dataclasses.dataclass(frozen=True)
class Summary:
    """The figures of a batch of fits. `print(summary)` gives a table.

    The figures are shaped like one fit's `x`, and are over the successful fits alone. They are NaN
    where there are too few. For a complex parameter, the real and imaginary parts of a figure
    describe those parts.

    Attributes:
        count: The number of fits.
        left_out: How many of them failed, and so are in none of the figures.
        statuses: The number of fits with each `Status`.
        mean: The mean of `x`.
        spread: The sample standard deviation of `x`, or of its error if `truth` was given.
        bias: The mean of `x − truth`, and `None` without `truth`.
        coverage: The share of fits whose confidence interval holds `truth`. The intervals are
            the fits' own `intervals` if they have them, and otherwise come from their errors.
            `None` without `truth` or either, and NaN for a parameter with an error in no fit.
        level: The confidence level of the intervals that come from errors.
    """

    count: int
    left_out: int
    statuses: dict[Status, int]
    mean: Any
    spread: Any
    bias: Any
    coverage: Any
    level: float
    # Where `coverage` is that of the fits' own intervals, the report shows that of errors too.
    _has_intervals: bool = dataclasses.field(default=False, repr=False)
    _coverage_by_errors: Any = dataclasses.field(default=None, repr=False)

    def __str__(self) -> str:
        used = self.count - self.left_out
        seen = ", ".join(f"{n} {status.name}" for status, n in self.statuses.items() if n)
        lines = [f"{self.count} fits: {seen or 'nothing to summarise'}"]
        if not used:
            return "\n".join([*lines, "  No fit succeeded, so there are no figures."])
        if self.left_out:
            lines.append(
                f"  {self.left_out} failed and are left out. The figures describe the other "
                f"{used}, which may not be typical."
            )
        by_errors = self._coverage_by_errors if self._has_intervals else self.coverage
        columns = {
            "bias": (self.bias, "+.4g"),
            "spread": (self.spread, ".4g"),
            f"{100 * self.level:g}% coverage": (by_errors, ".4f"),
            "coverage of intervals": (self.coverage if self._has_intervals else None, ".4f"),
        }
        cells = {
            title: [format(value.item(), style) for _, value in report.entries(tree)]
            for title, (tree, style) in columns.items()
            if tree is not None
        }
        pairs = zip(report.entries(self.mean), report.entries(self.spread), strict=True)
        rows = (
            [name, f"{mean.item():.{report.digits_for(mean, spread)}g}", *others]
            for ((name, mean), (_, spread)), *others in zip(pairs, *cells.values(), strict=True)
        )
        return "\n".join(lines + report.table(["parameter", "mean", *cells], rows))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def summarize(solutions: Solution, truth: Any = None, *, level: float = 0.95) -> Summary:
    """The bias, spread and coverage of a batch of fits, and the count of each status.

    Args:
        solutions: From `monte_carlo`, `batch`, `jax.vmap`, or `fit_along` on plain arrays. Coverage
            needs `intervals` or `statistics=True`.
        truth: The true parameters, shaped like one fit's `x`, or like `solutions.x` where each fit
            has its own.
        level: The confidence level of `x ± t · stderr`, with Student's t for that fit's degrees
            of freedom, or the normal quantile for noise of known size. An interval that is
            undefined counts as a miss. `solutions.intervals` keep the level that they were given.

    Returns:
        The `Summary`.

    Raises:
        ValueError: `solutions` is one fit, `truth` has the wrong shape, or `level` is out of range.
        TypeError: `solutions` is not a `Solution`, or is being traced.
    """
    if not isinstance(solutions, Solution):
        raise TypeError(f"solutions must be a Solution, not {type(solutions).__name__}.")
    if not report.is_readable(solutions):
        raise TypeError("solutions is being traced. Call summarize outside jit, grad and vmap.")
    check_level(level)
    solutions = fitted_part(solutions)
    success, status = np.asarray(solutions.success), np.asarray(solutions.status)
    if not success.ndim:
        raise ValueError("solutions is one fit. Pass a batch, from monte_carlo, batch or vmap.")

    def kept(leaf: Any) -> np.ndarray:
        # A million float32 values summed in float32 would show a bias of their own.
        return np.asarray(leaf)[success].astype(np.result_type(leaf.dtype, np.float64))

    x = errors = jax.tree.map(kept, solutions.x)
    bias = by_errors = by_limits = None
    if truth is not None:
        truth = _true_values(truth, solutions.x, success)
        errors = jax.tree.map(np.subtract, x, truth)
        bias = jax.tree.map(_mean, errors)
        if (stats := solutions.statistics) is not None:
            dof = np.asarray(stats.dof)[success]
            t = _student(dof if stats._deviance is None else np.full(len(dof), np.inf), level)
            around_zero = lambda error, stderr: _coverage(error, *_limits(kept(stderr), t))
            by_errors = jax.tree.map(around_zero, errors, stats.stderr)
        if solutions.intervals is not None:
            by_limits = jax.tree.map(_coverage, truth, *jax.tree.map(kept, solutions.intervals))
    count = int(np.count_nonzero(status != report.NOT_FITTED))
    return Summary(
        count=count,
        left_out=count - int(np.count_nonzero(success)),
        statuses={code: int(np.count_nonzero(status == code)) for code in Status},
        mean=jax.tree.map(_mean, x),
        spread=jax.tree.map(_spread, errors),
        bias=bias,
        coverage=by_errors if by_limits is None else by_limits,
        level=level,
        _has_intervals=by_limits is not None,
        _coverage_by_errors=by_errors,
    )


def _true_values(truth: Any, x: Any, success: np.ndarray) -> Any:
    """The truth for each successful fit."""
    structure: Any
    leaves, structure = jax.tree.flatten(x)

    def for_each_fit(value: Any, leaf: Any) -> np.ndarray:
        value = np.asarray(value)
        if value.shape not in ((), leaf.shape[success.ndim :], leaf.shape):
            raise ValueError(f"one part has shape {value.shape}")
        if value.dtype.kind in "OSU":
            raise ValueError("it holds something other than numbers")
        return np.broadcast_to(value, leaf.shape)[success]

    try:
        parts = [truth] * len(leaves) if is_scalar(truth) else structure.flatten_up_to(truth)
        return jax.tree.unflatten(structure, list(map(for_each_fit, parts, leaves)))
    except ValueError as error:
        shapes = jax.tree.map(lambda leaf: str(leaf.shape[success.ndim :]), x)
        raise ValueError(
            f"truth must be shaped like one fit's x, {shapes}, or like solutions.x: {error}"
        ) from error


def _student(dof: np.ndarray, level: float) -> np.ndarray:
    distinct, places = np.unique(dof, return_inverse=True)
    return stdtrit(distinct, (1 + level) / 2)[places]


def _mean(values: np.ndarray) -> Any:
    return values.mean(axis=0) if len(values) else np.full(values.shape[1:], np.nan)


def _spread(values: np.ndarray) -> Any:
    if np.iscomplexobj(values):
        return _spread(values.real) + 1j * _spread(values.imag)
    return values.std(axis=0, ddof=1) if len(values) > 1 else np.full(values.shape[1:], np.nan)


def _limits(stderr: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """∓t · stderr. A complex one is scaled by parts, as a product would turn infinity into NaN."""
    reach, t = stderr.copy(), np.expand_dims(t, tuple(range(1, stderr.ndim)))
    for part in (reach.real, reach.imag) if np.iscomplexobj(reach) else (reach,):
        part *= t
    return -reach, reach


def _coverage(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Any:
    if np.iscomplexobj(lower):
        real = _coverage(values.real, lower.real, upper.real)
        return real + 1j * _coverage(values.imag, lower.imag, upper.imag)
    share = _mean((lower <= values) & (values <= upper))
    return np.where(np.isnan(lower).all(axis=0), np.nan, share)[()]
