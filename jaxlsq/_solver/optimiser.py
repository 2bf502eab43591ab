"""Any optax optimiser as a method."""

from typing import Any

from jaxlsq._solver.task import Rule


def is_optimiser(method: Any) -> bool:
    return callable(getattr(method, "init", None)) and callable(getattr(method, "update", None))


def rule(optimiser: Any, checker: Rule) -> Rule:
    """`checker` is the method that verifies, and finishes, what the optimiser has found."""
    import optax

    return checker._replace(optimiser=optax.with_extra_args_support(optimiser))
