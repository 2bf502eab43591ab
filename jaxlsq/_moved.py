"""Old homes of the public types. A pickle names the module that defined each of its objects."""

import importlib
import sys

_HOMES = {
    "_api.solution": "_results.solution",
    "_api.summary": "_results.summary",
    "_solver": "_descent",
    "_solver.state": "_descent.state",
    "_solver.status": "_verdict.status",
}


def keep_old_names() -> None:
    for old, new in _HOMES.items():
        sys.modules[f"jaxlsq.{old}"] = importlib.import_module(f"jaxlsq.{new}")
