"""The command: its files, its checkpoints and its ranks."""

import errno
import json
import os
import re
import signal
import time
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.cli.main import main
from cellml_compile.pipeline import choices
from tests.building import ROOT, start_python
from tests.tissues import after, excitable, merged, mm, results, saved

PROBES = [{"name": "far, end", "at": mm(3, 1), "record": ["Cai"]}, {"at": mm(0, 0)}]
SHEET = excitable(3, 1, probe=PROBES, output={"frames": "2 ms", "checkpoints": "3 ms"})


class Stop(Exception):
    pass


def stop_at(share):
    def progress(done):
        if done >= share:
            raise Stop

    return progress


def interrupted(config, folder):
    with pytest.raises(Stop):
        cc.Tissue(config).run(folder, progress=stop_at(0.8))
    return folder


def read_image(path):
    head, _, rest = path.read_bytes().partition(b'<AppendedData encoding="raw">\n_')
    image = ElementTree.fromstring(head + b"</VTKFile>")[0]
    shape = [int(last) + 1 for last in image.get("WholeExtent").split()[1::2]]
    return {
        array.get("Name"): np.frombuffer(rest, "<f4", np.prod(shape), int(array.get("offset")) + 8).reshape(
            shape, order="F"
        )
        for array in image.iter("DataArray")
    }


