"""Each kind of method, in a C program: no warning, nothing that a sanitizer sees, and Python's results."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.cli.main import main
from cellml_compile.pipeline import stages
from cellml_compile.pipeline.dump import Dump
from cellml_compile.settings import read_settings
from tests.building import loaded
from tests.c_interface.building import CELL, generate, need, run
from tests.cellml_text import ode_model, write

pytestmark = pytest.mark.slow

STRICT = ("-Wall", "-Wextra", "-Werror")
SANITIZED = ("-fsanitize=address,undefined", "-fno-sanitize-recover=all")
KINDS = {
    "explicit": ("rk4", {}, {}),
    "uniformization": ("sast2+uni", {}, {}),
    "matrices": ("rl+mrl", {"options": {"multiple": 4}}, {}),
    "splitting": ("sast1+hos", {}, {}),
    "newton": ("be", {}, {}),
    "groups": ("block", {"tables": False}, {}),
    "multirate": ("tmsd+uni", {"options": {"groups": "2:n/4:ca"}}, {}),
    "floats": ("sast1+uni", {"precision": "single"}, {}),
    "adaptive": ("rosenbrock", {}, {"rtol": 1e-8}),
    "adaptive with no tables": ("rosenbrock", {}, {"rtol": 1e-10}),
}
ERRORS = {"floats": 2e-5, "adaptive": 1e-6, "adaptive with no tables": 1e-8}


def flags(method, choices):
    options = [f"--option={key}={value}" for key, value in choices.get("options", {}).items()]
    tables = [] if choices.get("tables", True) else ["--no-tables"]
    return [f"--method={method}", f"--precision={choices.get('precision', 'double')}", *options, *tables]


@pytest.mark.parametrize("kind", KINDS)
def test_a_program_is_clean_and_agrees_with_python(kind, tmp_path):
    need("gcc")
    method, choices, pace = KINDS[kind]
    generate(tmp_path, CELL, "--expose=g", *flags(method, choices))
    if shutil.which("clang"):
        run("clang", *STRICT, "-std=c99", "-pedantic", "-fsyntax-only", "m.c", cwd=tmp_path)
    program = Path(__file__).with_name("exercise.c")
    width = ["-march=native"] * (list(KINDS).index(kind) % 2)
    run("gcc", *STRICT, *SANITIZED, *width, "-I.", program, "m.c", "-lm", cwd=tmp_path)
    printed = run(tmp_path / "a.out", *pace.values(), cwd=tmp_path)

    place = np.arange(133)
    stepper = cc.compile(loaded(CELL), method, expose=["g"], **choices)
    cells = stepper.cells(133, parameters={"g": 1 + place / 128}, state={"V": -150 + 1.5 * place})
    cells.advance(0.6251, stimulus=-place / 16, **pace)
    error = ERRORS.get(kind, 1e-10)
    assert np.array(printed.split(), float) == pytest.approx(cells.state.ravel(), rel=error, abs=error)


TWO_MODELS = """
#include <cstdio>
#include "first.h"
#include "second.h"
#include "empty.h"

