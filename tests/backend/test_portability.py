"""The same C under GCC, Clang and zig, at every width of vector: no warning, and the same results."""

import shlex
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import ziglang

import cellml_compile as cc
from cellml_compile.backend.toolchain import Toolchain
from cellml_compile.pipeline import stages
from cellml_compile.pipeline.dump import Dump
from cellml_compile.runtime.cpu import supported_targets
from cellml_compile.settings import read_settings
from tests.building import CELL_UNITS, loaded
from tests.cellml_text import ode_model
from tests.tissues import after, mm, passive

ZIG = (str(Path(ziglang.__file__).with_name("zig")), "cc")
COMPILERS = {"gcc": ("gcc",), "gcc-11": ("gcc-11",), "clang": ("clang",), "zig": ZIG}
STRICT = ("-Wall", "-Wextra", "-Werror")
PULSE = {"to": mm(0.3, 0.3), "duration": "1 ms", "current": "-10 uA/uF"}

# A gate, a chain that a table can hold, a stiff one that it cannot, a switch on time and most functions.
TEXT = ode_model(
    {
        "V": (-70, "pulse - n * (V + 80) - 0.2 * b * (V - 20) - q * log(2 + ca) - 0.01 * tanh(V / 50)"),
        "n": (0.1, "(V + 40) / (1 - exp(-(V + 40) / 10)) * (1 - n) / 50 - exp(-V / 80) * n / 8"),
        "a": (0.2, "exp(V / 30) * (1 - a - b) + b - (2 + exp(-V / 40)) * a"),
        "b": (0.1, "2 * a - b"),
        "p": (0.9, "3 * q - 900 * ca * ca * p"),
        "q": (0.1, "900 * ca * ca * p - 3 * q"),
        "ca": (0.5, "b - ca ** 1.3"),
    },
    {"pulse": "piecewise(40, t - floor(t / 2) * 2 < 0.5, 0)"},
    units=CELL_UNITS,
)
CHOICES = {
    "fixed": ({"method": "sast2+uni"}, {"dt": 0.05}, 1e-11),
    "floats": ({"method": "sast1+uni", "precision": "single"}, {"dt": 0.05}, 2e-5),
    "adaptive": ({"method": "rosenbrock"}, {"rtol": 1e-8}, 1e-7),
}


def command(name):
    if not shutil.which(COMPILERS[name][0]):
        pytest.skip(f"{name} is not installed")
    return COMPILERS[name]


def results(choice):
    """Cells that start inside and outside the tables, and one alone."""
    settings, pace, _ = CHOICES[choice]
    stepper = cc.compile(loaded(TEXT), **settings)
    cells = stepper.cells(37, state={"V": np.linspace(-150, 60, 37)})
    cells.advance(3, **pace)
    return np.vstack([cells.state, stepper.simulate(3, **pace).final_state])


expected = cache(results)


@pytest.mark.parametrize("choice", CHOICES)
@pytest.mark.parametrize(
    ("name", "target", "more"),
    [
        ("gcc", "baseline", ""),
        ("clang", "avx2", ""),
        ("zig", "baseline", ""),
        ("gcc", "avx512", ""),
        ("gcc-11", "avx2", ""),
        ("clang", "baseline", "-DCC_BLOCK=wide -Wno-psabi"),  # The lanes of AVX-512, on any processor.
    ],
)
@pytest.mark.slow
def test_results_agree(name, target, more, choice, monkeypatch):
    if target not in supported_targets():
        pytest.skip(f"this processor cannot run {target}")
    usual = expected(choice)
    more = more.replace("wide", "16" if choice == "floats" else "8")
    monkeypatch.setenv("CC", shlex.join([*command(name), *STRICT, *more.split()]))
    monkeypatch.setenv("CELLML_COMPILE_TARGET", target)
    assert results(choice) == pytest.approx(usual, rel=CHOICES[choice][2], abs=CHOICES[choice][2])


@pytest.mark.parametrize("name", ["gcc-11", "clang"])
@pytest.mark.slow
@pytest.mark.long
def test_a_tissue_agrees(name, monkeypatch):
    config = passive([1, 0.6], 0.1, 0.001, "-V / 4", stimulus=[PULSE])
    usual = after(config, 1).voltage
    monkeypatch.setenv("CC", shlex.join([*command(name), *STRICT]))
    assert np.ptp(usual) > 0.01
    assert after(config, 1).voltage == pytest.approx(usual, rel=1e-11)


@pytest.mark.skipif(sys.platform != "linux", reason="the targets are those of Linux")
@pytest.mark.parametrize("choice", CHOICES)
@pytest.mark.parametrize(
    ("name", "target", "machine"),
    [
        ("gcc", "avx512", 62),
        ("gcc-11", "avx512", 62),
        ("clang", "avx512", 62),
        ("zig", "avx512", 62),
        ("zig", "baseline", 183),
    ],
    ids=["gcc-avx512", "gcc-11-avx512", "clang-avx512", "zig-avx512", "zig-arm64"],
)
@pytest.mark.slow
@pytest.mark.long
def test_builds_for_other_processors(name, target, machine, choice, tmp_path):
    """`machine` is the architecture's number in an ELF header."""
    if machine == 62 and "avx2" not in supported_targets():
        pytest.skip("needs an x86-64 compiler")
    _, _, source = stages.generate(loaded(TEXT), read_settings("m", name="m", **CHOICES[choice][0]), Dump())
    (tmp_path / "m.c").write_text(source.code)
    (tmp_path / "m.h").write_text(source.header)
    toolchain = Toolchain(command(name))
    cross = ["-target", "aarch64-linux-gnu"] if machine == 183 else []
    words = [*toolchain.command, *cross, *toolchain.flags(target), *STRICT, "-O2", "-DCC_PART=CC_MANY"]
    built = subprocess.run([*words, "-c", "m.c", "-o", "m.o"], cwd=tmp_path, capture_output=True, text=True)
    assert (built.returncode, built.stderr) == (0, "")
    assert (tmp_path / "m.o").read_bytes()[18] == machine
