"""`run` on SED-ML, held to closed forms. The model is x' = -k x, unless a test says otherwise."""

import csv
import io
import json

import numpy as np
import pytest

from cellml_compile.cli.main import main
from tests.cellml.test_archive import manifest, pack
from tests.cellml_text import apply, ode_model, write
from tests.sedml_text import (
    algorithm,
    calculation,
    change,
    course,
    generator,
    listed,
    plain,
    repeated,
    report,
    sedml,
    set_value,
    source,
    tag,
    task,
    var,
    vector,
)

DECAY = ode_model({"x": (1, "-k * x")}, {"k": 1})
HALVES = np.array([0, 0.5, 1])
SCAN = repeated([vector("v", 2, 3)], [set_value("k", "v")])


def columns(text):
    header, *rows = csv.reader(io.StringIO(text))
    return dict(zip(header, np.array(rows, dtype=float).T))


@pytest.fixture
def run(tmp_path, capsys):
    """Gives the columns that were printed, and the messages. Files with one name share their builds."""

    def follow(*flags, cell=DECAY, status=0, **parts):
        write(tmp_path, cell)
        assert main(["run", write(tmp_path, sedml(**parts), "study.sedml"), *map(str, flags)]) == status
        printed, told = capsys.readouterr()
        return columns(printed) if printed else {}, told

    return follow


def close(expected):
    return pytest.approx(np.ravel(expected), rel=1e-7, abs=1e-12, nan_ok=True)


def test_a_time_course_starts_early_and_is_sampled_late(run):
    found, told = run(simulations=[course(2, 3, 5, 4)])
    assert list(found) == ["c.t", "c.x"] and found["c.t"].tolist() == [3, 3.5, 4, 4.5, 5]
    assert found["c.x"] == close(np.exp(2 - found["c.t"])) and "warning" not in told


def test_a_scan_follows_the_plain_task(run):
    found, told = run(tasks=[SCAN, task()])
    assert found["c.x"] == close(np.exp(-np.outer([1, 2, 3], HALVES))) and "rows 7 to 9: r with v = 3" in told


def scanned(run, *tasks, **parts):
    return run(tasks=[task(), *tasks], generators=[plain("x", "r")], outputs=[report("x")], **parts)[0]["x"]


@pytest.mark.parametrize(
    ("ranges", "rates"),
    [
        ([tag("uniformRange", id="v", start=1, end=2, numberOfPoints=2, type="linear")], [1, 1.5, 2]),
        ([tag("uniformRange", id="v", start=4, end=0.25, numberOfSteps=2, type="log")], [4, 1, 0.25]),
        (
            [calculation("functionalRange", "k + 2 * w", var("k"), id="v", range="w"), vector("w", 1, 0)],
            [3, 1],
        ),
        ([tag("dataRange", id="v", sourceReference="rates")], [0.5, 2]),
    ],
    ids=["linear", "log", "functional", "data"],
)
def test_every_kind_of_range(ranges, rates, run, tmp_path):
    write(tmp_path, "\ufeffdose, rate\r\n# a remark\r\n1,0.5\r\n2,2\r\n,\r\n", "data.csv")
    column = tag(
        "dataSource", listed("Slices", [tag("slice", reference="ColumnIds", value="rate")]), id="rates"
    )
    data = tag(
        "dataDescription",
        listed("DataSources", [column]),
        id="d",
        source="data.csv",
        format="urn:sedml:format:csv",
    )
    found = scanned(run, repeated(ranges, [set_value("k", "v")]), extra=listed("DataDescriptions", [data]))
    assert found == close(np.exp(-np.outer(rates, HALVES)))


def test_without_a_reset_each_repeat_goes_on_from_the_last(run):
    changes = [set_value("k", "2 * k", var("k")), set_value("x", "x + v", var("x"))]
    found = scanned(run, repeated([vector("v", 0, 1)], changes, reset="false"))
    assert found == close([np.exp(-2 * HALVES), (np.exp(-2) + 1) * np.exp(-4 * HALVES)])


def test_subtasks_go_in_their_order_with_their_own_changes(run):
    later = tag("subTask", listed("Changes", [set_value("k", "v")]), task="t", order=10)
    found = scanned(run, repeated([vector("v", 2, 3)], subtasks=[later, tag("subTask", task="t", order=9)]))
    assert found == close([np.exp(-x) for k in (2, 3) for x in (HALVES, 1 + k * HALVES)])


