"""The build hook: its table, searches, editable installs, and builds that fail."""

import math
import os
import sys
import tarfile
import zipfile

import pytest

from cellml_compile.package import open_package
from cellml_compile.runtime import cpu
from tests.building import CELL_UNITS, ROOT
from tests.cellml_text import model, ode_model, write
from tests.checkout import bare_python, run, stand_in

pytestmark = pytest.mark.slow

hatchling = pytest.importorskip("hatchling.build")

DECAY = ode_model({"x": (1, "-k * x")}, {"k": 1})
IMPORTING = model(
    '<import xlink:href="../parts/decay.cellml"><component name="c" component_ref="c"/></import>'
)
CELL = ode_model(
    {"V": (-80, "pulse - g * (V + 80) * n"), "n": (0.5, "(1 / (1 + exp(-(V + 60) / 9)) - n) / 0.02")},
    {"g": 0.1, "pulse": "piecewise(20, t - floor(t / 50) * 50 < 2, 0)"},
    units=CELL_UNITS,
)
PROJECT = """
[build-system]
requires = []
build-backend = "hatchling.build"
[project]
name = "heart"
version = "1"
dependencies = {dependencies}
[tool.hatch.build.targets.sdist]
only-include = ["src"]
[tool.hatch.build.hooks.cellml-compile]
{table}
"""
OUTPUT = 'output = "src/heart/models"\n'
ONE = 'models.decay = { model = "cellml/top.cellml", method = "sast1" }'
FINAL = "from heart.models.decay import stepper; print(stepper.simulate(1, dt=1)['x'][-1])"


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A project with no .gitignore, whose model imports another. The tests run in it, as a backend does."""
    stand_in(tmp_path / "hook")
    monkeypatch.syspath_prepend(tmp_path / "hook")
    monkeypatch.setattr(cpu, "architecture_targets", lambda: ["baseline"])  # test_example.py builds them all.
    root = tmp_path / "my project é"
    write(root, "", "src/heart/__init__.py")
    write(root, IMPORTING, "cellml/top.cellml")
    write(root, DECAY, "parts/decay.cellml")
    monkeypatch.chdir(root)
    configure(root, OUTPUT + ONE)
    return root


def configure(root, table, dependencies='["NumPy >= 1.24", "cffi"]'):
    write(root, PROJECT.format(table=table, dependencies=dependencies), "pyproject.toml")


def refusal(capsys, build=hatchling.build_wheel):
    with pytest.raises(SystemExit) as stopped:
        build("dist")
    assert stopped.value.code == 1 and not (os.path.isdir("dist") and os.listdir("dist"))
    return capsys.readouterr().err


def installed(project):
    zipfile.ZipFile(project / "dist" / hatchling.build_wheel("dist")).extractall(project.parent / "site")
    return bare_python(project.parent / "site")


def test_an_sdist_takes_the_imports_and_gives_the_same_wheel(project, tmp_path, monkeypatch):
    first = (project / "dist" / hatchling.build_wheel("dist")).read_bytes()
    with tarfile.open(project / "dist" / hatchling.build_sdist("dist")) as sdist:
        for member in sdist:
            write(tmp_path, sdist.extractfile(member).read().decode(), member.name)
        assert not any("/models/" in name for name in sdist.getnames())
    monkeypatch.chdir(tmp_path / "heart-1")
    second = (tmp_path / "heart-1/dist" / hatchling.build_wheel("dist")).read_bytes()
    assert second == first or os.name == "nt"  # Builds for Windows are not the same to the byte.


def test_define_changes_a_model_for_rebuilds_too(project):
    configure(project, OUTPUT + ONE.replace(" }", ', define = { c.k = "k * boost", boost = 2 } }'))
    hatchling.build_wheel("dist")
    stepper = open_package(project / "src/heart/models/decay/__init__.py")
    found = [stepper.simulate(1, dt=1, parameters=given)["x"][-1] for given in ({}, {"boost": 3})]
    assert found == pytest.approx([math.exp(-2), math.exp(-3)])


def test_an_sdist_cannot_reach_outside(project, capsys):
    write(project.parent, DECAY, "decay.cellml")
    configure(project, OUTPUT + 'models.decay = { model = "../decay.cellml" }')
    assert "outside the project" in refusal(capsys, hatchling.build_sdist)


def test_an_editable_install_runs_in_place_and_tells_of_an_edited_model(project):
    pytest.importorskip("editables")
    with zipfile.ZipFile(project / "editable" / hatchling.build_editable("editable")) as wheel:
        (pointer,) = (name for name in wheel.namelist() if "dist-info" not in name)
        assert wheel.read(pointer).decode().strip() == str(project / "src")
    python = bare_python(project.parent / "site")
    script = f"import sys; sys.path.append({str(project / 'src')!r}); {FINAL}"
    assert float(python("-c", script)) == pytest.approx(math.exp(-1))
    write(project, DECAY.replace('initial_value="1"', 'initial_value="2"'), "parts/decay.cellml")
    assert "decay.cellml has changed since decay was compiled" in python("-c", script)


def test_a_model_in_the_generated_package_is_never_lost(project, capsys):
    hatchling.build_wheel("earlier")
    copy = project / "src/heart/models/decay/model/parts/decay.cellml"
    configure(project, OUTPUT + f'models.other = {{ model = "{copy.relative_to(project).as_posix()}" }}')
    assert "is being compiled, and would be lost" in refusal(capsys)
    configure(project, OUTPUT + ONE)
    copy.write_text(edited := DECAY + "<!-- mine -->")
    assert "has been edited, and would be lost" in refusal(capsys)
    assert copy.read_text() == edited


def test_a_bad_model_fails_the_build_and_leaves_nothing(project, capsys):
    hatchling.build_wheel("earlier")
    lines = DECAY.replace("<apply><eq/>", "\n<apply><eq/>").replace("<ci>k</ci>", "<ci>q</ci>", 1)
    write(project, lines, "parts/decay.cellml")
    line = lines[: lines.index("<ci>q</ci>")].count("\n") + 1
    for build in (hatchling.build_wheel, hatchling.build_sdist):
        assert f"decay.cellml:{line}: error:" in refusal(capsys, build)
    assert os.listdir(project / "src/heart") == ["__init__.py"]


def test_a_later_model_that_fails_takes_the_first_with_it(project, capsys):
    configure(project, f'{OUTPUT}{ONE}\nmodels.more = {{ model = "cellml/top.cellml", expose = ["kk"] }}')
    said = refusal(capsys)
    assert "models.more]" in said and "kk" in said and os.listdir(project / "src/heart") == ["__init__.py"]


def test_a_frontend_shows_the_fault_and_no_traceback_of_ours(project, tmp_path):
    pytest.importorskip("build")
    write(project, "<model", "parts/decay.cellml")
    words = sys.executable, "-m", "build", "--wheel", "--no-isolation"
    said = run(*words, cwd=project, succeeds=False, **stand_in(tmp_path / "frontend"))
    assert "decay.cellml:1: error:" in said and str(ROOT / "cellml_compile") not in said


def test_a_model_that_is_taken_off_the_list_goes(project):
    hatchling.build_wheel("earlier")
    configure(project, OUTPUT + ONE.replace("models.decay", "models.renamed"))
    installed(project)
    for models in (project / "src/heart/models", project.parent / "site/heart/models"):
        assert (models / "renamed").is_dir() and not (models / "decay").exists()


def test_it_replaces_no_file_of_the_project(project, capsys):
    configure(project, f'output = "src/heart"\n{ONE}')
    assert "__init__.py, which cellml-compile did not write" in refusal(capsys)
    assert os.listdir(project / "src/heart") == ["__init__.py"]


def test_the_generated_package_may_be_the_whole_project(project):
    (project / "src/heart/__init__.py").unlink()
    configure(project, f'output = "src/heart"\n{ONE}')
    assert float(installed(project)("-c", FINAL.replace(".models", ""))) == pytest.approx(math.exp(-1))


@pytest.mark.long
def test_a_search_is_made_in_the_build(project, capsys):
    write(project, CELL, "cell.cellml")
    configure(project, OUTPUT + 'models.cell = { model = "cell.cellml", method = "auto", tolerance = 0.001 }')
    script = "from heart.models.cell import stepper as s; print(s.method, s.dt, s.simulate(2).voltage[-1])"
    method, dt, voltage = installed(project)("-c", script).split()
    assert f"cell: chose --method {method} " in (said := capsys.readouterr().err) and f"--dt {dt}" in said
    assert -44 < float(voltage) < -40  # 40 mV from the pulse, less at most 4 that leak away.


@pytest.mark.parametrize(("method", "option"), [("partitioned", "stiff"), ("tmsd", "groups")])
def test_an_option_is_searched_for_in_the_build(project, capsys, method, option):
    write(project, CELL, "cell.cellml")
    configure(project, f'{OUTPUT}models.cell = {{ model = "cell.cellml", method = "{method}", dt = 0.05 }}')
    script = (
        f"from heart.models.cell import stepper as s; print(s.simulate(2).voltage[-1], s.options['{option}'])"
    )
    voltage, chosen = installed(project)("-c", script).split(maxsplit=1)
    assert f"{option}=" in capsys.readouterr().err and chosen.startswith(("[", "{"))
    assert -44 < float(voltage) < -40
    rebuilt = open_package(project / "src/heart/models/cell/__init__.py").simulate(2, parameters={"g": 0})
    assert rebuilt.voltage[-1] == pytest.approx(-40)


def test_a_model_that_cannot_start_is_told(project, capsys):
    write(project, ode_model({"x": (0, "1 / x")}), "parts/decay.cellml")
    hatchling.build_wheel("dist")
    assert capsys.readouterr().err.startswith("warning: decay cannot run from its initial state")


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (ONE, "output must name"),
        (f'output = "../elsewhere"\n{ONE}', "inside the project"),
        (f'output = "."\n{ONE}', "inside the project"),
        (f'output = "src/heart/my-models"\n{ONE}', "Python can import"),
        (f"{OUTPUT}modles = 1", "Did you mean models?"),
        (OUTPUT, "at least one model"),
        (f'{OUTPUT}models = ["cellml/top.cellml"]', "at least one model"),
        (f'{OUTPUT}models.a = "cellml/top.cellml"', "models.a]: give a table"),
        (f'{OUTPUT}models.a = {{ model = "cellml/tpo.cellml" }}', "tpo.cellml: error:"),
        (f'{OUTPUT}models.a = {{ model = "m", metod = "rl" }}', "Did you mean method"),
        (f'{OUTPUT}models.a = {{ model = "m", method = "sats1" }}', "models.a]: "),
        (f'{OUTPUT}models.a = {{ model = "m", method = 1 }}', "models.a]: "),
        (f'{OUTPUT}models.a = {{ model = "m", expose = 1 }}', "expose must be a list"),
        (f'{OUTPUT}models.a = {{ model = "m", expose_annotated = "yes" }}', "expose_annotated must be"),
        (f'{OUTPUT}models.a = {{ model = "m", dt = "0.1" }}', "dt must be"),
        (f'{OUTPUT}models.a = {{ model = "m", tables = "no" }}', "tables must be"),
        (f'{OUTPUT}models."a/b" = {{ model = "m" }}', "cannot be imported"),
        (f'{OUTPUT}models.Trace = {{ model = "m" }}', "for a class"),
        (f'{OUTPUT}models.a = {{ model = "m" }}\nmodels.A = {{ model = "m" }}', "only in case"),
        (f'{OUTPUT}models.a = {{ model = "m", method = "cvode" }}', "must list scikit-sundae"),
    ],
)
def test_a_bad_table(project, capsys, table, words):
    configure(project, table)
    assert words in refusal(capsys)


def test_the_project_must_ask_for_what_the_steppers_import(project, capsys):
    configure(project, OUTPUT + ONE, '["numpy"]')
    assert "dependencies must list cffi" in refusal(capsys)


@pytest.mark.parametrize(("oldest", "version"), [("10.13", "10_13"), ("11", "11_0"), ("14.2", "14_0")])
def test_the_tag_follows_the_deployment_target_of_macos(oldest, version, monkeypatch):
    from cellml_compile.wheels.hook import platform_tag

    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr("platform.machine", lambda: "arm64")
    monkeypatch.setenv("MACOSX_DEPLOYMENT_TARGET", oldest)
    assert platform_tag() == f"macosx_{version}_arm64"
