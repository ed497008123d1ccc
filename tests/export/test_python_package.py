"""Generated packages: used from elsewhere, without the compiler, and written over."""

import json
import math
import pickle
import re
import shutil
import zipfile

import pytest

import cellml_compile as cc
from cellml_compile.cli.main import main
from cellml_compile.package import open_package
from cellml_compile.resources import PACKAGE
from tests.building import output_of, start_python
from tests.cellml_text import model, ode_model, write
from tests.checkout import removes_a_library

DECAY = ode_model({"x": (1, "-k * m * x")}, {"k": 1, "m": 1})
IMPORTING = model(
    '<import xlink:href="../parts/decay.cellml"><component name="c" component_ref="c"/></import>'
)


def generate(path, folder, *more):
    return main([str(path), "--method", "sast1", "-o", str(folder), *more])


def final(package, **parameters):
    return open_package(package / "__init__.py").simulate(1, dt=0.5, parameters=parameters)["x"][-1]


@pytest.fixture
def package(tmp_path):
    """A package that has been moved, and whose model files are gone."""
    write(tmp_path, DECAY, "source/parts/decay.cellml")
    assert (
        generate(write(tmp_path, IMPORTING, "source/top/2 é.cellml"), tmp_path / "source", "--expose", "k")
        == 0
    )
    moved = shutil.move(tmp_path / "source/model_2_e_sast1", tmp_path)
    shutil.rmtree(tmp_path / "source")
    return tmp_path / moved


def test_it_holds_c_and_rebuilds_itself_for_other_names(package):
    assert {"model_2_e_sast1.c", "model_2_e_sast1.h"} < {path.name for path in package.iterdir()}
    assert final(package, k=2, m=3) == pytest.approx(math.exp(-6))


def test_it_runs_without_the_compiler_and_says_what_it_cannot_set(package):
    script = """
import sys
sys.modules.update(dict.fromkeys(["sympy", "lxml", "jinja2", "rich", "matplotlib", "ziglang"]))
from model_2_e_sast1 import stepper
print(stepper.simulate(1, dt=0.5, parameters={"k": 2})["x"][-1])
try:
    stepper.simulate(1, dt=0.5, parameters={"m": 2})
except ValueError as error:
    print(error)
"""
    value, message = output_of(start_python("-c", script, cwd=package.parent, CC="none")).split("\n", 1)
    assert float(value) == pytest.approx(math.exp(-2))
    assert "only what was exposed (c.k)" in message and "--expose c.m" in message


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"machine": "plan9-vax"}, "built for plan9-vax"),
        ({"target": "avx9"}, "avx9 vectors"),
        ({"format": 999}, "format 999"),
    ],
)
def test_a_package_for_another_machine_or_version_is_refused(package, change, words):
    manifest = package / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | change))
    with pytest.raises(cc.Error, match=words):
        final(package)


def test_a_changed_copy_of_the_model_is_not_used(package):
    (package / "model/parts/decay.cellml").write_text(DECAY.replace('initial_value="1"', 'initial_value="2"'))
    with pytest.raises(cc.Error, match="has changed"):
        final(package, m=2)


def test_it_replaces_only_its_own_files(tmp_path, capsys):
    path = write(tmp_path, DECAY)
    assert generate(path, tmp_path) == generate(path, tmp_path) == 0
    write(tmp_path, "mine", "model_sast1/notes.txt")
    assert generate(path, tmp_path) == 1 and "notes.txt" in capsys.readouterr().err
    assert (tmp_path / "model_sast1/notes.txt").read_text() == "mine"
    assert final(tmp_path / "model_sast1") == pytest.approx(math.exp(-1))


def test_from_an_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "all.omex", "w") as archive:
        archive.writestr("top/main.cellml", IMPORTING)
        archive.writestr("parts/decay.cellml", DECAY)
        archive.writestr(
            "manifest.xml",
            '<omexManifest xmlns="http://identifiers.org/combine.specifications/omex-manifest"><content master="true"'
            ' location="top/main.cellml" format="http://identifiers.org/combine.specifications/cellml"/></omexManifest>',
        )
    assert generate(tmp_path / "all.omex", tmp_path) == 0
    assert final(tmp_path / "all_sast1", m=2) == pytest.approx(math.exp(-2))


def test_under_a_release_that_cannot_read_it_it_runs_on_its_own_runtime(package):
    script = """
import cellml_compile as cc, cellml_compile.runtime.abi as abi
abi.ABI_VERSION += 1
abi.DECLARATIONS = "int nothing;"
from model_2_e_sast1 import stepper
print(type(stepper).__module__, stepper.simulate(1, dt=0.5, parameters={"k": 2})["x"][-1])
"""
    home, value = output_of(start_python("-c", script, cwd=package.parent)).split()
    assert (home, float(value)) == ("model_2_e_sast1._runtime.stepper", pytest.approx(math.exp(-2)))


def test_its_runtime_imports_nothing_of_the_compiler(package):
    copies = list((package / "_runtime").rglob("*.py"))
    assert len(copies) == 1 + len(list((PACKAGE / "runtime").rglob("*.py")))
    for path in copies:
        assert not re.search(r"(?m)^\s*(from|import) cellml_compile\b", path.read_text(encoding="utf-8")), (
            path
        )


@removes_a_library
def test_a_copy_of_its_stepper_outlives_it(package):
    packed = pickle.dumps(open_package(package / "__init__.py"))
    shutil.rmtree(package)
    assert pickle.loads(packed).simulate(1, dt=0.5, parameters={"k": 2})["x"][-1] == pytest.approx(
        math.exp(-2)
    )
