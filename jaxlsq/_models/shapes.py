"""The components: each one's formula, its parameters, and what is derived from them."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlsq._layout import is_scalar
from jaxlsq._models.expression import Component, whole_number
from jaxlsq._models.parameters import (
    AMPLITUDE,
    AREA,
    CENTER,
    EXPONENT,
    ORIGIN,
    RATE,
    WIDTH,
    constant,
)
from jaxlsq._models.voigt import full_width, gaussian, lorentzian, voigt

_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


class _Peak(Component):
    _sorted_by = "center"

    def _derived(self, area: Array, center: Array, **widths: Array) -> dict[str, Array]:
        height = self._term(center, area=area, center=center, **widths)
        return {"height": height, "fwhm": self._full_width(**widths)}

    def _full_width(self, *args: Any, **widths: Any) -> Array:
        raise NotImplementedError


class Gaussian(_Peak):
    """Peaks of `area` and `center`, with the standard deviation `sigma`."""

    _parameters = {"area": AREA, "center": CENTER, "sigma": WIDTH}

    def _term(self, x: Array, area: Array, center: Array, sigma: Array) -> Array:
        return area * gaussian(x - center, sigma)

    def _full_width(self, sigma: Array) -> Array:
        return _FWHM_PER_SIGMA * sigma


class Lorentzian(_Peak):
    """Peaks of `area` and `center`, with the half width at half maximum `gamma`."""

    _parameters = {"area": AREA, "center": CENTER, "gamma": WIDTH}

    def _term(self, x: Array, area: Array, center: Array, gamma: Array) -> Array:
        return area * lorentzian(x - center, gamma)

    def _full_width(self, gamma: Array) -> Array:
        return 2 * gamma


class Voigt(_Peak):
    """Peaks of `area` and `center`: a Gaussian of `sigma` convolved with a Lorentzian of `gamma`.

    Either width may be zero.
    """

    _parameters = {"area": AREA, "center": CENTER, "sigma": WIDTH, "gamma": WIDTH}
    _is_long = True

    def _term(self, x: Array, area: Array, center: Array, sigma: Array, gamma: Array) -> Array:
        return area * voigt(x - center, sigma, gamma)

    def _full_width(self, sigma: Array, gamma: Array) -> Array:
        return full_width(sigma, gamma)


class PseudoVoigt(_Peak):
    """Peaks of `area` and `center`: a Lorentzian plus a Gaussian of the same half width `gamma`.

    The Lorentzian has a `fraction` of the area, from 0 to 1.
    """

    _parameters = Lorentzian._parameters | {"fraction": constant(0.5, lower=0, upper=1)}

    def _term(self, x: Array, area: Array, center: Array, gamma: Array, fraction: Array) -> Array:
        normal = gaussian(x - center, 2 * gamma / _FWHM_PER_SIGMA)
        return area * (fraction * lorentzian(x - center, gamma) + (1 - fraction) * normal)

    def _full_width(self, gamma: Array, fraction: Array) -> Array:
        return 2 * gamma


class Exponential(Component):
    """Terms `amplitude` · exp(−`rate` · x). A negative rate is a growth."""

    _parameters = {"amplitude": AMPLITUDE, "rate": RATE}
    _sorted_by = "rate"

    def _term(self, x: Array, amplitude: Array, rate: Array) -> Array:
        return amplitude * jnp.exp(-rate * x)

    def _derived(self, amplitude: Array, rate: Array) -> dict[str, Array]:
        return {"lifetime": 1 / rate, "half_life": math.log(2) / rate}


class DampedSine(Component):
    """Terms `amplitude` · exp(−`rate` · x) · sin(2π · `frequency` · x + `phase`)."""

    _parameters = {
        "amplitude": AMPLITUDE,
        "rate": RATE._replace(lower=0),
        "frequency": RATE._replace(lower=0),
        "phase": constant(0.0),
    }
    _sorted_by = "frequency"

    def _term(
        self, x: Array, amplitude: Array, rate: Array, frequency: Array, phase: Array
    ) -> Array:
        return amplitude * jnp.exp(-rate * x) * jnp.sin(2 * math.pi * frequency * x + phase)

    def _derived(self, rate: Array, frequency: Array, **others: Array) -> dict[str, Array]:
        return {"lifetime": 1 / rate, "period": 1 / frequency}


class Logistic(Component):
    """Steps `amplitude` / (1 + exp(−`rate` · (x − `center`))). A negative rate is a fall."""

    _parameters = {"amplitude": AMPLITUDE, "center": CENTER, "rate": RATE}
    _sorted_by = "center"

    def _term(self, x: Array, amplitude: Array, center: Array, rate: Array) -> Array:
        return amplitude * jax.nn.sigmoid(rate * (x - center))

    def _derived(self, amplitude: Array, center: Array, rate: Array) -> dict[str, Array]:
        return {"slope": amplitude * rate / 4}


class PowerLaw(Component):
    """Terms `amplitude` · x^`exponent`, for x that is not negative."""

    _parameters = {"amplitude": constant(1.0), "exponent": EXPONENT}
    _sorted_by = "exponent"

    def _term(self, x: Array, amplitude: Array, exponent: Array) -> Array:
        return amplitude * x**exponent


class Polynomial(Component):
    """`c0` + `c1` · t + `c2` · t² + …, where t = x − `origin`.

    Powers of a large x, such as a date, cancel and lose their digits. So a fit holds `origin` at
    the point of the data's range that is nearest to zero. If `start`, `bounds` or `priors` name a
    coefficient, it is zero unless `start` gives it too.
    """

    def __init__(self, degree: int, *, name: str | None = None) -> None:
        super().__init__(name=name)
        self.degree = whole_number(degree, "degree", 0)
        slopes = {f"c{power}": constant(0.0) for power in range(1, self.degree + 1)}
        self._parameters = {"c0": AMPLITUDE} | slopes | ({"origin": ORIGIN} if slopes else {})

    def _argument(self) -> int:
        return self.degree

    def _term(self, x: Array, origin: Any = 0, **coefficients: Array) -> Array:
        value = jnp.broadcast_to(coefficients[f"c{self.degree}"], x.shape)
        for power in reversed(range(self.degree)):
            value = value * (x - origin) + coefficients[f"c{power}"]
        return value


class Model(Component):
    """Your own `f(x, a, b, …)`, written with `jax.numpy`.

    Its arguments after the first are the parameters. A search starts each from its default
    value, or from 1 if it has none.
    """

    def __init__(self, f: Callable[..., Any], name: str | None = None) -> None:
        super().__init__(name=name)
        if not callable(f):
            raise TypeError(f"f must be a function f(x, a, b, ...), not {f!r}.")
        named = [
            each
            for each in inspect.signature(f).parameters.values()
            if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)
        ]
        if len(named) < 2:
            raise TypeError("f must take x and then each parameter by a name, as in f(x, a, b).")
        self.f = f
        self._parameters = {
            each.name: constant(each.default if is_scalar(each.default) else 1.0)
            for each in named[1:]
        }

    def _argument(self) -> str:
        return getattr(self.f, "__name__", repr(self.f))

    def _term(self, x: Array, /, **values: Array) -> Array:
        return jnp.asarray(self.f(x, *(values[key] for key in self._parameters)))
