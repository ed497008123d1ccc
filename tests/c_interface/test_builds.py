"""Other projects' builds: --source-only, the CMake function, and the two examples."""

import os
import shutil
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.cli.main import main
from tests.building import ROOT
from tests.c_interface.building import need, run
from tests.cellml_text import component, model, ode_model, write

DECAY = ode_model({"x": (1, "-x")})
BROKEN = DECAY.replace("<ci>x</ci></apply></apply>", "<ci>missing</ci></apply></apply>")
BROKEN_LINE = 1 + BROKEN[: BROKEN.index("missing")].count("\n")


def importing(href):
    return model(f'<import xlink:href="{href}"><component name="c" component_ref="c"/></import>')


@pytest.fixture(autouse=True)
def this_checkout_on_the_path(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))


def edit(folder, text, name):
    """Later than any output, also on a file system with a coarse clock."""
    time.sleep(0.05)
    write(folder, text, name)


def source_only(path, folder, *words):
    return main([path, "--source-only", "--name=m", "-o", str(folder), *words])


def test_source_only_needs_no_compiler_and_writes_three_files(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.chdir(tmp_path)
    write(tmp_path, DECAY, "lib/a $b #c.cellml")
    write(tmp_path, importing("lib/a%20$b%20%23c.cellml"), "top.cellml")
    assert source_only("top.cellml", "out put") == 0
    assert capsys.readouterr() == ("out put/m.c\n", "")
    assert sorted(os.listdir("out put")) == ["m.c", "m.c.d", "m.h"]
    escaped = r"lib/a\ $$b\ \#c.cellml"
    assert (
        Path("out put/m.c.d").read_text() == f"out\\ put/m.c: \\\n  top.cellml \\\n  {escaped}\n{escaped}:\n"
    )


@pytest.mark.parametrize(
    ("text", "name", "words", "status", "cause"),
    [
        (BROKEN, "a.cellml", [], 1, f"a.cellml:{BROKEN_LINE}: error"),
        (DECAY, "a.cellml", ["--method=cvode"], 2, "SUNDIALS"),
        (DECAY, "a.cellml", ["--expose=nothing"], 2, "nothing"),
        (DECAY, "a;b.cellml", [], 1, "a depfile cannot name"),
    ],
    ids=["model", "cvode", "parameter", "path"],
)
def test_a_failure_leaves_no_output(text, name, words, status, cause, tmp_path, capsys):
    assert source_only(write(tmp_path, DECAY), tmp_path / "out") == 0
    assert source_only(write(tmp_path, text, name), tmp_path / "out", *words) == status
    assert cause in capsys.readouterr().err and not os.listdir(tmp_path / "out")


@pytest.mark.parametrize("text", [DECAY, BROKEN], ids=["good", "bad"])
def test_a_users_file_is_neither_replaced_nor_removed(text, tmp_path, capsys):
    write(tmp_path, "int main(void) {}", "m.c")
    assert source_only(write(tmp_path, text), tmp_path) == 1
    assert (
        "did not write" in capsys.readouterr().err and (tmp_path / "m.c").read_text() == "int main(void) {}"
    )


def test_a_model_that_cannot_start_gives_a_warning(tmp_path, capsys):
    assert source_only(write(tmp_path, ode_model({"x": (0, "1 / x")})), tmp_path) == 0
    assert "the rate of c.x is inf" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.long
def test_the_step_that_auto_chose_is_the_headers_default(tmp_path, capsys):
    assert source_only("hodgkin_huxley_1952", tmp_path, "--method=auto") == 0
    stepper = cc.compile("hodgkin_huxley_1952", "auto")
    assert f"#define m_DT {stepper.dt!r} " in (tmp_path / "m.h").read_text()
    assert f"chose --method {stepper.method} " in capsys.readouterr().err


def test_names_stay_text(tmp_path):
    need("cc")
    name = 'a"\\??/*/\u00b5'
    text = model(component("c", ["t", "x=1"], "d(x) = -x"), version="1.1").replace('"c"', f"'{name}'")
    assert source_only(write(tmp_path, text), tmp_path, "--method=euler") == 0
    write(tmp_path, '#include <stdio.h>\n#include "m.h"\nint main(void) { puts(m_states[0].name); }', "a.c")
    assert run("cc", "-std=c99", "-Wall", "a.c", "m.c", "-lm", cwd=tmp_path) == ""
    assert run(tmp_path / "a.out", cwd=tmp_path) == f"{name}.x\n"


PROJECT = """\
cmake_minimum_required(VERSION 3.20)
project(user C)
find_package(cellml_compile REQUIRED)
cellml_compile_add_library(my-cell MODEL "the models/top.cellml" METHOD rk4 DT 0.01 EXPOSE_ANNOTATED)
target_compile_options(my-cell PRIVATE -O0)
add_executable(user user.c)
target_link_libraries(user my-cell)
"""
PRINT_RATE = """\
#include <stdio.h>
#include "my_cell.h"
int main(void) { double x = 1, rate;
    my_cell_rates(NULL, 0, &x, NULL, &rate); printf("%g", rate + my_cell_OUTPUT_COUNT); }
"""


def cmake_dir(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--cmake-dir"])
    return f"-Dcellml_compile_DIR={capsys.readouterr().out.strip()}"


@pytest.mark.parametrize(("generator", "tool"), [("Unix Makefiles", "make"), ("Ninja", "ninja")])
@pytest.mark.slow
@pytest.mark.long
def test_cmake_regenerates_when_a_model_changes_and_only_then(generator, tool, tmp_path, capsys):
    need("cmake", tool)
    project, built = tmp_path / "my project", tmp_path / "my build"
    models = project / "the models"
    write(project, PROJECT, "CMakeLists.txt"), write(project, PRINT_RATE, "user.c")
    write(models, importing("a part.cellml"), "top.cellml"), write(models, DECAY, "a part.cellml")

    def regenerates():
        return "Generating my_cell.c" in run("cmake", "--build", built, cwd=project)

    configure = ["cmake", "-G", generator, "-B", built, cmake_dir(capsys)]
    run(*configure, cwd=project)
    assert regenerates() and run(built / "user", cwd=built) == "-1"
    edit(project, PRINT_RATE + "\n", "user.c")
    run(*configure, cwd=project)
    assert not regenerates()

    edit(models, BROKEN, "a part.cellml")
    for _ in range(2):
        assert f"a part.cellml:{BROKEN_LINE}: error" in run(
            "cmake", "--build", built, cwd=project, succeeds=False
        )
        assert not list(built.glob("cellml_generated/*/*"))
    edit(models, ode_model({"x": (1, "-2 * x")}), "a part.cellml")
    assert regenerates() and run(built / "user", cwd=built) == "-2"

    (models / "a part.cellml").unlink()
    edit(models, ode_model({"x": (1, "-3 * x")}), "top.cellml")
    assert regenerates() and run(built / "user", cwd=built) == "-3"
    assert not regenerates()


@pytest.mark.parametrize(
    ("words", "cause"),
    [("METHOD rl", "MODEL is needed"), ("MODEL a b", "cannot read"), ("MODEL a METHOD", "needs a value")],
)
def test_cmake_refuses_a_bad_call(words, cause, tmp_path, capsys):
    need("cmake")
    script = (
        f"set(CMAKE_C_COMPILER_LOADED 1)\nfind_package(cellml_compile)\ncellml_compile_add_library(m {words})"
    )
    write(tmp_path, script, "call.cmake")
    assert cause in run("cmake", cmake_dir(capsys), "-P", "call.cmake", cwd=tmp_path, succeeds=False)


def table(printed):
    return np.loadtxt([line for line in printed.splitlines() if line.count(",")][1:], delimiter=",")


@pytest.mark.slow
def test_the_makefile_example(tmp_path):
    need("make", "cc")
    folder = shutil.copytree(ROOT / "examples/makefile", tmp_path / "my example")
    original = (ROOT / "models_cellml/luo_rudy_1991.cellml").read_text(encoding="utf-8")
    write(folder, original, "my model.cellml")
    make = ["make", "-j2", "MODEL=my model.cellml", "METHOD=sast1+uni"]
    assert run(*make, cwd=folder).count("--source-only") == 1
    expected = cc.compile("luo_rudy_1991", "sast1+uni").simulate(499, sample=1).voltage
    assert expected.max() > 0
    assert table(run(folder / "beat", cwd=folder))[:, 1] == pytest.approx(expected, abs=1e-6)
    run(*make, "--question", cwd=folder)

    edit(folder, BROKEN, "my model.cellml")
    assert f"my model.cellml:{BROKEN_LINE}: error" in run(*make, cwd=folder, succeeds=False)
    assert not list(folder.glob("cell.[ch]"))


@pytest.mark.slow
def test_the_cable_example(tmp_path):
    need("cmake", "c++")
    run("cmake", "-S", ROOT / "examples/cmake_cable", "-B", tmp_path, "-DMETHOD=rl", cwd=tmp_path)
    run("cmake", "--build", tmp_path, "-j2", cwd=tmp_path)
    found = table(run(tmp_path / "cable", cwd=tmp_path))

    # Rush-Larsen reads the potential only at a step's start, so a held step is an Euler step of it.
    stepper = cc.compile("luo_rudy_1991", "rl")
    cells, expected = stepper.cells(200, threads=1, protocol=cc.Pulse(0, 1, 0)), []
    for step in range(6000):
        v = cells.voltage
        expected += [v[[50, 100, 150]]] * (step % 100 == 0)
        diffusion = 10 * np.diff(v, 2, prepend=v[0], append=v[-1])
        cells.advance(0.01, stimulus=-80.0 * (np.arange(200) < 10) * (step < 100) - diffusion)
    assert found[-1, 3] > -20
    assert found[:, 1:] == pytest.approx(np.array(expected), abs=1e-5)
