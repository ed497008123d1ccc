"""The adaptive methods against CVODE in Myokit and in libOpenCOR, at equal error, on one thread.

Myokit needs SUNDIALS (Debian's libsundials-dev). libOpenCOR needs Python 3.12 or later: install it there, with
numpy, and name that interpreter in LIBOPENCOR_PYTHON.

Each contender takes the loosest tolerance at which its MRMS error over one second is within 1e-4, and stays so
at the next two. A peer tries several settings, and its fastest counts. One cell is timed with a sample every
millisecond. A population differs by 20 % in its sodium conductance, and its traces are not kept.
"""

from __future__ import annotations

import importlib.util
import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

import cellml_compile as cc
from benchmarks import in_myokit, peers
from benchmarks.cache import folder, remembered
from benchmarks.models import model_path
from benchmarks.needs import Missing, Wrong, require_program
from benchmarks.peers import myokit_model
from benchmarks.references import Reference
from benchmarks.timing import Effort, Table, fastest, figure, geometric_mean, spread
from benchmarks.workloads import TITLES, build

DURATION = 1000.0
LEVEL = 1e-4
TOLERANCES = [10 ** (-quarter / 4) for quarter in range(8, 41)]
ABSOLUTE_SHARES = (1.0, 1e-2, 1e-4)
"""A peer's absolute tolerance, as a share of its relative one."""
CONDUCTANCES = dict.fromkeys(TITLES, "fast_sodium_current.g_Na") | {
    "ohara-rudy": "INa.GNa",
    "iyer": "COMPUTE_INa_IKr_IKs_Ito1_IK1_INab_IKp.GNa",
}
FACTORS = np.random.default_rng(0).uniform(0.8, 1.2, 256)
PEER_CELLS = 8
PEER_SAMPLES = 10
"""Of a cell in a peer's population: enough to see that it fired."""

Setting = dict[str, float]

_OPENCOR = """
import json, sys, time
import libopencor as oc

file = oc.File(sys.argv[1])
document = oc.SedDocument(file)
model, simulation = document.models[0], document.simulations[0]
solver, setting = simulation.ode_solver, None
for line in sys.stdin:
    job = json.loads(line)
    simulation.output_end_time, simulation.number_of_steps = job["duration"], job["samples"]
    if setting != job["setting"]:  # An instance keeps the solver's settings with which it was made.
        solver.relative_tolerance, solver.absolute_tolerance, solver.maximum_step = setting = job["setting"]
        solver.maximum_number_of_steps = 10**6
        instance = document.instantiate()
        if instance.has_errors:
            sys.exit(instance.errors[0].description)
        task = instance.tasks[0]
        voltage = [task.state_name(i) for i in range(task.state_count)].index(sys.argv[2].replace(".", "/"))
    model.remove_all_changes()
    model.add_change(oc.SedChangeAttribute(*sys.argv[3].split("."), repr(job["value"])))
    began = time.process_time()
    instance.run()
    seconds = time.process_time() - began
    print(json.dumps(None if instance.has_errors else [seconds, list(task.state(voltage))]), flush=True)
"""


class Failed(Exception):
    """A peer's solver gave up."""


class Contender:
    """`run` gives the processor time and the voltage of one cell, whose conductance is scaled by `factor`."""

    label: str

    def __init__(self, name: str) -> None:
        self.name, self.reference = name, Reference.of(name)
        self.unit, self.voltage = self.reference.fields["ms_per_time_unit"], self.reference.fields["voltage"]
        self.conductance = myokit_model(name).get(CONDUCTANCES[name]).eval()

    def settings(self) -> list[Setting]:
        return [{"atol/rtol": share} for share in ABSOLUTE_SHARES]

    def run(self, setting: Setting, samples: int, factor: float = 1.0) -> tuple[float, np.ndarray]:
        raise NotImplementedError

    def population(self, setting: Setting) -> tuple[float, np.ndarray]:
        """The time per cell, and the final voltages."""
        runs = [self.run(setting, PEER_SAMPLES, factor) for factor in FACTORS[:PEER_CELLS]]
        return np.mean([seconds for seconds, _ in runs]), np.array([voltage[-1] for _, voltage in runs])

    def error(self, setting: Setting, expected: np.ndarray, factor: float = 1.0) -> float:
        try:
            voltage = self.run(setting, len(expected) - 1, factor)[1]
        except (Failed, cc.SimulationError):
            return math.inf
        return float(np.sqrt(np.mean(((voltage - expected) / (1 + np.abs(expected))) ** 2)))

    def tuned(self) -> list[Setting]:
        """Each setting that is within `LEVEL`, with its tolerance. A peer's are kept in the cache."""
        return remembered(
            peers.kept(self.name, f"{self.label}-tolerances.json"), lambda: list(self._search())
        )

    def _search(self) -> Iterator[Setting]:
        for setting in self.settings():
            within = []
            for rtol in TOLERANCES:
                trial = {"rtol": rtol} | setting
                within = [*within, trial] if self.error(trial, self.reference.voltage) <= LEVEL else []
                if len(within) == 3:
                    yield within[0]
                    break

    def never_misses(self, setting: Setting, varied: list[np.ndarray]) -> bool:
        """A solver that met the stimulus by luck may miss it in the runs that are timed."""
        errors = [self.error(setting, self.reference.voltage[::10])]
        errors += [self.error(setting, expected, factor) for expected, factor in zip(varied, FACTORS)]
        return max(errors) < 100 * LEVEL


