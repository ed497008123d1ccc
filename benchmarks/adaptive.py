"""The adaptive methods against CVODE in Myokit and in libOpenCOR, at equal error, on one thread.

Myokit needs SUNDIALS (Debian's libsundials-dev). libOpenCOR needs Python 3.12 or later: install it there, with
numpy, and name that interpreter in LIBOPENCOR_PYTHON.

Each contender takes the loosest tolerance at which its MRMS error over the reference's span, mostly one second, is
within 2e-4, and stays so at the next two. A peer tries several settings, and its fastest counts. One cell is timed
with a sample every millisecond. A population differs by 20 % in a conductance, and its traces are not kept.
"""

from __future__ import annotations

import json
import math
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any
from xml.etree import ElementTree

import numpy as np

import cellml_compile as cc
from benchmarks import in_myokit, peers
from benchmarks.cache import folder, remembered
from benchmarks.models import model_path
from benchmarks.needs import Missing, Wrong, require_program
from benchmarks.peers import myokit_model
from benchmarks.references import Reference, referenced_models
from benchmarks.timing import Effort, Table, fastest, figure, geometric_mean, spread
from benchmarks.workloads import build
from cellml_compile.files import replacing

LEVEL = 2e-4
TOLERANCES = [10 ** (-quarter / 4) for quarter in range(6, 41)]
ABSOLUTE_SHARES = (1.0, 1e-2, 1e-4)
"""A peer's absolute tolerance, as a share of its relative one."""
FACTORS = np.random.default_rng(0).uniform(0.8, 1.2, 128)
PEER_CELLS = 4
PEER_SAMPLES = 10
"""Of a cell in a peer's population: enough to see that it fired."""

Setting = dict[str, float]

_CMETA_ID = "{http://www.cellml.org/metadata/1.0#}id"
_OPENCOR = """
import json, sys, time
import libopencor as oc
import numpy as np

def answer(line, data=b""):
    sys.stdout.buffer.write(line.encode() + b"\\n" + data)
    sys.stdout.buffer.flush()

file = oc.File(sys.argv[1])
document = oc.SedDocument(file)
if not any(isinstance(each, oc.SedUniformTimeCourse) for each in document.simulations):
    answer("refused")
    sys.exit()
model, simulation = document.models[0], document.simulations[0]
solver, setting, states = simulation.ode_solver, None, []
answer("ready")
for line in sys.stdin:
    job = json.loads(line)
    simulation.output_end_time, simulation.number_of_steps = job["duration"], job["samples"]
    if setting != job["setting"]:  # An instance keeps the solver's settings with which it was made.
        solver.relative_tolerance, solver.absolute_tolerance, solver.maximum_step = setting = job["setting"]
        solver.maximum_number_of_steps = 10**5
        instance = document.instantiate()
        task = None if instance.has_errors else instance.tasks[0]
        states = [task.state_name(i).replace("/", ".") for i in range(task.state_count)] if task else []
    if sys.argv[2] not in states:
        answer("null")
        continue
    model.remove_all_changes()
    model.add_change(oc.SedChangeAttribute(*sys.argv[3].split("."), repr(job["value"])))
    began = time.process_time()
    instance.run()
    seconds = time.process_time() - began
    if instance.has_errors:
        answer("null")
    else:
        answer(repr(seconds), np.array(task.state(states.index(sys.argv[2])), float).tobytes())
"""


class Failed(Exception):
    """A peer's solver gave up."""


class Task:
    """What all contenders do with a model. Times are in ms."""

    def __init__(self, name: str) -> None:
        reference = Reference.of(name)
        self.name, self.fields, self.expected = name, reference.fields, reference.voltage
        self.voltage, self.unit = self.fields["voltage"], self.fields["ms_per_time_unit"]
        self.duration = self.fields["trace"]["sample_ms"] * (len(self.expected) - 1)
        self.varied, self.value = remembered(peers.kept(name, "varied.json"), self._conductance)

    def _conductance(self) -> tuple[str, float]:
        """The sodium current's, or else the first other that is annotated, or else a constant of the first current."""
        model = myokit_model(self.name)
        literals = {x.qname(): x for x in model.variables(deep=True) if x.is_literal() and x.eval()}
        terms = {
            f"{component.get('name')}.{variable.get('name')}": variable.get(_CMETA_ID, "")
            for component in ElementTree.parse(model_path(self.name)).iterfind("{*}component")
            for variable in component.iterfind("{*}variable")
        }
        found = [x for x in terms if terms[x] == "membrane_fast_sodium_current_conductance"]
        found += [x for x in terms if terms[x].endswith("current_conductance")]
        currents = [x for x in model.get(self.voltage).refs_to() if not x.is_constant()]
        found += sorted(x.qname() for current in currents for x in current.refs_to())
        name = next(x for x in found if x in literals)
        return name, float(literals[name].eval())


