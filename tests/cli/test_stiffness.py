"""The `stiffness` command."""

import json

import pytest

from cellml_compile.cli.main import main
from tests.building import CELL_UNITS
from tests.cellml_text import ode_model, write

# The gate is stiffest at 33.37 ms, for a moment. `x` and `y` have the eigenvalues -3 +- 4i.
STATES = {
    "V": (-80, "-(V + 70) / 10"),
    "n": (0.5, "(1 + height / (1 + (t - 33.37) * (t - 33.37))) * (0.2 - n)"),
    "ca": (1, "300 * (2 - ca)"),
    "x": (1, "-3 * x + 4 * y"),
    "y": (0, "-4 * x - 3 * y"),
}
TEXT = ode_model(STATES, {"height": "999"}, units=CELL_UNITS | {"ca": "mM", "x": "mM", "y": "mM"})


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return write(tmp_path_factory.mktemp("stiffness"), TEXT)


def stiffness(*words):
    try:
        return main(["stiffness", *map(str, words)])
    except SystemExit as stop:
        return stop.code


def found(capsys, *words):
    assert stiffness(*words, "--json") == 0
    return json.loads(capsys.readouterr().out)


def test_json_matches_the_closed_form(model, capsys):
    result = found(capsys, model, "--duration", 100)
    expected = {"min_real": -1000, "min_real_time": 33.37, "max_real": -0.1, "max_imaginary": 4}
    expected |= {"euler_step": 0.002, "rl_step": 2 / 300, "partitioned_step": 0.24, "dt": 0.02}
    expected |= {"gate_share": 1, "complex_share": 1, "states": 5, "gates": 1}
    assert {key: result[key] for key in expected} == pytest.approx(expected, rel=0.006)
    assert result["stiff_states"] == ["c.n", "c.ca"]
    assert [mode["kind"] for mode in result["stiff_modes"]] == ["gating", "nonlinear"]


def test_the_step_and_constants_decide_what_is_stiff_and_when(model, capsys):
    result = found(capsys, model, "--duration", 100, "--dt", 2 / 501, "--set", "height=2500")
    assert result["stiff_states"] == ["c.n"] and result["min_real"] == pytest.approx(-2501, rel=1e-3)
    assert result["stiff_intervals"] == [pytest.approx([31.37, 35.37], abs=0.2)]


def test_tables_and_picture(model, tmp_path, capsys):
    assert stiffness(model, "--duration", 100, "--plot", tmp_path / "out.svg") == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert "euler none 0.002" in lines and any(
        line.startswith("c.n gating 100% 0.002 33.3") for line in lines
    )
    assert "c.ca alone" in (tmp_path / "out.svg").read_text()


def test_json_is_in_ms_whatever_the_file_uses(tmp_path, capsys):
    text = ode_model({"x": (1, "-5000 * x"), "y": (1, "y")}, units={"t": "second"})
    result = found(capsys, write(tmp_path, text))
    assert (result["min_real"], result["euler_step"]) == pytest.approx((-5, 0.4))
    assert result["stiff_states"] == ["c.x"] and result["partitioned_step"] is None


def test_a_model_in_which_nothing_decays(tmp_path, capsys):
    path = write(tmp_path, ode_model({"x": (0, "1")}))
    assert stiffness(path, "--plot", tmp_path / "out.png") == 0
    assert "No state is stiff" in capsys.readouterr().out
    assert found(capsys, path)["euler_step"] is None


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--set", "heigth=1"], "height"),
        (["--plot", "out.txt"], "format"),
        (["--dt", "0"], "greater than zero"),
        (["--dt", "1e300"], "out of range"),
        (["--duration", "1e200"], "out of range"),
    ],
)
def test_bad_usage(model, capsys, words, message):
    assert stiffness(model, *words) == 2
    assert message in capsys.readouterr().err


def test_no_differential_equations(tmp_path, capsys):
    assert stiffness(write(tmp_path, ode_model({}, {"a": "1", "t": "2"}))) == 2
    assert "no differential equations" in capsys.readouterr().err


@pytest.mark.slow
def test_pandit_2003_is_as_in_marshs_tables(shared, capsys):
    (path,) = (shared / "models/physiome").glob("pandit_giles_demir_2003*")
    result = found(capsys, path, "--duration", 250)
    assert (result["min_real"], result["euler_step"]) == pytest.approx((-7.54e4, 2.65e-5), rel=0.005)
    assert [name.rpartition(".")[2] for name in result["stiff_states"]] == ["P_C1", "P_O1"]
    assert result["stiff_intervals"] == [pytest.approx([105, 195], abs=6)]