def test_the_command_writes_what_the_class_shows(tmp_path, capsys):
    config = merged(
        SHEET, output={"picture": True}, tissue={"centre": mm(2, 0), "radius": "0.3 mm", "outside": True}
    )
    out = tmp_path / "out"
    assert main(["tissue", saved(tmp_path, config), "-o", str(out)]) == 0
    tissue = after(config, 10)
    assert np.array_equal(np.load(out / "activation.npy"), tissue.activation, equal_nan=True)
    assert f"the last at {np.nanmax(tissue.activation):.3f} ms" in capsys.readouterr().out
    assert np.isnan(np.load(out / "repolarisation.npy")).all()
    assert (out / "probes.csv").read_text().startswith('time,"far, end","far, end:Cai",probe2\n')
    columns = np.loadtxt(out / "probes.csv", delimiter=",", skiprows=1).T
    assert np.array_equal(columns[1:], list(tissue.probes.values())[1:]) and len(columns[0]) == 101
    assert list(columns[:, -1]) == [10, tissue.voltage[-1, -1], tissue["Cai"][-1, -1], tissue.voltage[0, 0]]
    frames = {
        float(each.get("timestep")): each.get("file")
        for each in ElementTree.parse(out / "frames.pvd").iter("DataSet")
    }
    assert list(frames) == [0, 2, 4, 6, 8, 10]
    assert read_image(out / frames[10])["voltage"][..., 0] == pytest.approx(tissue.voltage, nan_ok=True)
    assert read_image(out / "maps.vti")["activation"][..., 0] == pytest.approx(tissue.activation, nan_ok=True)
    assert (out / "tissue.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads((out / "summary.json").read_text())["nodes"] == np.isfinite(tissue.voltage).sum()


@pytest.mark.parametrize(
    ("name", "changes", "corner"),
    [
        ("strand", {}, (15, 17)),
        ("niederer", {}, (42.1 * 0.975, 42.1 * 1.025)),
        ("bidomain", {}, (2, 30)),
    ],
)
@pytest.mark.slow
def test_an_example(tmp_path, name, changes, corner):
    text = (ROOT / f"examples/{name}.toml").read_text(encoding="utf-8")
    for old, new in changes.items():
        text = text.replace(old, new)
    (tmp_path / "a.toml").write_text(text, encoding="utf-8")
    summary = cc.Tissue(tmp_path / "a.toml", threads=1).run(tmp_path)
    assert summary["activated"] == summary["nodes"] and corner[0] < summary["last_activation_ms"] < corner[1]


def test_a_stimulus_of_the_wrong_sign_is_pointed_out(tmp_path):
    with pytest.warns(cc.AccuracyWarning, match="depolarises when it is negative"):
        cc.Tissue(SHEET | {"stimulus": [SHEET["stimulus"][0] | {"current": "20 uA/uF"}]}).run(tmp_path)


@pytest.mark.parametrize(
    ("tables", "needs"),
    [
        ({"cell": {"options": {"multiple": 2}}}, "numpy"),
        ({"cell": {"method": "rosenbrock"}, "solver": {"order": 2, "diffusion": "crank-nicolson"}}, "numpy"),
        ({"cell": {"method": "cvode", "rtol": 1e-4}}, "sksundae"),
        ({"bidomain": {"extracellular_conductivity": {"along": "0.6 S/m", "across": "0.2 S/m"}}}, "pyamg"),
    ],
)
def test_a_run_resumes_bit_for_bit(tmp_path, tables, needs):
    pytest.importorskip(needs)
    config = merged(SHEET, **tables)
    cc.Tissue(config).run(tmp_path / "whole")
    assert cc.Tissue(config).run(interrupted(config, tmp_path / "cut"))["resumed_at_ms"] == 6
    assert results(tmp_path / "cut") == results(tmp_path / "whole")


def test_a_finished_run_starts_again_unless_it_is_resumed(tmp_path):
    longer = merged(SHEET, solver={"duration": "14 ms"})
    cc.Tissue(longer).run(tmp_path / "whole")
    assert cc.Tissue(longer).run(tmp_path / "cut")["resumed_at_ms"] is None
    assert cc.Tissue(SHEET).run(tmp_path / "cut")["resumed_at_ms"] is None
    assert not (tmp_path / "cut/frames/frame_000006.vti").exists()
    assert cc.Tissue(longer).run(tmp_path / "cut", resume=True)["resumed_at_ms"] == 10
    assert results(tmp_path / "cut") == results(tmp_path / "whole")


@pytest.mark.parametrize("how", ["SIGKILL", "SIGTERM"])
def test_a_killed_process_resumes(tmp_path, how):
    every = "20 ms" if how == "SIGKILL" else "1000 s"
    config = merged(
        SHEET, solver={"duration": "2 s"}, output={"frames": "50 ms", "probes": "1 ms", "checkpoints": every}
    )
    path, cut = saved(tmp_path, config), tmp_path / "cut"
    cc.Tissue(path).run(tmp_path / "whole")
    process = start_python("-m", "cellml_compile", "tissue", path, "-o", cut)
    while not (cut / "frames/frame_000002.vti").exists() and process.poll() is None:
        time.sleep(0.001)
    process.send_signal(getattr(signal, how))
    process.communicate()
    assert 100 - 20 <= cc.Tissue(path).run(cut)["resumed_at_ms"] < 2000
    assert results(cut) == results(tmp_path / "whole")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:-100], "is damaged: it is cut short"),
        (
            lambda content: content[:3000] + bytes([content[3000] ^ 1]) + content[3001:],
            "checksum does not match",
        ),
        (lambda content: b"", "does not begin as a checkpoint does"),
        (
            lambda content: content.replace(b"checkpoint 1", b"checkpoint 3"),
            "has version 3, .* reads version 2",
        ),
    ],
)
def test_a_damaged_checkpoint_is_refused_and_the_one_before_is_whole(tmp_path, capsys, damage, message):
    checkpoint = interrupted(SHEET, tmp_path / "out") / "checkpoint"
    checkpoint.write_bytes(damage(checkpoint.read_bytes()))
    before = results(checkpoint.parent)
    assert main(["tissue", saved(tmp_path, SHEET), "-o", str(checkpoint.parent)]) == 1
    assert re.search(message, capsys.readouterr().err) and results(checkpoint.parent) == before
    checkpoint.with_suffix(".previous").replace(checkpoint)
    assert cc.Tissue(SHEET).run(checkpoint.parent)["resumed_at_ms"] == 3


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"cell": {"method": "rosenbrock"}},
            "has luo_rudy_1991 under rl, and this run has luo_rudy_1991 under rosenbrock",
        ),
        ({"tissue": {"conductivity": "0.1 S/m"}}, "the tissue of the configuration changed"),
        ({"stimulus": []}, "the stimulus of"),
        ({"solver": {"duration": "1 ms"}}, "past the duration"),
    ],
)
def test_the_checkpoint_of_another_tissue_is_refused(tmp_path, tables, message):
    other = cc.Tissue(merged(SHEET, **tables))
    with pytest.raises(cc.Error, match=message):
        other.run(interrupted(SHEET, tmp_path))