def _mrms(voltage: np.ndarray, expected: np.ndarray) -> float:
    return float(np.sqrt(np.mean(((voltage - expected) / (1 + np.abs(expected))) ** 2)))


class Contender:
    """`run` gives the processor time and the voltage of one cell, whose conductance is scaled by `factor`."""

    label: str

    def __init__(self, task: Task) -> None:
        self.task = task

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
            return _mrms(self.run(setting, len(expected) - 1, factor)[1], expected)
        except (Failed, cc.SimulationError):
            return math.inf

    def chosen(self, varied: np.ndarray) -> tuple[Setting, float] | None:
        """Its fastest setting, and the error. A peer's is kept in the cache."""
        kept = peers.kept(self.task.name, f"{self.label}-within-{LEVEL:g}.json")
        return remembered(kept, lambda: self._choose(varied))

    def _choose(self, varied: np.ndarray) -> tuple[Setting, float] | None:
        options = [option for option in self._search() if self._never_misses(option[0], varied)]
        if len(options) > 1:
            options.sort(key=lambda option: min(_one(self, option[0]) for _ in range(2)))
        return options[0] if options else None

    def _search(self) -> Iterator[tuple[Setting, float]]:
        for setting in self.settings():
            within, place = [], 0
            while len(within) < 3 and place < len(TOLERANCES):
                trial = {"rtol": TOLERANCES[place]} | setting
                error = self.error(trial, self.task.expected)
                within = [*within, (trial, error)] if error <= LEVEL else []
                place += 1 if error < 30 * LEVEL else 3  # Those between would be too far off as well.
            yield from within[:1] if len(within) == 3 else ()

    def _never_misses(self, setting: Setting, varied: np.ndarray) -> bool:
        """A solver that met the stimulus by luck may miss it in the runs that are timed."""
        errors = [self.error(setting, self.task.expected[::10])]
        errors += [self.error(setting, expected, factor) for expected, factor in zip(varied, FACTORS)]
        return max(errors) < 100 * LEVEL


