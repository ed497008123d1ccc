"""The fixed-step peers: gotranx's C and Myokit's `Simulation1d`.

Their libraries and their errors against the references are kept in the user's cache folder.
"""

from __future__ import annotations

import ctypes
import importlib.metadata
import importlib.util
import json
import logging
import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import in_myokit
from benchmarks.cache import digest, folder, keep, remembered
from benchmarks.in_myokit import SAMPLE
from benchmarks.models import model_path
from benchmarks.needs import Wrong
from benchmarks.references import FORMAT, Reference
from benchmarks.timing import Effort, Table

FLAGS = ["-O3", "-march=native", "-ffast-math"]
TOLERANCE = 0.01
MODELS = ("luo-rudy", "ten-tusscher", "ohara-rudy", "iyer", "bondarenko", "winslow")

# Each cell takes all its steps at once, so its states stay in the cache and its branches are predicted.
_LOOP = """
#include <string.h>
#define LOOP(name, scheme) \\
void name(double *cells, long count, const double *parameters, double start, double dt, long steps) \\
{ \\
    FLUSH_SUBNORMALS; \\
    for (double *cell = cells; cell < cells + count * SIZE; cell += SIZE) { \\
        double y[2][SIZE]; \\
        memcpy(y[0], cell, sizeof y[0]); \\
        for (long n = 0; n < steps; n++) scheme(y[n & 1], start + (n + 0.5) * dt, dt, parameters, y[~n & 1]); \\
        memcpy(cell, y[steps & 1], sizeof y[0]); \\
    } \\
    RESTORE; \\
}
#ifdef __x86_64__
#define FLUSH_SUBNORMALS unsigned control = __builtin_ia32_stmxcsr(); __builtin_ia32_ldmxcsr(control | 0x8040)
#define RESTORE __builtin_ia32_ldmxcsr(control)
#else
#define FLUSH_SUBNORMALS
#define RESTORE
#endif
LOOP(advance_grl, generalized_rush_larsen)
LOOP(advance_euler, explicit_euler)
"""


def version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def kept(name: str, file: str) -> Path:
    """Where to keep what the installed peers make of this model."""
    tools = f"gotranx-{version('gotranx')}-myokit-{version('myokit')}-{sys.implementation.cache_tag}"
    return folder() / f"peers-{FORMAT}-{tools}" / digest(model_path(name)) / file


def native_library(source: str, flags: list[str]) -> bytes:
    """Linked without the flags, as -ffast-math would change the arithmetic of the whole process."""
    compiler = os.environ.get("CC") or "cc"
    with tempfile.TemporaryDirectory() as private:
        Path(private, "a.c").write_text(source)
        subprocess.run([*compiler.split(), *flags, "-fPIC", "-c", "a.c"], cwd=private, check=True)
        subprocess.run([*compiler.split(), "-shared", "a.o", "-o", "a.so", "-lm"], cwd=private, check=True)
        return Path(private, "a.so").read_bytes()


def myokit_model(name: str) -> Any:
    return in_myokit.read(model_path(name))


def steps_to_try(smallest: float) -> Iterator[float]:
    """Divisors of `SAMPLE`, from the largest down, about 10 % apart where they lie that close."""
    divisor = 1
    while SAMPLE / divisor >= smallest:
        yield SAMPLE / divisor
        divisor = max(divisor + 1, round(divisor * 1.1))


class Peer:
    """One model under one of a peer's methods. States are in the reference's order, and time is in ms."""

    tool: str

    def __init__(self, name: str, scheme: str) -> None:
        self.name, self.scheme, self.reference = name, scheme, Reference.of(name)
        fields = self.reference.fields
        self.states, self.unit = fields["states"], fields["ms_per_time_unit"]
        self.voltage = self.states.index(fields["voltage"])

    @property
    def label(self) -> str:
        return f"{self.tool} {self.scheme}"

    def seconds_per_step(self, states: np.ndarray, start: float, dt: float, steps: int) -> float:
        """Processor time per cell and step."""
        raise NotImplementedError

    def _trace(self, dt: float) -> Iterator[np.ndarray]:
        """The voltage at the reference's times, a piece at a time and without end."""
        raise NotImplementedError

    def error(self, dt: float) -> float:
        """The relative L2 error of the voltage, or infinity as soon as it is sure to pass `TOLERANCE`."""
        path = kept(self.name, f"{self.tool}-{self.scheme}-errors.json")
        known = remembered(path, dict)
        if (key := f"{dt:.9g}") not in known:
            expected = self.reference.voltage
            total, done, size = 0.0, 0, expected @ expected
            for piece in self._trace(dt):
                piece = piece[: len(expected) - done]
                with np.errstate(all="ignore"):
                    total += np.sum((piece - expected[done : done + len(piece)]) ** 2) / size
                done += len(piece)
                if done == len(expected) or not total <= TOLERANCE**2:
                    break
            known[key] = math.sqrt(total) if total <= TOLERANCE**2 else math.inf
            keep(path, json.dumps(known).encode())
        return known[key]

    def largest_step(self, smallest: float = 1e-6) -> float | None:
        return next((dt for dt in steps_to_try(smallest) if self.error(dt) <= TOLERANCE), None)


