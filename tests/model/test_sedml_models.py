"""`load` of a SED-ML file: which model it gives, and with which changes."""

import pytest

import cellml_compile as cc
from cellml_compile.model.load import load_model
from tests.cellml.test_archive import manifest, pack
from tests.cellml_text import component, connection, equation, math, model, values, write
from tests.sedml_text import (
    calculation,
    change,
    repeated,
    sedml,
    set_value,
    source,
    tag,
    target,
    task,
    var,
    vector,
)

CELL = model(
    component("c", "t x=1 k=2 j V=-80:mV flux", "d(x) = -k * j * x", "j = 3", "flux = k * x"),
    component("other", "V:volt"),
    connection("c", "other", "V"),
)
EQUATION = "//cellml:component[@name='c']/mathml:math/*[mathml:ci='j']"


def loaded(folder, *models, tasks=None, cell=CELL, name=""):
    write(folder, cell)
    return load_model(write(folder, sedml(list(models), tasks=tasks), "study.xml") + name)


def xml(kind, path, *new):
    return tag(kind, tag("newXML", *new) if new else "", target=path)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ([change("k", " 5 "), change("x", 2)], {"d(c.x)": -30}),
        ([change("j", 4)], {"d(c.x)": -8}),
        ([change("c.V", 1), change("other.V", 0.02)], {"c.V": 20}),
        ([change("k", 7), change("x", "k")], {"c.x": 7}),
        (
            [
                tag(
                    "changeAttribute",
                    target="//cellml:variable[@initial_value='2']/@initial_value",
                    newValue=1,
                )
            ],
            {"c.k": 1},
        ),
        (
            [
                tag("changeAttribute", target=target("other.V") + "/@units", newValue="mV"),
                change("other.V", 3),
            ],
            {"c.V": 3},
        ),
        (
            [
                change("x", 4),
                calculation(
                    "computeChange", "flux + V", var("flux"), var("V", "other.V"), target=target("k")
                ),
            ],
            {"c.k": 7.92},
        ),
        ([xml("changeXML", EQUATION, equation("j = 10"))], {"d(c.x)": -20}),
        (
            [
                change("k", 9),
                xml("changeXML", target("k"), '<variable name="k" units="mV" initial_value="6"/>'),
            ],
            {"c.k": 6},
        ),
        (
            [
                xml("removeXML", EQUATION),
                xml("addXML", "/*/cellml:component[@name='c']", math(equation("j = k + x"))),
            ],
            {"d(c.x)": -6},
        ),
        ([xml("removeXML", target("k") + "/@initial_value"), change("k", 1)], {"d(c.x)": -3}),
    ],
)
def test_changes_are_made_in_order(changes, expected, tmp_path):
    found = values(loaded(tmp_path, source(*changes)))
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_a_model_starts_from_another_and_leaves_it_alone(tmp_path):
    double = calculation("computeChange", "2 * k", var("k", modelReference="base"), target=target("x"))
    models = source(double, file="#base"), source(change("k", 5), id="base")
    assert values(loaded(tmp_path, *models))["d(c.x)"] == -150
    both = [task(), task("u", "base")]
    with pytest.raises(cc.CellMLError, match=r"several models: m and base\n.*study\.xml#m"):
        loaded(tmp_path, *models, tasks=both)
    assert values(base := loaded(tmp_path, *models, tasks=both, name="#base"))["d(c.x)"] == -15
    assert base.identity() != loaded(tmp_path, *models, tasks=both, name="#m").identity()


def test_one_use_of_an_imported_component_is_changed(tmp_path):
    write(tmp_path, model(component("part", "k=1")), "lib.cellml")
    uses = "".join(f'<component name="{name}" component_ref="part"/>' for name in "ab")
    cell = model(f'<import xlink:href="lib.cellml">{uses}</import>')
    changed = loaded(tmp_path, source(change("b.k", 2)), cell=cell)
    assert [values(changed)[name] for name in ("a.k", "b.k")] == [1, 2] and len(changed.sources) == 3


def test_what_repeated_tasks_change_is_named(tmp_path):
    scan = repeated([vector("v", 1)], [set_value("k", "v")])
    (warning,) = loaded(tmp_path, source(), tasks=[task(), scan]).warnings
    assert "not applied: c.k" in warning.message


def test_a_member_of_an_archive_is_named_by_its_path(tmp_path):
    script = sedml([source(change("k", 5), file="../model.cellml")])
    path = pack(tmp_path, {"manifest.xml": manifest("a/b.sedml"), "a/b.sedml": script, "model.cellml": CELL})
    (warning,) = load_model(path).warnings
    assert values(load_model(warning.hint.rpartition(" name ")[2]))["c.k"] == 5
    with pytest.raises(cc.CellMLError, match=r"Did you mean a/b\.sedml"):
        load_model(f"{path}/a/c.sedml")


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        (source(file="https://models.example/a.cellml"), "URL or URN, and is never fetched"),
        (source(file="urn:miriam:biomodels.db:BIOMD0000000012"), "URL or URN, and is never fetched"),
        (source(file="modle.cellml"), r"does not exist\n.*Did you mean .*model\.cellml"),
        (source(file="#m"), "made from itself"),
        (source(language="urn:sedml:language:sbml"), "not in CellML"),
        (source(change("kk", 1)), r"no variable c\.kk\n.*c\.k"),
        (source(change("flux", 1)), "changes during a run"),
        (source(change("t", 1)), "changes during a run"),
        (source(tag("changeAtribute")), "not a change"),
        (source(xml("removeXML", "//cellml:nothing")), "matches no element"),
        (source(xml("removeXML", "//[")), "not valid XPath"),
        (source(xml("removeXML", "/*")), "an element inside the model"),
        (source(tag("changeAttribute", target=target("k") + "/@value", newValue=1)), "matches no attribute"),
        (source(calculation("computeChange", "1 / 0", target=target("k"))), "gives inf"),
        (source(calculation("computeChange", "q", target=target("k"))), "does not declare"),
    ],
    ids=lambda value: value[:20] if "<" not in value else "",
)
def test_a_fault_names_its_line_of_the_sedml(entry, cause, tmp_path):
    with pytest.raises(cc.CellMLError, match=rf"study\.xml:\d+: error: .*{cause}"):
        loaded(tmp_path, entry)
