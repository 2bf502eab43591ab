"""All the text that a result gives of itself."""

import json
import re
from pathlib import Path

import jaxlsq


def printed(result):
    if isinstance(result, jaxlsq.Summary):
        return {"report": str(result)}
    if not isinstance(result, jaxlsq.Solution):
        return {}
    columns = {name: repr(column.tolist()) for name, column in result.table().items()}
    return {"message": result.message, "report": str(result), **columns}


def assert_prints_as_released(name, result):
    """Only the advice that goes with each status may be reworded, and a table may gain columns."""
    released = json.loads((Path(__file__).parent / "8626de0/printed.json").read_text())
    advice = "|".join(map(re.escape, released["advice"]))
    names_nothing = r"(?:(?![Aa]t fault|not determine|is undetermined).)+"
    now = printed(result)
    for key, text in released[name].items():
        pattern = names_nothing.join(map(re.escape, re.split(advice, text)))
        assert re.fullmatch(pattern, now[key]), f"{name} printed\n{text}\nand now\n{now[key]}"
