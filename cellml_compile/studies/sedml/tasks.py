"""Goes through a task's repeats and changes, and has each of its runs done."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

from cellml_compile.cellml.sedml.reader import MOST_RUNS
from cellml_compile.cellml.sedml.records import Calculation, RepeatedTask, SedmlDocument, SetValue, Task
from cellml_compile.errors import CellMLError, Diagnostic, Place
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.node import symbol
from cellml_compile.model.load import script_models
from cellml_compile.model.model import Alias
from cellml_compile.studies.sedml.runs import Flags, Run, Setting, Subject
from cellml_compile.studies.sedml.simulating import RunBatch, batches
from cellml_compile.studies.sedml.solvers import solver_for

AnyTask = Task | RepeatedTask
_Settings = dict[str, Setting]
_Path = tuple[tuple[str, int, int], ...]


def within(task: AnyTask) -> Iterator[AnyTask]:
    """The task and all that it repeats, each once."""
    pending = [task]
    for each in pending:
        yield each
        inner = [sub.task for sub in each.subtasks] if isinstance(each, RepeatedTask) else []
        pending += [other for other in dict.fromkeys(inner) if other not in pending]


def models_of(task: AnyTask) -> list[str]:
    return list(dict.fromkeys(each.model for each in within(task) if isinstance(each, Task)))


def shown_tasks(experiment: SedmlDocument) -> list[AnyTask]:
    """What is written where no output says: the plain tasks, and then each scan that is not part of another."""
    plain = [task for task in experiment.tasks.values() if isinstance(task, Task)]
    scans = [task for task in experiment.tasks.values() if isinstance(task, RepeatedTask)]
    inner = {sub.task.id for scan in scans for sub in scan.subtasks}
    # OpenCOR wraps every task in one repeat that changes nothing.
    return [
        *plain,
        *(scan for scan in scans if scan.id not in inner and (_count(scan, {}) > 1 or _changes(scan))),
    ]


def _changes(task: AnyTask) -> list[SetValue]:
    scans = [each for each in within(task) if isinstance(each, RepeatedTask)]
    lists = [scan.changes for scan in scans] + [sub.changes for scan in scans for sub in scan.subtasks]
    return [change for changes in lists for change in changes]


def _count(task: AnyTask, known: dict[str, int]) -> int:
    if isinstance(task, RepeatedTask) and task.id not in known:
        known[task.id] = task.count * sum(_count(sub.task, known) for sub in task.subtasks)
    return known.get(task.id, 1)


class Runner:
    def __init__(self, experiment: SedmlDocument, flags: Flags) -> None:
        self.experiment, self.flags = experiment, flags
        self.models = script_models(experiment.script)
        self.subjects: dict[str, Subject] = {}
        self.runs: dict[str, list[Run]] = {}
        """Those of each task that has been done, in order."""
        self._pending: list[Run] = []
        self._done, self._total = 0, 0
        self._progress: Callable[[float], None] = lambda _: None

    def subject(self, key: str) -> Subject:
        if key not in self.subjects:
            self.subjects[key] = Subject(self.models[key], self.flags)
        return self.subjects[key]

    def prepare(self, tasks: Sequence[AnyTask]) -> None:
        """Read their models, and find what they set."""
        for task in tasks:
            self._total += _count(task, {})
            if self._total > MOST_RUNS:
                raise CellMLError.at(task.place, f"the tasks have more than the limit of {MOST_RUNS:,} runs")
            for each in within(task):
                if isinstance(each, Task):
                    solver = solver_for(each.simulation.algorithm, self.flags.names_method)
                    self.subject(each.model).method = solver.method
            for change in _changes(task):
                self._prepare_change(change, task)

    def _prepare_change(self, change: SetValue, task: AnyTask) -> None:
        subject, place = self.subject(change.model), change.target.place
        name = self.models.find(change.model, change.target).target
        if change.model not in models_of(task):
            self._warn(place, f"this changes the model {change.model}, which the task {task.id} does not run")
        if name in subject.pinned:
            self._warn(place, f"this change is not made, as the command line sets {name}")
        elif name in subject.constants:
            subject.exposed.add(name)
        elif name not in subject.model.rates:
            raise CellMLError.at(
                place, f"{name} changes during a run, so it cannot be set. Only constants and states can."
            )

    def do(self, tasks: Sequence[AnyTask], progress: Callable[[float], None]) -> None:
        """Each starts from its models as they are listed."""
        self._progress = progress
        for task in tasks:
            self.runs[task.id] = list(self._visit(task, {}, {}, (), {}))
        self._catch_up()

    def _catch_up(self) -> None:
        """Runs wait until a result is needed, so that many can go together."""
        pending, self._pending = self._pending, []
        for runs in batches(pending):
            RunBatch(runs).do(partial(self._report, len(runs)))
            self._done += len(runs)
            self._report(0, 0)

    def _report(self, runs: int, share: float) -> None:
        self._progress((self._done + runs * share) / self._total)

    def _visit(
        self, task: AnyTask, settings: _Settings, around: _Settings, path: _Path, ranges: Mapping[str, float]
    ) -> Iterator[Run]:
        """`settings` is how the models stand, and `around` only what the tasks around this one have set."""
        if isinstance(task, RepeatedTask):
            yield from self._repeat(task, settings, around, path, ranges)
            return
        setting = settings.get(task.model, Setting())
        run = Run(task, self.subject(task.model), setting, path, ranges)
        self._pending.append(run)
        settings[task.model] = setting._replace(states={}, last=run)
        yield run

    def _repeat(
        self,
        task: RepeatedTask,
        settings: _Settings,
        around: _Settings,
        path: _Path,
        outer: Mapping[str, float],
    ) -> Iterator[Run]:
        own = models_of(task)
        reset = {key: self._reset(task, around.get(key, Setting())) for key in own if task.resets}
        entry = settings | reset
        for repeat in range(task.count):
            settings |= reset
            ranges, given = dict(outer), dict(around)
            for key, values in task.ranges.items():
                # A functional range sees the models as they were before the first repeat.
                if isinstance(values, Calculation):
                    ranges[key] = self._value(values, own[0], entry, ranges, task.place)
                else:
                    ranges[key] = values[repeat]
            self._change(task.changes, settings, given, ranges)
            for position, sub in enumerate(task.subtasks):
                self._change(sub.changes, settings, given, ranges)
                yield from self._visit(
                    sub.task, settings, given, (*path, (task.id, repeat, position)), ranges
                )

    def _reset(self, task: RepeatedTask, around: Setting) -> Setting:
        """Taken at its word, SED-ML would undo an outer scan at each inner repeat. No file means that."""
        if around.constants or around.states:
            self.flags.tell(
                f"note: {task.id} resets the model, and keeps the values that the tasks around it set"
            )
        return around

    def _change(
        self, changes: Sequence[SetValue], settings: _Settings, given: _Settings, ranges: Mapping[str, float]
    ) -> None:
        for change in changes:
            subject, found = self.subject(change.model), self.models.find(change.model, change.target)
            value = self._value(change.calculation, change.model, settings, ranges, change.target.place)
            new = {found.target: (value - found.offset) / found.factor}
            for changed in (settings, given):
                old = changed.get(change.model, Setting())
                if found.target in subject.exposed:
                    changed[change.model] = old._replace(constants={**old.constants, **new})
                elif found.target not in subject.pinned:
                    changed[change.model] = old._replace(states={**old.states, **new})

    def _value(
        self,
        calculation: Calculation,
        model: str,
        settings: _Settings,
        ranges: Mapping[str, float],
        place: Place,
    ) -> float:
        given = {}
        for name, each in calculation.references.items():
            key = each.model or model
            subject, setting = self.subject(key), settings.get(key, Setting())
            if each.own and each.own not in ranges:
                raise CellMLError.at(
                    each.place, f"the range {each.own} belongs to no task that is running here"
                )
            if each.own:
                given[symbol(name)] = ranges[each.own]
            else:
                found = self.models.find(key, each.target) if each.target else Alias(subject.model.time or "")
                if setting.last and found.target not in subject.constants:
                    self._catch_up()
                given[symbol(name)] = found.factor * subject.value(found.target, setting) + found.offset
        if not math.isfinite(value := float(evaluate([calculation.formula], given)[0])):
            raise CellMLError.at(place, f"this gives {value}, where {dict(ranges)}")
        return value

    def _warn(self, place: Place, message: str) -> None:
        self.flags.tell(str(Diagnostic(place, message, "", "warning")))
