"""The values of data generators, in the models' own units."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from cellml_compile.cellml.sedml.records import Generator, RepeatedTask, VariableReference
from cellml_compile.errors import CellMLError
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.node import symbol
from cellml_compile.model.model import Alias
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.names import derivative_name, differentiated
from cellml_compile.studies.sedml.runs import Run, Setting
from cellml_compile.studies.sedml.tasks import AnyTask, Runner, models_of, within

Rows = list[Array]
"""A row for each run, in order. Rows may differ in length."""


def aligned(parts: Sequence[Rows]) -> list[Rows]:
    """With as many rows, and rows as long. One row serves for all, as does one value. What else lacks is NaN."""
    count = max(map(len, parts), default=1)
    filled = [
        rows * count if len(rows) == 1 else rows + [np.empty(0)] * (count - len(rows)) for rows in parts
    ]
    lengths = [max(map(len, rows)) for rows in zip(*filled)]
    return [[stretched(row, length) for row, length in zip(rows, lengths)] for rows in filled]


def stretched(row: Array, length: int) -> Array:
    return np.repeat(row, length) if len(row) == 1 else np.append(row, np.full(length - len(row), np.nan))


class Label(NamedTuple):
    name: str
    units: str


class Generators:
    def __init__(self, runner: Runner) -> None:
        self.runner, self.experiment = runner, runner.experiment
        self._rows: dict[str, Rows] = {}

    def prepare(self, generators: Iterable[Generator]) -> list[AnyTask]:
        """Have all that they use recorded. Returns the tasks that they need, in the file's order."""
        needed, pending = set(), list(generators)
        for generator in pending:
            for each in generator.calculation.references.values():
                if (other := self.experiment.generators.get(each.own)) and other not in pending:
                    pending.append(other)
                elif each.task and each.own not in (*self.experiment.generators, *self.experiment.data):
                    needed.add(each.task)
                    for key in self._models(each) if each.target else ():
                        name = self._variable(each, key).target
                        self.runner.subject(key).recorded[name] = None
        return [task for key, task in self.experiment.tasks.items() if key in needed]

    def _models(self, reference: VariableReference) -> list[str]:
        run = models_of(self.experiment.tasks[reference.task]) if reference.task else [reference.model]
        return [reference.model] if reference.model in run else run

    def _variable(self, reference: VariableReference, key: str) -> Alias:
        assert reference.target
        found = self.runner.models.find(key, reference.target)
        if not reference.degree:
            return found
        state = found.target + "'" * (reference.degree - 1)
        if state not in self.runner.subject(key).model.rates:
            raise CellMLError.at(reference.place, f"{state} is no state, so its rate is not known")
        return Alias(derivative_name(state), found.factor)

    def label(self, generator: Generator) -> Label:
        """One that is just a variable has its units, and unless it has a name, the variable's."""
        formula, name = generator.calculation.formula, generator.name or generator.id
        each = generator.calculation.references[formula.value] if formula.op == "symbol" else None
        if each is None or each.own or each.reduction:
            return Label(name, "")
        model = self.runner.subject(key := self._models(each)[0]).model
        found = self._variable(each, key) if each.target else Alias(model.time or "")
        variable = model.variables.get(differentiated(found.target) or found.target)
        if variable is None or found != Alias(found.target):
            return Label(name, "")
        per = f"/{model.variables[str(model.time)].units}" if each.degree else ""
        return Label(generator.name or found.target, variable.units + per)

    def rows(self, generator: Generator) -> Rows:
        if generator.id not in self._rows:
            references = generator.calculation.references
            parts = aligned([self._reference(each) for each in references.values()] or [[np.zeros(1)]])
            given = {symbol(name): np.concatenate(rows) for name, rows in zip(references, parts)}
            ends = np.cumsum(list(map(len, parts[0])))
            (values,) = evaluate([generator.calculation.formula], given)
            self._rows[generator.id] = np.split(np.broadcast_to(values, ends[-1]).astype(float), ends[:-1])
        return self._rows[generator.id]

    def _reference(self, reference: VariableReference) -> Rows:
        runs: list[Run] = []
        if reference.own in self.experiment.data:
            rows = [np.array(self.experiment.data[reference.own])]
        elif reference.own in self.experiment.generators:
            rows = self.rows(self.experiment.generators[reference.own])
        elif not reference.task:
            found, subject = self._variable(reference, reference.model), self.runner.subject(reference.model)
            rows = [np.array([found.factor * subject.value(found.target, Setting()) + found.offset])]
        else:
            runs = [
                run for run in self.runner.runs[reference.task] if run.task.model in self._models(reference)
            ]
            rows = [self._row(reference, run) for run in runs]
        return self._reduced(reference, rows, runs) if reference.reduction else rows

    def _row(self, reference: VariableReference, run: Run) -> Array:
        if reference.own:
            if reference.own not in run.ranges:
                raise CellMLError.at(
                    reference.place, f"{reference.own} is no range of the task {reference.task}"
                )
            return np.array([run.ranges[reference.own]])
        if reference.target is None:
            return run.in_file_units(None)
        found = self._variable(reference, run.task.model)
        return found.factor * run.in_file_units(found.target) + found.offset

    def _reduced(self, reference: VariableReference, rows: Rows, runs: Sequence[Run]) -> Rows:
        """A plain task's dimension is time, and a repeated task's its repeats, or both if it concatenates them."""
        groups, in_time = [rows], True
        if reference.over:
            inside = {task.id: task for task in within(self.experiment.tasks[reference.task])} if runs else {}
            if missing := [key for key in reference.over if key not in inside]:
                raise CellMLError.at(reference.place, f"this variable has no dimension {missing[0]}")
            tasks = [inside[key] for key in reference.over]
            in_time = any(not isinstance(task, RepeatedTask) or task.concatenates for task in tasks)
            by_path: dict[object, Rows] = {}
            for run, row in zip(runs, rows):
                path = tuple((key, None if key in reference.over else at, sub) for key, at, sub in run.path)
                by_path.setdefault(path, []).append(row)
            groups = list(by_path.values())
        reduce = getattr(np, reference.reduction)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", RuntimeWarning)  # Of nothing but NaN, the result is NaN.
            if in_time:
                return [np.array([reduce(np.concatenate(group))]) for group in groups]
            return [
                reduce([stretched(row, max(map(len, group))) for row in group], axis=0) for group in groups
            ]
