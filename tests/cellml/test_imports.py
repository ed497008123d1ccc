"""Imports of components and units."""

import time

import pytest

from cellml_compile.errors import CellMLError
from tests.cellml_text import component, connection, load, model, values, write


def imports(href, *, units="", **components):
    items = [f'<component name="{name}" component_ref="{target}"/>' for name, target in components.items()]
    items += ['<units name="{}" units_ref="{}"/>'.format(*units.split("="))] if units else []
    return f'<import xlink:href="{href}">{"".join(items)}</import>'


def encapsulation(parent, *children):
    inner = "".join(f'<component_ref component="{child}"/>' for child in children)
    return f'<encapsulation><component_ref component="{parent}">{inner}</component_ref></encapsulation>'


CHANNEL = model(
    component("channel", "t k x y", "y = 10*x"),
    component("gate", "t k x=1", "d(x) = -k*x"),
    component("bystander", "k=99"),
    encapsulation("channel", "gate"),
    connection("channel", "gate", "t", "k", "x"),
    connection("bystander", "channel", "k"),
)


def test_repeated_import_gives_separate_instances_with_their_children(tmp_path):
    library = write(tmp_path, CHANNEL, "parts/channel.cellml")
    loaded = load(
        tmp_path,
        model(
            imports("parts/channel.cellml", fast="channel", slow="channel"),
            component("gate", "t k1=5 k2=0.5"),
            connection("gate", "fast", "t", "k1~k"),
            connection("slow", "gate", "t", "k~k2"),
        ),
    )
    found = values(loaded)
    assert list(loaded.rates) == ["fast_gate.x", "slow_gate.x"]
    assert (found["d(fast_gate.x)"], found["d(slow_gate.x)"], found["slow.y"]) == (-5, -0.5, 10)
    assert loaded.time == "gate.t"
    assert set(loaded.sources) == {library, loaded.path}


def test_nested_imports_are_relative_to_the_importing_file(tmp_path):
    write(tmp_path, CHANNEL, "a/b/channel.cellml")
    write(tmp_path, model(imports("b/channel.cellml", middle="channel")), "a/middle.cellml")
    text = model(
        imports("a/middle.cellml", top="middle"), component("c", "t k=2"), connection("c", "top", "t", "k")
    )
    found = values(load(tmp_path, text))
    assert (found["top.y"], found["d(gate.x)"]) == (10, -2)


def test_units_mean_what_their_own_file_says(tmp_path):
    units = '<units name="u"><unit units="metre" prefix="{}"/></units>'
    write(tmp_path, model(units.format("kilo"), component("far", "x=2:u")), "far.cellml")
    text = model(
        imports("far.cellml", far="far", units="km=u"),
        units.format("milli"),
        component("c", "x:u y:u z:km w:km", "y = x", "w = z"),
        connection("c", "far", "x", "z~x"),
    )
    found = values(load(tmp_path, text))
    assert (found["c.y"], found["c.w"]) == (2e6, 2)


@pytest.mark.parametrize(("version", "together"), [("1.1", True), ("1.1", False), ("2.0", True)])
def test_only_one_import_element_of_1_1_keeps_connections_between_siblings(tmp_path, version, together):
    parts = [
        component("a", "x=3"),
        component("b", "x y", "y = x"),
        connection("a", "b", "x", version=version),
    ]
    write(tmp_path, model(*parts, version=version), "pair.cellml")
    both = [imports("pair.cellml", p="a", q="b")]
    apart = [imports("pair.cellml", p="a"), imports("pair.cellml", q="b")]
    text = model(*(both if together else apart), version=version)
    if version == "1.1" and together:
        assert values(load(tmp_path, text))["q.y"] == 3
    else:
        with pytest.raises(CellMLError, match=r"q\.x is used but has no value"):
            load(tmp_path, text)


def test_cycle_is_named(tmp_path):
    write(tmp_path, model(imports("model.cellml", b="a")), "other.cellml")
    with pytest.raises(CellMLError, match=r"cycle: b in .*other.cellml -> a in .*model.cellml -> b in"):
        load(tmp_path, model(imports("other.cellml", a="b")))


def test_cycle_of_units_is_named(tmp_path):
    write(tmp_path, model(imports("model.cellml", units="v=u")), "other.cellml")
    with pytest.raises(CellMLError, match="cycle: u -> v -> u"):
        load(tmp_path, model(imports("other.cellml", units="u=v"), component("c", "x=1:u")))


def test_missing_target(tmp_path):
    write(tmp_path, CHANNEL, "channel.cellml")
    with pytest.raises(CellMLError, match=r"has no component chanel\n.*Did you mean channel"):
        load(tmp_path, model(imports("channel.cellml", c="chanel")))


def test_doubling_imports_are_refused_quickly(tmp_path):
    write(tmp_path, model(component("c", "x=1")), "0.cellml")
    for level in range(1, 41):
        parts = [
            imports(f"{level - 1}.cellml", p="c", q="c"),
            component("c", ""),
            encapsulation("c", "p", "q"),
        ]
        write(tmp_path, model(*parts), f"{level}.cellml")
    assert len(load(tmp_path, model(imports("5.cellml", c="c"))).equations) == 32
    began = time.process_time()
    with pytest.raises(CellMLError, match="too large once its imports are expanded"):
        load(tmp_path, model(imports("40.cellml", c="c")))
    assert time.process_time() - began < 5


def test_long_chain_of_imports_is_refused(tmp_path):
    for level in range(70):
        write(tmp_path, model(imports(f"{level + 1}.cellml", c="c")), f"{level}.cellml")
    with pytest.raises(CellMLError, match="nested more than 64 deep"):
        load(tmp_path, model(imports("0.cellml", c="c")))


def test_a_module_takes_units_that_it_lacks_from_its_importers(tmp_path):
    write(tmp_path, model(component("tank", "q0:big q:big", "q = 2 * q0")), "tank.cellml")
    write(tmp_path, model(imports("tank.cellml", tank="tank")), "middle.cellml")
    big = '<units name="big"><unit units="litre" prefix="kilo"/></units>'
    parts = [component("env", "q0=500:litre"), connection("env", "tank", "q0")]
    loaded = load(tmp_path, model(big, imports("middle.cellml", tank="tank"), *parts))
    assert values(loaded)["tank.q"] == 1
    (warning,) = loaded.warnings
    assert warning.place.file.endswith("tank.cellml") and "Those of model.cellml are used" in warning.hint


def test_units_on_which_the_importers_differ_are_not_guessed(tmp_path):
    write(tmp_path, model(component("tank", "q0:big")), "tank.cellml")
    for name, prefix in (("a", "kilo"), ("b", "mega")):
        big = f'<units name="big"><unit units="litre" prefix="{prefix}"/></units>'
        write(tmp_path, model(big, imports("tank.cellml", tank="tank")), f"{name}.cellml")
    parts = [imports("a.cellml", a="tank"), imports("b.cellml", b="tank"), component("env", "q0=500:litre")]
    with pytest.raises(CellMLError, match="the units big are not defined"):
        load(tmp_path, model(*parts, connection("env", "a", "q0"), connection("env", "b", "q0")))
