"""COMBINE archives: which model is chosen, and what is refused."""

import zipfile

import pytest

from cellml_compile.cellml import limits
from cellml_compile.errors import CellMLError
from cellml_compile.model.check import check_file
from cellml_compile.model.load import load_model
from tests.cellml_text import model, ode_model, values, write

ONE, TWO = (ode_model({"x": (0.0, rate)}) for rate in ("1", "2"))


def importing(href):
    return model(f'<import xlink:href="{href}"><component name="c" component_ref="c"/></import>')


def manifest(*masters):
    entries = "".join(
        f'<content location="./{name}" master="true" format="http://identifiers.org/combine.specifications/'
        f'{"sed-ml" if name.endswith("sedml") else "cellml"}"/>'
        for name in masters
    )
    return f'<omexManifest><content location="." format="omex"/>{entries}</omexManifest>'


def sedml(source, changes=""):
    return f'<sedML><listOfModels><model id="m" source="{source}">{changes}</model></listOfModels></sedML>'


def pack(folder, members, compression=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(folder / "study.omex", "w", compression) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return str(folder / "study.omex")


CHOICES = {
    "master": {"manifest.xml": manifest("b.cellml"), "a.cellml": ONE, "b.cellml": TWO},
    "master script": {
        "manifest.xml": manifest("run/b.sedml"),
        "run/a.sedml": sedml("../a.cellml"),
        "run/b.sedml": sedml("../b%20b.cellml"),
        "a.cellml": ONE,
        "b b.cellml": TWO,
    },
    "only script": {"b.sedml": sedml("b.cellml"), "a.cellml": ONE, "b.cellml": TWO},
    "not imported": {"lib/é.cellml": TWO, "top/a.xml": importing("../lib/%C3%A9.cellml"), "data.xml": "<d/>"},
    "zipped folder": {"s/manifest.xml": manifest("b.cellml"), "s/a.cellml": ONE, "s/b.cellml": TWO},
    "script by content": {"run": sedml("b.txt"), "a.cellml": ONE, "b.txt": TWO},
    "model by content": {"model": TWO, "page.html": f"<html>{ONE}</html>"},
    "a spare copy": {"a.cellml": TWO, "a.cellml.bak": ONE},
    "compressed member": {
        "manifest.xml": '<m><content location="d.zip" format="application/x-zip-compressed"/></m>',
        "d.zip": b"PK\5\6" + bytes(18),
        "b.cellml": TWO,
    },
    "a change in a comment": {"b.sedml": sedml("b.cellml", "<!-- <changeAttribute/> -->"), "b.cellml": TWO},
    "zipped on macOS": {"b.cellml": TWO, "__MACOSX/._b.cellml": "\0\5"},
    "zipped on Windows": {"a.cellml": importing("lib/b.cellml"), "lib\\b.cellml": TWO.encode("utf-16")},
}


@pytest.mark.parametrize("case", CHOICES)
def test_the_model_is_chosen(tmp_path, case):
    path = pack(tmp_path, CHOICES[case])
    assert values(load_model(path))["d(c.x)"] == 2
    assert check_file(path) == []


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"a.cellml": ONE, "b.cellml": TWO}, "which of its models to use: a.cellml, b.cellml"),
        ({"manifest.xml": manifest("a.cellml", "b.cellml"), "a.cellml": ONE, "b.cellml": TWO}, "which of"),
        ({"manifest.xml": manifest("gone.cellml"), "a.cellml": ONE}, "gone.cellml, is not in the archive"),
        ({"a.sedml": sedml("gone.cellml"), "a.cellml": ONE}, "gone.cellml, which is not in the archive"),
        ({"a.cellml": ONE, "./a.cellml": TWO}, "two different files"),
        ({"a.cellml": importing("../outside.cellml")}, "not in the archive"),
        ({"notes.txt": "x"}, "no CellML file"),
        ({}, "no CellML file"),
    ],
)
def test_no_model_is_guessed(tmp_path, members, cause):
    write(tmp_path, ONE, "outside.cellml")
    with pytest.raises(CellMLError, match=cause):
        load_model(pack(tmp_path, members))


@pytest.mark.parametrize(
    ("script", "encoding"), [("a.sedml", "utf-8"), ("sim.xml", "utf-16"), ("sim", "utf-8")]
)
def test_changes_in_sedml_are_not_dropped_silently(tmp_path, script, encoding):
    target = "/m:model/m:component[@name='c']/m:variable[@name='x']"
    changes = f'<changeAttribute target="{target}/@initial_value" newValue="3"/><setValue target="{target}"/>'
    members = {script: sedml("a.cellml", changes).encode(encoding), "a.cellml": ONE}
    (warning,) = load_model(pack(tmp_path, members)).warnings
    assert warning.message.endswith("not applied: c.x = 3, c.x (setValue)")


def test_a_fault_names_the_member_and_its_line(tmp_path):
    path = pack(tmp_path, {"m/a.cellml": model('<component name="1"/>')})
    assert [str(fault.place) for fault in check_file(path)] == [f"{path}/m/a.cellml:2"]


@pytest.mark.parametrize(
    ("limit", "value"), [("MAX_BYTES", 10**5), ("MAX_UNPACKED_BYTES", 10**5), ("MAX_MEMBERS", 1)]
)
def test_a_zip_bomb_is_refused(tmp_path, monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(CellMLError, match="limit"):
        load_model(pack(tmp_path, {"a.cellml": ONE + " " * 10**6, "notes.txt": ""}))


def test_a_method_that_cannot_be_bounded_is_refused(tmp_path):
    with pytest.raises(CellMLError, match="other than deflate"):
        load_model(pack(tmp_path, {"a.cellml": ONE}, zipfile.ZIP_BZIP2))


def test_a_damaged_archive_gives_the_right_model_or_an_error(tmp_path):
    pack(tmp_path, {"a.cellml": TWO})
    path = tmp_path / "study.omex"
    data = path.read_bytes()
    outcomes = set()
    for index in range(len(data)):
        path.write_bytes(data[:index] + bytes([data[index] ^ 0xFF]) + data[index + 1 :])
        try:
            outcomes.add(values(load_model(str(path)))["d(c.x)"])
        except CellMLError:
            outcomes.add("refused")
    assert outcomes == {2, "refused"}
