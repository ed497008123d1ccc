"""An edited model serves wherever a file does. Each test would fail if the edit were dropped on its way."""

import json
import math
import pickle
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.cli.main import COMMANDS, main
from cellml_compile.export.python_package import write_package
from cellml_compile.package import open_package
from cellml_compile.pipeline.libraries import built
from cellml_compile.resources import PACKAGE
from cellml_compile.settings import read_settings
from tests.building import loaded, output_of, start_python
from tests.cellml_text import ode_model, write
from tests.tissues import after, model_file, passive

DECAY = ode_model({"x": (1, "-k * x")}, {"k": 1})
DEFINE = ["--define", "k = k * boost", "--define", "boost = 2"]


def final(stepper, **parameters):
    return stepper.simulate(1, dt=0.5, parameters=parameters)["x"][-1]


def test_the_cache_and_a_pickle_tell_it_from_its_file(tmp_path):
    path = write(tmp_path, DECAY)
    stepper = cc.compile(cc.load(path).edit({"k": "k * boost", "boost": 2}), "sast1")
    assert (final(stepper), final(cc.compile(path, "sast1"))) == pytest.approx((math.exp(-2), math.exp(-1)))
    (tmp_path / "model.cellml").unlink()
    assert final(pickle.loads(pickle.dumps(stepper)), boost=3) == pytest.approx(math.exp(-3))


def test_a_package_rebuilds_itself_with_the_edit(tmp_path):
    path = write(tmp_path, DECAY, "source/model.cellml")
    assert main([path, *DEFINE, "--method", "sast1", "-o", str(tmp_path), "--name", "decay"]) == 0
    shutil.rmtree(tmp_path / "source")
    stepper = open_package(tmp_path / "decay/__init__.py")
    assert (final(stepper), final(stepper, boost=3)) == pytest.approx((math.exp(-2), math.exp(-3)))


def test_run_explain_check_and_sources_follow_define(tmp_path, capsys):
    path = write(tmp_path, DECAY)
    assert (
        main(["run", path, *DEFINE, "--method", "sast1", "--duration", "1", "--dt", "0.5", "--sample", "1"])
        == 0
    )
    assert float(capsys.readouterr().out.split(",")[-1]) == pytest.approx(math.exp(-2))
    assert main(["explain", path, *DEFINE, "--equations", "--json"]) == 0
    assert {each["name"]: each["value"] for each in json.loads(capsys.readouterr().out)["equations"]}[
        "c.k"
    ] == 2
    assert main(["explain", path, *DEFINE, "--equations"]) == 0 and "c.k = boost\n" in capsys.readouterr().out
    assert (
        main([path, "--define", "k = 0.4321", "--source-only", "--name", "decay", "-o", str(tmp_path)]) == 0
    )
    assert "0.4321" in (tmp_path / "decay.c").read_text()
    assert main(["check", path, "--strict", "--define", "dot(q) = x"]) == 1


@pytest.mark.parametrize(
    "words",
    [
        [],
        ["explain", "--verify"],
        ["population", "--vary", "k=1:2", "--count", "2"],
        *([name] for name in COMMANDS if name not in ("tissue", "models", "doctor", "population")),
    ],
    ids=" ".join,
)
def test_every_command_reads_define(words, tmp_path, capsys):
    assert main([*words, write(tmp_path, DECAY), "--define", "k = 2 * kk"]) == 2
    assert "Did you mean c.k?" in capsys.readouterr().err


def test_commands_load_models_in_one_place():
    for path in (PACKAGE / "cli").glob("*.py"):
        loads = re.search(
            r"compiler\.(load\(|compile\((path|args\.model)\b)", path.read_text(encoding="utf-8")
        )
        assert not loads or path.name == "arguments.py", f"{path.name} would drop --define"


