"""Reads a SED-ML file to a `SedmlDocument`, and notes each part of it that is not followed."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from typing import TypeVar

import numpy as np

from cellml_compile.cellml.sedml import plots, records
from cellml_compile.cellml.sedml.calculations import read_calculation
from cellml_compile.cellml.sedml.data import read_source
from cellml_compile.cellml.sedml.elements import Item, NotFollowed
from cellml_compile.cellml.sedml.records import Calculation, Generator, RepeatedTask, SedmlDocument, Task
from cellml_compile.cellml.sedml.script import Script
from cellml_compile.errors import CellMLError, Diagnostic

MOST_RUNS = 1_000_000
_MOST_NESTED = 32
_LISTS = ("Models", "Simulations", "Tasks", "DataGenerators", "Outputs", "DataDescriptions", "Styles")
_T = TypeVar("_T")


def read_models(script: Script) -> dict[str, records.ModelEntry]:
    root = Item(script.tree.root, script)
    root.holds_only(*(f"listOf{name}" for name in _LISTS), "listOfAlgorithmParameters")
    if not (models := root.by_id("listOfModels")):
        raise root.fault("this SED-ML file names no model")
    return {key: _model(item) for key, item in models.items()}


def read_experiment(script: Script) -> SedmlDocument:
    return _Reader(script).experiment()


def _model(item: Item) -> records.ModelEntry:
    item.holds_only("listOfChanges")
    changes = tuple(map(_change, item.listed("listOfChanges")))
    return records.ModelEntry(item.required("source"), item.text("language"), changes, item.place)


def _change(item: Item) -> records.ModelChange:
    """No model is run without one of its changes, so none is left out."""
    if item.kind not in ("changeAttribute", "computeChange", "addXML", "changeXML", "removeXML"):
        raise item.fault(f"<{item.kind}> is not a change that a SED-ML model can have")
    if item.text("symbol"):
        raise item.fault(f"a change to the symbol {item.text('symbol')[:80]} has no meaning in CellML")
    new = tuple(child for each in item.children("newXML") for child in each.element)
    if item.kind in ("addXML", "changeXML") and not new:
        raise item.fault(f"<{item.kind}> needs <newXML> with at least one element")
    value = item.required("newValue") if item.kind == "changeAttribute" else ""
    calculation = read_calculation(item) if item.kind == "computeChange" else None
    return records.ModelChange(item.kind, item.target(), value, calculation, new)


class _Reader:
    def __init__(self, script: Script) -> None:
        self.script, self.models = script, read_models(script)
        self.root = root = Item(script.tree.root, script)
        self.simulations, self.tasks = root.by_id("listOfSimulations"), root.by_id("listOfTasks")
        self.generators, self.descriptions = (
            root.by_id("listOfDataGenerators"),
            root.by_id("listOfDataDescriptions"),
        )
        self.sources = {
            key: (description, source)
            for description in self.descriptions.values()
            for key, source in description.by_id("listOfDataSources").items()
        }
        subtasks = [each for task in self.tasks.values() for each in task.listed("listOfSubTasks")]
        self._subtasks = {each.text("id"): each.text("task") for each in subtasks}
        self._ranges = {key for task in self.tasks.values() for key in task.by_id("listOfRanges")}
        """Those of all tasks, as an inner one may use the ranges of those around it."""
        self.warnings: list[Diagnostic] = []
        self._tasks: dict[str, Task | RepeatedTask] = {}
        self._generators: dict[str, Generator] = {}
        self._data: dict[str, tuple[str, list[float]]] = {}
        self._open: list[Item] = []

    def experiment(self) -> SedmlDocument:
        tasks = self.followed(self.tasks.values(), lambda item: self.task(item.text("id")))
        asked = self.root.by_id("listOfOutputs").values()
        outputs = self.followed(asked, self.output)
        if (self.tasks and not tasks) or (asked and not outputs):
            raise NotFollowed(*(replace(each, severity="error") for each in self.warnings))
        return SedmlDocument(
            script=self.script,
            models=self.models,
            tasks={task.id: task for task in tasks},
            generators=self._generators,
            data={key: values for key, (_, values) in self._data.items()},
            data_files=tuple(file for file, _ in self._data.values()),
            outputs=tuple(outputs),
            warnings=tuple(dict.fromkeys(self.warnings)),
        )

    def followed(self, items: Iterable[Item], read: Callable[[Item], _T]) -> list[_T]:
        found = []
        for item in items:
            try:
                found.append(read(item))
            except NotFollowed as error:
                cause = error.diagnostics[0]
                self.warnings.append(
                    Diagnostic(cause.place, f"{cause.message}, so {item} is left out", "", "warning")
                )
        return found

    def once(self, item: Item, known: dict[str, _T], read: Callable[[Item], _T]) -> _T:
        """Something that others name, which must not lead back to itself."""
        if (key := item.text("id")) not in known:
            if item in self._open or len(self._open) > _MOST_NESTED:
                raise item.fault(f"{item} needs itself, or is nested more than {_MOST_NESTED} deep")
            self._open.append(item)
            try:
                known[key] = read(item)
            finally:
                self._open.pop()
        return known[key]

    def data(self, key: str) -> Sequence[float]:
        description, source = self.sources[key]
        return self.once(source, self._data, lambda item: read_source(description, item))[1]

    def task(self, key: str) -> Task | RepeatedTask:
        return self.once(self.tasks[key], self._tasks, self._task)

    def _task(self, item: Item) -> Task | RepeatedTask:
        if item.kind == "repeatedTask":
            return self._repeated(item)
        if item.kind != "task":
            raise item.not_followed()
        simulation = self.simulations[item.choice("simulationReference", self.simulations, "simulation")]
        model = item.choice("modelReference", self.models, "model")
        return Task(item.text("id"), model, self._simulation(simulation), item.place)

    def _simulation(self, item: Item) -> records.Simulation:
        chosen = next(iter(item.children("algorithm")), item)
        given = self.root.listed("listOfAlgorithmParameters") + chosen.listed("listOfAlgorithmParameters")
        parameters = {each.kisao("kisaoID") or 0: each.text("value") for each in given}
        algorithm = records.Algorithm(chosen.kisao("kisaoID"), parameters, chosen.place)
        if item.kind == "steadyState":
            return records.Equilibrium(algorithm)
        if item.kind == "oneStep":
            if (step := item.number("step")) < 0:
                raise item.fault(f"the step of {item} is negative")
            return records.OneStep(step, algorithm)
        if item.kind != "uniformTimeCourse":
            raise item.not_followed()
        initial, start, end = map(item.number, ("initialTime", "outputStartTime", "outputEndTime"))
        if not initial <= start <= end:
            times = f"{initial:g}, {start:g} and {end:g}"
            raise item.fault(
                f"initialTime, outputStartTime and outputEndTime must be in that order, not {times}"
            )
        if not item.steps() and start < end:
            raise item.fault(f"{item} has no steps between outputStartTime and outputEndTime")
        return records.TimeCourse(initial, start, end, item.steps(), algorithm)

    def _repeated(self, item: Item) -> RepeatedTask:
        item.holds_only("listOfRanges", "listOfChanges", "listOfSubTasks")
        written = item.by_id("listOfRanges")
        ranges = {key: self._range(each) for key, each in written.items()}
        uses = {key: _ranges_in(each, ranges) for key, each in ranges.items()}
        try:
            ranges = {key: ranges[key] for key in TopologicalSorter(uses).static_order()}
        except CycleError as error:
            raise item.fault(f"the ranges {', '.join(error.args[1][1:])} are defined by each other") from None
        master = item.choice("range", ranges, "range")
        for _ in ranges:  # A functional range is as long as the one that it follows.
            if isinstance(ranges[master], Calculation):
                master = written[master].text("range") or next(iter(uses[master]), master)
                master = master if master in ranges else item.text("range")
        if isinstance(values := ranges[master], Calculation):
            raise item.fault(
                f"the range {master} follows no other, so the repeats of {item} cannot be counted"
            )
        for key, each in ranges.items():
            if not isinstance(each, Calculation) and len(each) < len(values):
                raise written[key].fault(
                    f"{written[key]} has {len(each)} values, and {item} needs {len(values)}"
                )
        if not (subtasks := item.listed("listOfSubTasks")):
            raise item.fault(f"{item} has no subtask")
        subtasks.sort(key=lambda each: each.number("order") if each.text("order") else np.inf)
        inner = tuple(
            records.SubTask(self.task(each.choice("task", self.tasks, "task")), self._set_values(each))
            for each in subtasks
        )
        item.required("resetModel")
        flags = item.flag("resetModel"), item.flag("concatenate")
        return RepeatedTask(
            item.text("id"), len(values), ranges, *flags, self._set_values(item), inner, item.place
        )

    def _range(self, item: Item) -> Sequence[float] | Calculation:
        if item.kind == "functionalRange":
            return self._calculation(item, self._ranges)
        if item.kind == "uniformRange":
            return _uniform(item)
        if item.kind == "vectorRange":
            if values := [
                each.finite(each.element.text or "", "this value") for each in item.children("value")
            ]:
                return values
            raise item.fault(f"{item} has no values")
        if item.kind != "dataRange":
            raise item.not_followed()
        key = item.required("sourceReference", "sourceRef").removeprefix("#")
        inside = [name for name, (owner, _) in self.sources.items() if key in (name, owner.text("id"))]
        if len(inside) != 1:
            raise item.fault(f"{item} must name one data source, and {key[:80]} is none")
        return self.data(inside[0])

    def _set_values(self, owner: Item) -> tuple[records.SetValue, ...]:
        changes = []
        for item in owner.listed("listOfChanges"):
            if item.kind != "setValue" or item.text("symbol"):
                raise item.not_followed(f"a change of a symbol, or by <{item.kind}> in a task,")
            model = item.choice("modelReference", self.models, "model")
            changes.append(records.SetValue(model, item.target(), self._calculation(item, self._ranges)))
        return tuple(changes)

    def _calculation(self, item: Item, ranges: Collection[str] = ()) -> Calculation:
        """With all that it names read too."""
        calculation = read_calculation(item, ranges)
        references = {
            name: replace(each, over=tuple(self._subtasks.get(key, key) for key in each.over))
            for name, each in calculation.references.items()
        }
        for each in references.values():
            named: list[tuple[str, Collection[str], str]] = [
                (each.model, self.models, "model"),
                (each.task, self.tasks, "task"),
            ]
            named += [(key, self.tasks, "task") for key in each.over]
            named += [(each.own, {*self._ranges, *self.sources, *self.generators}, "range or data")]
            for key, known, what in named:
                if key and key not in known:
                    raise CellMLError.at(
                        each.place, f"a variable names the {what} {key[:80]}, which does not exist"
                    )
            if item.kind != "dataGenerator":
                if each.own in (*self.sources, *self.generators) or each.reduction or each.degree:
                    raise item.not_followed(f"data, a rate or a reduction in <{item.kind}>")
            elif each.own in self.sources:
                self.data(each.own)
            elif each.own in self.generators:
                self.generator(self.generators[each.own], "id")
            elif each.task:
                self.task(each.task)
            elif each.degree or not (each.model and each.target):
                raise CellMLError.at(each.place, "this variable needs a taskReference")
        return replace(calculation, references=references)

    def generator(self, user: Item, attribute: str) -> Generator:
        def read(item: Item) -> Generator:
            return Generator(item.text("id"), item.text("name"), self._calculation(item), item.place)

        key = user.choice(attribute, self.generators, "data generator")
        return self.once(self.generators[key], self._generators, read)

    def output(self, item: Item) -> records.Report | records.Plot:
        if item.kind == "report":
            columns = self.followed(item.listed("listOfDataSets"), self._column)
            if columns:
                return records.Report(item.text("id"), tuple(columns))
        elif item.kind in ("plot2D", "plot3D"):
            listed = item.listed("listOfCurves", "listOfSurfaces")
            if curves := self.followed(listed, lambda each: plots.read_curves(each, self.generator)):
                return plots.read_plot(item, [curve for each in curves for curve in each])
        else:
            raise item.not_followed()
        raise NotFollowed(Diagnostic(item.place, "there is nothing to show"))

    def _column(self, item: Item) -> tuple[str, Generator]:
        return item.text("label") or item.text("name") or item.text("id"), self.generator(
            item, "dataReference"
        )


def _ranges_in(values: Sequence[float] | Calculation, known: Collection[str]) -> list[str]:
    references = values.references.values() if isinstance(values, Calculation) else ()
    return [each.own for each in references if each.own in known]


def _uniform(item: Item) -> list[float]:
    start, end, steps, kind = (
        item.number("start"),
        item.number("end"),
        item.steps(),
        item.text("type").lower(),
    )
    if steps >= MOST_RUNS:
        raise item.fault(f"{item} has more than the limit of {MOST_RUNS:,} values")
    if kind not in ("", "linear", "log"):
        raise item.fault(f"the type of {item} must be linear or log, not {kind[:40]!r}")
    if kind == "log" and not (start > 0 and end > 0):
        raise item.fault(f"{item} is logarithmic, so its ends must be greater than zero")
    return list((np.geomspace if kind == "log" else np.linspace)(start, end, steps + 1).tolist())
