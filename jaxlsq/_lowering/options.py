"""What the compiler is told about a program that the package launches itself."""

from typing import Any


def compiler_options(work: float) -> dict[str, Any]:
    return {}
