"""Finding the membrane potential."""

import pytest

from tests.cellml_text import component, connection, load, model, variable


def gate(name, voltage):
    return f"d({name}) = exp({voltage}/20) - {name}"


@pytest.mark.parametrize(
    ("name", "variables", "equations", "expected"),
    [
        ("c", "u=0:mV n=0", ["d(u) = -n", gate("n", "u")], "c.u"),
        ("c", "V=0:volt", ["d(V) = -V"], "c.V"),
        ("c", "V=0:mV u=0:mV n=0", ["d(V) = u", "d(u) = -V", gate("n", "u")], "c.u"),
        ("c", "q=0 V:mV n=0", ["d(q) = -n", "V = q/2", gate("n", "V")], "c.V"),
        ("membrane", "V=0 w=0", ["d(V) = V**3 - w", "d(w) = V"], "membrane.V"),
        ("c", "v=0 x=0", ["d(v) = -x", "d(x) = v"], None),
        ("c", "V=1:litre", ["d(V) = -V"], None),
        ("circuit", "u=0:volt i=0", ["d(u) = -i", "d(i) = u"], None),
        ("c", "dPsi=0:mV n=0", ["d(dPsi) = -n", gate("n", "dPsi")], None),
        ("c", "V=0:mV u=0:mV n=0 m=0", ["d(V) = n", "d(u) = m", gate("n", "V"), gate("m", "u")], None),
    ],
)
def test_from_units_and_equations(tmp_path, name, variables, equations, expected):
    assert load(tmp_path, model(component(name, f"t {variables}", *equations))).voltage == expected


PULSE = "i_stim = -1 if 1 < t < 2 else 0"
GATES = [gate("n", "a"), gate("m", "b")]


@pytest.mark.parametrize(
    ("variables", "equations", "expected"),
    [
        ("a=0:mV b=0:mV n=0 m=0 i_stim", ["d(a) = b - n", "d(b) = a - m - i_stim", PULSE, *GATES], "c.b"),
        ("q=0 Vm:mV i_stim", ["d(q) = -q - i_stim", "Vm = q / 2", PULSE], "c.Vm"),
        ("q=0 a:volt drop:volt n=0", ["d(q) = -n", "a = q / 2", "drop = a - 1", gate("n", "drop")], "c.a"),
        ("u=0 w=0 i_stim", ["d(u) = u**3 - w - i_stim", "d(w) = u", PULSE], "c.u"),
        ("V=0 n=0 m=0", ["d(V) = n + m", gate("n", "V"), gate("m", "V")], "c.V"),
        ("Ca=1:mM E:mV n=0", ["d(Ca) = -n", "E = ln(Ca)", gate("n", "E")], None),
        ("x=0 i_stim", ["d(x) = -i_stim", PULSE], None),
        ("Ca=1:mM n=0 i_stim", ["d(Ca) = -i_stim", PULSE, gate("n", "Ca")], None),
    ],
)
def test_a_second_guess_sets_no_scale(tmp_path, variables, equations, expected):
    loaded = load(tmp_path, model(component("c", f"t {variables}", *equations)))
    assert (loaded.voltage, loaded.knows_scale) == (expected, False)


def test_annotation_on_a_connected_variable(tmp_path):
    annotation = (
        '<RDF xmlns="http://www.w3.org/1999/02/22-rdf-syntax-ns#"'
        ' xmlns:r="http://www.w3.org/1999/02/22-rdf-syntax-ns#"><Description r:about="#it">'
        '<is xmlns="http://biomodels.net/biology-qualifiers/" r:resource="urn:terms#membrane_voltage"/>'
        "</Description></RDF>"
    )
    text = model(
        component("a", "t:second V=0:mV x=0:volt", "d(V) = 1", "d(x) = 1"),
        component("b", [variable("x", None, "mV", id="it")]),
        connection("a", "b", "x"),
        annotation,
    )
    loaded = load(tmp_path, text)
    assert (loaded.voltage, loaded.mv_per_voltage_unit, loaded.ms_per_time_unit) == ("a.x", 1000, 1000)
    assert loaded.aliases["membrane_voltage"] == loaded.aliases["b.x"]
