"""Generated C as another program would use it: written by the command, and built by a plain compiler call."""

import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import cffi
import numpy as np
import pytest

from cellml_compile.cli.main import main
from tests.building import CELL_UNITS
from tests.cellml_text import ode_model, write

# A stimulus, a gate, a chain that a table can hold, a stiff one that it cannot, and a concentration.
CELL = ode_model(
    {
        "V": (-70, "-i_stim - g * n * (V + 80) - 0.2 * b * (V - 20) - q * log(2 + ca) - twice * (V + 60)"),
        "n": (0.1, "(V + 40) / (1 - exp(-(V + 40) / 10)) * (1 - n) / 50 - exp(-V / 80) * n / 8"),
        "a": (0.2, "exp(V / 30) * (1 - a - b) + b - (2 + exp(-V / 40)) * a"),
        "b": (0.1, "2 * a - b"),
        "p": (0.9, "3 * q - 20 * ca * ca * p"),
        "q": (0.1, "20 * ca * ca * p - 3 * q"),
        "ca": (0.5, "b - ca ** 1.3"),
    },
    {
        "i_stim": "piecewise(-40, t - floor(t / 2) * 2 < 0.5, 0)",
        "g": "1",
        "leak": "0.01",
        "twice": "2 * leak",
    },
    units=CELL_UNITS,
)


def need(*programs):
    for program in programs:
        if not shutil.which(program):
            pytest.skip(f"{program} is not installed")


def run(*words, cwd, succeeds=True):
    """What a command printed, on both streams."""
    done = subprocess.run(
        list(map(str, words)),
        cwd=cwd,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=280,
    )
    assert (done.returncode == 0) == succeeds, done.stdout
    return done.stdout


def generate(folder, text, *words, name="m"):
    assert main([write(folder, text), "--source-only", "--name", name, "-o", str(folder), *words]) == 0


class Model:
    """The C interface through cffi, which reads the generated header itself."""

    def __init__(self, folder):
        header = (folder / "m.h").read_text()
        self.constants = dict(re.findall(r"#define m_(\w+) \(?([^\s)]+)", header))
        header = re.sub(
            r"#ifdef __cplusplus.*?#endif|static inline.*?\n}|^#[^\n]*", "", header, flags=re.S | re.M
        )
        self.ffi = cffi.FFI()
        self.ffi.cdef(header)
        self.c = self.ffi.dlopen(str(folder / "m.so"))
        self.fault = self.ffi.new("cellml_fault *")

    @property
    def message(self):
        return self.ffi.string(self.fault.message).decode()

    def pointer(self, array):
        return self.ffi.NULL if array is None else self.ffi.cast("double *", array.ctypes.data)

    def listed(self, kind):
        entries = (
            getattr(self.c, f"m_{kind}s")[i] for i in range(int(self.constants[f"{kind.upper()}_COUNT"]))
        )
        return [
            (self.ffi.string(e.name).decode(), self.ffi.string(e.units).decode(), e.value) for e in entries
        ]

    def start(self, count=1, parameters=None):
        state = np.empty(int(self.constants["STATE_COUNT"]))
        assert self.c.m_initial_state(self.pointer(parameters), self.pointer(state)) == 0
        return np.tile(state, (count, 1))

    def rates(self, t, state, parameters=None, **options):
        out, options = np.empty_like(state), self.ffi.new("cellml_options *", options)
        assert self.c.m_rates(options, t, *map(self.pointer, (state, parameters, out))) == 0
        return out

    def solver(self, **options):
        """NULL if the options are refused."""
        made = self.ffi.new("m_solver **")
        status = self.c.m_solver_new(self.ffi.new("cellml_options *", options), made, self.fault)
        assert (status == 0) == (made[0] != self.ffi.NULL)
        return self.ffi.gc(made[0], self.c.m_solver_free)

    def step(self, solver, states, t, duration, current=None, listed=None, **fields):
        """`states`, and `parameters` for each cell, are indexed by cell first, and have any strides."""
        layout = dict(zip(("cell_stride", "state_stride"), np.array(states.strides) // 8))
        if np.ndim(fields.get("parameters")) == 2:
            strides = np.array(fields["parameters"].strides) // 8
            layout |= zip(("parameter_cell_stride", "parameter_stride"), strides)
        given = {"count": len(states), "states": states, **layout, **fields}
        values = {key: self.pointer(x) if isinstance(x, np.ndarray) else int(x) for key, x in given.items()}
        arguments = solver, self.ffi.new("cellml_cells *", values), t, duration
        if listed is not None:
            return self.c.m_step_listed(
                *arguments[:2], self.ffi.new("cellml_list *", listed), t, duration, self.fault
            )
        if current is None:
            return self.c.m_step(*arguments, self.fault)
        return self.c.m_step_held(*arguments, self.pointer(current), self.fault)


@cache
def compiled(text, *words):
    """With no flag but those that a shared library needs."""
    need("cc")
    with tempfile.TemporaryDirectory() as name:
        generate(Path(name), text, *words)
        assert run("cc", "-shared", "-fPIC", "m.c", "-o", "m.so", "-lm", cwd=name) == ""
        return Model(Path(name))
