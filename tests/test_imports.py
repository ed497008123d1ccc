"""Imports go one way: each part uses only those before it, and the runtime uses none."""

import ast
import graphlib
import sys
from functools import cache

import pytest

from tests.building import ROOT

HELPERS = ["errors", "files", "resources", "log"]
STAGES = ["expr", "cellml", "model", "analysis", "kernel", "methods", "backend"]
DRIVER = ["roles", "settings", "pipeline"]
OUTPUTS = ["symbolic", "package", "export", "wheels", "reports", "tissue"]
ORDER = [*HELPERS, *STAGES, "runtime", *DRIVER, "formats", "studies", "search", "compiler", *OUTPUTS, "cli"]
PACKAGE = ROOT / "cellml_compile"
BY_NAME = {
    ("__init__", "__getattr__"): "the public names, on first use",
    ("methods.registry", "known"): "every file of methods/",
    ("cli.main", "_overview"): "the commands",
    ("cli.main", "_dispatch"): "the command",
    ("runtime.cpu", "supported_targets"): "a module of numpy, which moved in its version 2",
    ("runtime.optional", "optional"): "pandas, matplotlib or pyopencl",
}
"""The functions that may import a module by its name. None of them reaches a later part from an earlier one."""
_IMPORTERS = {"import_module", "__import__", "resolve_name", "run_module", "run_path", "exec_module"}


@cache
def modules():
    """Each file's tree, by a name such as `methods.common.step`."""
    return {
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text(encoding="utf-8"))
        for path in PACKAGE.rglob("*.py")
    }


def imported(tree, for_types=True):
    """The full name of all that is imported anywhere, within functions too."""
    if isinstance(tree, (ast.Import, ast.ImportFrom)):
        assert not getattr(tree, "level", 0), "a relative import"
        return {f"{getattr(tree, 'module', '')}.{alias.name}".lstrip(".") for alias in tree.names}
    skips = not for_types and isinstance(tree, ast.If) and ast.unparse(tree.test) == "TYPE_CHECKING"
    children = tree.orelse if skips else ast.iter_child_nodes(tree)
    return {name for child in children for name in imported(child, for_types)}


def used_modules(tree, for_types=True):
    """Those of this package. A public name of its top counts as `__init__`, through which any part can be had."""
    found = set()
    for name in imported(tree, for_types) - {"cellml_compile.__version__"}:
        first, *rest = name.split(".")
        if first == "cellml_compile":
            prefixes = [".".join(rest[:length]) for length in range(len(rest), 0, -1)]
            homes = (home for prefix in prefixes for home in (prefix, f"{prefix}.__init__"))
            found.add(next((home for home in homes if home in modules()), "__init__"))
    return found


def trees_of(folder):
    return [tree for name, tree in modules().items() if f"{name}.".startswith(f"{folder}.")]


def used_parts(part):
    return {name.partition(".")[0] for tree in trees_of(part) for name in used_modules(tree)} - {part}


def importers(tree, within=None):
    """The functions, or None for the top of a file, that can import what no statement shows."""
    within = tree.name if isinstance(tree, ast.FunctionDef) else within
    word = getattr(tree, "attr", None) or getattr(tree, "id", None)
    word = tree.name if isinstance(tree, ast.alias) else word
    looks_up = isinstance(tree, ast.Attribute) and ast.unparse(tree) == "sys.modules"
    found = {within} if word in _IMPORTERS or looks_up else set()
    return found.union(*(importers(child, within) for child in ast.iter_child_nodes(tree)))


def test_every_part_has_its_place():
    assert {name.partition(".")[0] for name in modules()} - {"__init__", "__main__"} == set(ORDER)


@pytest.mark.parametrize("part", ORDER)
def test_a_part_uses_only_earlier_parts(part):
    assert used_parts(part) <= set(ORDER[: ORDER.index(part)])


def test_the_runtime_needs_only_numpy_and_cffi():
    libraries = {name.partition(".")[0] for tree in trees_of("runtime") for name in imported(tree)}
    assert used_parts("runtime") == {"errors"}
    assert libraries - sys.stdlib_module_names == {"cellml_compile", "numpy", "cffi"}


def test_nothing_else_is_imported_by_name():
    assert {(name, where) for name, tree in modules().items() for where in importers(tree)} == set(BY_NAME)


def test_no_files_import_each_other_in_a_circle():
    """Within a part and its folders too, such as `runtime` and `runtime/check`."""
    graph = {name: used_modules(tree, for_types=False) for name, tree in modules().items()}
    graphlib.TopologicalSorter(graph).prepare()


def test_what_methods_share_uses_no_method():
    used = {name for tree in trees_of("methods.common") for name in used_modules(tree)}
    beside = {name for name in used if name.startswith("methods.") and not name.startswith("methods.common.")}
    assert beside <= {"methods.options", "methods.problem", "methods.registry"}


@pytest.mark.parametrize(
    ("code", "module"),
    [
        ("def f():\n from cellml_compile.runtime.check import audit", "runtime.check.audit"),
        ("import cellml_compile.methods.common.step as step", "methods.common.step"),
        ("from cellml_compile.tissue import anything", "tissue.__init__"),
        ("from cellml_compile import compile", "__init__"),
        ("import cellml_compile as cc", "__init__"),
    ],
)
def test_an_import_is_seen(code, module):
    assert used_modules(ast.parse(code)) == {module}


@pytest.mark.parametrize(
    "code",
    [
        "importlib.import_module(x)",
        "__import__(x)",
        "from importlib import import_module as f",
        "sys.modules[x]",
    ],
)
def test_an_import_by_name_is_seen(code):
    assert importers(ast.parse(f"def dodge(x):\n {code}")) == {"dodge"}