def test_an_inner_reset_keeps_what_the_outer_scan_set(run):
    inner = repeated([vector("w", 1, 10)], [set_value("x", "w * v")], id="inner", range="w")
    found = scanned(run, repeated([vector("v", 2, 3)], [set_value("k", "v")], ["inner"]), inner)
    assert found == close([w * k * np.exp(-k * HALVES) for k in (2, 3) for w in (1, 10)])


def test_a_reset_undoes_what_earlier_inner_tasks_set(run):
    scaling = repeated([vector("w", 2, 3)], [set_value("k", "w * k", var("k"))], id="scaling", range="w")
    starting = repeated([vector("u", 5)], [set_value("x", "u")], id="starting", range="u")
    outer = repeated([vector("v", 0, 1)], subtasks=["scaling", "starting"], reset="false")
    found = scanned(run, outer, scaling, starting)
    assert found == close([x * np.exp(-k * HALVES) for x, k in [(1, 2), (1, 3), (5, 1)] * 2])


def test_a_long_scan_goes_side_by_side_and_names_a_run_that_fails(run):
    rates = np.arange(1, 7) / 2
    scan = repeated([vector("v", *rates)], [set_value("k", "v"), set_value("x", "2 * v")], ["t", "t"])
    found = scanned(run, scan, simulations=[course(0, 0.5, 1, 1)])
    assert found == close([2 * k * np.exp(-k * np.array([0.5, 1, 1.5, 2])) for k in rates])
    scan = repeated([vector("v", 1, 2, -1e4, 3)], [set_value("k", "v")])
    assert "in the task r with v = -10000" in run(tasks=[task(), scan], status=1)[1]


def test_single_steps_keep_the_time_going(run):
    step = tag("oneStep", algorithm(k209=1e-10), id="s", step=0.5)
    steps = repeated([vector("v", 1, 0, 2)], [set_value("k", "v")], reset="false")
    shown = {"generators": [plain("t", "r"), plain("x", "r")], "outputs": [report("t", "x")]}
    found, _ = run(simulations=[step], tasks=[task(), steps], **shown)
    assert found["t"] == close([0.5, 1, 1.5]) and found["x"] == close(np.exp([-0.5, -0.5, -1.5]))


@pytest.mark.slow
def test_a_steady_state_keeps_what_is_conserved(run):
    cell = ode_model(
        {"a": (3, "b - k * a * a"), "b": (0, "k * a * a - b"), "x": (0, "1e-7 * (b - x)")}, {"k": 1}
    )
    found, _ = run(cell=cell, simulations=[tag("steadyState", algorithm(282), id="s")], tasks=[task(), SCAN])
    k = np.array([1, 2, 3])
    a = (np.sqrt(1 + 12 * k) - 1) / (2 * k)
    assert found["c.a"] == close(a) and found["c.x"] == close(3 - a)


def test_generators_compute_reduce_and_differentiate(run):
    def reduced(name, kisao, *over):
        dimensions = listed("AppliedDimensions", [tag("appliedDimension", target=each) for each in over])
        return generator(name, "x", var("x", task="r", dimensionTerm=f"KISAO:0000{kisao}", inside=dimensions))

    least = apply("csymbol", "<ci>x</ci>").replace(
        "<csymbol", '<csymbol definitionURL="http://sed-ml.org/#min"'
    )
    degree = tag("annotation", tag("variableDegree", "1", xmlns="http://www.opencor.ws/"))
    generators = {
        "time": generator("time", "t", var("t", task="r", symbol="urn:sedml:symbol:time")),
        "gap": generator("gap", "log(x / y)", var("x", task="r"), var("y", "x", "t")).replace(
            "<log/>", "<ln/>"
        ),
        "least": generator("least", least, var("x", task="r")),
        "each": reduced("each", 829, "t"),
        "mean": reduced("mean", 825, "r"),
        "rate": generator("rate", "x", var("x", task="r", inside=degree)),
        "again": generator(
            "again",
            "g - x",
            var("g", "#rate"),
            var("x", task="r", term="KISAO:0000834", symbol2="KISAO:0000832"),
        ),
        "scanned": generator("scanned", "v", var("v", "#v", "r")),
    }
    found, _ = run(tasks=[task(), SCAN], generators=generators.values(), outputs=[report(*generators)])
    k, t = np.repeat([2, 3], 3), np.tile(HALVES, 2)
    expected = [t, (1 - k) * t, 0 * k + np.exp(-3), np.exp(-k), (np.exp(-2 * t) + np.exp(-3 * t)) / 2]
    for name, values in zip(generators, [*expected, -k * np.exp(-k * t), 0 * k, k], strict=True):
        assert found[name] == close(values), name