class MyokitCvode(Contender):
    """The file's stimulus becomes a protocol, so that the solver stops at it and needs no limit on its step."""

    label = "Myokit"

    def __init__(self, name: str) -> None:
        import myokit.lib.guess

        super().__init__(name)
        model = myokit_model(name)
        protocol = myokit.lib.guess.remove_embedded_protocol(model)
        self.pulse = protocol.head().duration() * self.unit
        self._simulation = in_myokit.simulation(model, protocol)

    def run(self, setting: Setting, samples: int, factor: float = 1.0) -> tuple[float, np.ndarray]:
        import myokit

        simulation, duration = self._simulation, DURATION / self.unit
        simulation.set_tolerance(setting["rtol"] * setting["atol/rtol"], setting["rtol"])
        began = time.process_time()
        simulation.reset()
        simulation.set_constant(CONDUCTANCES[self.name], self.conductance * factor)
        try:
            with myokit.tools.capture():  # Its warnings at loose tolerances.
                log = simulation.run(duration, log=[self.voltage], log_interval=duration / samples)
        except (myokit.SimulationError, ArithmeticError) as error:
            raise Failed from error
        seconds = time.process_time() - began
        last = simulation.state()[self.reference.fields["states"].index(self.voltage)]
        return seconds, np.array([*log[self.voltage][:samples], last])


class OpencorCvode(Contender):
    """It does not stop at a stimulus. It tries with no limit on its step, and with the stimulus's length."""

    label = "libOpenCOR"

    def __init__(self, name: str, python: str, pulse: float, stack: ExitStack) -> None:
        super().__init__(name)
        command = [python, "-c", _OPENCOR, str(model_path(name)), self.voltage, CONDUCTANCES[name]]
        worker = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self._worker: Any = stack.enter_context(worker)
        self._pulse = pulse

    def settings(self) -> list[Setting]:
        shares = super().settings()
        return [share | {"max step": step} for share in shares for step in (0.0, self._pulse)]

    def run(self, setting: Setting, samples: int, factor: float = 1.0) -> tuple[float, np.ndarray]:
        rtol = setting["rtol"]
        job = {
            "duration": DURATION / self.unit,
            "samples": samples,
            "setting": [rtol, rtol * setting["atol/rtol"], setting["max step"] / self.unit],
            "value": float(self.conductance * factor),
        }
        print(json.dumps(job), file=self._worker.stdin, flush=True)
        if not (line := self._worker.stdout.readline()):
            raise Missing(f"libOpenCOR stopped on {self.name}: is it installed for LIBOPENCOR_PYTHON?")
        if (answer := json.loads(line)) is None:
            raise Failed
        return answer[0], np.array(answer[1])


class Ours(Contender):
    def __init__(self, name: str, method: str) -> None:
        super().__init__(name)
        self.label = f"`{method}`"
        self._plain, self._varied = build(name, method), build(name, method, expose=[CONDUCTANCES[name]])

    def settings(self) -> list[Setting]:
        return [{}]

    def tuned(self) -> list[Setting]:
        return list(self._search())

    def run(self, setting: Setting, samples: int, factor: float = 1.0) -> tuple[float, np.ndarray]:
        changed = {} if factor == 1 else {CONDUCTANCES[self.name]: self.conductance * factor}
        stepper = self._varied if changed else self._plain
        began = (
            time.process_time()
        )  # The search tries tolerances that are loose enough to set off range checks.
        trace = stepper.simulate(
            DURATION, sample=DURATION / samples, parameters=changed, checks="off", **setting
        )
        return time.process_time() - began, trace.voltage

    def population(self, setting: Setting) -> tuple[float, np.ndarray]:
        parameters = {CONDUCTANCES[self.name]: self.conductance * FACTORS}
        began = time.process_time()
        cells = self._varied.cells(len(FACTORS), parameters=parameters, threads=1)
        cells.advance(DURATION, **setting)
        return (time.process_time() - began) / len(FACTORS), cells.voltage[:PEER_CELLS]


