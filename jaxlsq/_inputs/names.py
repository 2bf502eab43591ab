"""Choosing parameters by name or by index."""

import numbers
from typing import Any


def listed(names: list[str]) -> str:
    # About a line of an error message.
    return ", ".join(names if len(names) <= 12 else [*names[:10], "…", names[-1]])


def choose_parameters(chosen: Any, names: list[str], count: int, argument: str) -> list[int]:
    """The flat indices of `count` parameters that are given by index or by name."""
    if chosen is None and len(names) == count:
        return list(range(count))
    wanted = "one" if count == 1 else "two"
    advice = f"{argument} must choose {wanted} of {listed(names)}, by index or by name"
    if isinstance(chosen, str) or not hasattr(chosen, "__len__") or len(chosen) != count:
        raise ValueError(f"{advice}; got {chosen!r}.")
    found = []
    for choice in chosen:
        if isinstance(choice, numbers.Integral) and -len(names) <= int(choice) < len(names):
            found.append(int(choice) % len(names))
        elif isinstance(choice, str) and choice in names:
            found.append(names.index(choice))
        else:
            raise ValueError(f"{advice}; got {choice!r}.")
    if len(set(found)) < count:
        raise ValueError(f"{advice}; got {names[found[0]]} twice.")
    return found
