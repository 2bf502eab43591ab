"""Who may import what: the package in the order of the manual, and the tests from outside."""

import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_of(path): path for path in ROOT.glob("jaxlsq/**/*.py")}


def imported_by(path):
    """The dotted name of everything that a file imports, at any depth of its code."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            # A relative import would slip past the tests of the package's order.
            assert not (node.level and path in MODULES.values()), path
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def own_imports(module):
    names = (name for name in imported_by(MODULES[module]) if name.split(".")[0] == "jaxlsq")
    return {name if name in MODULES else name.rpartition(".")[0] for name in names}


def test_each_folder_imports_only_from_those_below_it():
    manual = (ROOT / "docs/architecture.md").read_text("utf-8")
    cells = re.findall(r"^\| (`_.*?) \|", manual, re.MULTILINE)
    rows = {name: row for row, cell in enumerate(cells) for name in re.findall(r"`(_\w+)/`", cell)}
    assert rows.keys() == {path.parent.name for path in ROOT.glob("jaxlsq/_*/__init__.py")}

    def depth(module):
        """Of the files at the top, the helpers lie below every folder, and the rest above."""
        top = module.removeprefix("jaxlsq").lstrip(".").partition(".")[0]
        return rows.get(top, len(cells) if top.startswith("_") and top != "_moved" else -1)

    for module in MODULES:
        assert not [other for other in own_imports(module) if depth(other) < depth(module)], module


def test_imports_have_no_cycle():
    graphlib.TopologicalSorter({module: own_imports(module) for module in MODULES}).prepare()


def test_the_package_imports_nothing_private_from_jax():
    for module, path in MODULES.items():
        assert not [n for n in imported_by(path) if re.match(r"jax(lib)?\._", n)], module


def test_contract_tests_use_the_public_interface_alone():
    """They may reach a private name neither by an import nor by a path, as in a patch."""
    paths = [*ROOT.glob("tests/contract/*.py"), *ROOT.glob("tests/problems/*.py")]
    assert paths
    for path in paths:
        names = " ".join([*imported_by(path), path.read_text("utf-8")])
        assert not re.findall(r"\b(?:jaxlsq(?:\.\w+)*\._(?!_)|tests\.unit)[\w.]*", names), path