class Gotranx(Peer):
    tool = "gotranx"

    def __init__(self, name: str, scheme: str) -> None:
        super().__init__(name, scheme)
        generated = remembered(kept(name, "gotranx.json"), lambda: _generate(name))
        path = kept(name, "gotranx.so")
        if not path.exists():
            keep(path, native_library(f"{generated['code']}\n#define SIZE {len(self.states)}{_LOOP}", FLAGS))
        library = ctypes.CDLL(str(path))
        self._places = [library.state_index(generated["names"][state].encode()) for state in self.states]
        if sorted(self._places) != list(range(len(self.states))):
            raise Wrong(f"gotranx's states of {name} are not the reference's")
        self._parameters = np.empty(ctypes.c_int.in_dll(library, "NUM_PARAMS").value)
        library.init_parameter_values(ctypes.c_void_p(self._parameters.ctypes.data))
        self._loop = library[f"advance_{scheme}"]
        pointer, whole, real = ctypes.c_void_p, ctypes.c_long, ctypes.c_double
        self._loop.argtypes, self._loop.restype = [pointer, whole, pointer, real, real, whole], None

    def _cells(self, states: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(states[:, np.argsort(self._places)])

    def _advance(self, cells: np.ndarray, start: float, dt: float, steps: int) -> None:
        parameters = self._parameters.ctypes.data
        self._loop(cells.ctypes.data, len(cells), parameters, start / self.unit, dt / self.unit, steps)

    def seconds_per_step(self, states: np.ndarray, start: float, dt: float, steps: int) -> float:
        cells = self._cells(states)
        began = time.process_time()
        self._advance(cells, start, dt, steps)
        seconds = time.process_time() - began
        _require_finite(self, cells)
        return seconds / steps / len(cells)

    def _trace(self, dt: float) -> Iterator[np.ndarray]:
        cell = self._cells(np.array([self.reference.fields["initial"]]))
        for sample in range(sys.maxsize):
            yield cell[:, self._places[self.voltage]] * self.reference.fields["mv_per_voltage_unit"]
            self._advance(cell, sample * SAMPLE, dt, round(SAMPLE / dt))


def _without_derivatives(model: Any) -> None:
    """gotranx cannot read a derivative on a right-hand side, nor a variable with its own name for one."""
    import myokit

    for variable in model.variables(deep=True):
        while found := list(variable.rhs().walk(myokit.Derivative)):
            variable.set_rhs(variable.rhs().clone(subst={each: each.var().rhs() for each in found}))
    taken = {f"d{state.name()}_dt" for state in model.states()}
    for variable in [each for each in model.variables(deep=True) if each.name() in taken]:
        variable.rename(f"{variable.name()}_as_written")


def _generate(name: str) -> dict[str, Any]:
    """What `gotranx cellml2ode` and `ode2c` write, with no unused variables and no guards at singularities."""
    import gotranx
    import gotranx.cli.gotran2c
    import gotranx.myokit
    import structlog
    from gotranx.codegen.c import Format
    from gotranx.schemes import Scheme

    print(f"generating gotranx's C for {name}", file=sys.stderr)
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.ERROR))
    model = myokit_model(name)
    _without_derivatives(model)
    if model.time().name() != "time":  # gotranx knows time by this name only.
        model.time().rename("time")
    with tempfile.TemporaryDirectory() as private:
        gotranx.myokit.myokit_to_gotran(model).save(Path(private, "model.ode"))
        ode = gotranx.load_ode(Path(private, "model.ode"), remove_singularities=False)
    schemes = [Scheme.generalized_rush_larsen, Scheme.explicit_euler]
    code = gotranx.cli.gotran2c.get_code(ode, schemes, Format.none, remove_unused=True)
    reserved = gotranx.myokit.reserved_names
    names = {state.qname(): state.uname() + "_" * (state.uname() in reserved) for state in model.states()}
    return {"code": code, "names": names}


