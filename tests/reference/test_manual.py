"""The code in the manual runs, and prints what the manual shows."""

import doctest
import re
import runpy

import pytest

import jaxlsq
from tests import manual
from tests.manual import ROOT

# The recipes have tests of their own.
PAGES = [page for page in manual.PAGES if page.parent != manual.GUIDE]


@pytest.mark.collection
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manual.check(page)


@pytest.mark.parametrize(
    "shown, printed, expected",
    [
        ("k  1.2323597 ± 0.03304", "k 1.2323601  ± 0.03305", True),
        ("cost 2.5, iterations 7, optimality 0", "cost 2.5, iterations 9, optimality 1e-13", True),
        ("k 1.2323597", "k 1.2324597", False),
        ("k 1.5", "k 1.54", False),
        ("k 0.5", "k -0.5", False),
        ("rank 2", "rank 3", False),
        ("CONVERGED", "STALLED", False),
        ("", "1", False),
    ],
)
def test_outputs_are_compared_to_their_digits(shown, printed, expected):
    assert manual.agrees(shown, printed) == expected


@pytest.mark.collection
def test_docstring_examples():
    runner, finder = doctest.DocTestRunner(), doctest.DocTestFinder(recurse=False)
    for name in jaxlsq.__all__:
        for test in finder.find(getattr(jaxlsq, name), name, globs={}):
            runner.run(test)
    assert runner.tries > 0 and runner.failures == 0


def test_the_api_reference_is_current():
    generated = runpy.run_path(str(ROOT / "docs/generate_api.py"))["page"]()
    assert (ROOT / "docs/api.md").read_text("utf-8") == generated, "Run docs/generate_api.py."


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r"^##+ `(.+)`$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    names = {f"jaxlsq.{name}" for name in jaxlsq.__all__}
    for module in (jaxlsq.circle, jaxlsq.models, jaxlsq.plot):
        names |= {f"{module.__name__}.{name}" for name in module.__all__}
    assert names <= set(listed)