@pytest.mark.filterwarnings("ignore:.* was written with another")
@pytest.mark.slow
def test_a_run_keeps_what_its_search_chose(tmp_path, monkeypatch):
    def choose(method, dt):
        monkeypatch.setattr(choices, "recalled", lambda *a: replace(a[2], method=method, dt=dt))

    config = merged(SHEET, cell={"method": "auto"})
    choose("rl", 0.01)
    whole = after(config, 10)
    interrupted(config, tmp_path)
    choose("sast1", 0.02)
    resumed = cc.Tissue(config)
    monkeypatch.undo()
    summary = resumed.run(tmp_path)
    assert summary["resumed_at_ms"] == 6 and summary["cells"][0]["method"] == "rl"
    assert np.array_equal(resumed.voltage, whole.voltage)


def test_the_first_version_of_the_checkpoint_stays_as_it_is(tmp_path):
    """If this fails, checkpoints of earlier releases would be refused, or misread."""
    tissue = after(SHEET, 1)
    tissue.save(tmp_path / "state")
    first, header, rest = (tmp_path / "state").read_bytes().split(b"\n", 2)
    header, values = json.loads(header), np.frombuffer(rest[:-32], "<f8")
    assert first == b"cellml-compile tissue checkpoint 1" and header["tables"] == [[96, 5], [96, 8]]
    digests = [
        header["configuration"][part][:6]
        for part in ("grid", "tissue", "cell", "solver", "stimulus", "output")
    ]
    assert digests == ["9cf76f", "967d51", "9fd653", "d3f51a", "f77eff", "e423a2"]
    assert np.array_equal(values[:480:5], tissue.voltage.ravel())
    assert np.array_equal(values[1:480:5], tissue.activation.ravel(), equal_nan=True)
    assert list(values[-8:]) == [tissue[name][-1, -1] for name in header["cells"][0]["states"]]


def test_changed_probes_are_not_continued(tmp_path):
    (interrupted(SHEET, tmp_path) / "probes.csv").write_text("time\n")
    with pytest.raises(cc.Error, match=r"probes\.csv is missing or has changed"):
        cc.Tissue(SHEET).run(tmp_path)
    assert cc.Tissue(SHEET).run(tmp_path, resume=False)["activated"]


def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path, monkeypatch):
    before = (interrupted(SHEET, tmp_path) / "checkpoint").read_bytes()

    def full(handle):
        if (tmp_path / "checkpoint.draft").exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with (
        monkeypatch.context() as patch,
        pytest.raises(cc.Error, match=r"cannot write .*checkpoint: No space left"),
    ):
        patch.setattr(os, "fsync", full)
        cc.Tissue(SHEET).run(tmp_path)
    assert (tmp_path / "checkpoint").read_bytes() == before and not (tmp_path / "checkpoint.draft").exists()
    assert cc.Tissue(SHEET).run(tmp_path)["resumed_at_ms"] == 6


def test_a_tissue_at_its_end_leaves_its_folder_alone(tmp_path):
    tissue = cc.Tissue(SHEET)
    tissue.run(tmp_path)
    before = results(tmp_path)
    with pytest.raises(cc.Error, match="nothing of its duration is left"):
        tissue.run(tmp_path)
    assert results(tmp_path) == before


def test_two_runs_do_not_share_a_folder(tmp_path):
    pytest.importorskip("fcntl")
    with pytest.raises(cc.Error, match="another run is writing"):
        cc.Tissue(SHEET).run(tmp_path, progress=lambda _: cc.Tissue(SHEET).run(tmp_path))


def test_save_and_restore(tmp_path):
    tissue = after(SHEET, 2)
    tissue.save(tmp_path / "state")
    tissue.advance(3)
    later = tissue.voltage
    tissue.restore(tmp_path / "state")
    assert tissue.time == 2 and np.isnan(tissue.activation[-1, -1])
    tissue.advance(3)
    assert np.array_equal(tissue.voltage, later)


