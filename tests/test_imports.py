"""Imports go one way: each part uses only those before it, and the runtime uses none."""

import ast
import sys

import pytest

from tests.building import ROOT

HELPERS = ["errors", "files", "resources"]
STAGES = ["expr", "cellml", "model", "analysis", "kernel", "methods", "backend"]
DRIVER = ["roles", "settings", "pipeline", "searches", "compiler"]
OUTPUTS = ["package", "export", "wheels", "reports", "tissue"]
ORDER = [*HELPERS, *STAGES, "runtime", *DRIVER, "formats", "studies", "search", *OUTPUTS, "cli"]
PACKAGE = ROOT / "cellml_compile"


def imports(folder):
    """The parts of this package, and the outside libraries, that a folder or file imports anywhere."""
    own, others = set(), set()
    for path in [*(PACKAGE / folder).rglob("*.py"), *PACKAGE.glob(f"{folder}.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, (ast.Import, ast.ImportFrom)):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                for alias in node.names:
                    first, second, *_ = f"{getattr(node, 'module', '')}.{alias.name}.".lstrip(".").split(".")
                    own.add(second) if first == "cellml_compile" else others.add(first)
    return own - {folder, "errors", "__version__"}, others - sys.stdlib_module_names


def test_every_part_has_its_place():
    parts = {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")}
    assert parts - {"__init__", "__main__"} == set(ORDER)


@pytest.mark.parametrize("part", ORDER)
def test_a_part_uses_only_earlier_parts(part):
    assert imports(part)[0] <= set(ORDER[: ORDER.index(part)])


def test_the_runtime_needs_only_numpy_and_cffi():
    assert imports("runtime") == (set(), {"numpy", "cffi"})
