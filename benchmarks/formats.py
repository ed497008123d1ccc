"""Myokit's files and SED-ML scans, against Myokit's own simulation. Errors are over every state and sample."""

from __future__ import annotations

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import cellml_compile as cc
from benchmarks import in_myokit
from benchmarks.timing import Effort, Table, figure, spread
from cellml_compile.cellml.sedml.reader import read_experiment
from cellml_compile.cellml.sedml.script import named_script
from cellml_compile.cli import run
from cellml_compile.cli.sedml import CommandLine
from cellml_compile.resources import bundled_models
from cellml_compile.studies.sedml.tasks import Runner

MODELS = ["luo_rudy_1991", "ten_tusscher_2006_epi"]
RUNS, END, RTOL, ALLOWED = 64, 600, 1e-7, 1e-3
SCAN = f"""<sedML><listOfModels><model id="m" source="{{source}}"/></listOfModels>
<listOfSimulations>
<uniformTimeCourse id="s" initialTime="0" outputStartTime="0" outputEndTime="{END}" numberOfSteps="{END}">
<algorithm><listOfAlgorithmParameters><algorithmParameter kisaoID="KISAO:0000209" value="{RTOL}"/>
</listOfAlgorithmParameters></algorithm></uniformTimeCourse></listOfSimulations>
<listOfTasks><task id="t" modelReference="m" simulationReference="s"/>
<repeatedTask id="scan" range="g" resetModel="true">
<listOfRanges><uniformRange id="g" start="{{low}}" end="{{high}}" numberOfSteps="{RUNS - 1}"/></listOfRanges>
<listOfChanges><setValue modelReference="m" target="//component[@name='{{component}}']/variable[@name='{{name}}']">
<math><ci>g</ci></math></setValue></listOfChanges><listOfSubTasks><subTask task="t"/></listOfSubTasks>
</repeatedTask></listOfTasks></sedML>"""


def _error(found: Any, true: Any, states: list[str]) -> float:
    """As a share of each state's largest value."""
    return max(float(np.abs(np.subtract(found[y], true[y])).max() / np.abs(true[y]).max()) for y in states)


def _premature_beat(model: Any, protocol: Any, simulation: Any, folder: Path) -> float:
    """The error of a .mmt file whose protocol has three beats, and then an early and stronger one."""
    import myokit

    pulse, paced = protocol.head(), myokit.Protocol()
    paced.schedule(1, 10, pulse.duration(), 600, 3)
    paced.schedule(1.5, 1620, pulse.duration())
    myokit.save(str(folder / "model.mmt"), model, paced)
    trace = cc.compile(folder / "model.mmt").simulate(2200, sample=1, rtol=RTOL)
    simulation.set_protocol(paced)
    simulation.set_tolerance(1e-12, 1e-10)
    true = simulation.run(2201, log_times=trace.time)
    simulation.set_protocol(protocol)
    return _error(trace, true, trace.description.states)


def _scan(script: Path) -> Any:
    """A function that does the scan's runs as `run` does, with no table written, and returns their traces."""
    run.configure(parser := argparse.ArgumentParser())
    plain = {"parameters": {}, "state": {}, "protocol": None, "rtol": None, "atol": None}
    flags = CommandLine(parser.parse_args([str(script)]), lambda _: dict(plain), cc.steady_state)
    runner = Runner(read_experiment(named_script(str(script))), flags)
    runner.prepare(tasks := [runner.experiment.tasks["scan"]])
    subject = runner.subject("m")
    subject.recorded = dict.fromkeys(subject.model.rates)

    def traces() -> list[Any]:
        runner.do(tasks, lambda _: None)
        return [each.result.trace for each in runner.runs["scan"]]

    return traces


def _cpu(work: Any) -> float:
    before = time.process_time()
    work()
    return time.process_time() - before


def _row(name: str, effort: Effort, folder: Path, table: Table) -> None:
    import myokit.lib.guess

    model = in_myokit.read(bundled_models()[name])
    protocol = myokit.lib.guess.remove_embedded_protocol(model)
    simulation, states = in_myokit.simulation(model, protocol), [y.qname() for y in model.states()]
    mmt_error = _premature_beat(model, protocol, simulation, folder)

    scanned = model.get(cc.load(name).find("membrane_L_type_calcium_current_conductance").target)
    values = scanned.eval() * np.linspace(0.5, 1.5, RUNS)
    words = {
        "component": scanned.parent().name(),
        "name": scanned.name(),
        "low": values[0],
        "high": values[-1],
    }
    (folder / "scan.sedml").write_text(SCAN.format(source=bundled_models()[name].as_uri(), **words))

    def theirs(rtol: float = RTOL) -> list[Any]:
        logs = []
        simulation.set_tolerance(rtol / 100, rtol)
        for value in values:
            simulation.reset()
            simulation.set_constant(scanned.qname(), value)
            logs.append(simulation.run(END + 1e-9, log=states, log_times=np.arange(END + 1.0)))
        return logs

    ours, true = _scan(folder / "scan.sedml"), theirs(1e-10)
    errors = [max(_error(*pair, states) for pair in zip(found, true)) for found in (ours(), theirs())]
    costs = effort.interleave({"ours": lambda: _cpu(ours), "theirs": lambda: _cpu(theirs)})
    speed = figure(1000 * costs["ours"] / RUNS), spread(costs["theirs"] / costs["ours"])
    table.add(name, *(f"{error:.0e}" for error in (mmt_error, *errors)), *speed)
    table.require(max(mmt_error, errors[0]) < ALLOWED, f"{name} is further than {ALLOWED:g} from Myokit")


def formats(effort: Effort) -> Table:
    table = Table(
        ["Model", "Error, .mmt", "Error, scan", "Myokit's, scan", "CPU ms per run", "Times Myokit's speed"]
    )
    for name in effort.some(MODELS):
        with tempfile.TemporaryDirectory() as folder:
            _row(name, effort, Path(folder), table)
    return table
