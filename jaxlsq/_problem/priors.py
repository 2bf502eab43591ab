"""Gaussian priors. Each is one more residual, which no weight, mask or loss touches."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlsq._tracing.traced import MOST_SEPARATE_COLUMNS


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Priors:
    """A mean and a deviation for each of some flat parameters."""

    places: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    mean: Array
    deviation: Array  # infinite for a prior that does not count, which only a traced one can be

    @property
    def counted(self) -> Array:
        return self.deviation < jnp.inf

    def residuals(self, parameters: Array) -> Array:
        if len(parameters) <= MOST_SEPARATE_COLUMNS:
            # Unlike a gather, slices let the columns of J leave out their zeros.
            chosen = jnp.stack([parameters[place] for place in self.places])
        else:
            chosen = parameters[np.array(self.places)]
        # A deviation that could not be checked in advance, being traced, fails its own fit here.
        weight = 1 / jnp.where(self.deviation > 0, self.deviation, jnp.nan)
        return (chosen - jnp.where(self.counted, self.mean, 0)) * weight
