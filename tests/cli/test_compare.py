"""The `compare` command."""

import csv
import json

import numpy as np
import pytest

from cellml_compile.cli.main import main
from tests.cellml_text import ode_model, write
from tests.small_cells import BUFFERED_CELL

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def decay(tmp_path_factory):
    return write(tmp_path_factory.mktemp("compare"), ode_model({"x": (1, "-x")}, {"twice": "2*x"}))


def compare(*words):
    try:
        return main(["compare", *map(str, words)])
    except SystemExit as stop:
        return stop.code


def euler_error(dt):
    """Of x' = -x up to t = 5, from Euler's steps in closed form."""
    steps, times = np.arange(int(5 / dt) + 2), np.linspace(0, 5, 1001)
    values = np.interp(times, steps * dt, (1 - dt) ** steps)
    return np.linalg.norm(values - np.exp(-times)) / np.linalg.norm(np.exp(-times))


def test_finds_eulers_largest_steps_and_writes_every_form(decay, tmp_path, capsys):
    sheet, picture = tmp_path / "out.csv", tmp_path / "out.png"
    words = ["--variable", "twice", "--duration", 5, "--method", "euler", "--tolerance", "1%,0.002"]
    assert compare(decay, *words, "--json", "-o", sheet, "--plot", picture) == 0
    found = json.loads(capsys.readouterr().out)
    assert [row["tolerance"] for row in found["results"]] == [0.002, 0.01]
    assert found["reference"]["error"] <= 1e-4
    for row in found["results"]:
        assert row["error"] == pytest.approx(euler_error(row["dt"]), rel=1e-3)
        assert row["error"] <= row["tolerance"] < euler_error(1.08 * row["dt"])
        assert row["seconds_per_cell"] == pytest.approx(1e-9 * row["ns_per_step"] * 5 / row["dt"])
    with sheet.open() as stream:
        assert list(csv.DictReader(stream)) == [
            {k: "" if v is None else str(v) for k, v in row.items()} for row in found["results"]
        ]
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_a_step_must_get_calcium_right_unless_one_variable_is_named(tmp_path, capsys):
    found, words = [], ["--method", "sast1", "--tolerance", "1%", "--duration", 300, "--json"]
    for more in ([], ["--variable", "V"]):
        assert compare(write(tmp_path, BUFFERED_CELL), *words, *more) == 0
        found += json.loads(capsys.readouterr().out)["results"]
    whole, potential = found
    assert "c.Cai" in whole["other"] and whole["other_error"] <= 0.024 and whole["error"] < 0.001
    assert potential["other"] is None and potential["dt"] > 50 * whole["dt"]


@pytest.mark.long
def test_compares_the_potential_and_labels_a_method_by_its_options(capsys):
    words = ["--method", "rl:multiple=2,EULER", "--duration", 30, "--norm", "mrms", "--tolerance", "5%"]
    assert compare("hodgkin_huxley_1952", *words) == 0
    title, _, _, head, *rows = capsys.readouterr().out.splitlines()
    assert title.endswith("mrms error of membrane.V over 30 ms")
    assert head.split("  ")[-2:] == ["gain over euler", "largest other error"]
    assert sorted(row.split()[:2] for row in rows) == [["5%", "euler"], ["5%", "rl:multiple=2"]]


@pytest.mark.long
def test_options_that_list_states_are_read_whole_and_open_ones_are_settled(capsys):
    words = ["--method", "tmsd:groups=2:h,n/4:m,partitioned", "--duration", 30, "--tolerance", "5%", "--json"]
    assert compare("hodgkin_huxley_1952", *words) == 0
    found = json.loads(capsys.readouterr().out)
    groups = found["options"]["tmsd:groups=2:h,n/4:m"]["groups"]
    assert {multiple: [name[-1] for name in names] for multiple, names in groups.items()} == {
        "2": ["h", "n"],
        "4": ["m"],
    }
    assert "stiff" in found["options"]["partitioned"]
    assert [row["error"] <= 0.05 for row in found["results"]] == [True, True]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "--variable c.x"),
        ("--variable twise", "Did you mean c.twice"),
        ("--variable x --tolerance 5", "0.01 or 1%"),
        ("--variable x --tolerance 0%", "greater than zero"),
        ("--variable x --method eular", "Did you mean euler"),
        ("--variable x --method rl:multiple", "NAME=VALUE"),
        ("--variable x --method euler:multiple=2", "has no option"),
        ("--variable x --method euler,rk4 --option multiple=2", "none of euler, rk4"),
        ("--variable x --method auto", "compare takes named methods"),
        ("--variable x --method tmsd:groups=2:ex", "option groups"),
        ("--variable x --sample 2", "longer than the duration"),
        ("--variable x --divide 1e-30", "leaves no step"),
        ("--variable x --plot out.txt", "format"),
    ],
)
def test_bad_usage_is_explained_and_writes_nothing(decay, tmp_path, capsys, words, message):
    assert compare(decay, *words.split(), "-o", tmp_path / "out.csv") == 2
    printed = capsys.readouterr()
    assert message in printed.err
    assert not printed.out
    assert not list(tmp_path.iterdir())
