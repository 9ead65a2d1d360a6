"""Imports flow one way: each part of the package uses only the layers before its own."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1] / "pbt_mpi"
LAYERS = [
    *("errors", "arrays", "jsonable", "spelling", "scalars", "options", "parameters"),
    *("linalg", "io", "problem", "examples", "lti", "systems", "projections", "models"),
    *("greedy", "expansion", "fitting", "steps", "analysis", "server", "cli", "__main__"),
]
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imported(path):
    """The package's modules that a file imports anywhere, also inside functions."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            home = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for name in (home + alias.name for alias in node.names):
                if name.startswith("pbt_mpi."):
                    name = name.removeprefix("pbt_mpi.")
                    yield from [m for m in (name, name.rpartition(".")[0]) if m in MODULES][:1]


def layer(module):
    return LAYERS.index(module.partition(".")[0])


def test_no_module_imports_a_later_layer():
    pairs = [(module, used) for module, path in MODULES.items() for used in imported(path)]
    assert len(pairs) > len(MODULES)
    assert [(module, used) for module, used in pairs if layer(used) > layer(module)] == []


def test_the_modules_form_no_cycle():
    graph = {module: set(imported(path)) for module, path in MODULES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)
