"""The tables of an experiment: its reports, or else what its plots show, or else its runs' states."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cellml_compile.cellml.sedml.records import Generator, Plot, Report, SedmlDocument
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.trace import Trace
from cellml_compile.studies.sedml.generators import Generators, Rows, aligned
from cellml_compile.studies.sedml.runs import Run


class OutputTable(NamedTuple):
    columns: Mapping[str, Rows]
    """Every column has as many rows, and rows as long."""
    units: Mapping[str, str]

    def joined(self) -> dict[str, Array]:
        """With each run after the one before."""
        return {name: np.concatenate(rows) for name, rows in self.columns.items()}


def reports_of(experiment: SedmlDocument) -> list[Report]:
    """With none, one that holds the data of all the plots."""
    if reports := [output for output in experiment.outputs if isinstance(output, Report)]:
        return reports
    shown = plotted(output for output in experiment.outputs if isinstance(output, Plot))
    return [Report("plots", tuple(("", generator) for generator in shown))] if shown else []


def plotted(plots: Iterable[Plot]) -> list[Generator]:
    return list({each.id: each for plot in plots for curve in plot.curves for each in curve.data}.values())


def report_table(report: Report, generators: Generators) -> OutputTable:
    """Plots often have a generator of time for each curve, and those make one column."""
    columns: dict[str, Rows] = {}
    units = {}
    for (label, generator), rows in zip(
        report.columns, aligned([generators.rows(g) for _, g in report.columns])
    ):
        known = generators.label(generator)
        name = label or known.name
        if not label and name in columns and all(map(np.array_equal, columns[name], rows)):
            continue
        while name in columns:
            name += f" ({generator.id})"
        columns[name], units[name] = rows, known.units
    return OutputTable(columns, units)


def state_table(runs: Sequence[Run], record: Sequence[str]) -> OutputTable:
    """The columns of a run with no SED-ML, in the stepper's units. What a run's model lacks is NaN."""
    found: list[dict[str, Array]] = []
    units: dict[str, str] = {}
    time = runs[0].subject.model.time or "time"
    for run in runs:
        manifest, trace = run.result.stepper.description, run.result.trace
        first = [manifest.voltage] if manifest.voltage and manifest.knows_scale else []
        names = [*first, *(_columns(record, trace) or manifest.states or trace)]
        found.append({time: trace.time, **{name: trace[name] for name in names}})
        units |= {time: trace.time_units, **{name: trace.units(name) for name in names}}
    lacking = [np.full(len(each[time]), np.nan) for each in found]
    return OutputTable(
        {name: [each.get(name, nan) for each, nan in zip(found, lacking)] for name in units}, units
    )


def _columns(record: Sequence[str], trace: Trace) -> list[str]:
    """A name that brings other units is kept, and any other gives way to the variable's own."""
    if "all" in record and not any(name.endswith(".all") for name in trace.description.variables):
        return list(trace)
    found = map(trace.description.names.recordable, record)
    return [name if each[1:] != (1, 0) else each.variable for name, each in zip(record, found)]
