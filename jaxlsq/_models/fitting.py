"""A model's fit as a call of `least_squares` or `fit_counts`: its start, bounds and search."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxlsq._api.counts import fit_counts
from jaxlsq._api.fit import least_squares
from jaxlsq._arrays import is_traced
from jaxlsq._inputs import conversion, precision
from jaxlsq._inputs.bounds import Sides, box_of, flags_of
from jaxlsq._inputs.priors import means_and_deviations
from jaxlsq._inputs.search import read_search
from jaxlsq._layout import Layout, namespace
from jaxlsq._models.ordering import in_order
from jaxlsq._models.parameters import Extent, Parameter
from jaxlsq._results.solution import Solution
from jaxlsq._search.settings import Guided, Search


class Part(Protocol):
    name: str
    count: int
    _parameters: dict[str, Parameter]
    _sorted_by: str | None


def fit_model(
    model: Callable[..., Any],
    parts: Sequence[Part],
    x: Any,
    y: Any,
    start: Any,
    counts: bool,
    options: dict[str, Any],
) -> Solution:
    if not isinstance(counts, bool | np.bool_):
        raise TypeError("counts must be True or False. Pass the counts themselves as y.")
    if "args" in options:
        raise TypeError(
            "fit takes no args. Close over the extra values in the function of a Model."
        )
    given = _checked_start(parts, start)
    # A masked array stays one, so that the fit leaves its gaps out.
    x, y = (
        a if np.ma.is_masked(a) else conversion.as_numbers(a, n) for a, n in ((x, "x"), (y, "y"))
    )
    if not x.size or not y.size:
        raise ValueError("x and y must not be empty.")
    dtype = precision.working_dtype(precision.float_types((x, y)))
    x0 = _whole_start(parts, given, _extent(x, y), options, dtype)
    layout = Layout.of(x0)
    # The start is a dict of dicts, whose keys are flattened in their sorted order.
    places = sorted((part.name, key, part) for part in parts for key in part._parameters)
    entries = [(name, key, part) for name, key, part in places for _ in range(part.count)]
    parameters = [part._parameters[key] for _, key, part in entries]
    is_given = np.array([key in given.get(name, {}) for name, key, _ in entries])
    is_setting = np.array([each.is_setting for each in parameters])

    fixed = options.get("fixed")
    fixed = flags_of(False if fixed is None else fixed, "fixed", x0, layout) | is_setting
    if not is_traced(fixed) and (absent := np.flatnonzero(fixed & ~is_given & ~is_setting)).size:
        name, key, _ = entries[absent[0]]
        raise ValueError(f"{name}.{key} is fixed, so start must give its value.")
    sides = _sides(parameters, options.get("bounds"), layout, dtype)
    search = _search(options, is_given, is_whole=bool(np.all(is_given | is_setting)))
    own = {"bounds": sides, "fixed": layout.unflatten(fixed), "search": search}
    keywords: dict[str, Any] = {"statistics": True} | options | own
    if counts:
        solution = fit_counts(model, x0, y, (x,), **keywords)
    else:
        solution = least_squares(lambda p, x, y: _misfit(model(p, x), y), x0, (x, y), **keywords)
    bounds = _with_settings_held(sides, x0, layout.unflatten(is_setting))
    solution = dataclasses.replace(solution, _bounds=bounds)
    keys = tuple((part.name, part._sorted_by) for part in parts if part.count > 1)
    if not keys or options.get("eq") is not None or options.get("ineq") is not None:
        return solution
    priors = options.get("priors")
    beliefs = () if priors is None else means_and_deviations(priors, layout)
    marks = [*sides, own["fixed"], *(jax.tree.unflatten(layout.structure, b) for b in beliefs)]
    return in_order(solution, keys, marks)


def _sides(parameters: list[Parameter], bounds: Any, layout: Layout, dtype: np.dtype) -> Sides:
    """The natural bounds, narrowed by the user's."""
    lower, upper = np.array([(each.lower, each.upper) for each in parameters], dtype).T
    if bounds is not None and (box := box_of(bounds, layout, dtype, True)) is not None:
        xp, is_setting = namespace(box), np.array([each.is_setting for each in parameters])
        lower = xp.where(is_setting, lower, xp.maximum(lower, box.lower))
        upper = xp.where(is_setting, upper, xp.minimum(upper, box.upper))
    return Sides(layout.unflatten(lower), layout.unflatten(upper))