class Myokit(Peer):
    tool = "Myokit"
    CELLS = 32
    """Myokit stores every variable of every cell. More cells would leave the L2 cache, and cost more each."""

    def __init__(self, name: str, scheme: str) -> None:
        super().__init__(name, scheme)
        self._model = myokit_model(name)
        if [state.qname() for state in self._model.states()] != self.states:
            raise Wrong(f"Myokit's states of {name} are not the reference's")
        voltage = self._model.get(self.states[self.voltage])
        if self._model.label("membrane_potential") is None:
            voltage.set_label("membrane_potential")
        coupling = voltage.parent().add_variable_allow_renaming("coupling")  # Required, and left unused.
        coupling.set_rhs(0)
        coupling.set_binding("diffusion_current")
        self._simulations: dict[int, Any] = {}

    def _simulation(self, count: int, start: float, dt: float) -> Any:
        if count not in self._simulations:
            kind = _kept_simulation(self.name, self.scheme)
            self._simulations[count] = in_myokit.simulation(
                self._model, kind=kind, ncells=count, rl=self.scheme == "rl"
            )
        simulation = self._simulations[count]
        simulation.reset()
        simulation.set_conductance(0)
        simulation.set_time(start / self.unit)
        simulation.set_step_size(dt / self.unit)
        return simulation

    def seconds_per_step(self, states: np.ndarray, start: float, dt: float, steps: int) -> float:
        """A run of one step is subtracted, which leaves out the cost of starting and ending a run."""
        seconds = 0.0
        for first in range(0, len(states), self.CELLS):
            group = states[first : first + self.CELLS]
            seconds += self._seconds(group, start, dt, 1 + steps) - self._seconds(group, start, dt, 1)
        return seconds / steps / len(states)

    def _seconds(self, states: np.ndarray, start: float, dt: float, steps: int) -> float:
        simulation, duration = self._simulation(len(states), start, dt), steps * dt / self.unit
        simulation.set_state(states.ravel().tolist())
        began = time.process_time()
        simulation.run(duration, log=[self._model.time().qname()], log_interval=2 * duration)
        seconds = time.process_time() - began
        _require_finite(self, np.array(simulation.state()))
        return seconds

    def _trace(self, dt: float) -> Iterator[np.ndarray]:
        simulation, name, samples = self._simulation(1, 0.0, dt), self.states[self.voltage], 50
        while True:
            log = simulation.run(samples * SAMPLE / self.unit, log=[name], log_interval=SAMPLE / self.unit)
            yield np.array(log[f"0.{name}"][:samples]) * self.reference.fields["mv_per_voltage_unit"]


def _kept_simulation(model: str, scheme: str) -> Any:
    """`Simulation1d`, built by Myokit with its own flags, but only once."""
    import myokit

    module = f"myokit_{scheme}_{digest(model_path(model))}"

    class Kept(myokit.Simulation1d):
        def _compile(self, name: str, template: Any, variables: Any, *rest: Any) -> Any:
            path = kept(model, f"{module}.so")
            if not path.exists():
                print(f"building Myokit's {scheme} for {model}", file=sys.stderr)
                variables = variables | {"module_name": module}
                built, where = super()._compile(module, template, variables, *rest, store_build=True)
                keep(path, Path(built.__file__).read_bytes())
                shutil.rmtree(where)
            spec = importlib.util.spec_from_file_location(module, path)
            return importlib.util.module_from_spec(spec)

    return Kept


def _require_finite(peer: Peer, states: np.ndarray) -> None:
    if not np.isfinite(states).all():
        raise Wrong(f"{peer.label} diverged on {peer.name} while it was timed")


@cache
def gotranx_step(name: str, scheme: str) -> float:
    if (step := Gotranx(name, scheme).largest_step()) is None:
        raise Wrong(f"gotranx's {scheme} does not reproduce the reference of {name} at any step")
    return step


@cache
def contenders(name: str) -> dict[Peer, float | None]:
    """Each peer and its largest step. None if that is under half of Euler's, which has the cheapest step."""
    step = gotranx_step(name, "euler")
    others = [Gotranx(name, "grl"), Myokit(name, "rl"), Myokit(name, "euler")]
    return {peer: peer.largest_step(step / 2) for peer in others} | {Gotranx(name, "euler"): step}


def prepare(effort: Effort) -> Table:
    table = Table(["Model", "Peer", "Largest step within 1 %, ms", "Error"])
    for name in effort.some(MODELS):
        for peer, dt in contenders(name).items():
            table.add(name, peer.label, *((f"{dt:.3g}", f"{peer.error(dt):.2g}") if dt else ["none of use"]))
    return table
