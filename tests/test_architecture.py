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


def owner(module):
    """The estimator whose folder holds a module, if any does."""
    parts = module.split(".")
    is_inside = parts[1:2] == ["estimators"] and len(parts) > 2
    return parts[2] if is_inside and parts[2] not in ("base", "registry") else None


def test_an_estimator_is_imported_only_by_itself_the_registry_and_the_public_names():
    assert {owner(name) for name in GRAPH} == {None, "rank", "lad", "sieve"}
    doors = {"bundlejax", "bundlejax.criteria", "bundlejax.estimators.registry"}
    crossings = [
        (name, imported)
        for name in GRAPH.keys() - doors
        for imported in GRAPH[name]
        if owner(imported) not in (None, owner(name))
        # The demand tables are the sieve's.
        and not (owner(imported) == "sieve" and name.split(".")[1] in ("demand", "report"))
    ]
    assert crossings == []


def test_the_demand_tables_do_not_reach_the_registry():
    imported = {one for name in GRAPH if name.startswith("bundlejax.demand") for one in GRAPH[name]}
    assert "bundlejax.estimators.sieve.choice_model" in imported
    assert "bundlejax.estimators.registry" not in imported


def test_only_an_estimator_and_storage_read_what_it_found():
    readers = {name for name, path in FILES.items() if "_state.found" in path.read_text()}
    assert {name.split(".")[1] for name in readers if not owner(name)} == {"storage"}
