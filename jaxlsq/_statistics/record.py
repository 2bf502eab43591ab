"""`Statistics`: what a solution holds of its own uncertainty."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlsq._layout import Layout, namespace


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Statistics:
    """The uncertainty of a fit. The matrices follow the flattened parameters, as `names` does.

    A parameter that the data do not determine has an infinite variance. One that is fixed or at
    an active bound has none, and active constraints remove the directions that they forbid.

    Attributes:
        covariance: `unscaled_covariance` times `reduced_chi2`, for noise of unknown size. Under a
            robust loss the factor is Huber's instead. With `absolute_sigma`, and for a likelihood,
            there is no factor.
        unscaled_covariance: (JᵀJ)⁻¹ of the weighted residuals, for a `sigma` known in size. For
            a likelihood it is the inverse of the cost's Hessian.
        stderr: The roots of the diagonal of `covariance`, shaped like `x`. For a complex
            parameter, its real and imaginary parts are the errors of those parts.
        correlation: The covariance scaled to a unit diagonal.
        rank: The number of free directions that the data determine.
        condition: The condition number of J with unit columns. Infinite if J lacks rank.
        dof: The residuals that count and the priors, less `rank`. Zero after `minimize`.
        reduced_chi2: Twice the cost over `dof`. NaN after `minimize`.
    """

    covariance: Array
    unscaled_covariance: Array
    stderr: Any
    correlation: Array
    rank: Array
    condition: Array
    dof: Array
    reduced_chi2: Array
    # For `band`: the unscaled covariance without the undetermined directions, those directions,
    # and the factor that scales the covariance.
    _determined: Array = dataclasses.field(repr=False)
    _null: Array = dataclasses.field(repr=False)
    _variance: Array = dataclasses.field(repr=False)
    # Twice the cost where that is a negative log-likelihood, and None for noise of unknown size.
    _deviance: Array | None = dataclasses.field(default=None, repr=False)
    # The flat parameter behind each row of the matrices, and None where they cover them all.
    _rows: Array | None = dataclasses.field(default=None, repr=False)
    # Behind `on_bound`. It is private so that the public leaves stay those of stored checkpoints.
    _on_bound: Any = dataclasses.field(default=None, repr=False)
    # For a prediction: the fit's `sigma` as one entry or, if it was an array, its least and
    # greatest. NaN where the noise has no such size, and None for a fit with no `sigma`.
    _sigma: Array | None = dataclasses.field(default=None, repr=False)

    @property
    def on_bound(self) -> Any:
        """Booleans shaped like `x`, true where a bound holds the parameter.

        Its `stderr` is then zero, which is no measure of its uncertainty.
        """
        if self._on_bound is None:
            # These were stored by an earlier release, without the solution that knows the bounds.
            return jax.tree.map(lambda error: error == 0, self.stderr)
        return self._on_bound

    @property
    def names(self) -> tuple[str, ...]:
        """A label for each row of the matrices."""
        names = tuple(Layout.of(self.stderr, np.ndim(self.rank)).names())
        if self._rows is None:
            return names
        # Every fit of a batch has the same rows, and a position that was not fitted has zeros.
        rows = np.max(self._rows, axis=tuple(range(np.ndim(self.rank))), initial=0).tolist()
        return tuple(names[row] for row in rows)

    @property
    def aic(self) -> Array:
        """Akaike's criterion, −2 ln L + 2k with k = `rank`. Of two models, the lower is better.

        For m residuals with noise of unknown size, −2 ln L is m ln(χ²/m), as in lmfit. Otherwise
        it is twice the cost.
        """
        misfit, _, rank = self._terms_of_criteria()
        return misfit + 2 * rank

    @property
    def bic(self) -> Array:
        """The Bayesian criterion, −2 ln L + k ln m. NaN after `minimize`, which does not know m."""
        misfit, count, rank = self._terms_of_criteria()
        return misfit + rank * namespace(count).log(count)

    def _terms_of_criteria(self) -> tuple[Any, Any, Any]:
        xp, chi2 = namespace((self.reduced_chi2, self.dof, self._deviance)), self.reduced_chi2
        dof, rank = (xp.asarray(count).astype(chi2.dtype) for count in (self.dof, self.rank))
        count = xp.where(xp.isnan(chi2), np.nan, dof + rank)
        if self._deviance is not None:
            return xp.asarray(self._deviance), count, rank
        with np.errstate(all="ignore"):
            return count * xp.log(xp.asarray(chi2) * dof / count), count, rank

    def _rebuilt(self) -> "Statistics":
        """With private fields made from the public ones, for a checkpoint that lacks them.

        Nothing public says which combinations of undetermined parameters are determined, so none
        is taken to be. All else is recovered.
        """
        scaled, unscaled = np.asarray(self.covariance), np.asarray(self.unscaled_covariance)
        undetermined = np.isinf(unscaled)
        determined = np.where(undetermined, 0, unscaled)
        null = (undetermined & np.eye(undetermined.shape[-1], dtype=bool)).astype(unscaled.dtype)
        total = lambda matrix: np.trace(np.where(np.isinf(scaled), 0, matrix), axis1=-2, axis2=-1)
        with np.errstate(all="ignore"):
            ratio = total(scaled) / total(unscaled)
        variance = np.where(np.isnan(ratio), self.reduced_chi2, ratio)
        fields: dict[str, Any] = {"_determined": determined, "_null": null, "_variance": variance}
        on_bound = dataclasses.replace(self, _on_bound=None).on_bound
        return dataclasses.replace(self, **fields, _on_bound=on_bound)
