"""Packages that earlier releases generated give the results that they gave then. `freeze.py` adds a release."""

import hashlib
import json
import pickle
import re
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.backend.toolchain import LIBRARY_SUFFIX, find_toolchain
from cellml_compile.package import open_package
from cellml_compile.runtime import abi, cpu
from tests.building import ROOT
from tests.checkout import run

HERE = Path(__file__).resolve().parent
FROZEN = [(archive, name) for archive in sorted(HERE.glob("*.zip")) for name in ("fixed", "adaptive")]
DECLARED = {1: "77d79a50e4c2f10b", 2: "7458b128f9469719"}
"""The hash of each version's C declarations, without comments and spaces."""


@pytest.fixture(scope="module", params=FROZEN, ids=lambda frozen: f"{frozen[0].stem}-{frozen[1]}")
def package(request, tmp_path_factory):
    """The package as that release would have written it on this machine."""
    archive, name = request.param
    folder = tmp_path_factory.mktemp("release") / name
    zipfile.ZipFile(archive).extractall(folder.parent)
    library = folder / f"lib{name}{LIBRARY_SUFFIX}"
    source = folder / f"{name}.c"
    code = source.read_text().replace(
        "(mask){__VA_ARGS__}", "(bits){__VA_ARGS__}"
    )  # GCC 11 refuses the first.
    source.write_text(code)
    parts = re.findall(r"#define (CC_(?:VECTOR|SINGLE|SCALAR|EXACT|REFERENCE|MANY)) \d", code)
    find_toolchain().build(source, library, "baseline", dict.fromkeys(parts, 0))
    manifest = json.loads((folder / "manifest.json").read_bytes())
    manifest |= {"library": library.name, "library_sha256": hashlib.sha256(library.read_bytes()).hexdigest()}
    (folder / "manifest.json").write_text(
        json.dumps(manifest | {"machine": cpu.machine(), "target": "baseline"})
    )
    return folder


def test_it_gives_the_same_results(package):
    script = (HERE / "calls.py").read_text()
    results = json.loads(
        run(sys.executable, "-c", script, package.name, cwd=package.parent, PYTHONPATH=str(ROOT))
    )
    expected = json.loads(package.with_suffix(".json").read_bytes())
    assert max(expected["voltage"]) > 0
    for name, values in expected.items():
        np.testing.assert_allclose(results[name], values, rtol=1e-6, atol=1e-9, err_msg=name)


def test_it_pickles_and_rebuilds_itself(package):
    stepper = pickle.loads(pickle.dumps(open_package(package / "__init__.py")))
    start = stepper.initial_state()
    start[stepper.state_names.index("membrane.V")] = -60
    blocked = stepper.simulate(1, state=start, parameters={"ik1.g_K1": 0}, record=["ik1.i_K1"])
    assert (
        not blocked["ik1.i_K1"].any() and blocked.voltage[-1] != stepper.simulate(1, state=start).voltage[-1]
    )


def test_it_runs_a_population(package):
    stepper, starts = open_package(package / "__init__.py"), [-84, -80]
    found = cc.population(stepper, {"membrane.V": starts}, beats=1, keep="trace")
    expected = cc.biomarkers(stepper.simulate(1100, state={"membrane.V": starts[1]}, checks="off"))
    assert found["apd90"][1] == pytest.approx(expected["apd90"][0], abs=0.3)
    assert found["trace"][1].max() == pytest.approx(expected["peak"][0], abs=10)


def test_every_format_of_the_library_is_frozen():
    formats = {
        json.loads(zipfile.ZipFile(path).read(f"{name}/manifest.json"))["format"] for path, name in FROZEN
    }
    assert abi.ABI_VERSION in formats


def test_declarations_change_only_with_their_version():
    bare = re.sub(r"(?s)/\*.*?\*/|\s", "", abi.DECLARATIONS)
    assert hashlib.sha256(bare.encode()).hexdigest()[:16] == DECLARED[abi.ABI_VERSION]
