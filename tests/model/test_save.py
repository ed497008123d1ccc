"""Saved files, read again here and by Myokit and libCellML. `tests/saved_models.py` does that for whole folders."""

import dataclasses
import math
import random
from pathlib import Path

import pytest

import cellml_compile as cc
from cellml_compile.errors import UsageError
from cellml_compile.model.check import check_file
from cellml_compile.model.snapshot import restored, snapshot
from tests.building import CELL_UNITS, ROOT, loaded
from tests.cellml_text import component, connection, load, model, ode_model, reset, values, variable, write
from tests.random_formulas import cases
from tests.saved_models import differences, libcellml_errors, myokit_rates

ODD = {
    "Newton": model(component("c", "t x=4 r=-1 k", "d(x) = -r", "r * r = k * x", "k = 2")),
    "two roots": model(
        component("b", "t x=1 p q", "d(x) = p + q"),
        component("a", "p q", "(p - 0.2) * (p - 9) = q - p", "q + sin(q) = p / 4"),
        connection("a", "b", "p", "q"),
    ),
    "linear": model(component("c", "t x=4 a b", "d(x) = a * b", "a + b = x", "a - 2 * b = t")),
    "second order": model(component("c", "t x=1 v=3", "d(x, 2) = -x", "v = d(x)")),
    "resets": ode_model(
        {"x": (0, "1")}, {"k": 3}, extra=reset("x", "x", "k", "-k") + reset("x", "t", 0, 1, 2)
    ),
    "named start": model(component("c", "t x=w y=2 w k=w", "d(x) = k", "d(y) = x", "w = 3 * y + t")),
    "scales": model(
        component("a", "t:second V=-0.08:volt", "d(V) = 0.5"),
        component("b", "t:ms V:mV x=1", "d(x) = V * t + 1"),
        connection("a", "b", "V", "t"),
    ),
    "celsius": model(
        component("a", ["t", variable("T", 37, "celsius", public_interface="out")]),
        component("b", ["t", "x=1", variable("T", None, "kelvin", public_interface="in")], "d(x) = T"),
        connection("a", "b", "T", version="1.0"),
        version="1.0",
    ),
    "names": model(
        component("_c", "t 2x=1:odd _y=2 z=3", "d(_y) = z * quotient(_y, -0.7)", "d(z) = 1e-30"),
        version="1.0",
    ),
    "no time": model(component("c", "a=1 b", "b = a * infinity")),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.cellml"


@pytest.mark.parametrize("name", ODD)
def test_odd_models_survive(name, path):
    original = loaded(ODD[name])
    original.save(path)
    assert differences(original, path) == []
    assert restored(snapshot(original)).digest() == original.digest()


def test_a_root_that_was_found_by_trial_becomes_the_guess(path):
    (original := loaded(ODD["two roots"])).save(path)
    assert original.warnings and not cc.load(path).warnings


def test_a_factorial_is_written_out(path):
    loaded(ode_model({"x": (1, "factorial(x)")})).save(path)
    saved, points = cc.load(path), [-7.3, -0.6, -0.5, 0, 0.25, 1.5, 20.1, 160]
    found = [values(saved, {"c.x": x})["d(c.x)"] for x in points]
    assert found == pytest.approx([math.gamma(x + 1) for x in points], rel=5e-14) and check_file(path) == []
    assert values(saved, {"c.x": 12})["d(c.x)"] == math.factorial(12)


def test_time_outlives_the_last_state(path):
    loaded(ode_model({"x": (0, "1")})).edit({"x": "2 * t"}).save(path)
    assert values(cc.load(path), {"c.t": 3})["c.x"] == 6


def test_a_name_that_must_change_takes_no_others(path):
    loaded(model(component("c", "_y=1 x_y=2"), version="1.0")).save(path)
    assert {name: cc.load(path)[name].value for name in cc.load(path)} == {"c.x_y_2": 1, "c.x_y": 2}


def test_resets_survive(path):
    loaded(ODD["resets"]).save(path)
    found = [
        [(r.variable, r.test, r.value, r.order) for r in each.resets]
        for each in (loaded(ODD["resets"]), cc.load(path))
    ]
    assert len(found[0]) == 2 and found[0] == found[1]


def test_imports_are_written_out(tmp_path, path):
    write(tmp_path, ode_model({"x": (1, "-2 * x")}), "part.cellml")
    load(
        tmp_path, model('<import xlink:href="part.cellml"><component name="d" component_ref="c"/></import>')
    ).save(path)
    (tmp_path / "part.cellml").unlink()
    assert values(cc.load(path))["d(d.x)"] == -2


@pytest.fixture(scope="module")
def drugged(tmp_path_factory):
    changes = {
        "i_K": "i_K / (1 + (dose / ic50)**2)",
        "i_L": "-(m**dose) * -i_L",
        "dose": 1,
        "ic50": 2,
        "dot(q)": "max(i_K, -1) + m % 0.3 * i_Na",
    }
    changed = cc.load("hodgkin_huxley_1952").edit(changes, {"q": 0.5})
    changed.save(path := tmp_path_factory.mktemp("saved") / "drugged.cellml")
    return changed, path


def test_an_edited_cell_keeps_its_names_and_has_no_fault_of_units(drugged):
    changed, path = drugged
    saved = cc.load(path)
    assert differences(changed, path) == check_file(path) == []
    assert saved.aliases.items() >= changed.aliases.items() and {*saved.marks} == {*changed.marks}
    assert all(
        (saved[name].units, saved[name].value) == (changed[name].units, changed[name].value)
        for name in changed
        if name != "q"
    )


def test_myokit_reads_it(drugged):
    pytest.importorskip("myokit")
    changed, path = drugged
    assert myokit_rates(path) == pytest.approx(sorted(values(changed)[f"d({y})"] for y in changed.states))


def test_libcellml_analyses_it(drugged):
    pytest.importorskip("libcellml")
    assert libcellml_errors(drugged[1]) == []


@pytest.mark.parametrize("roles", [("x", "k"), (False, None), (None, False), ("V", None), (None, None)])
def test_named_roles_survive(roles, tmp_path, path):
    text = ode_model({"V": (-80, "-i_stim"), "x": (0, "k")}, {"k": 1, "i_stim": 0}, units=CELL_UNITS)
    original = cc.load(write(tmp_path, text), voltage_variable=roles[0], stimulus_variable=roles[1])
    original.save(path)
    saved = cc.load(path)
    assert differences(original, path) == []
    assert (saved.named_voltage, saved.named_stimulus) == (original.named_voltage, original.named_stimulus)


@pytest.mark.filterwarnings("ignore::cellml_compile.errors.ModelWarning")
def test_random_formulas_survive(path):
    base = loaded(ode_model(dict.fromkeys("xyz", (0.7, "0")), units={"x": "mV", "y": "ms"}))
    changed = base.edit({f"f{at}": text for at, (text, _, _) in enumerate(cases(random.Random(2), 120))})
    changed.save(path)
    saved = cc.load(path)
    assert check_file(path) == []
    assert [saved[name].value for name in changed] == pytest.approx(
        [changed[name].value for name in changed], nan_ok=True
    )


def test_deep_and_repeating_formulas_stay_small(path):
    changed = loaded(ode_model({"x": (0.3, "f + g")}, {"f": "x", "g": "x"}))
    for _ in range(40):
        changed = changed.edit({"f": "2.5 * f * (1 - f)"})
    changed = changed.edit({"g": " - ".join(["x"] * 1500)})
    changed.save(path)
    assert differences(changed, path) == [] and path.stat().st_size < 1e6 and len(str(changed["f"])) < 1e5


def test_nothing_is_lost_or_half_written(tmp_path, path):
    original = load(tmp_path, text := ode_model({"x": (1, "x")}))
    with pytest.raises(UsageError, match="own file"):
        original.edit({"dot(x)": 1}).save(original.path)
    with pytest.raises(cc.Error, match="it is a folder"):
        original.save(tmp_path)
    assert Path(original.path).read_text() == text and len(list(tmp_path.iterdir())) == 1
    original.edit({"dot(x)": 1}).save(path)
    cc.load(path).edit({"dot(x)": 2}).save(path)  # A file that was saved here holds nothing but its model.
    assert values(cc.load(path))["d(c.x)"] == 2


def test_a_snapshot_leaves_out_no_field(drugged):
    changed = drugged[0]
    copy = restored(snapshot(changed))
    differing = {
        each.name
        for each in dataclasses.fields(changed)
        if getattr(changed, each.name) != getattr(copy, each.name)
    }
    assert differing == {"path", "sources", "as_read", "variables"} and copy.digest() == changed.digest()
    assert [dataclasses.replace(each, place=None) for each in copy.variables.values()] == [
        dataclasses.replace(each, place=None) for each in changed.variables.values()
    ]


def test_a_frozen_snapshot_still_opens():
    """It is of `ODD["Newton"]`, with `dot(q) = r * dose` and a dose of 3."""
    found = values(restored((ROOT / "tests/releases/snapshot_1.json").read_bytes()))
    assert (found["d(c.x)"], found["d(q)"]) == pytest.approx((8**0.5, -3 * 8**0.5))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ohara_rudy_2011_endo", "noble_model_1998"])
def test_public_models_survive(name, shared, path):
    pytest.importorskip("myokit")
    original = cc.load(shared / f"models/cardiac/{name}.cellml")
    original.save(path)
    assert differences(original, path) == []
    assert myokit_rates(path) == pytest.approx(myokit_rates(original.path), rel=1e-9)