class MyokitCvode(Contender):
    """The file's stimulus becomes a protocol, so that the solver stops at it and needs no limit on its step."""

    label = "Myokit"

    def __init__(self, task: Task) -> None:
        import myokit.lib.guess

        super().__init__(task)
        model = myokit_model(task.name)
        protocol = myokit.lib.guess.remove_embedded_protocol(model)
        self.pulse = protocol.head().duration() * task.unit if protocol else 1.0
        self._limits = [0.0] if protocol else [0.0, self.pulse]
        if (kept := peers.kept(task.name, "Myokit-cvodes.zip")).exists():
            self._simulation = myokit.Simulation.from_path(str(kept))
        else:
            # A kept model is read back from its text, in which the constants have another order than in the build.
            model = myokit.parse_model(model.code())
            with replacing(kept) as draft:
                self._simulation = in_myokit.simulation(model, protocol, path=str(draft))

    def settings(self) -> list[Setting]:
        return [share | {"max step": step} for share in super().settings() for step in self._limits]

    def run(self, setting: Setting, samples: int, factor: float = 1.0) -> tuple[float, np.ndarray]:
        import myokit

        task, simulation = self.task, self._simulation
        duration = task.duration / task.unit
        simulation.set_tolerance(setting["rtol"] * setting["atol/rtol"], setting["rtol"])
        simulation.set_max_step_size(setting["max step"] / task.unit)
        simulation.reset()
        simulation.set_constant(task.varied, task.value * factor)
        with myokit.tools.capture(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Those at loose tolerances.
            try:
                began = time.process_time()
                log = simulation.run(duration, log=[task.voltage], log_interval=duration / samples)
                seconds = time.process_time() - began
            except (myokit.SimulationError, ArithmeticError) as error:
                raise Failed from error
        last = simulation.state()[task.fields["states"].index(task.voltage)]
        return seconds, task.fields["mv_per_voltage_unit"] * np.append(log[task.voltage][:samples], last)


class OpencorCvode(Contender):
    """It does not stop at a stimulus. It tries with no limit on its step, and with the stimulus's length."""

    label = "libOpenCOR"

    def __init__(self, task: Task, python: str, pulse: float, stack: ExitStack) -> None:
        super().__init__(task)
        command = [python, "-c", _OPENCOR, str(model_path(task.name)), task.voltage, task.varied]
        worker = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._worker: Any = stack.enter_context(worker)
        self._pulse = pulse
        if not (said := self._worker.stdout.readline()):
            raise Missing("libOpenCOR does not start: is it installed for LIBOPENCOR_PYTHON?")
        self._can_run = said == b"ready\n"

    def settings(self) -> list[Setting]:
        shares = super().settings() if self._can_run else []
        return [share | {"max step": step} for share in shares for step in (0.0, self._pulse)]

    def run(self, setting: Setting, samples: int, factor: float = 1.0) -> tuple[float, np.ndarray]:
        task, rtol = self.task, setting["rtol"]
        job = {
            "duration": task.duration / task.unit,
            "samples": samples,
            "setting": [rtol, rtol * setting["atol/rtol"], setting["max step"] / task.unit],
            "value": float(task.value * factor),
        }
        self._worker.stdin.write(json.dumps(job).encode() + b"\n")
        self._worker.stdin.flush()
        if not (line := self._worker.stdout.readline()):
            raise Missing(f"libOpenCOR stopped on {task.name}")
        if (seconds := json.loads(line)) is None:
            raise Failed
        voltage = np.frombuffer(self._worker.stdout.read(8 * (samples + 1)))
        return seconds, task.fields["mv_per_voltage_unit"] * voltage


class Ours(Contender):
    def __init__(self, task: Task, method: str) -> None:
        super().__init__(task)
        self.label, self._stepper = f"`{method}`", build(task.name, method)

    def settings(self) -> list[Setting]:
        return [{}]

    def chosen(self, varied: np.ndarray) -> tuple[Setting, float] | None:
        return self._choose(varied)

    def run(self, setting: Setting, samples: int, factor: float = 1.0) -> tuple[float, np.ndarray]:
        task = self.task
        changed = None if factor == 1 else {task.varied: task.value * factor}
        began = time.process_time()
        # The search tries tolerances that are loose enough to set off range checks.
        trace = self._stepper.simulate(
            task.duration, sample=task.duration / samples, parameters=changed, checks="off", **setting
        )
        return time.process_time() - began, trace.voltage

    def population(self, setting: Setting) -> tuple[float, np.ndarray]:
        task = self.task
        began = time.process_time()
        cells = self._stepper.cells(
            len(FACTORS), parameters={task.varied: task.value * FACTORS}, threads=1, checks="off"
        )
        cells.advance(task.duration, **setting)
        return (time.process_time() - began) / len(FACTORS), cells.voltage[:PEER_CELLS]


def _one(contender: Contender, setting: Setting) -> float:
    """The better of two runs, as the first finds the processor's caches full of another contender."""
    return 1e3 * min(contender.run(setting, round(contender.task.duration))[0] for _ in range(2))


def _many(contender: Contender, setting: Setting, expected: np.ndarray) -> float:
    seconds, voltages = contender.population(setting)
    if not (error := _mrms(voltages, expected)) < 100 * LEVEL:
        raise Wrong(f"{contender.label} ends {error:.2g} off on a population of {contender.task.name}")
    return 1e3 * seconds


def measure(
    contenders: list[Contender], effort: Effort
) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """By contender: its setting and error, and its milliseconds for one cell and for each of many."""
    judge, task = contenders[0], contenders[0].task
    tight = judge.settings()[-1] | {"rtol": 1e-9, "atol/rtol": 1e-2}
    varied = np.array(
        remembered(
            peers.kept(task.name, "varied-traces.json"),
            lambda: [judge.run(tight, PEER_SAMPLES, factor)[1].tolist() for factor in FACTORS[:PEER_CELLS]],
        )
    )
    chosen, ones, manys = {}, {}, {}
    for contender in contenders:
        if not (found := contender.chosen(varied)):
            print(f"{contender.label} is not within {LEVEL:g} on {task.name}", file=sys.stderr)
            continue
        chosen[contender.label] = setting, _ = found
        if not contender.error(setting, task.expected) <= LEVEL:
            raise Wrong(f"the tolerances kept for {contender.label} no longer hold: empty {folder()}")
        if np.array_equal(*(contender.run(setting, PEER_SAMPLES, factor)[1] for factor in (1.0, 0.8))):
            raise Wrong(f"{contender.label} does not follow {task.varied} in {task.name}")
        contender.population(setting)  # It may have to build, or to fill tables.
        ones[contender.label] = partial(_one, contender, setting)
        manys[contender.label] = partial(_many, contender, setting, varied[:, -1])
    return chosen, effort.interleave(ones), effort.interleave(manys)


def _rivals(task: Task, python: str | None, stack: ExitStack) -> list[Contender]:
    myokit = MyokitCvode(task)
    return [myokit, *([OpencorCvode(task, python, myokit.pulse, stack)] if python else [])]


def _summarise(table: Table, label: str, gains: dict[str, list[np.ndarray]]) -> None:
    one, many = ({name: each[kind] for name, each in gains.items()} for kind in (0, 1))
    means = [spread(geometric_mean(each.values())) for each in (one, many)]
    medians = [{name: float(np.median(gain)) for name, gain in each.items()} for each in (one, many)]
    middles = [figure(np.array(list(each.values()))) for each in medians]
    worst = [f"{figure(min(each.values()))}, {min(each, key=each.__getitem__)}" for each in medians]
    for title, (first, second) in {"Geometric mean": means, "Median": middles, "Worst": worst}.items():
        table.add(f"{title} of {len(gains)}", label, "", "", "", first, "", second)


def adaptive(effort: Effort, method: list[str] | None) -> Table:
    times = ["One cell, ms", "Ratio to the faster peer", "Each of many, ms", "Ratio to the faster peer"]
    table, methods = Table(["Model", "Solver", "Setting", "MRMS", *times]), method or ["rosenbrock"]
    if not (python := os.environ.get("LIBOPENCOR_PYTHON")):
        table.notes.append("libOpenCOR was not measured: LIBOPENCOR_PYTHON names no interpreter.")
    else:
        require_program(python)
    ratios: dict[str, dict[str, list[np.ndarray]]] = {f"`{method}`": {} for method in methods}
    for name in referenced_models(effort):
        with ExitStack() as stack:
            task = Task(name)
            contenders = [*_rivals(task, python, stack), *(Ours(task, method) for method in methods)]
            try:
                chosen, *costs = measure(contenders, effort)
            except Wrong as fault:
                table.require(False, str(fault))
                continue
        if not (rivals := chosen.keys() - ratios.keys()):
            table.notes.append(f"{name} is left out: no peer is within {LEVEL:g}.")
            continue
        table.require(ratios.keys() <= chosen.keys(), f"a method of ours is not within {LEVEL:g} on {name}")
        best = [cost[fastest(cost, rivals)] for cost in costs]
        for label, (setting, error) in chosen.items():
            gains = [peer / cost[label] for peer, cost in zip(best, costs)]
            if label in ratios:
                ratios[label][name] = gains
            cells = [text for cost, gain in zip(costs, gains) for text in (figure(cost[label]), spread(gain))]
            described = ", ".join(f"{key} {value:.2g}" for key, value in setting.items() if value)
            table.add(name, label, described, f"{error:.1e}", *cells)
            print(" | ".join(table.rows[-1]), file=sys.stderr, flush=True)
    for label, gains in ratios.items():
        if gains:
            _summarise(table, label, gains)
    return table
