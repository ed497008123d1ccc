"""The `explain` command: its text, JSON, LaTeX and pictures."""

import json
import math
import re

import numpy as np
import pytest
from scipy.linalg import expm

from cellml_compile.cli.main import main
from cellml_compile.reports.chain_diagrams import layout
from tests.cellml_text import ode_model, write

UNITS = {"t": "ms", "V": "mV"}


def cell(forward="2 * exp(V / 25)", back="0.5 * exp(-V / 25)"):
    states = {
        "V": (-30, "40 * O_1 * m - V * V"),
        "m": (0.1, "(0.5 - m) / 2"),
        "C_1": (0.3, "on * C_0 - (off + 1.5 * on) * C_1 + 3 * off * O_1"),
        "O_1": (0.2, "1.5 * on * C_1 - 3 * off * O_1"),
    }
    return ode_model(states, {"C_0": "1 - (C_1 + O_1)", "on": forward, "off": back}, units=UNITS)


@pytest.fixture
def explain(tmp_path, capsys):
    def run(*words, text=None, status=0):
        assert main(["explain", str(write(tmp_path, text or cell())), *map(str, words)]) == status
        printed = capsys.readouterr()
        assert not (status and printed.out)
        return printed.err if status else printed.out

    return run


def test_json_has_kinds_and_chains(explain):
    found = json.loads(explain("--json", "--method", "rl+uni"))
    kinds = {state["name"]: state["kind"] for state in found["states"]}
    assert kinds == {"c.V": "nonlinear", "c.m": "gating", "c.C_1": "markov", "c.O_1": "markov"}
    assert found["voltage"] == "c.V" and all(state["reason"] for state in found["states"])
    (chain,) = found["chains"]
    assert (chain["states"], chain["implicit"], chain["depends_on"]) == (["c.C_1", "c.O_1"], "c.C_0", ["c.V"])
    assert {t["from"][2:] + t["to"][2:] for t in chain["transitions"]} == {
        "C_0C_1",
        "C_1C_0",
        "C_1O_1",
        "O_1C_1",
    }
    assert chain["advanced_by"] == "uni" and "split" not in chain


def test_text_has_kinds_units_and_chains(explain):
    text = explain("--method", "rl")
    for line in ("1 nonlinear, 1 gating, 2 markov", r"c\.V +-30 +mV +nonlinear", "restored +c.C_0", "by +rl"):
        assert re.search(line, text)


def test_a_linear_block_that_leaks_is_named(explain):
    text = explain(text=ode_model({"a": (0.5, "b - 2 * a"), "b": (0.5, "a - b")}))
    assert "Linear block that is no chain" in text and "Markov chain 1" not in text


def test_the_printed_closed_forms_are_the_parts_exponentials(explain):
    def convolution(*q):
        return sum(math.exp(-a) / math.prod(b - a for b in q if b != a) for a in q)

    (chain,) = json.loads(explain("--json", "--method", "sast1+hos"))["chains"]
    text, index = explain("--method", "sast1+hos"), chain["occupancies"].index
    assert len(chain["split"]["fast"]) >= 2
    for part in chain["split"]["fast"]:
        generator, found, scope = np.zeros((3, 3)), np.eye(3), {"E": convolution, "exp": math.exp}
        for flow, transition in zip((0.3, 1.1, 2.9), part["transitions"]):
            source, to = index(transition["from"]), index(transition["to"])
            generator[[to, source], source] += [flow, -flow]
            scope[f"k_{source + 1}_{to + 1}"] = flow
        for entry in part["closed_form"]:
            found[index(entry["to"]), index(entry["from"])] = eval(entry["share"], scope)
            assert f"{entry['from']}  ->  {entry['to']}  {entry['share']}\n" in text
        np.testing.assert_allclose(found, expm(generator), atol=1e-13)
    best = chain["estimates"]["candidates"][0]["total"]
    assert best < chain["estimates"]["euler"]["total"] and re.search(f"split 1 +{best:.4g} ", text)


def test_a_chain_that_is_not_split_says_so(explain):
    stiff = cell("900 + V", "700 - V")
    assert "hos: not split" in explain("--method", "sast1+hos", text=stiff)
    assert json.loads(explain("--json", "--method", "sast1+hos", text=stiff))["chains"][0]["split"] is None


def test_latex_is_a_whole_document(explain, tmp_path):
    text = explain("--latex")
    assert text.startswith(r"\documentclass") and text.endswith("\\end{document}\n")
    assert text.count("{") == text.count("}") and text.count(r"\left") == text.count(r"\right")
    assert (
        "-r_{1,2}-r_{1,3} & r_{2,1} & r_{3,1} \\\\\nr_{1,2} & -r_{2,1} & 0 \\\\\nr_{1,3} & 0 & -r_{3,1}\n"
        in text
    )
    assert r"r_{2,1} = 3 \cdot \texttt{c.off}" in text and r"\formula{\texttt{c.off} = 0.5 \cdot \exp" in text
    assert r"J(\texttt{c.m}) = -0.5" in text and "O_1" not in text
    assert json.loads(explain("--latex", tmp_path / "out.tex", "--json"))["chains"]
    assert (tmp_path / "out.tex").read_text() == text


def test_the_plot_colours_the_parts(explain, tmp_path):
    from matplotlib.image import imread

    def colourful(method):
        explain("--plot", tmp_path / "out.png", "--method", method)
        pixels = imread(tmp_path / "out.png")[..., :3]
        assert (pixels < 0.3).any()
        return (np.ptp(pixels, axis=-1) > 0.5).any()

    assert colourful("sast1+hos") and not colourful("sast1+uni")


def test_a_ladder_is_laid_out_as_a_ladder():
    links = [(i, i + 2) for i in range(8)] + [(i, i + 1) for i in range(0, 10, 2)]
    points = layout(10, links)
    gaps = np.linalg.norm(points[:, None] - points, axis=-1)
    assert {(i, j) for i in range(10) for j in range(i + 1, 10) if gaps[i, j] < 1.35} == set(links)


def test_bad_requests_are_refused_and_write_nothing(explain, tmp_path):
    picture, document = tmp_path / "out.png", tmp_path / "out.tex"
    assert "standard output" in explain("--json", "--latex", status=2)
    assert "format" in explain("--plot", tmp_path / "out.txt", status=2)
    assert "model itself" in explain("--latex", tmp_path / "model.cellml", status=2)
    assert "cannot hold both" in explain("--latex", picture, "--plot", picture, status=2)
    chainless = ode_model({"x": (1, "-x")})
    assert "no Markov chain" in explain("--plot", picture, "--latex", document, text=chainless, status=1)
    assert "cannot write" in explain("--latex", document, "--plot", tmp_path / "model.cellml/a.png", status=1)
    assert [path.name for path in tmp_path.iterdir()] == ["model.cellml"]
