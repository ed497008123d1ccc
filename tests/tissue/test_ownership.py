"""A run replaces only what runs wrote, and none of its inputs."""

import csv
import json
import shutil
import stat
from pathlib import Path

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.cli.main import main
from tests.tissue.test_runs import Stop, stop_at
from tests.tissues import merged, mm, model_file, passive, saved

STRAND = passive(
    (1,),
    0.5,
    0.01,
    cell={"state": {"V": 2}},
    probe=[{"at": mm(0)}],
    electrode=[{"at": mm(3)}],
    output={"frames": "0.5 ms", "picture": False, "beats": True, "activation": "1 mV"},
)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def plant(path):
    path.parent.mkdir(exist_ok=True)
    path.unlink(missing_ok=True)
    if path.suffix == ".npy":
        np.save(path, np.ones(3))
    else:
        path.write_text({".json": '{"mine": 1}', ".csv": "time,mine\n0,-80.5\n"}.get(path.suffix, "mine"))


NAMES = ["summary.json", "probes.csv", "activation.npy", "maps.vti", "frames.pvd", "frames/frame_000001.vti"]
NAMES += ["ecg.csv", "velocity.npy", "beats.pvd", "beats/beat_000001.vti"]


@pytest.mark.parametrize("after_a_run", [False, True])
@pytest.mark.parametrize("name", [*NAMES, "tissue.png", "checkpoint.previous"])
def test_a_file_that_no_run_wrote_is_kept(tmp_path, name, after_a_run):
    if after_a_run:
        cc.Tissue(STRAND).run(tmp_path)
    plant(tmp_path / name)
    before = contents(tmp_path)
    with pytest.raises(cc.Error, match=f"not as a run wrote them: .*{Path(name).name}"):
        cc.Tissue(merged(STRAND, output={"picture": True})).run(tmp_path, resume=False)
    assert contents(tmp_path) == before


def test_files_that_are_not_in_the_way_stay(tmp_path):
    for name in ("probes.csv", "tissue.png", "frames/frame_000001.vti", "checkpoint.draft", ".draft-a/b.csv"):
        plant(tmp_path / name)
    before = contents(tmp_path)
    for resume, duration in ((None, "1 ms"), (None, "1 ms"), (True, "2 ms")):
        config = merged(STRAND, probe=[], output={"frames": False}, solver={"duration": duration})
        cc.Tissue(config).run(tmp_path, resume=resume)
    assert before.items() < contents(tmp_path).items()


@pytest.mark.parametrize("checkpoints", ["0.2 ms", False])
def test_a_run_replaces_those_of_another_tissue_with_their_permissions(tmp_path, checkpoints):
    config = merged(STRAND, output={"picture": checkpoints is False, "checkpoints": checkpoints})
    with pytest.raises(Stop):
        cc.Tissue(config).run(tmp_path, progress=stop_at(0.5))
    cc.Tissue(merged(config, probe=[{"at": mm(1), "name": "end"}])).run(tmp_path, resume=False)
    paths = [tmp_path / name for name in NAMES + ["checkpoint"] * bool(checkpoints)]
    for path in paths:
        path.chmod(0o600)
    cc.Tissue(merged(config, grid={"size": mm(2)}, output={"picture": False})).run(tmp_path)
    assert {stat.S_IMODE(path.stat().st_mode) for path in paths} == {0o600}
    assert np.load(tmp_path / "activation.npy").shape == (5,) and not (tmp_path / "tissue.png").exists()


def test_an_earlier_result_that_is_an_input_is_kept(tmp_path, capsys):
    cc.Tissue(merged(STRAND, cell={"state": {"V": 2}}, output={"activation": "1 mV"})).run(tmp_path)
    path = saved(tmp_path, merged(STRAND, cell={"state": {"V": "activation.npy"}}))
    before = contents(tmp_path)
    assert main(["tissue", path, "-o", str(tmp_path), "--restart"]) == 2
    assert "activation.npy is the input cell.state.V" in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_save_keeps_the_inputs_and_a_file_named_as_its_draft(tmp_path):
    shutil.copy(model_file(), tmp_path / "cell.cellml")
    for name in ("mask.npy", "state", "state.draft"):
        plant(tmp_path / name)
    (tmp_path / "link").symlink_to("mask.npy")
    (tmp_path / "state").chmod(0o600)
    config = merged(STRAND, cell={"model": "cell.cellml"}, tissue={"mask": "mask.npy"})
    tissue, before = cc.Tissue(saved(tmp_path, config)), contents(tmp_path)
    for name in ("tissue.toml", "cell.cellml", "mask.npy", "link"):
        with pytest.raises(cc.Error, match="would be overwritten by the checkpoint"):
            tissue.save(tmp_path / name)
    tissue.save(tmp_path / "state")
    assert [path.name for path, now in contents(tmp_path).items() if now != before[path]] == ["state"]
    assert stat.S_IMODE((tmp_path / "state").stat().st_mode) == 0o600


def test_a_probes_name_stays_text(tmp_path):
    names = ["=1+1", "@a", 'a,"b"\nc']
    summary = cc.Tissue(merged(STRAND, probe=[{"at": mm(0), "name": name} for name in names])).run(tmp_path)
    with (tmp_path / "probes.csv").open(newline="") as file:
        assert next(csv.reader(file)) == ["time", "'=1+1", "'@a", names[2]]
    assert json.loads((tmp_path / "summary.json").read_text()) == summary
