"""The OpenCL and CUDA that `--source-only` writes, as a simulator's author would use them."""

import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from cellml_compile.cli.main import main
from tests.building import ROOT, build
from tests.c_interface.building import need, run
from tests.cellml_text import write
from tests.small_cells import CELL

COUNT, STRIDE = 5, 8
OWN_KERNEL = """
CELLML_KERNEL void own(CELLML_GLOBAL const void *solver, CELLML_GLOBAL double *row)
{
    double state[cell_STATE_COUNT], K = 0.1, current;
    for (int j = 0; j < cell_STATE_COUNT; j++) state[j] = row[j];
    row[cell_STATE_COUNT] = cell_step_cell(solver, 0, 1, state, &K, -3, &current);
    row[cell_STATE_COUNT + 1] = current;
    for (int j = 0; j < cell_STATE_COUNT; j++) row[j] = state[j];
}
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = write(folder := tmp_path_factory.mktemp("sources"), CELL)
    for language in ("opencl", "cuda"):
        words = ["--method=sast1", "--expose=kon", "--source-only", "--language", language, "--name=cell"]
        assert main([path, *words, "-o", str(folder)]) == 0
    return folder


def test_the_two_languages_are_one_text_after_the_prelude(folder):
    names = {f"cell.{code}{more}" for code in ("cl", "cu") for more in ("", ".h", ".d")}
    assert set(os.listdir(folder)) == {"model.cellml", *names}
    (cl_prelude, cl), (cu_prelude, cu) = (
        (folder / name).read_text().split("/* ---- The header's text") for name in ("cell.cl", "cell.cu")
    )
    assert cl == cu and max(cl_prelude.count("\n"), cu_prelude.count("\n")) < 40


@pytest.mark.parametrize(
    ("words", "cause"),
    [(["--source-only"], "take only fixed ones"), (["--method=rl"], "needs --source-only")],
)
def test_what_has_no_kernels_is_refused(words, cause, tmp_path, capsys):
    assert main([write(tmp_path, CELL), "--language=cuda", *words, "-o", str(tmp_path / "out")]) == 2
    assert cause in capsys.readouterr().err and not list(tmp_path.glob("out/*"))


class Simulator:
    def __init__(self, device, folder):
        source, self.queue = (folder / "cell.cl").read_text(), device.queue
        program = device.cl.Program(self.queue.context, source + OWN_KERNEL).build(
            ["-Werror", "-cl-std=CL1.2"]
        )
        self.kernels = {kernel.function_name: kernel for kernel in program.all_kernels()}
        self.solver = self.queue.empty(int(re.search(r"#define cell_SOLVER_BYTES (\d+)", source)[1]), "")

    def __call__(self, name, *arguments):
        """Arrays go to the device and come back."""
        buffers = {
            at: self.queue.copy_of(x, "") for at, x in enumerate(arguments) if isinstance(x, np.ndarray)
        }
        kinds = {int: np.int32, float: np.float64}
        typed = [buffers.get(at) or kinds.get(type(x), lambda x: x)(x) for at, x in enumerate(arguments)]
        group = 1 if name == "own" else 8
        self.kernels[name](self.queue.handle, (group,), (group,), *typed)
        for at, buffer in buffers.items():
            self.queue.read(buffer, arguments[at])

    def start(self, dt, no_own_stimulus):
        self("cell_prepare_kernel", self.solver, dt, no_own_stimulus)
        self("cell_initial_kernel", COUNT, STRIDE, states := np.full((4, STRIDE), 7.0), None)
        return states

    def step(self, steps, states, parameters=None, stimulus=None, current=None):
        status = np.zeros(STRIDE, np.int32)
        self(
            "cell_step_kernel",
            self.solver,
            0.0,
            steps,
            COUNT,
            STRIDE,
            states,
            parameters,
            stimulus,
            current,
            status,
        )
        return status.tolist()[:COUNT]


@pytest.fixture(scope="module")
def simulator(device, folder):
    return Simulator(device, folder)


@pytest.mark.slow
def test_the_kernels_step_as_the_processor_does(simulator):
    rates, currents = np.linspace(0.02, 0.1, STRIDE), np.linspace(0, -1, STRIDE)
    states = simulator.start(0.0, 0)
    assert simulator.step(1500, states, rates, currents) == [0] * COUNT
    cells = build(CELL, "sast1", expose=("kon",)).cells(COUNT, parameters={"kon": rates[:COUNT]})
    cells.advance(15, stimulus=currents[:COUNT])
    np.testing.assert_allclose(states[:, :COUNT].T, cells.state, rtol=1e-5)
    assert (states[0, :COUNT] > 0).all() and (states[:, COUNT:] == 7).all()
    states = simulator.start(0.02, 1)
    assert simulator.step(750, states) == [0] * COUNT
    assert states[0, :COUNT] == pytest.approx(-80)


@pytest.mark.slow
def test_a_held_potential_gives_the_current_in_a_kernel_of_ones_own(simulator):
    simulator.start(0.01, 1)
    simulator("own", simulator.solver, row := np.array([-30, 1, 0.1, 0.5, -1, 0]))
    bind = 0.1 * (0.1 * 0.5 - 0.5)
    assert row == pytest.approx(
        [-30, 1 - 0.01 / 150, 0.1001 - 0.03 * bind, 0.5 + 0.01 * bind, 0, -3 - 100 / 3], 1e-3
    )


@pytest.mark.slow
def test_each_cell_has_its_status(simulator):
    states = simulator.start(0.01, 0)
    states[2, 1], states[1, 3] = np.nan, 5
    assert simulator.step(1, states) == [0, 2, 0, 1, 0]
    for dt, steps in ((-1.0, 1), (0.01, 0)):
        before = (states := simulator.start(dt, 0)).copy()
        assert simulator.step(steps, states) == [3] * COUNT and (states == before).all()


@pytest.mark.slow
@pytest.mark.long
def test_cmake_builds_both_languages(tmp_path, monkeypatch):
    """Where nvcc is installed, that links two models and a kernel of the user's."""
    need("cmake")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    write(tmp_path, CELL)
    write(
        tmp_path,
        '#include <stdio.h>\n#include "cell.cl.h"\nint main(void) { puts(cell_OPENCL_FILE); }',
        "host.c",
    )
    launch = "int main() { other_prepare_kernel<<<1, 64>>>(0, 0, 0); }"
    write(
        tmp_path,
        f'typedef float real;\n#include "cell.cu"\n#include "other.cu.h"\n{OWN_KERNEL}{launch}',
        "own.cu",
    )
    cuda = """enable_language(CUDA)
        cellml_compile_add_library(cell MODEL model.cellml METHOD sast1 EXPOSE kon LANGUAGE CUDA)
        cellml_compile_add_library(other MODEL model.cellml METHOD rl LANGUAGE CUDA ARGUMENTS --precision single)
        add_executable(own own.cu)
        target_link_libraries(own PRIVATE cell other)"""
    text = f"""cmake_minimum_required(VERSION 3.20)
        project(simulator C)
        find_package(cellml_compile REQUIRED HINTS "{ROOT}/cellml_compile/cmake")
        cellml_compile_add_library(kernels MODEL model.cellml METHOD rl NAME cell LANGUAGE OpenCL)
        add_executable(host host.c)
        target_link_libraries(host PRIVATE kernels)
        {cuda if shutil.which("nvcc") else ""}"""
    write(tmp_path, text, "CMakeLists.txt")
    flags = ["-DCMAKE_CUDA_ARCHITECTURES=80-real", "-DCMAKE_CUDA_FLAGS=--Werror=all-warnings"]
    run("cmake", "-B", "build", *flags, cwd=tmp_path)
    run("cmake", "--build", "build", cwd=tmp_path)
    assert "cell_step_kernel" in Path(run("build/host", cwd=tmp_path).strip()).read_text()
