"""Which compiler is picked on each kind of system, and that none gives wrong numbers in silence."""

import os
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.backend import toolchain
from cellml_compile.backend.toolchain import find_toolchain
from cellml_compile.errors import BuildError
from cellml_compile.runtime import cpu
from tests.building import loaded, one_step
from tests.c_interface.building import need
from tests.cellml_text import ode_model
from tests.checkout import run

EXP = ode_model({"x": (0, "exp(a)"), "a": (0, 0)})
POWERS = np.array([0.3, 1.0, 2.5, -1.2])
has_a_shell = pytest.mark.skipif(os.name == "nt", reason="the compiler is a shell script")


def exponentials():
    return one_step(cc.compile(loaded(EXP), "euler"), 1, a=POWERS)["x"]


def script(path, line):
    path.write_text(f"#!/bin/sh\n{line}\n")
    path.chmod(0o755)
    return str(path)


@pytest.fixture
def system(monkeypatch):
    """Pretends to be a system that has these programs."""

    def pretend(platform, *programs):
        monkeypatch.delenv("CC", raising=False)
        monkeypatch.delenv("DEVELOPER_DIR", raising=False)
        monkeypatch.setattr(sys, "platform", platform)
        found = {Path(program).name: program for program in programs}
        monkeypatch.setattr("shutil.which", lambda name, path=None: found.get(name))
        return Path(find_toolchain().command[0]).name

    return pretend


def test_the_systems_compiler_comes_first_but_not_on_windows(system):
    assert system("linux", "/usr/bin/gcc", "/wheel/zig") == "gcc"
    assert system("linux", "/wheel/zig") == "zig"
    assert system("win32", "/mingw/gcc", "/wheel/zig") == "zig"
    assert system("win32", "/mingw/gcc") == "gcc"


def test_the_placeholder_of_macos_is_no_compiler(system, tmp_path, monkeypatch):
    monkeypatch.setattr(toolchain, "_MACOS_TOOLS", [tmp_path / "tools"])
    assert system("darwin", "/usr/bin/cc", "/wheel/zig") == "zig"
    assert system("darwin", "/usr/bin/cc", "/opt/bin/clang", "/wheel/zig") == "clang"
    (tmp_path / "tools").mkdir()
    assert system("darwin", "/usr/bin/cc", "/wheel/zig") == "cc"


@pytest.mark.skipif(cpu.machine() != "linux-x86_64", reason="the flags are those of x86-64")
def test_a_shipped_library_is_not_built_for_the_builders_processor(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", shlex.join([*find_toolchain().command, "-march=haswell"]))
    if (usual := find_toolchain()).is_zig:
        pytest.skip("zig is always told the processor")

    def has_avx(chosen, target):
        return "__AVX2__" in run(
            *chosen.command, *chosen.flags(target), "-dM", "-E", "-xc", os.devnull, cwd=tmp_path
        )

    assert has_avx(usual, "baseline") and has_avx(usual.for_any_processor(), "avx2")
    assert not has_avx(usual.for_any_processor(), "baseline")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (r'"C:\Program Files\zig.exe" cc', [r"C:\Program Files\zig.exe", "cc"]),
        (r'"C:\Program Files\zig.exe"', [r"C:\Program Files\zig.exe"]),
        (r"'C:\Program Files\zig.exe' cc", [r"C:\Program Files\zig.exe", "cc"]),
        (r"""C:\O'Brien\zig.exe cc -I"C:\a b\" """, [r"C:\O'Brien\zig.exe", "cc", "-IC:\\a b\\"]),
    ],
)
def test_a_quoted_compiler_on_windows(line, words, monkeypatch):
    monkeypatch.setenv("CC", line)
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr("shutil.which", lambda name: name if name == words[0] else None)
    assert find_toolchain().command == (os.path.abspath(words[0]), *words[1:])


@pytest.mark.parametrize("line", ["gcc -Ofast -funsafe-math-optimizations", "clang -ffast-math"])
def test_flags_that_reorder_sums_are_undone(line, monkeypatch):
    need(line.split()[0])
    monkeypatch.setenv("CC", line)
    assert exponentials() == pytest.approx(np.exp(POWERS), rel=1e-14)
    assert np.float64(1e-308) / 4 > 0  # Loading the library has not made the process flush small numbers.


@has_a_shell
@pytest.mark.parametrize(
    ("flags", "fault"),
    [
        ("-funsafe-math-optimizations -U__ASSOCIATIVE_MATH__", "reordered sums"),
        ("-ffinite-math-only -U__FINITE_MATH_ONLY__", "every number is finite"),
        ("-fsingle-precision-constant", "rounded constants"),
    ],
)
def test_a_library_with_broken_arithmetic_is_refused(flags, fault, tmp_path, monkeypatch):
    """The compiler has the last word on its flags, and hides them."""
    need("gcc")
    compile_or_link = f'case "$*" in *-shared*) exec gcc "$@";; *) exec gcc "$@" {flags};; esac'
    monkeypatch.setenv("CC", script(tmp_path / "careless", compile_or_link))
    with pytest.raises(BuildError, match=fault):
        exponentials()


@has_a_shell
def test_zig_builds_what_the_systems_compiler_cannot(tmp_path, monkeypatch):
    old = script(tmp_path / "cc", '[ "$1" = --version ] || { echo "m.c:1: error: too old"; exit 1; }')
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", os.pathsep.join([str(tmp_path), os.environ["PATH"]]))
    with pytest.warns(RuntimeWarning, match=r"zig has built it \(too old\)"):
        assert exponentials() == pytest.approx(np.exp(POWERS), rel=1e-14)
    monkeypatch.setenv("CC", old)  # One that the user has named is never replaced.
    with pytest.raises(BuildError, match="too old"):
        exponentials()