@pytest.mark.slow
def test_a_tissue_takes_edits_region_by_region_and_its_checkpoints_know_them(tmp_path):
    def config(rate=2, **cell):
        given = cc.load(model_file()).edit({"dot(V)": rate})
        regions = [{"from": ["1.5 mm"], "define": {"dot(V)": "dot(V) * 10"}}]
        cell = {"model": given, "define": {"dot(V)": "dot(V) + 1"}} | cell
        return passive([3], 1, 0.5, cell=cell, tissue={"conductivity": "0 S/m"}, region=regions)

    tissue = after(config(), 1)
    assert tissue.voltage.ravel() == pytest.approx([3, 3, 30, 30])
    tissue.save(tmp_path / "saved")
    cc.Tissue(config()).restore(tmp_path / "saved")
    for other in (
        config(model=cc.load(model_file()).edit({"dot(V)": "2", "spare": 1})),
        config(define={"dot(V)": "1 + dot(V)"}),
    ):
        with pytest.raises(cc.Error, match="another tissue"):
            cc.Tissue(other).restore(tmp_path / "saved")


@pytest.mark.slow
def test_a_package_needs_no_file_behind_its_model(tmp_path):
    model = replace(loaded(DECAY), sources={})
    package = write_package(model, built(model, read_settings(model.path, "sast1")), tmp_path)
    assert final(open_package(package / "__init__.py"), k=3) == pytest.approx(math.exp(-3))


def test_reading_editing_saving_and_building_import_no_sympy(tmp_path):
    script = """
import sys, cellml_compile as cc
model = cc.load(sys.argv[1]).edit({"k": "k * 1.25"})
str(model["k"]), model["x"]._repr_latex_(), model.save("saved.cellml"), cc.compile(model, "sast1")
print("sympy" in sys.modules)
"""
    assert output_of(start_python("-c", script, write(tmp_path, DECAY), cwd=tmp_path)).strip() == "False"


@pytest.mark.slow
def test_the_potential_and_the_stimulus_can_be_replaced():
    axon = cc.load("hodgkin_huxley_1952")
    ramp = cc.compile(axon.edit({"membrane_voltage": "-80 + 2 * t"})).simulate(40, sample=1, rtol=1e-9)
    clamped = cc.compile(axon).simulate(40, sample=1, rtol=1e-9, protocol=cc.Clamp("V", [0], ["-80 + 2 * t"]))
    assert ramp["n"] == pytest.approx(clamped["n"], rel=1e-6) and ramp.voltage[-1] == pytest.approx(0)
    paced = cc.compile(axon.edit({"membrane_stimulus_current": "-40 if t % 20 < 0.5 else 0"}))
    assert paced.pacing() == cc.Pacing(20, start=0, duration=0.5, amplitude=-40)
    assert (
        paced.simulate(10).voltage.max()
        > 0
        > paced.simulate(10, protocol=cc.Pacing(99, start=50)).voltage.max()
    )


@pytest.mark.slow
@pytest.mark.long
def test_a_drug_and_qnet_match_myokit(shared):
    myokit = pytest.importorskip("myokit")
    from myokit.formats import importer

    path, currents = (
        shared / "models/cardiac/ohara_rudy_2011_endo.cellml",
        ["INaL", "ICaL", "Ito", "IKr", "IKs", "IK1"],
    )
    changes = {
        "IKr.IKr": "IKr.IKr / (1 + (dose / ic50)**2)",
        "dose": 0,
        "ic50": 4.9,
        "dot(qnet)": " + ".join(currents),
    }
    stepper = cc.compile(cc.load(path).edit(changes, initial={"qnet": 0}), expose=["dose"])

    peer = importer("cellml").model(str(path))
    dose, qnet = (peer.get("IKr").add_variable(name) for name in ("dose", "qnet"))
    dose.set_rhs(0)
    peer.get("IKr.IKr").set_rhs(f"({peer.get('IKr.IKr').rhs().code()}) / (1 + (IKr.dose / 4.9)^2)")
    qnet.promote(0)
    qnet.set_rhs(" + ".join(f"{name}.{name}" for name in currents))
    try:
        simulation = myokit.Simulation(peer)
    except myokit.CompilationError:
        pytest.skip("Myokit needs SUNDIALS")
    simulation.set_tolerance(1e-12, 1e-10)
    simulation.set_max_step_size(0.1)
    for amount in (0, 5):
        trace = stepper.simulate(1000, sample=1, parameters={"dose": amount}, rtol=1e-8)
        simulation.reset()
        simulation.set_constant(dose, amount)
        log = simulation.run(1001, log_times=trace.time)
        for name in stepper.state_names:
            expected = np.array(log[name if "." in name else "IKr.qnet"])
            assert np.abs(trace[name] - expected).max() < 1e-4 * np.abs(expected).max(), name