def _one(contender: Contender, setting: Setting) -> float:
    return 1e3 * np.mean([contender.run(setting, round(DURATION))[0] for _ in range(3)])


def _many(contender: Contender, setting: Setting, expected: np.ndarray) -> float:
    seconds, voltages = contender.population(setting)
    if not (worst := np.max(np.abs(voltages - expected))) < 0.1:
        raise Wrong(f"{contender.label} ends {worst:.2g} mV off on a population of {contender.name}")
    return 1e3 * seconds


def measure(
    contenders: list[Contender], effort: Effort
) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """By contender: its setting and error, and its milliseconds for one cell and for each of many."""
    judge, tight = contenders[0], {"rtol": 1e-10, "atol/rtol": 1e-2}
    varied = [judge.run(tight, PEER_SAMPLES, factor)[1] for factor in FACTORS[:PEER_CELLS]]
    finals = np.array([voltage[-1] for voltage in varied])
    weaker = judge.run(tight, len(judge.reference.voltage) - 1, 0.8)[1]
    chosen, ones, manys = {}, {}, {}
    for contender in contenders:
        if not (
            options := [option for option in contender.tuned() if contender.never_misses(option, varied)]
        ):
            print(f"{contender.label} is not within {LEVEL:g} on {contender.name}", file=sys.stderr)
            continue
        setting = min(options, key=lambda option: min(_one(contender, option) for _ in range(3)))
        if not (error := contender.error(setting, contender.reference.voltage)) <= LEVEL:
            raise Wrong(f"the tolerances kept for {contender.label} no longer hold: empty {folder()}")
        if not contender.error(setting, weaker, 0.8) < contender.error(setting, weaker):
            raise Wrong(f"{contender.label} does not follow the conductance of {contender.name}")
        chosen[contender.label] = setting, error
        ones[contender.label] = partial(_one, contender, setting)
        manys[contender.label] = partial(_many, contender, setting, finals)
    return chosen, effort.interleave(ones), effort.interleave(manys)


def compare(names: list[str], methods: list[str], effort: Effort) -> Table:
    times = ["One cell, ms", "Ratio to the faster peer", "Each of many, ms", "Ratio to the faster peer"]
    table = Table(["Model", "Solver", "Setting", "MRMS", *times])
    if not (python := os.environ.get("LIBOPENCOR_PYTHON")):
        table.notes.append("libOpenCOR was not measured: LIBOPENCOR_PYTHON names no interpreter.")
    else:
        require_program(python)
    ratios: dict[str, list[list[np.ndarray]]] = {f"`{method}`": [] for method in methods}
    for name in names:
        with ExitStack() as stack:
            myokit = MyokitCvode(name)
            rivals = [myokit, *([OpencorCvode(name, python, myokit.pulse, stack)] if python else [])]
            chosen, *costs = measure([*rivals, *(Ours(name, method) for method in methods)], effort)
        best = [cost[fastest(cost, cost.keys() - ratios.keys())] for cost in costs]
        for label, (setting, error) in chosen.items():
            gains = [peer / cost[label] for peer, cost in zip(best, costs)]
            if label in ratios:
                ratios[label].append(gains)
            cells = [text for cost, gain in zip(costs, gains) for text in (figure(cost[label]), spread(gain))]
            described = ", ".join(f"{key} {value:.2g}" for key, value in setting.items())
            table.add(TITLES[name], label, described, f"{error:.1e}", *cells)
    for label, gains in ratios.items():
        if len(gains) == len(names):
            one, many = map(geometric_mean, zip(*gains))
            table.add("Geometric mean", label, "", "", "", spread(one), "", spread(many))
        else:
            table.notes.append(f"{label} is not within {LEVEL:g} on every model.")
    return table


def adaptive(effort: Effort) -> Table:
    methods = ["rosenbrock", *(["cvode"] if importlib.util.find_spec("sksundae") else [])]
    return compare(effort.some(TITLES), methods, effort)
