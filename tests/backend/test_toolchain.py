"""Which compiler is picked, on each kind of system."""

import os
import shlex
import sys
from pathlib import Path

import pytest

from cellml_compile.backend import toolchain
from cellml_compile.backend.toolchain import find_toolchain
from cellml_compile.runtime import cpu
from tests.checkout import run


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
