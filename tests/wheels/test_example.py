"""The example package: built as a frontend builds it, and run where there is no compiler of any kind."""

import json
import shutil
import sys
import sysconfig
import tarfile
import zipfile

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.runtime import cpu
from tests.building import ROOT
from tests.checkout import bare_python, copy_into, run, stand_in

pytestmark = pytest.mark.slow

pytest.importorskip("build")
pytest.importorskip("hatchling")

EXAMPLE = "examples/python_package"
TRACES = """
import importlib.util, json, heartbeat
assert not any(map(importlib.util.find_spec, ["cellml_compile", "lxml", "sympy", "jinja2"]))
stepper = heartbeat.ventricle.stepper
cells = stepper.cells(11, threads=2)
cells.advance(2, stimulus=[-5 * i for i in range(11)])
results = heartbeat.beat(0.5).voltage, heartbeat.oscillation(3)["x"], cells.voltage
print(json.dumps([stepper._builds.base.block_size, *(result.tolist() for result in results)]))
"""


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    """The sdist, and the wheel that was built from it."""
    folder = tmp_path_factory.mktemp("example")
    project = copy_into(folder, EXAMPLE) / EXAMPLE
    # Both models are adaptive. One takes fixed steps here, so that the wheel holds each kind.
    settings, model = project / "pyproject.toml", 'model = "luo_rudy_1991"'
    settings.write_text(settings.read_text().replace(model, f'{model}\nmethod = "sast1"\ndt = 0.02'))
    run(sys.executable, "-m", "build", "--no-isolation", cwd=project, **stand_in(folder / "site"))
    return project / "dist"


@pytest.fixture(scope="module")
def site(dist):
    (wheel,) = dist.glob("*.whl")
    zipfile.ZipFile(wheel).extractall(dist / "site")
    return dist / "site"


@pytest.fixture(scope="module")
def python(site):
    return bare_python(site)


def test_the_wheel_is_for_this_platform_and_any_python(dist, site):
    (wheel,) = dist.glob("*.whl")
    assert wheel.name.startswith("heartbeat-1.0-py3-none-") and not wheel.name.endswith("-any.whl")
    if sys.platform == "linux":
        assert wheel.name.endswith(f"-{sysconfig.get_platform().replace('-', '_')}.whl")
    assert "Root-Is-Purelib: false" in (site / "heartbeat-1.0.dist-info/WHEEL").read_text()
    assert (ROOT / "LICENSE").read_text() == (site / "heartbeat/models/_runtime/LICENSE").read_text()


def test_the_wheel_says_nothing_of_where_it_was_built(dist, tmp_path_factory):
    with zipfile.ZipFile(*dist.glob("*.whl")) as wheel:
        for name in wheel.namelist():
            assert not name.endswith("originals.json")
            for place in (ROOT, tmp_path_factory.getbasetemp(), "build-via-sdist"):
                assert str(place).encode() not in wheel.read(name), name


def test_the_sdist_has_the_model_and_no_library(dist):
    with tarfile.open(*dist.glob("*.tar.gz")) as sdist:
        names = sdist.getnames()
    assert "heartbeat-1.0/cellml/van_der_pol.cellml" in names and not any(
        "/models/" in name for name in names
    )


def test_traces_match_the_python_steppers_at_every_width(python):
    ventricle = cc.compile("luo_rudy_1991", "sast1", expose=["ina.g_Na", "ik.g_K"])
    beat = ventricle.simulate(
        600, 0.02, sample=0.1, parameters={"ik.g_K": 0.141}, protocol=cc.Pacing(1000, 10)
    )
    cycles = cc.compile(ROOT / EXAMPLE / "cellml/van_der_pol.cellml").simulate(30, parameters={"mu": 3})
    cells = ventricle.cells(11)
    cells.advance(2, 0.02, stimulus=-5 * np.arange(11))
    assert beat.voltage.max() > 20 and np.ptp(cells.voltage) > 80

    widths = {}
    for target in ["", *cpu.supported_targets()]:
        widths[target], *results = json.loads(python("-c", TRACES, CELLML_COMPILE_TARGET=target))
        for result, expected, slack in zip(
            results, (beat.voltage, cycles["x"], cells.voltage), (1e-7, 1e-4, 1e-9)
        ):
            np.testing.assert_allclose(result, expected, rtol=0, atol=slack)
    chosen = widths.pop("")
    assert chosen == max(widths.values()) and len(set(widths.values())) == len(widths)


@pytest.mark.skipif(cpu.machine() != "linux-x86_64", reason="emulates an x86-64 processor under Linux")
def test_it_runs_on_a_processor_without_avx(python):
    if not (qemu := shutil.which("qemu-x86_64")):
        pytest.skip("needs qemu-x86_64, from qemu-user")
    script = "from heartbeat import ventricle as v; c = v.stepper.cells(9); c.advance(2, stimulus=-50)\n"
    script += "print(v.stepper.description.target, c.voltage[8], v.stepper.simulate(2).voltage[-1])"
    old = run(qemu, "-cpu", "Nehalem", *python.args, "-c", script, **python.keywords).split()[-3:]
    here = python("-c", script).split()
    assert old[0] == "baseline" and list(map(float, old[1:])) == pytest.approx(list(map(float, here[1:])))


def test_it_says_what_it_cannot_do_without_the_compiler(python):
    script = "from heartbeat.models import Clamp, ventricle; ventricle.stepper.simulate(1, %s)"
    said = python("-c", script % "parameters={'ik1.g_K1': 1}", succeeds=False)
    assert "only what was exposed (ik.g_K, ina.g_Na)" in said and "ik1.g_K1" in said
    said = python("-c", script % "protocol=Clamp('membrane.V', [0], [-20])", succeeds=False)
    assert "must be rebuilt to clamp membrane.V" in said
    said = python("-c", script % "protocol=Clamp('stimulus', [0], ['-t'])", succeeds=False)
    assert "must be rebuilt to follow a stimulus that has ramps" in said


def test_it_pickles_and_spawns_without_the_compiler(python):
    script = """
import functools, multiprocessing, heartbeat
simulate = functools.partial(heartbeat.oscillator.stepper.simulate, parameters={"mu": 0})
with multiprocessing.get_context("spawn").Pool(1) as pool:
    print(pool.apply_async(simulate, [3.14159265]).get(100)["x"][-1])
"""
    assert float(python("-c", script)) == pytest.approx(-2, abs=1e-3)


def test_beside_the_compiler_it_is_an_ordinary_stepper(site):
    script = """
import cellml_compile as cc, heartbeat
stepper = heartbeat.ventricle.stepper
assert isinstance(stepper, cc.Stepper) and heartbeat.Pacing is cc.Pacing
print(cc.biomarkers(heartbeat.beat())["apd90"][0], stepper.simulate(1, parameters={"ik1.g_K1": 0}).voltage[-1])
"""
    apd, voltage = map(float, run(sys.executable, "-c", script, cwd=site, PYTHONPATH=str(ROOT)).split())
    assert 300 < apd < 450
    assert voltage == pytest.approx(
        cc.compile("luo_rudy_1991", "sast1").simulate(1, 0.02, parameters={"ik1.g_K1": 0}).voltage[-1]
    )


def test_its_command_runs(python):
    assert "amplitude is 2.0" in python("-m", "heartbeat")
