"""Turns factors into values. A factor multiplies what the model makes a variable, given the cell's other values."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from cellml_compile.errors import UsageError
from cellml_compile.runtime import arrays
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.stepper import Stepper, builds_of
from cellml_compile.studies.population.inputs import ParameterTable, variable_of


def scaled(stepper: Stepper, table: ParameterTable, factors: Collection[str]) -> dict[str, Array]:
    """The table's columns as values, where those named in `factors` hold factors."""
    columns, waiting = dict(table.columns), list(factors)
    for name in factors:
        if (found := stepper.description.names(name)).variable in table.start:
            columns[name] = np.asarray(columns[name] * found.read(table.start[found.variable]))
            waiting.remove(name)
    sources = sources_of(stepper, columns)
    count = table.count() if any(values.ndim for values in columns.values()) else 1
    while waiting:
        ready = [name for name in waiting if sources[name].isdisjoint(waiting)]
        given = {source: columns[source] for name in ready for source in sorted(sources[name])}
        cells = stepper.cells(
            count if any(x.ndim for x in given.values()) else 1, parameters=given, threads=1
        )
        for name in ready:
            varies = any(columns[source].ndim for source in sources[name])
            if not varies and not cells[name][0]:
                raise UsageError(
                    f"{variable_of(stepper, name)} is 0 in the model"
                    + f" with the given {' and '.join(sorted(sources[name]))}" * bool(sources[name])
                    + ", so a factor cannot change it"
                )
            values = np.asarray(columns[name] * (cells[name] if varies else cells[name][0]))
            columns[name] = arrays.shaped(values, f"{name}, once scaled,", values.shape)
            waiting.remove(name)
    return columns


def sources_of(stepper: Stepper, columns: Collection[str]) -> dict[str, set[str]]:
    """For each column, the columns of the constants that the model computes it from."""
    known, variables = stepper.description.variables, {name: variable_of(stepper, name) for name in columns}
    constants = {variable: name for name, variable in variables.items() if known[variable].kind != "state"}
    sources = {}
    for name, variable in variables.items():
        if variable not in constants:  # What an initial value uses is not recorded.
            follows = builds_of(stepper).exposing(constants).manifest.initial_varies
            sources[name] = set(constants.values() if follows else ())
            continue
        reached = [variable]
        for each in reached:
            reached += [used for used in known[each].uses if used in known and used not in reached]
        sources[name] = {constants[used] for used in reached[1:] if used in constants}
    return sources
