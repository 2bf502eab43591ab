"""Which derivatives a traced function has, and what its custom rules compute. Both by trial."""

import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxlsq._arrays import is_inexact
from jaxlsq._tracing.fingerprint import CUSTOM_RULES, Fingerprinter
from jaxlsq._tracing.jaxprs import bind, equations_in, jaxpr_of

Function = Callable[..., Sequence[Array]]
# An outer and an inner transformation that together give a second derivative.
Pair = tuple[Callable[..., Any], Callable[..., Any]]
_FORWARD_OVER_REVERSE: Pair = (jax.jacfwd, jax.jacrev)
# A fit and its gradient use the rules to the second order, and the Hessian of a fit to the third.
_RULE_ORDERS = 3


class Modes:
    """The derivatives that JAX can take of a function."""

    def __init__(
        self, forward: bool = True, reverse: bool = True, second: Any = _FORWARD_OVER_REVERSE
    ) -> None:
        """`second` is a `Pair`, or None if there is none, or a function that finds out."""
        self.forward, self.reverse, self._second = forward, reverse, second

    @functools.cached_property
    def second(self) -> Pair | None:
        """For an ODE solver this takes seconds to find, so read it only where it matters."""
        return self._second() if callable(self._second) else self._second

    @property
    def has_all(self) -> bool:
        return self.forward and self.reverse and self.second == _FORWARD_OVER_REVERSE


def modes_of(function: Function, types: Sequence[Any], count: int) -> Modes:
    """The derivatives of `function` by the first `count` of its inputs."""

    def works(*transformations: Callable[..., Any]) -> bool:
        def differentiated(*inputs: Array) -> Array:
            # The solver differentiates sums of the results with constant weights. Some of JAX's
            # rules fail for those and not for a sum of squares, so the trial is such a sum too.
            def total(t: Array) -> Array:
                results = function(*(t * leaf for leaf in inputs[:count]), *inputs[count:])
                return sum((jnp.sum(r.real) for r in results if is_inexact(r)), t)

            derivative: Callable[..., Any] = total
            for transformation in reversed(transformations):
                derivative = transformation(derivative)
            return derivative(jnp.ravel(inputs[0]).real.sum())

        return _try_tracing(differentiated, *types) is not None

    forward = works(jax.jacfwd)
    # Most functions have every derivative, and then a second trial shows all the rest.
    if forward and works(*_FORWARD_OVER_REVERSE):
        return Modes()
    reverse = works(jax.grad)
    pairs = [(jax.jacfwd, jax.jacfwd) if forward else _FORWARD_OVER_REVERSE] * (forward or reverse)
    pairs += [(jax.jacrev, jax.jacrev)] * reverse
    return Modes(forward, reverse, lambda: next((pair for pair in pairs if works(*pair)), None))


def fingerprint_of_rules(
    function: Function, inputs: Sequence[Any], count: int, has_reverse_rule: bool
) -> Hashable:
    """Two functions with one value may have different custom derivatives, so trace those too."""
    moving = [place < count for place in range(len(inputs))]
    return (
        _derivative_fingerprint(function, inputs, moving, _RULE_ORDERS, has_reverse_rule)
        or object()
    )


def _derivative_fingerprint(
    function: Function,
    inputs: Sequence[Any],
    moving: Sequence[bool],
    orders: int,
    reverse_first: bool,
) -> Hashable:
    """That of the first derivative and of the rules that are left in it. None if there is none."""

    def restricted(inputs: Sequence[Array]) -> tuple[Function, list[Array]]:
        def of_moving(*values: Array) -> list[Array]:
            given = iter(values)
            results = function(
                *(next(given) if m else a for a, m in zip(inputs, moving, strict=True))
            )
            return list(filter(is_inexact, results))

        return of_moving, [a for a, m in zip(inputs, moving, strict=True) if m]

    def forward(*inputs: Array) -> Any:
        of_moving, point = restricted(inputs)
        return jax.jvp(of_moving, point, point)

    def reverse(*inputs: Array) -> Any:
        of_moving, point = restricted(inputs)
        values, pull_back = jax.vjp(of_moving, *point)
        return pull_back(values)

    for derivative in (reverse, forward) if reverse_first else (forward, reverse):
        if (closed := _try_tracing(derivative, *inputs)) is not None:
            is_fragile = any(map(_keeps_its_last_trace, equations_in(jaxpr_of(closed).eqns)))
            further = 0 if is_fragile else orders - 1
            return Fingerprinter().closed(closed), _rules_in(jaxpr_of(closed), further)
    return None


def _keeps_its_last_trace(equation: Any) -> bool:
    """JAX remembers one outcome of such a rule, so a trial with other moving inputs spoils it."""
    is_reverse_rule = equation.primitive.name == "custom_vjp_call"
    return is_reverse_rule and equation.params.get("symbolic_zeros", True)


# JAX traces a jitted function once and keeps its derivatives, so the rules in it need one look.
_seen: weakref.WeakKeyDictionary[Any, dict[int, Hashable]] = weakref.WeakKeyDictionary()


def _rules_in(jaxpr: Any, orders: int) -> Hashable:
    """Each rule is tried by itself, which costs far less than another derivative of the whole."""
    if not orders:
        return ()
    known = _seen.setdefault(jaxpr, {})
    if orders not in known:
        known[orders] = tuple(part for eqn in jaxpr.eqns for part in _rules_of(eqn, orders))
    return known[orders]


def _rules_of(equation: Any, orders: int) -> list[Hashable]:
    if equation.primitive.name not in CUSTOM_RULES:
        return [_rules_in(inner, orders) for inner in core.jaxprs_in_params(equation.params)]
    types = [atom.aval for atom in equation.invars]
    # The first inputs are values that the function closes over, and no rule covers those.
    moving = [
        place >= equation.params.get("num_consts", 0) and jnp.issubdtype(kind.dtype, jnp.inexact)
        for place, kind in enumerate(types)
    ]
    call = lambda *args: bind(equation, args)
    is_reverse = equation.primitive.name == "custom_vjp_call"
    return [_derivative_fingerprint(call, types, moving, orders, is_reverse)]


def _try_tracing(function: Callable[..., Any], *inputs: Any) -> Any:
    """The jaxpr, or None where JAX has no rule. Which exception says so depends on the library."""
    try:
        closed = jax.make_jaxpr(function)(*inputs)
    except Exception:
        return None
    # Forward mode through a `custom_vjp` traces to this placeholder, and fails only when lowered.
    names = (equation.primitive.name for equation in equations_in(jaxpr_of(closed).eqns))
    return None if "custom_lin" in names else closed
