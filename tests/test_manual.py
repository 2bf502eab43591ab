"""The code in the manual runs, and the package has the shape that the manual says."""

import ast
import doctest
import graphlib
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxlsq

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.collection
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs(page, tmp_path, monkeypatch):
    plt.switch_backend("Agg")
    monkeypatch.chdir(tmp_path)
    scope = {}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, str(page), "exec"), scope)
    plt.close("all")
    assert all(value.success.all() for name, value in scope.items() if name.startswith("solution"))


@pytest.mark.collection
def test_docstring_examples():
    runner, finder = doctest.DocTestRunner(), doctest.DocTestFinder(recurse=False)
    for name in jaxlsq.__all__:
        for test in finder.find(getattr(jaxlsq, name), name, globs={}):
            runner.run(test)
    assert runner.tries > 0 and runner.failures == 0


def test_every_public_name_is_in_the_reference():
    listed = re.findall(
        r"^::: jaxlsq\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE
    )
    assert sorted(listed) == sorted(jaxlsq.__all__)


def test_imports_run_one_way():
    table = re.findall(
        r"^\| (`_.*?) \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.MULTILINE
    )
    depth = {folder: row for row, cell in enumerate(table) for folder in re.findall(r"_\w+", cell)}
    imports = {}
    for path in ROOT.glob("jaxlsq/_*/*.py"):
        nodes = [
            n for n in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(n, ast.ImportFrom)
        ]
        assert not any(node.module.startswith("jax._src") for node in nodes)
        own = [node for node in nodes if node.module.startswith("jaxlsq.")]
        for node in own:
            assert depth.get(node.module.split(".")[1], len(table)) >= depth[path.parent.name], path
        names = [f"{node.module}.{alias.name}" for node in own for alias in node.names]
        imports[f"jaxlsq.{path.parent.name}.{path.stem}"] = [*names, *(node.module for node in own)]
    graphlib.TopologicalSorter(imports).prepare()  # raises on a cycle