def _with_settings_held(sides: Sides, x0: Any, held: Any) -> tuple[Any, Any]:
    """Bounds under which a later fit, such as that of a contour, is the same as this one."""
    pinned = lambda flag, start, side: jnp.asarray(start if flag.any() else side)
    return jax.tree.map(pinned, held, x0, sides.lb), jax.tree.map(pinned, held, x0, sides.ub)


def _search(options: dict[str, Any], is_given: np.ndarray, is_whole: bool) -> Search | None:
    """It stays near the values that a partial start gives, and looks everywhere for the rest."""
    search = options.get("search")
    search = read_search(not is_whole if search is None else search)
    if search is None or is_whole:
        return search
    return Guided(
        search.effort, search.seed, tuple(is_given.tolist()), has_start=bool(is_given.any())
    )


def _misfit(value: Any, y: Any) -> Any:
    if value.shape not in ((), y.shape):
        raise ValueError(
            f"The model has shape {value.shape} at x, but y has shape {y.shape}. Make them agree, "
            "and use jax.vmap or fit_along for many curves."
        )
    return value - y


def _checked_start(parts: Sequence[Part], start: Any) -> Mapping[str, Any]:
    keys = {part.name: list(part._parameters) for part in parts}
    start = {} if start is None else start
    if not isinstance(start, Mapping) or not all(
        isinstance(own, Mapping) for own in start.values()
    ):
        raise TypeError(f"start must be a dict by component of dicts by parameter, among {keys}.")
    unknown = [name for name in start if name not in keys]
    unknown += [f"{n}.{key}" for n in keys for key in start.get(n, ()) if key not in keys[n]]
    if unknown:
        raise ValueError(f"start names {unknown}, but the model's parameters are {keys}.")
    return start


def _extent(x: Any, y: Any) -> Extent:
    """The extent of the finite data. It only sets the start, so it needs no derivative."""

    def ends(values: Any) -> tuple[Any, Any]:
        xp = namespace(values)
        values = jax.lax.stop_gradient(values) * 1.0 if is_traced(values) else values * 1.0
        finite = xp.isfinite(values)
        low, high = xp.where(finite, values, np.inf).min(), xp.where(finite, values, -np.inf).max()
        return xp.where(low <= high, low, 0), xp.where(low <= high, high, 0)

    x, y = (conversion.as_array(a) for a in (x, y))
    x, y = (a if is_traced(a) else np.asarray(a) for a in (x, y))
    low, high = ends(x.real)
    return Extent(low, high - low + (high == low), ends(abs(y))[1])


def _whole_start(
    parts: Sequence[Part], given: Mapping[str, Any], data: Extent, options: Any, dtype: np.dtype
) -> dict[str, dict[str, Any]]:
    x0: dict[str, dict[str, Any]] = {part.name: {} for part in parts}
    for part in parts:
        own, shape = given.get(part.name, {}), (part.count,) * (part.count > 1)
        places = ((np.arange(part.count) + 0.5) / part.count).reshape(shape)
        # The user's coefficients assume an origin of zero, so keep it there.
        is_described = own or any(_entry(options, key, part) for key in ("bounds", "priors"))
        for key, parameter in part._parameters.items():
            guess = 0 if parameter.is_setting and is_described else parameter.guess(data, places)
            value = conversion.as_numbers(own.get(key, guess), f"{part.name}.{key} in start")
            if value.shape not in ((), (part.count,)):
                raise ValueError(
                    f"{part.name}.{key} in start has shape {value.shape}, but must be a number, "
                    f"or have an entry for each of the component's {part.count} terms."
                )
            if value.dtype.kind == "c":
                raise TypeError(f"{part.name}.{key} in start must be real.")
            xp = namespace(value)
            value = xp.broadcast_to(xp.asarray(value).astype(dtype), (part.count,))
            x0[part.name][key] = value.reshape(shape)
    return x0


def _entry(options: Any, key: str, part: Part) -> Any:
    """What a dict among the options says of one component, if anything."""
    return options[key].get(part.name) if isinstance(options.get(key), Mapping) else None
