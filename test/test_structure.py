"""The shape of the package: data flow one way, and each concept is defined in one place."""

import ast
import re
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import qiskit_experiments_mcmcb
from qiskit_experiments_mcmcb.design.kinds import ExperimentKind, ModelKind, SettingKind
from qiskit_experiments_mcmcb.design.protocols import PROTOCOLS
from qiskit_experiments_mcmcb.solution.assumptions import ASSUMPTIONS

SOURCE, TESTS = Path(qiskit_experiments_mcmcb.__file__).parent, Path(__file__).parent
#: A module may import from its own folder, and from those before it.
LAYERS = [
    *("checks", "garbage", "outcomes", "progress", "significance", "version", "whole_files"),
    "workers",
    *("clifford", "program", "design", "noise", "circuits", "simulation", "running"),
    *("records", "markov", "flips", "linear", "estimators", "solution", "results", "fitted"),
    *("planning", "plotting", "storage", "exchange", "pooling", "mitigation", "exports"),
    *("experiments", "cli", "_public", "__main__", "__init__"),
]
#: These alone may use Qiskit Experiments.
ADAPTERS = {
    "running",
    "plotting",
    "storage",
    "exchange",
    "pooling",
    "mitigation",
    "exports",
    "experiments",
    "cli",
}


def parsed(folder):
    paths = sorted(folder.rglob("*.py"))
    return {
        path.relative_to(folder).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
        for path in paths
    }


MODULES = parsed(SOURCE)


def imported_names(module, tree):
    """Yield the dotted path of all that a module imports, also inside functions."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = (SOURCE.name, *module[: -node.level]) if node.level else ()
            base += tuple(node.module.split(".")) if node.module else ()
            yield from ((*base, alias.name) for alias in node.names)


def imported_modules(module):
    for package, *path in imported_names(module, MODULES[module]):
        if package == SOURCE.name:
            options = [path, [*path, "__init__"], path[:-1], [*path[:-1], "__init__"]]
            yield next(tuple(option) for option in options if tuple(option) in MODULES)


IMPORTS = {module: set(imported_modules(module)) for module in MODULES}


def test_no_import_runs_upward():
    assert {module[0] for module in MODULES} == set(LAYERS)
    upward = [
        (module, other)
        for module, others in IMPORTS.items()
        for other in others
        if LAYERS.index(other[0]) > LAYERS.index(module[0])
    ]
    assert upward == []


def test_no_import_runs_in_a_circle():
    assert sum(map(len, IMPORTS.values())) > len(MODULES)
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(MODULES)


def test_a_fit_knows_nothing_of_qiskit_experiments():
    users = {
        module
        for module, tree in MODULES.items()
        if any(path[0] == "qiskit_experiments" for path in imported_names(module, tree))
    }
    assert {module[0] for module in users} == ADAPTERS
    reached, left = set(), [module for module in MODULES if module[0] in ("fitted", "planning")]
    while left:
        reached.add(module := left.pop())
        left += IMPORTS[module] - reached
    assert ("markov", "engine") in reached and not reached & users


@pytest.mark.parametrize(("word", "names"), [("protocol", PROTOCOLS), ("assumption", ASSUMPTIONS)])
def test_nothing_compares_the_name_of(word, names):
    found = []
    for module, tree in MODULES.items():
        for node in (node for node in ast.walk(tree) if isinstance(node, ast.Compare)):
            texts = {inner.value for inner in ast.walk(node) if isinstance(inner, ast.Constant)}
            if word in ast.unparse(node) and texts & set(names):
                found.append((module, ast.unparse(node)))
    assert found == []


def test_each_name_of_a_type_has_one_meaning():
    defined = defaultdict(list)
    for module, tree in MODULES.items():
        for node in tree.body:
            target = (
                node.targets[0] if isinstance(node, ast.Assign) else getattr(node, "target", None)
            )
            name = node.name if isinstance(node, ast.ClassDef) else getattr(target, "id", "")
            if re.fullmatch(r"_?[A-Z]\w*[a-z]\w*", name):
                defined[name.lstrip("_")].append(module)
    assert len(defined) > 100
    assert {name: modules for name, modules in defined.items() if len(modules) > 1} == {}


def test_no_kind_is_compared_as_a_string():
    values = {kind.value for enum in (ExperimentKind, ModelKind, SettingKind) for kind in enum}
    found = []
    for module, tree in MODULES.items():
        for node in (node for node in ast.walk(tree) if isinstance(node, ast.Compare)):
            texts = {inner.value for inner in ast.walk(node) if isinstance(inner, ast.Constant)}
            if re.search("kind|experiment", ast.unparse(node)) and texts & values:
                found.append((module, ast.unparse(node)))
    assert found == []


def test_the_tests_mirror_the_source_and_do_not_import_each_other():
    tests = {module: tree for module, tree in parsed(TESTS).items() if module[-1] != "__init__"}
    folders = {module[0] for module in MODULES if len(module) > 1}
    assert {module[0] for module in tests if len(module) > 1} == folders
    for module, tree in tests.items():
        for path in imported_names(module, tree):
            assert not any(name.startswith("test_") for name in path), module
