"""Writes docs/api.md from the signatures and docstrings. Run `python docs/generate_api.py`."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args, get_type_hints

import jaxlsq

INTRODUCTION = """# API reference

`python docs/generate_api.py` writes this page from the docstrings, which `help` also shows."""
SECTIONS = {
    "Fitting": "least_squares minimize fit_counts linear_least_squares curve_fit multistart Search",
    "Results": "Solution Status band contour profile_interval",
    "Methods": "LevenbergMarquardt GaussNewton Newton NewtonRaphson",
    "Methods for constraints": "AugmentedLagrangian Penalty Barrier",
    "Batches": "batch fit_along monte_carlo summarize Summary",
    "Looking at a point": "derivatives classify PointKind",
}
WIDTH = 100


def page() -> str:
    return "\n\n".join(filter(None, _blocks())) + "\n"


def _blocks() -> Iterator[str]:
    yield INTRODUCTION
    for title, names in SECTIONS.items():
        yield f"## {title}"
        for name in names.split():
            yield from _entry(f"jaxlsq.{name}", getattr(jaxlsq, name))
    yield "## Parts of results"
    yield "You never need to import these types."
    for kind in _result_types():
        yield from _entry(kind.__name__, kind)
    for module in (jaxlsq.models, jaxlsq.plot, jaxlsq.circle):
        yield f"## `{module.__name__}`"
        yield from _docstring(module)
        for name in module.__all__:
            yield from _entry(f"{module.__name__}.{name}", getattr(module, name))
        if module is jaxlsq.models:
            for name in ("__call__", "fit", "components", "derived"):
                yield from _entry(f"model.{name}", getattr(module.Gaussian, name))


def _result_types() -> list[type]:
    """The package's own types among the fields of a solution and the results of functions."""
    hints = [*get_type_hints(jaxlsq.Solution).values()]
    hints += [get_type_hints(function)["return"] for function in (jaxlsq.band, jaxlsq.derivatives)]
    kinds = (kind for hint in hints for kind in get_args(hint) or [hint])
    return [kind for kind in kinds if kind.__module__.startswith("jaxlsq.")]


def _entry(name: str, thing: Any, heading: str = "###") -> Iterator[str]:
    yield f"{heading} `{name}`"
    # Users never build a result or a member of an enumeration, so those show no signature.
    is_result = thing in (jaxlsq.Solution, jaxlsq.Summary, *_result_types())
    if callable(thing) and not is_result and thing not in (jaxlsq.Status, jaxlsq.PointKind):
        yield _signature(name.removeprefix("jaxlsq.").removesuffix(".__call__"), thing)
    yield from _docstring(thing)
    for key, member in vars(thing).items() if inspect.isclass(thing) else ():
        if not key.startswith("_") and (inspect.isfunction(member) or isinstance(member, property)):
            yield from _entry(f"{thing.__name__}.{key}", member, "####")


def _signature(name: str, function: Any) -> str:
    """Without annotations, which are mostly `Any` and print differently in each Python."""
    given = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    text = f"{name}{inspect.Signature(bare)}"
    return f"```text\n{textwrap.fill(text, WIDTH, subsequent_indent='    ')}\n```"


def _docstring(thing: Any) -> Iterator[str]:
    """The paragraphs and Google-style sections of a docstring, as Markdown."""
    for block in re.split(r"\n\n(?=\S)", inspect.cleandoc(thing.__doc__ or "")):
        title, _, body = block.partition(":\n")
        body = textwrap.dedent(body)
        if title == "Example":
            yield f"```text\n{body}\n```"
        elif title == "Returns":
            yield _filled(f"**Returns:** {body}")
        elif title in ("Args", "Attributes", "Raises"):
            yield f"**{'Arguments' if title == 'Args' else title}**"
            items = (item.split(": ", 1) for item in re.split(r"\n(?=\S)", body))
            yield "\n".join(_filled(f"- `{key}`: {text}", "  ") for key, text in items)
        else:
            yield block


def _filled(text: str, indent: str = "") -> str:
    words = " ".join(text.split())
    return textwrap.fill(words, WIDTH, subsequent_indent=indent, break_on_hyphens=False)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), "utf-8")