@pytest.mark.slow
def test_ranks_give_the_same_bytes_and_resume_on_any_number(tmp_path, mpirun):
    random = np.random.default_rng(3)
    np.save(tmp_path / "fibres.npy", random.normal(size=(16, 6, 4, 3)))
    medium = {"conductivity": {"along": "0.2 S/m", "across": "0.05 S/m"}, "fibres": "fibres.npy"}
    config = excitable(
        *(3, 1, 0.6),
        tissue=medium | {"centre": mm(1.6, 0, 0), "radius": "0.5 mm", "outside": True},
        region=[{"from": mm(2.2, 0.4, 0), "method": "rosenbrock"}],
        solver={"diffusion": "crank-nicolson", "duration": "6 ms", "step": "0.05 ms"},
        probe=[{"at": mm(3, 1, 0), "record": "Cai"}, {"at": mm(0, 0, 0)}],
        electrode=[{"at": mm(5, 0, 0)}],
        change=[{"time": "1 ms", "state": {"Cai": 0.001}, "to": mm(1, 1, 1)}],
        output={"frames": "2 ms", "record": "Cai", "beats": True},
    )
    summary = cc.Tissue(path := saved(tmp_path, config)).run(tmp_path / "one")
    assert summary["activated"] > 300
    for ranks, duration, words in ((3, "2 ms", []), (2, "4 ms", ["--resume", "--threads", "2"])):
        part = saved(tmp_path, merged(config, solver={"duration": duration}), "part.toml")
        done = mpirun(ranks, part, "-o", tmp_path / "many", *words)
        assert done.returncode == 0 and done.stdout.count(f"{ranks} ranks") == 1, done.stderr
    assert cc.Tissue(path).run(tmp_path / "many", resume=True)["resumed_at_ms"] == 4
    assert results(tmp_path / "many") == results(tmp_path / "one")


def test_a_failure_on_one_rank_ends_all_with_one_message(tmp_path, mpirun):
    blow = {"from": mm(3, 1), "start": "1 ms", "duration": "1 ms", "current": "-1e9 uA/uF"}
    done = mpirun(2, saved(tmp_path, SHEET | {"stimulus": [blow]}), "-o", tmp_path / "out")
    assert done.returncode == 1 and done.stderr.count("diverged in the cell at (3, 1) mm") == 1, done.stderr
    assert "Traceback" not in done.stderr


def test_ranks_warn_once_and_as_one_process_does(tmp_path, mpirun):
    np.save(tmp_path / "strip.npy", np.abs(np.subtract(*np.indices((21, 21)))) < 3)
    path = saved(tmp_path, excitable(4, 4, tissue={"mask": "strip.npy"}, solver={"duration": "1 ms"}))
    with pytest.warns(cc.AccuracyWarning, match="thin strip") as said:
        cc.Tissue(path)
    done = mpirun(2, path, "-o", tmp_path / "out")
    assert done.returncode == 0 and done.stderr.count(str(said[0].message).split("\n")[0]) == 1, done.stderr


ONE_RANK_ERRS = """
import gc, sys
import cellml_compile as cc
from mpi4py import MPI

world, (path, folder), copies = MPI.COMM_WORLD, sys.argv[1:], []
odd = world.rank == 1

class Watched(MPI.Intracomm):
    def Dup(self):
        copies.append(world.Dup())
        return copies[-1]

def progress(share):
    if odd:
        raise KeyboardInterrupt

tissue = cc.Tissue(path, communicator=Watched(world))
for call in (
    lambda: tissue.advance(1, progress=progress),
    lambda: tissue.run(folder, progress=lambda share: 1 / (not odd)),
    lambda: tissue.advance(-1 if odd else 1),
    lambda: tissue.advance(2 if odd else 1),
    lambda: setattr(tissue, "voltage", [1, 2] if odd else 0),
    lambda: tissue["nothing" if odd else "V"],
    lambda: tissue.save(None if odd else folder + "/state"),
    lambda: cc.Tissue(path, threads=0 if odd else 1, communicator=Watched(world)),
):
    try:
        call()
    except BaseException as error:
        names = world.gather(type(error).__name__)
        print(*names or (), end=";" * (not odd), flush=True)
del tissue
gc.collect()
tissue = cc.Tissue(path, communicator=world)
if not any(world.allgather(any(copies))) and not odd:
    print(len(copies), "freed", flush=True)
world.Barrier()
if odd:
    raise RuntimeError("the script's own")
tissue.advance(1)
"""


def test_in_python_an_error_on_one_rank_is_one_on_all_and_communicators_are_freed(tmp_path, mpirun):
    done = mpirun(2, saved(tmp_path, SHEET), tmp_path / "out", program=("-c", ONE_RANK_ERRS))
    names = ["KeyboardInterrupt", "ZeroDivisionError", *["UsageError"] * 3, "UnknownNameError"]
    names += ["UsageError"] * 2
    assert done.stdout == "".join(f"{name} {name};" for name in names) + "2 freed\n", done.stderr
    assert done.returncode == 1 and "the script's own" in done.stderr
