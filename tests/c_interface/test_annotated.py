"""--expose-annotated: what a C source and a package offer of a file's annotations."""

import math
import re

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.analysis.annotated import offer
from cellml_compile.cli.main import main
from cellml_compile.package import open_package
from tests.c_interface.building import compiled, generate
from tests.cellml_text import load, ode_model, write

PYCML = "https://chaste.comlab.ox.ac.uk/cellml/ns/pycml#"


def said(name, mark, word="yes"):
    return f'<rdf:Description rdf:about="#{name}"><p:{mark}>{word}</p:{mark}></rdf:Description>'


def term(name, word):
    return f'<rdf:Description rdf:about="#{name}"><b:is rdf:resource="http://o.org/terms#{word}"/></rdf:Description>'


def annotated(*statements):
    equations = {"k": 2, "g": 3, "twice": "2 * k", "plain": 5, "flux": "g * x", "late": "plain + t * x"}
    text = ode_model({"x": (1, "-twice * x")}, equations, version="1.0")
    text = re.sub(r'<variable name="(\w+)"', r'\g<0> m:id="\1"', text)
    text = text.replace("<model ", '<model xmlns:m="http://www.cellml.org/metadata/1.0#" ')
    prefixes = f'xmlns:p="{PYCML}" xmlns:b="http://biomodels.net/biology-qualifiers/"'
    rdf = f'<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" {prefixes}>'
    return text.replace("</model>", f"{rdf}{''.join(statements)}</rdf:RDF></model>")


MARKED = annotated(
    said("k", "modifiable-parameter"),
    said("plain", "modifiable-parameter", "no"),
    '<rdf:Description rdf:about="#late" p:derived-quantity="yes"/>',
    *(term(name, word) for name, word in [("g", "conductance"), ("flux", "current"), ("x", "amount")]),
    term("t", "time"),
)


def test_a_c_source_offers_parameters_outputs_and_terms():
    model = compiled(MARKED, "--method=euler", "--expose-annotated", "--expose=twice")
    assert [name for name, _, _ in model.listed("parameter")] == ["c.g", "c.k", "c.twice"]
    assert [name for name, _, _ in model.listed("output")] == ["c.flux", "c.late"]
    state, parameters, values = np.array([4.0]), np.array([7, 10, math.nan]), np.zeros(2)
    assert model.c.m_output_values(model.ffi.NULL, 0.5, *map(model.pointer, (state, parameters, values))) == 0
    assert values.tolist() == [28, 7] and model.rates(0, state, parameters) == [-80]
    assert model.c.m_output_values(model.ffi.NULL, 0, *map(model.pointer, (None, None, values))) == 3
    names = [model.ffi.string(model.c.m_full_name(word)) for word in (b"conductance", b"amount", b"c.k")]
    assert names == [b"c.g", b"c.x", b"c.k"]


def test_a_package_sets_and_records_them_with_no_rebuild(tmp_path):
    words = ["--expose-annotated", "--name=cell", "--method=sast1", "-o", str(tmp_path)]
    assert main([write(tmp_path, MARKED), *words]) == 0
    (tmp_path / "cell/model/model.cellml").unlink()
    stepper = open_package(tmp_path / "cell/__init__.py")
    trace = stepper.simulate(1, 0.5, parameters={"k": 0.5, "conductance": 2})
    assert trace["current"] == pytest.approx(2 * np.exp(-trace.time)) and "c.late" in list(trace)


def test_nothing_is_offered_unless_asked(tmp_path):
    generate(tmp_path, MARKED, "--method=euler")
    assert "m_PARAMETER_COUNT 0" in (header := (tmp_path / "m.h").read_text()) and "output" not in header


@pytest.mark.parametrize(
    ("statements", "warning"),
    [
        ([], "no variable is annotated"),
        ([said("flux", "modifiable-parameter"), term("k", "rate")], "c.flux is marked as modifiable"),
    ],
)
def test_what_cannot_be_offered_is_told(statements, warning, tmp_path, capsys):
    generate(tmp_path, annotated(*statements), "--method=euler", "--expose-annotated")
    assert warning in capsys.readouterr().err and "m_OUTPUT_COUNT 0" in (tmp_path / "m.h").read_text()


def test_a_term_that_two_constants_share_offers_both_and_names_neither(tmp_path):
    offered = offer(load(tmp_path, annotated(term("k", "rate"), term("g", "rate"))))
    assert offered.parameters == ("c.g", "c.k") and not offered.terms


def test_a_bundled_model_offers_its_conductances_and_currents():
    offered = offer(cc.load("luo_rudy_1991"))
    assert offered.terms["membrane_fast_sodium_current_conductance"] in offered.parameters
    assert offered.terms["membrane_fast_sodium_current"] in offered.outputs
