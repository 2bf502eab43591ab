"""Checks that the settings classes share."""

from collections.abc import Sequence
from typing import Any

LINEAR_SOLVERS = ("auto", "cholesky", "qr", "cg", "schur", "sparse")


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_linear_solver(
    linear_solver: str, preconditioner: Any, choices: Sequence[str] = LINEAR_SOLVERS
) -> None:
    check_choice("linear_solver", linear_solver, choices)
    if preconditioner is None:
        return
    if not callable(preconditioner):
        raise TypeError("preconditioner must be a function (x, vector, shift, *args) -> vector.")
    if linear_solver not in ("auto", "cg"):
        raise ValueError(f"A preconditioner needs linear_solver='cg', not {linear_solver!r}.")
