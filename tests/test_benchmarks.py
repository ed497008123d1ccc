"""The entry point of the benchmarks, with neither the peers nor the public models."""

import inspect
import json
import subprocess
import sys

import pytest

import cellml_compile as cc
from benchmarks import cache, in_myokit, models, needs, papers, references
from benchmarks.__main__ import main
from benchmarks.sections import SECTIONS
from tests.building import CELL_UNITS, ROOT
from tests.cellml_text import ode_model

EMPTY = '<model name="m" xmlns="http://www.cellml.org/cellml/1.0#"/>'


@pytest.fixture(autouse=True)
def private(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folder", lambda: tmp_path / "kept")
    monkeypatch.setattr(references, "folder", cache.folder)
    monkeypatch.setattr(models, "folders", {})


def put(path, text=EMPTY):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def test_help_lists_every_section():
    run = subprocess.run(
        [sys.executable, "-m", "benchmarks", "--help"], cwd=ROOT, capture_output=True, text=True, check=True
    )
    assert {line.split()[0] for line in run.stdout.splitlines() if line.strip()} >= set(SECTIONS)


@pytest.mark.parametrize("name", SECTIONS)
def test_a_section_imports_and_takes_its_options(name, capsys):
    section = SECTIONS[name]
    options = {flag[2:].replace("-", "_"): None for flag in section.options}
    inspect.signature(section.function()).bind(None, **options)
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    assert all(f"--{source} FOLDER" in capsys.readouterr().out for source in section.folders[:1])


@pytest.mark.parametrize(
    ("section", "source"), [("speed", "models"), ("physiome", "physiome"), ("conformance", "conformance")]
)
def test_a_bad_folder_is_told_where_to_get_a_good_one(section, source, tmp_path, capsys):
    for words, message in (
        ([], "no folder is named"),
        ([f"--{source}", str(tmp_path / "absent")], "absent is not a folder"),
        ([f"--{source}", str(tmp_path)], "holds no .cellml file"),
    ):
        assert main([section, *words]) == 2
        out, err = capsys.readouterr()
        assert not out and message in err and "https://github.com/" in err


def test_a_missing_model_or_peer_is_named(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(needs.importlib.util, "find_spec", lambda name: None)
    put(tmp_path / "other.cellml")
    for words, message in (
        (["loading"], "has no ohara_rudy_2011_endo.cellml"),
        (["accuracy", "iyer"], "no name in this section contains 'iyer': it has other"),
        (["grl1"], "needs myokit, which is not installed: pip install"),
        (["references"], "needs myokit, which is not installed: pip install"),
    ):
        assert main([*words, "--models", str(tmp_path)]) == 2
        assert message in capsys.readouterr().err


def test_the_models_of_a_clone_lie_in_a_subfolder(tmp_path):
    wanted = {name: put(tmp_path / "cellml" / f"{name}.cellml") for name in ("a", "b")}
    put(tmp_path / "cellml" / "aside" / "a.cellml")
    models.folders["models"] = tmp_path
    assert models.cardiac_models() == wanted


def test_a_reference_is_made_once_for_each_content(tmp_path, monkeypatch):
    made = []
    monkeypatch.setattr(references, "require_package", lambda name: None)
    monkeypatch.setattr(in_myokit, "reference", lambda path: made.append(path.stem) or {"of": path.stem})
    models.folders["models"] = tmp_path
    for name, text in (("first", EMPTY), ("copy", EMPTY), ("edited", EMPTY + "\n"), ("again", EMPTY)):
        put(tmp_path / f"{name}.cellml", text)
    assert [references.Reference.of(name).fields["of"] for name in ("first", "copy", "edited")] == [
        "first",
        "first",
        "edited",
    ]
    for path in cache.folder().rglob("*.json"):
        path.write_text(path.read_text()[:-3])
    assert references.Reference.of("again").fields["of"] == "again"
    assert made == ["first", "edited", "again"]


def test_nothing_is_kept_of_what_fails_to_be_made(tmp_path):
    path = tmp_path / "kept" / "a.json"
    with pytest.raises(TypeError):
        cache.remembered(path, lambda: [1, object()])
    assert not path.exists()
    assert cache.remembered(path, lambda: [1]) == json.loads(path.read_text()) == [1]


def test_conformance_takes_the_set_of_cellml_1_0_from_a_clone(tmp_path, capsys):
    for version in ("1_0", "1_1"):
        put(tmp_path / f"models_{version}" / "valid" / f"{version}.cellml")
        put(tmp_path / f"models_{version}" / "invalid" / f"{version}.cellml", "<model")
    put(tmp_path / "models_1_0" / "invalid" / "misfiled.cellml")
    assert main(["conformance", "--conformance", str(tmp_path)]) == 0
    out, err = capsys.readouterr()
    assert "| 3 | 2 | 66.7% |" in out and "invalid/misfiled.cellml: judged valid" in err


def test_a_step_at_which_a_hidden_state_diverges_is_not_the_largest(tmp_path, monkeypatch):
    """Euler is stable on x up to 2 / 19 ms. The potential does not see x, and would allow far more."""
    text = ode_model({"V": (-80, "-0.01 * V"), "x": (1, "-19 * x")}, units=CELL_UNITS)
    trial = papers.Experiment(put(tmp_path / "cell.cellml", text), 100.0, 1.0, cc.mrms)
    (step,) = trial.largest("euler", [0.05], first=0.2)
    assert step.dt == 0.1 and step.error < 1e-3
    monkeypatch.setattr(papers, "_Trials", None)  # What was found is kept.
    assert trial.largest("euler", [0.05], first=0.2) == [step]
