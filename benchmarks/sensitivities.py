"""What nine sensitivities cost, against a plain run and against Myokit, how right they are, and a fit with them."""

from __future__ import annotations

import runpy
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import cellml_compile as cc
from benchmarks import in_myokit
from benchmarks.models import model_path
from benchmarks.timing import Effort, Table, figure, spread

EXAMPLE = Path(__file__).resolve().parents[1] / "examples/ikr_fit.py"
CONDUCTANCES = ["GNa", "GNaL_b", "Gto_b", "PCa_b", "GKr_b", "GKs_b", "GK1_b", "Gncx_b", "Pnak_b"]
STAIRS = [-80, -120, -40, -60, -20, -40, 0, -20, 20, 0, 40, 20, -80, 40, -120, -80]
_SHARE = 1e-4
"""By which a central difference moves a constant."""
_MOST_ERROR = 1e-4


class Case(NamedTuple):
    path: Path
    constants: Sequence[str]
    variable: str
    duration: float
    sample: float
    clamp: cc.Clamp | None = None


def _case(name: str) -> Case:
    if name.startswith("ohara-rudy"):
        return Case(model_path("ohara-rudy"), CONDUCTANCES, "membrane.v", 1000, float(name.split()[1]))
    example = runpy.run_path(str(EXAMPLE))
    steps = example["STEPS"] if "sine" in name else dict(zip(range(0, 8000, 500), STAIRS))
    clamp = cc.Clamp("V", list(steps), list(steps.values()))
    return Case(example["MODEL"], example["CONSTANTS"], "ikr.IKr", 8000, 0.1, clamp)


def _seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def _error(found: np.ndarray, right: np.ndarray) -> float:
    """The worst of the constants', each as a share of its largest sensitivity. Some states have none to some."""
    errors, sizes = np.abs(found - right).max(axis=0), np.abs(right).max(axis=0)
    return float((errors / np.maximum(sizes, 1e-300))[np.abs(found).any(axis=0)].max())


def _differences(
    run: Callable[..., Any], values: Mapping[str, float], names: Sequence[str]
) -> dict[str, Any]:
    columns = []
    for constant, value in values.items():
        above, below = (
            run(parameters={**values, constant: value * (1 + way * _SHARE)}, rtol=1e-12) for way in (1, -1)
        )
        columns.append([(above[name] - below[name]) / (2 * _SHARE * value) for name in names])
    return dict(zip(names, np.transpose(columns, (1, 2, 0))))


def _myokit(case: Case, constants: Sequence[str], times: np.ndarray) -> Callable[[float], np.ndarray]:
    """From a tolerance to the sensitivities. It is told of the pulses and steps, as it must be to stop at them."""
    import myokit
    import myokit.lib.guess

    model, protocol = in_myokit.read(case.path), myokit.Protocol()
    if case.clamp is None:
        protocol = myokit.lib.guess.remove_embedded_protocol(model)
    else:
        starts, pace = np.append(case.clamp.times, 2 * case.duration), model.get("ikr").add_variable("pace")
        pace.set_rhs(0), pace.set_binding("pace")
        formula = "pace"
        for level, start, stop in zip(case.clamp.values, starts, starts[1:]):
            if isinstance(level, str):
                formula, level = f"if(pace == 999, {level.replace('(t ', '(time ')}, pace)", 999
            protocol.schedule(level, start, stop - start)
        model.get("ikr.V").set_rhs(formula)
    solver = in_myokit.simulation(model, protocol, sensitivities=([case.variable], list(constants)))

    def run(rtol: float) -> np.ndarray:
        solver.reset()
        solver.set_tolerance(1e-2 * rtol, rtol)
        return solver.run(case.duration + 1e-6, log=[case.variable], log_times=times)[1]

    return run


def costs(effort: Effort) -> Table:
    head = ["Case", "Samples", "Plain, ms", "With nine, ms", "Plain runs", "Error", "Of the worst state"]
    table = Table([*head, "Myokit, ms", "Its tolerance", "Its error", "Times faster"])
    for name in effort.some(["ohara-rudy 0.1", "ohara-rudy 1", "ikr sine", "ikr staircase"]):
        case = _case(name)
        stepper = cc.compile(case.path, expose=case.constants)
        run = partial(
            stepper.simulate, case.duration, sample=case.sample, protocol=case.clamp, record=[case.variable]
        )
        trace, given = run(sensitivities=case.constants), stepper.simulate(0, record=case.constants)
        constants = [stepper.description.names(each).variable for each in case.constants]
        right = _differences(run, {c: given[c][0] for c in constants}, [case.variable, *stepper.state_names])
        errors = {variable: _error(trace.sensitivity(variable), slopes) for variable, slopes in right.items()}

        rival = _myokit(case, constants, trace.time)
        for rtol in (1e-4, 1e-5, 1e-6, 1e-7, 1e-8):
            if (its_error := _error(np.array(rival(rtol))[:, 0], right[case.variable])) <= _MOST_ERROR:
                break
        works = {
            "plain": run,
            "nine": partial(run, sensitivities=case.constants),
            "rival": partial(rival, rtol),
        }
        for work in works.values():
            work()
        spent = effort.interleave({label: partial(_seconds, work) for label, work in works.items()})
        plain, nine, other = (1e3 * spent[label] for label in works)
        ours = figure(plain), figure(nine), spread(nine / plain), f"{errors[case.variable]:.1e}"
        theirs = figure(other), f"{rtol:.0e}", f"{its_error:.1e}", spread(other / nine)
        table.add(name, f"{len(trace.time):,}", *ours, f"{max(errors.values()):.1e}", *theirs)
        table.require(max(errors.values()) <= _MOST_ERROR, f"{name} differs from central differences")
    table.notes.append(
        "An error is against central differences, as a share of the largest sensitivity to the same constant. "
        f"Myokit has the loosest tolerance at which its own is within {_MOST_ERROR:g}."
    )
    return table


def fit(effort: Effort, recording: str | None) -> Table:
    from scipy.optimize import least_squares

    example = runpy.run_path(str(EXAMPLE))
    stepper = cc.compile(example["MODEL"], expose=example["CONSTANTS"])
    first = np.log(example["file_values"](stepper))
    if recording:
        experiment, recorded = example["read_recording"](stepper, recording)
    else:
        experiment, recorded = example["made_up_recording"](stepper, np.exp(first) * example["CHANGES"])

    def by_differences() -> np.ndarray:
        return least_squares(
            lambda logs: experiment.current(logs) - recorded, first, diff_step=1e-5, ftol=1e-6
        ).x

    ways = {
        "sensitivities": partial(example["fit_with_scipy"], experiment, recorded, first),
        "differences": by_differences,
    }
    errors = {
        way: np.sqrt(np.mean((experiment.current(work()) - recorded) ** 2)) for way, work in ways.items()
    }
    spent = effort.interleave({way: partial(_seconds, work) for way, work in ways.items()})
    table = Table(["Derivatives", "Samples", "Seconds", "RMS error, nA"])
    for way in ways:
        table.add(way, f"{len(recorded):,}", spread(spent[way]), f"{errors[way]:.6f}")
    table.require(errors["sensitivities"] <= 1.0001 * errors["differences"], "differences find a better fit")
    return table