@pytest.mark.slow
def test_each_report_gets_a_file_and_plots_a_picture(run, tmp_path):
    curve = tag("curve", name="$x", xDataReference="t", yDataReference="x", logY="true", type="bar")
    solid = tag("surface", xDataReference="t", yDataReference="x", zDataReference="x")
    plots = [
        tag("plot2D", listed("Curves", [curve]), id="p", name="Decay"),
        tag("plot3D", listed("Surfaces", [solid]), id="q"),
    ]
    parts = {"generators": [plain("t"), plain("x")], "outputs": [report("t"), report("x", id="../b"), *plots]}
    found, told = run(**parts)
    assert list(found) == ["t"] and "not written: ../b" in told and "not drawn: p, q" in told
    _, told = run("-o", tmp_path / "out.csv", "--plot", tmp_path / "out.svg", **parts)
    assert columns((tmp_path / "out____b.csv").read_text())["x"] == close(np.exp(-HALVES))
    assert "Decay" in (tmp_path / "out.svg").read_text() and "without its bar" in told
    assert list(run(**parts | {"outputs": plots})[0]) == ["c.t", "c.x"]


def test_flags_override(run, tmp_path):
    parts = {"tasks": [task(), SCAN], "generators": [plain("x")], "outputs": [report("x")]}
    flags = "--duration=2", "--sample=1", "--set=k=0.5", "--set=x=3", "--record=x"
    found, told = run(*flags, "--save-state", tmp_path / "last.json", **parts)
    assert found["c.x"] == close(3 * np.exp(-np.tile([0, 0.5, 1], 3))) and "the command line sets c.k" in told
    assert str(found["c.x"][-1]) in json.dumps(json.loads((tmp_path / "last.json").read_text()))
    goes_on = repeated([vector("v", 2)], [set_value("x", "v * x", var("x")), set_value("k", "v")])
    again = run("--state", tmp_path / "last.json", tasks=[task(), goes_on])[0]["c.x"]
    assert again[[0, 3]] == close(found["c.x"][-1] * np.array([1, 2]))
    assert run("--duration=1.5")[0]["c.t"].tolist() == [0, 0.5, 1, 1.5]
    assert "would be overwritten" in run("-o", tmp_path / "model.cellml", status=2)[1]


@pytest.mark.slow
def test_the_algorithm_and_its_tolerances(run):
    def last(solver, *flags):
        found, told = run(*flags, simulations=[course(solver=solver)])
        return found["c.x"][-1], told

    assert last(algorithm(30, k483=0.25), "--checks=off")[0] == pytest.approx(0.75**4)
    loose, tight = (abs(last(algorithm(k209=rtol, k211=rtol))[0] - np.exp(-1)) for rtol in (1e-2, 1e-11))
    assert tight < 1e-10 < 1e-7 < loose
    assert last(algorithm(k209=1e-2), "--rtol=1e-11")[0] == pytest.approx(np.exp(-1), rel=1e-9)
    assert last(algorithm(k209=1e-2, k467=1e-3))[0] == pytest.approx(np.exp(-1), rel=1e-9)
    told = last(algorithm(29, k488=1))[1]
    assert "KISAO:0000029 is not followed" in told and "not followed: KISAO:0000488" in told


def test_a_model_in_seconds_and_volts(run):
    cell = ode_model({"V": (-0.08, "-10 * V")}, units={"V": "volt", "t": "second"})
    scan = repeated([vector("v", 0.02)], [set_value("V", "V + v", var("V"))])
    parts = {"cell": cell, "simulations": [course(0, 0.1, 0.2, 1)], "tasks": [task(), scan]}
    found, _ = run(**parts)
    assert found["c.t"] == close([100, 200] * 2) and found["c.V"] == close(
        np.outer([-80, -60], np.exp([-1, -2]))
    )
    found, told = run(**parts, generators=[plain("t", "r"), plain("V", "r")], outputs=[report("t", "V")])
    assert (
        found["t"] == close([0.1, 0.2])
        and found["V"] == close(-0.06 * np.exp([-1, -2]))
        and "own units" in told
    )