int main()
{
    double x = 1, y = 1;
    cellml_cells cells = {};
    first_solver *first;
    second_solver *second;
    if (first_solver_new(nullptr, &first, nullptr) || second_solver_new(nullptr, &second, nullptr)) return 1;
    cells.count = 1, cells.states = &x;
    if (first_step(first, &cells, 0, 1, nullptr)) return 1;
    cells.states = &y;
    if (second_step(second, &cells, 0, 1, nullptr)) return 1;
    std::printf("%.4f %.4f %d", x, y, cellml_index(empty_states, "x"));
}
"""


@pytest.mark.parametrize(("c", "cxx"), [("gcc", "g++"), ("clang", "clang++")])
@pytest.mark.long
def test_several_models_in_one_cxx_program(c, cxx, tmp_path):
    need(c, cxx)
    generate(tmp_path, ode_model({"x": (1, "-x")}), name="first")
    generate(tmp_path, ode_model({"x": (1, "exp(-x)")}), "--method=rk4", "--dt=0.01", name="second")
    generate(tmp_path, ode_model({}, {"a": "2"}), "--method=euler", name="empty")
    run(c, *STRICT, "-O2", "-c", "first.c", "second.c", "empty.c", cwd=tmp_path)
    write(tmp_path, TWO_MODELS, "main.cpp")
    run(cxx, *STRICT, "-std=c++11", "-pedantic", "main.cpp", "first.o", "second.o", "empty.o", cwd=tmp_path)
    assert run(tmp_path / "a.out", cwd=tmp_path) == f"{np.exp(-1):.4f} {np.log(np.e + 1):.4f} -1"


def test_nothing_is_global(tmp_path):
    need("cc", "objdump")
    generate(tmp_path, CELL, "--method=sast1+uni")
    run("cc", "-c", "m.c", cwd=tmp_path)
    symbols = [line.split() for line in run("objdump", "-t", "m.o", cwd=tmp_path).splitlines()]
    assert not [
        words for words in symbols if "O" in words and {".data", ".bss", ".data.rel.local"} & {*words}
    ]
    exported = [words[-1] for words in symbols if words[1:2] == ["g"]]
    assert "m_step" in exported and all(name.startswith("m_") for name in exported)


@pytest.mark.parametrize("flag", ["-ffast-math", "-ffinite-math-only"])
def test_flags_that_would_give_wrong_numbers_are_refused(flag, tmp_path):
    need("cc")
    generate(tmp_path, ode_model({"x": (1, "-x")}), "--method=euler")
    assert "without -ffast-math" in run("cc", flag, "-E", "m.c", "-o", "m.i", cwd=tmp_path, succeeds=False)


@pytest.mark.parametrize("flag", ["-funsafe-math-optimizations", "-fno-honor-nans"])
def test_flags_that_clang_does_not_tell_of_are_undone(flag, tmp_path):
    need("clang")
    generate(tmp_path, CELL, "--expose=g", "--method=sast2+uni")
    run("clang", "-I.", "-c", Path(__file__).with_name("exercise.c"), cwd=tmp_path)
    results = []
    for words in ([], ["-O2", flag]):
        run("clang", *words, "-c", "m.c", cwd=tmp_path)
        run("clang", "exercise.o", "m.o", "-lm", cwd=tmp_path)
        results.append(np.array(run(tmp_path / "a.out", cwd=tmp_path).split(), float))
    assert results[1] == pytest.approx(results[0], rel=1e-10, abs=1e-10)


def test_no_solver_is_made_with_broken_arithmetic(tmp_path):
    need("gcc")
    generate(tmp_path, ode_model({"x": (1, "-x")}), "--method=rosenbrock")
    main = (
        "int main(void) { m_solver *s; cellml_fault f; return m_solver_new(0, &s, &f) && puts(f.message); }"
    )
    write(tmp_path, f'#include <stdio.h>\n#include "m.h"\n{main}', "a.c")
    hidden = ["-O1", "-funsafe-math-optimizations", "-U__ASSOCIATIVE_MATH__"]
    run("gcc", *hidden, "a.c", "m.c", "-lm", cwd=tmp_path)
    assert "reordered sums" in run(tmp_path / "a.out", cwd=tmp_path, succeeds=False)


def test_the_c_of_cvode_is_clean_and_has_no_step(tmp_path):
    need("cc")
    source = stages.generate(loaded(CELL), read_settings("m", "cvode", name="m"), Dump())[2]
    write(tmp_path, source.code, "m.c"), write(tmp_path, source.header, "m.h")
    run("cc", *STRICT, "-c", "m.c", cwd=tmp_path)
    assert "m_rates(" in source.header and "m_step(" not in source.header


def test_a_packages_c_has_the_interface_too(tmp_path):
    need("cc")
    assert main([write(tmp_path, CELL), "--method=rl", "--name=m", "-o", str(tmp_path)]) == 0
    write(tmp_path, '#include "m/m.h"\nint main(void) { m_solver *s; return m_solver_new(0, &s, 0); }', "a.c")
    run("cc", *STRICT, "a.c", "m/m.c", "-lm", cwd=tmp_path)
    run(tmp_path / "a.out", cwd=tmp_path)
