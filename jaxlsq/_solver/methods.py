"""The methods that `method=` can name, and the strategy of each."""

from typing import Any

from jaxlsq._solver import gauss_newton, levenberg_marquardt, newton, newton_raphson, optimiser
from jaxlsq._solver.task import Strategy

_METHODS: dict[str, tuple[type, Any]] = {
    "lm": (levenberg_marquardt.LevenbergMarquardt, levenberg_marquardt.strategy),
    "gauss-newton": (gauss_newton.GaussNewton, gauss_newton.strategy),
    "newton": (newton.Newton, newton.strategy),
    "newton-raphson": (newton_raphson.NewtonRaphson, newton_raphson.strategy),
}


def resolve_method(method: Any) -> Any:
    """A settings object or an optax optimiser, from whatever the user gave."""
    if isinstance(method, str) and method in _METHODS:
        return _METHODS[method][0]()
    kinds = tuple(kind for kind, _ in _METHODS.values())
    if isinstance(method, kinds) or optimiser.is_optimiser(method):
        return method
    error = ValueError if isinstance(method, str) else TypeError
    raise error(
        f"method must be one of {', '.join(map(repr, _METHODS))}, a settings object such as "
        f"LevenbergMarquardt(), or an optax optimiser such as optax.adam(0.01); got {method!r}."
    )


def strategy_of(method: Any, is_least_squares: bool) -> Strategy:
    if optimiser.is_optimiser(method):
        finisher = resolve_method("lm" if is_least_squares else "newton")
        return optimiser.strategy(method, strategy_of(finisher, is_least_squares))
    return next(make(method) for kind, make in _METHODS.values() if isinstance(method, kind))


def may_use_structure(method: Any) -> bool:
    """Whether its steps come from JᵀJ, by a linear solver that the user can choose."""
    return hasattr(method, "linear_solver") and not strategy_of(method, True).exact