@pytest.mark.slow
def test_an_archive_is_followed_by_its_manifest(tmp_path, capsys):
    scripts = {name: sedml([source(change("k", k))]) for name, k in [("a.sedml", 1), ("sim.xml", 2)]}
    listing = manifest("sim.xml").replace("specifications/cellml", "specifications/sed-ml.level-1.version-3")
    path = pack(tmp_path, {**scripts, "manifest.xml": listing, "model.cellml": DECAY})
    assert main(["run", path]) == 0
    printed, told = capsys.readouterr()
    assert (
        columns(printed)["c.x"] == close(np.exp(-2 * HALVES))
        and "a.sedml: warning: this SED-ML file is not" in told
    )
    path = pack(tmp_path, {**scripts, "manifest.xml": manifest("model.cellml"), "model.cellml": DECAY})
    assert main(["run", path]) == 0
    printed, told = capsys.readouterr()
    assert (
        columns(printed)["c.x"][-1] == pytest.approx(np.exp(-1), rel=1e-5)
        and "not applied: c.k = 2" in told
        and "does not list" in told
    )


@pytest.mark.slow
def test_the_model_alone_can_be_run(run):
    found, _ = run("--no-sedml", "--duration=2", "--rtol=1e-10", models=[source(change("k", 2))])
    assert len(found["c.x"]) == 1001 and found["c.x"] == close(np.exp(-2 * found["c.t"]))


def test_what_is_not_followed_is_left_out_and_named(run):
    fitted = tag("parameterEstimationTask", id="fit")
    parts = {"tasks": [task(), fitted, SCAN], "generators": [plain("x"), plain("k", "fit")]}
    found, told = run(**parts, outputs=[report("x", "k"), tag("figure", id="f")])
    assert (
        list(found) == ["x"]
        and "the dataSet out_k is left out" in told
        and "<figure> is not followed" in told
    )
    assert "nothing that is written needs them: r" in told
    assert "need" not in run(tasks=[task(), SCAN])[1] and "--no-sedml" in run("--sweep=k=1:2:2", status=2)[1]
    assert "--no-sedml" in run(**parts, outputs=[report("k")], status=1)[1]


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"simulations": [course(1, 0, 2)]}, "must be in that order"),
        ({"simulations": [course(end="1,5")]}, "'1,5', is not a finite number"),
        ({"simulations": [course(steps=0)]}, "has no steps"),
        ({"simulations": [course(solver=algorithm(k209="tight"))]}, "must be a number"),
        ({"tasks": [task(model="n")]}, "names the model n"),
        ({"tasks": [task(), task()]}, "used twice"),
        ({"tasks": [repeated([vector("v", 1)], subtasks=["r"])]}, "needs itself"),
        ({"tasks": [task(), repeated([vector("v", 1, 2), vector("w", 1)])]}, "has 1 values"),
        ({"tasks": [task(), repeated([calculation("functionalRange", "1", id="v")])]}, "cannot be counted"),
        ({"tasks": [task(), repeated([vector("v", 1)], [set_value("t", "v")])]}, "changes during a run"),
        ({"tasks": [task(), repeated([vector("v", 0)], [set_value("k", "1 / v")])]}, "gives inf"),
        ({"tasks": [task(), SCAN.replace("listOfChanges", "listOfChange")]}, "Did you mean listOfChanges"),
        ({"generators": [plain("y")], "outputs": [report("y")]}, "no variable c.y"),
        ({"generators": [plain("x")], "outputs": [report("x"), report("x")]}, "the id out is used twice"),
        ({"outputs": [report("y")]}, "names the data generator y"),
    ],
)
def test_a_fault_has_its_line_and_nothing_is_written(parts, cause, run, tmp_path):
    _, told = run("-o", tmp_path / "out.csv", status=1, **parts)
    assert cause in told and "study.sedml:" in told and not (tmp_path / "out.csv").exists()
