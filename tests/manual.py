"""Runs the pages of the manual, and compares what they print with what they show.

A block marked `python` is run, and the `text` block straight after it is its output. A block marked
`py` is not run. `python -m tests.manual docs/guide/ode.md` rewrites a page's outputs and pictures.
"""

import contextlib
import io
import re
import sys
import tempfile
from decimal import Decimal
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

ROOT = Path(__file__).parents[1]
GUIDE, IMAGES = ROOT / "docs/guide", ROOT / "docs/images"
BLOCK = re.compile(
    r"(?P<source>^```python\n(?P<code>.*?)^```\n)(\n```text\n(?P<output>.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]

NUMBER = re.compile(r"([-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
# The path to the answer, and the gradient that rounding leaves there, vary with the compiler.
INCIDENTAL = re.compile(r"(iterations|optimality|violation) \d[\d.e+-]*( to \d+)?")
RELATIVE, ROUNDING = Decimal("1e-6"), Decimal("1e-12")


def run(page):
    """The page's variables, and what each block printed. Files go to the current folder."""
    plt.switch_backend("Agg")
    scope, printed = {}, []
    for block in BLOCK.finditer(page.read_text("utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(block["code"], str(page), "exec"), scope)
        printed.append(output.getvalue())
    plt.close("all")
    return scope, printed


def agrees(shown, printed):
    """Whether the words are the same, and the numbers as close as their digits can show."""
    # Columns are as wide as their longest number, so the spaces say nothing.
    ours, theirs = (
        NUMBER.split(" ".join(INCIDENTAL.sub(r"\1", text).split())) for text in (shown, printed)
    )
    return ours[::2] == theirs[::2] and all(map(_is_close, ours[1::2], theirs[1::2]))


def _is_close(shown, printed):
    a, b = Decimal(shown), Decimal(printed)
    # Either may have lost its trailing zeros, so the longer one gives the last place.
    last_place = min(a.as_tuple().exponent, b.as_tuple().exponent)
    if last_place == 0:
        return a == b
    return abs(a - b) <= max(Decimal(10) ** last_place, RELATIVE * abs(a), ROUNDING)


def pictures_of(page):
    """Those that the page both draws and shows."""
    text = page.read_text("utf-8")
    return [name for name in re.findall(r'savefig\("(.+?)"', text) if f"images/{name})" in text]


def check(page):
    """Run the page in the current folder, compare all that it shows, and return its variables."""
    scope, printed = run(page)
    for block, text in zip(BLOCK.finditer(page.read_text("utf-8")), printed, strict=True):
        shown = block["output"] or ""
        assert agrees(shown, text), f"{page.name} shows\n{shown}\nbut prints\n{text}"
    for name in pictures_of(page):
        # Blurred, since another matplotlib may move a line or a letter by a few pixels.
        stored, drawn = (
            gaussian_filter(plt.imread(folder / name)[..., :3].mean(axis=-1), 5)
            for folder in (IMAGES, Path())
        )
        assert stored.shape == drawn.shape, name
        assert np.corrcoef(stored.ravel(), drawn.ravel())[0, 1] > 0.9, name
    assert all(value.success.all() for name, value in scope.items() if name.startswith("solution"))
    return scope


def refresh(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        outputs = iter(run(page)[1])
        for name in pictures_of(page):
            (IMAGES / name).write_bytes(Path(name).read_bytes())

    def with_output(block):
        lines = "".join(f"{line.rstrip()}\n" for line in next(outputs).splitlines())
        return block["source"] + (f"\n```text\n{lines}```\n" if lines else "")

    page.write_text(BLOCK.sub(with_output, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)  # as it is in the tests
    for name in sys.argv[1:]:
        refresh(Path(name).resolve())
