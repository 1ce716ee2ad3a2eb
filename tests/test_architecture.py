"""Imports point one way."""

import ast
import graphlib
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "bundlejax").rglob("*.py")
}


def imports_of(path):
    """The package's modules that a file imports, in functions and for types too."""
    package = ".".join(path.parent.relative_to(ROOT).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield f"{source}.{alias.name}" if f"{source}.{alias.name}" in FILES else source


GRAPH = {name: set(imports_of(path)) & FILES.keys() for name, path in FILES.items()}


def test_modules_have_no_cycle():
    order = list(graphlib.TopologicalSorter(GRAPH).static_order())
    assert order.index("bundlejax.model.layout") < order.index("bundlejax.report.results")


def test_packages_have_no_cycle():
    packages = {}
    for name in GRAPH.keys() - {"bundlejax"}:
        own = name.split(".")[1]
        packages.setdefault(own, set()).update({one.split(".")[1] for one in GRAPH[name]} - {own})
    order = list(graphlib.TopologicalSorter(packages).static_order())
    assert order.index("data") < order.index("estimators") < order.index("report")


def test_only_estimators_read_a_fits_settings():
    readers = {path.parent.name for path in FILES.values() if "._settings" in path.read_text()}
    assert readers == {"estimators"}
