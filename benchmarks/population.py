"""Populations: the time that the command takes, and the accuracy of its default tolerances.

Either section fails if a biomarker is further off than `ALLOWED`.
"""

from __future__ import annotations

import csv
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import cellml_compile as cc
from benchmarks import peers
from benchmarks.in_myokit import simulation as myokit_simulation
from benchmarks.models import model_path
from benchmarks.references import referenced_models
from benchmarks.timing import Effort, Table, figure

VARIED = [
    "INa.GNa",
    "INaL.GNaL_b",
    "Ito.Gto_b",
    "ICaL.PCa_b",
    "IKr.GKr_b",
    "IKs.GKs_b",
    "IK1.GK1_b",
    "INaCa_i.Gncx_b",
    "INaK.Pnak_b",
]
ALLOWED = {"apd90": 2e-3, "apd50": 2e-3, "max_upstroke": 5e-3, "calcium_amplitude": 2e-2}
SAMPLE = 0.01


def command(folder: str, cells: int, beats: int) -> tuple[list[dict[str, str]], float, float]:
    """The rows, and the seconds by the clock and of CPU. The cache is empty, so compiling counts."""
    output = Path(folder, "out.csv")
    words = [sys.executable, "-m", "cellml_compile", "population", str(model_path("ohara-rudy"))]
    words += [f"--vary={name}=0.5:1.5" for name in VARIED]
    words += ["--scale", f"--count={cells}", f"--beats={beats}", f"--output={output}"]
    before = os.times()
    subprocess.run(words, check=True, env=os.environ | {"CELLML_COMPILE_CACHE": folder}, stdout=sys.stderr)
    _, _, user, system, clock = np.subtract(os.times(), before)
    with output.open() as stream:
        return list(csv.DictReader(stream)), clock, user + system


def in_myokit(rows: list[dict[str, str]], beats: int, rtol: float) -> tuple[np.ndarray, float]:
    """Each cell's APD90 and calcium amplitude, measured here, and the CPU seconds per cell."""
    import myokit.lib.guess

    model = peers.myokit_model("ohara-rudy")
    protocol = myokit.lib.guess.remove_embedded_protocol(model)
    simulation, pulse = myokit_simulation(model, protocol), protocol.head()
    simulation.set_tolerance(rtol / 100, rtol)
    found, seconds = [], 0.0
    for row in rows:
        began = time.process_time()
        simulation.reset()
        for name in VARIED:
            simulation.set_constant(name, float(row[name]))
        simulation.run(pulse.start() + (beats - 1) * pulse.period(), log=myokit.LOG_NONE)
        seconds += time.process_time() - began
        log = simulation.run(
            pulse.period(), log=["membrane.v", "intracellular_ions.cai"], log_interval=SAMPLE
        )
        v, calcium = (np.array(log[name]) for name in ("membrane.v", "intracellular_ions.cai"))
        level, top = v.max() - 0.9 * (v.max() - v[0]), v.argmax()
        after = top + (v[top:] <= level).argmax()
        end = after - (level - v[after]) / (v[after - 1] - v[after])
        amplitude = calcium.max() - calcium[: calcium.argmax()].min()
        found.append([SAMPLE * (end - np.diff(v).argmax() - 0.5), amplitude])
    return np.array(found), seconds / len(rows)


def speed(effort: Effort, cells: int | None, beats: int | None, checked: int) -> Table:
    cells, beats = cells or (16 if effort.quick else 10_000), beats or (2 if effort.quick else 100)
    with tempfile.TemporaryDirectory() as folder:
        rows, clock, cpu = command(folder, cells, beats)
    some = [row for row in rows if row["status"] == "ok"][:checked]
    exact, _ = in_myokit(some, beats, 1e-8)
    ours = np.array([[float(row["apd90"]), float(row["calcium_amplitude"])] for row in some])
    theirs, seconds = in_myokit(some, beats, 1e-4)
    table = Table(["", "CPU ms per cell", "Worst error of APD90, ms", "Of calcium amplitude, %"])
    for label, cost, found in (("cellml-compile", cpu / len(rows), ours), ("Myokit", seconds, theirs)):
        late, off = np.abs(found - exact)[:, 0].max(), np.abs(found / exact - 1)[:, 1].max()
        table.add(label, figure(1e3 * cost), f"{late:.2g}", f"{100 * off:.2g}")
    ok = sum(row["status"] == "ok" for row in rows)
    table.notes.append(f"{len(rows):,} cells ({ok:,} ok), {beats} beats: {clock:.0f} s, {cpu:.0f} s of CPU.")
    table.notes.append(
        f"Myokit takes {figure(seconds * len(rows) / cpu)} times the CPU, at its default rtol."
    )
    allowed = [ALLOWED["apd90"], ALLOWED["calcium_amplitude"]]
    table.require((np.abs(ours / exact - 1) <= allowed).all(), "a biomarker is too far from Myokit's")
    return table


