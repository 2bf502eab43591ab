"""Ready-made models, which combine by `+` and `*` and fit with no start.

A model's parameters are a dict by component of dicts by parameter, such as `p["voigt"]["center"]`.
Each is a vector with an entry for each of the component's `count` terms, or a scalar for one term.
"""

from jaxlsq._models.shapes import (
    DampedSine,
    Exponential,
    Gaussian,
    Logistic,
    Lorentzian,
    Model,
    Polynomial,
    PowerLaw,
    PseudoVoigt,
    Voigt,
)

__all__ = [
    "DampedSine",
    "Exponential",
    "Gaussian",
    "Logistic",
    "Lorentzian",
    "Model",
    "Polynomial",
    "PowerLaw",
    "PseudoVoigt",
    "Voigt",
]
