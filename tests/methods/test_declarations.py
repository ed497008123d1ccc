"""A method declares what it needs, and nothing outside `methods/` asks for its name."""

import ast
import json
import math
import shutil

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.cli.main import main
from cellml_compile.errors import UsageError
from cellml_compile.methods import registry
from cellml_compile.runtime.hooks import HOOKS, Hooks
from cellml_compile.runtime.manifest import Manifest
from cellml_compile.runtime.stepper import builds_of
from cellml_compile.settings import read_settings
from cellml_compile.wheels.config import ListedModel, check_dependencies
from tests.building import ROOT, build
from tests.cellml_text import ode_model, write
from tests.test_documentation import NEW_METHOD, fences

FORCED = ode_model({"x": (1, "-x * x"), "y": (0, "cos(t) - 50 * (y - sin(t))")})
PASSIVE = ode_model({"V": (-60, "-(V + 80) / 2")}, units={"t": "ms", "V": "mV"})
DECLARED = ("rtol", "hooks", "keeps_solver", "work")


@pytest.fixture
def rodas3(monkeypatch):
    """The manual's adaptive method, for one test."""
    monkeypatch.setattr(registry, "_adaptive", dict(registry.adaptive_methods()))
    (fence,) = [each for each in fences(NEW_METHOD, "python") if "@adaptive_method" in each.text]
    exec(fence.text, names := {})
    return names["rodas3"]


def test_a_new_adaptive_method_runs_at_its_own_tolerance(rodas3, tmp_path):
    stepper = cc.compile(write(tmp_path, FORCED), "rodas3")
    default, same, tight = (stepper.simulate(3, sample=0.1, rtol=rtol) for rtol in (None, 1e-5, 1e-8))
    assert stepper.adaptive and (default["y"] == same["y"]).all()
    for trace, error in ((default, 1e-4), (tight, 1e-7)):
        assert trace["x"] == pytest.approx(1 / (1 + trace.time), abs=error)
        assert trace["y"] == pytest.approx(np.sin(trace.time), abs=error)


def test_it_serves_in_c_and_in_a_tissue(rodas3, tmp_path):
    path = str(write(tmp_path, PASSIVE))
    assert main([path, "--method", "rodas3", "--source-only", "--name", "new", "-o", str(tmp_path)]) == 0
    assert "new_step(" in (tmp_path / "new.h").read_text()
    tissue = cc.Tissue(
        {
            "grid": {"size": ["1 mm"], "spacing": "0.2 mm"},
            "tissue": {"conductivity": "0.1 S/m"},
            "cell": {"model": path, "method": "rodas3", "voltage_variable": "V"},
            "solver": {"duration": "1 ms", "step": "0.02 ms"},
        }
    )
    tissue.advance(1)
    assert tissue.voltage == pytest.approx(-80 + 20 * math.exp(-0.5), abs=1e-3)


def test_a_library_of_hooks_is_asked_for_wherever_it_is_needed(rodas3, tmp_path, monkeypatch, capsys):
    calls, path = [], str(write(tmp_path, FORCED))
    monkeypatch.setitem(HOOKS, "Other", Hooks("other-solver", lambda: calls.append(1) or (0,)))
    registry.adaptive_method("hooked", order=3, hooks="Other")(rodas3)
    with pytest.raises(UsageError, match="must list other-solver"):
        check_dependencies([ListedModel(path, False, read_settings(path, "hooked"), {})], ["numpy", "cffi"])
    assert main([path, "--method", "hooked", "--source-only", "-o", str(tmp_path)]) == 2
    assert "hooked needs Other" in capsys.readouterr().err
    cc.compile(path, "hooked").simulate(1)
    assert calls


@pytest.mark.parametrize("method", ["rosenbrock", "cvode"])
def test_the_manifest_of_an_earlier_release_gets_what_its_method_declares(method, tmp_path):
    folder = shutil.copytree(builds_of(build(FORCED, "rosenbrock")).base.folder, tmp_path / "old")
    fields = json.loads((folder / "manifest.json").read_bytes()) | {"method": method}
    (folder / "manifest.json").write_text(json.dumps({k: v for k, v in fields.items() if k not in DECLARED}))
    old, base = Manifest.read(folder), registry.find_method(method).base
    assert [getattr(old, key) for key in DECLARED] == [getattr(base, key) for key in DECLARED]


def names_tested(tree):
    """The texts that are compared with something, or looked for at its ends."""
    for node in ast.walk(tree):
        is_affix = isinstance(node, ast.Call) and getattr(node.func, "attr", "") in ("startswith", "endswith")
        for part in (
            [node.left, *node.comparators] if isinstance(node, ast.Compare) else node.args if is_affix else ()
        ):
            for each in getattr(part, "elts", [part]):
                if isinstance(each, ast.Constant) and isinstance(each.value, str):
                    yield from each.value.split("+")


def test_no_other_part_tests_for_a_method_by_its_name():
    bases, solvers = registry.known()
    names, package = {*bases, *solvers, *registry.adaptive_methods()}, ROOT / "cellml_compile"
    assert set(names_tested(ast.parse("m == 'rl' or m in ('be',) or m.endswith('+uni')"))) >= {
        "rl",
        "be",
        "uni",
    }
    found = {
        (path.relative_to(package).as_posix(), name)
        for path in set(package.rglob("*.py")) - set((package / "methods").rglob("*.py"))
        for name in names.intersection(names_tested(ast.parse(path.read_text(encoding="utf-8"))))
    }
    assert not found