def plainly(
    stepper: cc.Stepper, values: dict[str, float], beats: int, rtol: float = 1e-7
) -> dict[str, np.ndarray]:
    pacing = stepper.pacing(values)
    onset = pacing.start + (beats - 1) * pacing.period
    # Where the file's own stimulus ends too soon, a population goes on with the same pulses.
    late = stepper.simulate(pacing.duration, start=onset, parameters=values, checks="off")
    run = {"parameters": values, "protocol": None if len(late.stimuli) else pacing, "rtol": rtol}
    state = stepper.simulate(onset, sample=pacing.period, **run).final_state
    return cc.biomarkers(stepper.simulate(pacing.period, sample=SAMPLE, state=state, start=onset, **run))


def distances(found: dict[str, np.ndarray], cell: int, exact: dict[str, np.ndarray]) -> dict[str, float]:
    markers = [marker for marker in ALLOWED if marker in exact]
    return {each: float(abs(found[each][cell] - exact[each][0]) / (exact[each][0] or 1)) for each in markers}


def too_far(errors: dict[str, float]) -> bool:
    return not all(error <= ALLOWED[marker] for marker, error in errors.items())


def model_errors(name: str, cells: int, beats: int) -> dict[str, float] | str:
    """The worst relative error of each biomarker, or why there is none."""
    model = cc.load(model_path(name))
    terms = [term for term in model.aliases if term.endswith("_current_conductance")]
    varied = sorted({model.aliases[term].target for term in terms} - set(model.rates))
    varied = [each for each in varied if model.equations[each].op == "const"]
    stepper = cc.compile(model, expose=varied)
    own = stepper.cells(1)
    if not (ranges := {each: (0.7, 1.3) for each in varied if own[each][0]}):
        return "no conductance is annotated"
    if (pacing := stepper.pacing()) is None or np.isinf(pacing.period):
        return "no periodic stimulus"
    found = cc.population(
        stepper, ranges=ranges, count=cells, scale=True, beats=beats, checks=False, threads=1
    )
    errors: dict[str, float] = {}
    for cell in range(cells):
        if found["status"][cell] == "sensitive":
            errors["irregular"] = errors.get("irregular", 0) + 1
            continue
        values = {each: found[each][cell] for each in ranges}
        try:
            exact = plainly(stepper, values, beats)
        except cc.SimulationError:
            exact = {"status": np.array(["diverged"])}
        if (found["status"][cell] == "ok") != (exact["status"][0] == "ok"):
            return dict.fromkeys(ALLOWED, np.inf)
        if exact["status"][0] != "ok":
            continue
        apart = distances(found, cell, exact)
        if too_far(apart) and too_far(distances(plainly(stepper, values, beats, 1e-8), 0, exact)):
            errors["irregular"] = errors.get("irregular", 0) + 1  # There is nothing to compare it with.
            continue
        for marker, error in apart.items():
            errors[marker] = max(errors.get(marker, 0), error)
    return errors or "no cell is ok, by either"


def accuracy(effort: Effort, beats: int | None, checked: int) -> Table:
    beats = beats or (2 if effort.quick else 100)
    warnings.simplefilter("ignore")
    measured = {}
    # Clancy-Rudy 2002 holds an adaptive method at tiny steps.
    for name in referenced_models(effort):
        if name == "clancy_rudy_2002" and not effort.only:
            continue
        errors = model_errors(name, checked, beats)
        print(name, errors, file=sys.stderr, flush=True)
        measured |= {name: errors} if isinstance(errors, dict) else {}
    table = Table(["Biomarker", "Models", "Median error, %", "Worst, %", "In"])
    for marker, allowed in ALLOWED.items():
        if each := {name: errors[marker] for name, errors in measured.items() if marker in errors}:
            worst, median = max(each, key=each.get), np.median(list(each.values()))
            table.add(f"`{marker}`", str(len(each)), f"{100 * median:.2g}", f"{100 * each[worst]:.2g}", worst)
            table.require(each[worst] <= allowed, f"`{marker}` is over {100 * allowed:g} % off in {worst}")
    table.notes += [
        f"Left out, as the tolerance decides them: {errors['irregular']} of {name}."
        for name, errors in measured.items()
        if "irregular" in errors
    ]
    table.require(bool(measured), "no model could be measured")
    return table
