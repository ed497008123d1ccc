"""Writes the record between each two stages as text, for reading."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import TypeVar

from cellml_compile.analysis.system import System
from cellml_compile.errors import Error
from cellml_compile.expr.text import listing
from cellml_compile.files import replacing
from cellml_compile.kernel.kernel import Kernel
from cellml_compile.model.model import Model

_Record = TypeVar("_Record", Model, System, Kernel)
_HEADING = "# Written by cellml-compile --dump"
_UNHEADED = re.compile(r"# model .*: time .*, voltage ")
"""How the first file begins in a dump of the releases that wrote no heading."""


def _first_line(path: Path) -> str:
    if not os.path.isfile(path):
        return ""
    with path.open(encoding="utf-8", errors="replace") as file:
        return file.readline(8192).rstrip()


def _model(model: Model) -> list[str]:
    lines = [f"# model {model.name}: time {model.time}, voltage {model.voltage}"]
    lines += [f"# {v.name} [{v.units}] at {v.place}" for v in model.variables.values()]
    lines += listing({f"{name}(0)": value for name, value in model.initial.items()})
    for name, equation in {**model.equations, **{f"{y}'": rate for y, rate in model.rates.items()}}.items():
        lines += listing({name: equation})
    return lines


def _system(system: System) -> list[str]:
    equations = system.equations
    lines = [f"# {y.value}: {verdict.kind}, as {verdict.reason}" for y, verdict in system.verdicts.items()]
    outputs = {f"{y.value}'": rate for y, rate in equations.rates.items()}
    outputs |= {f"diagonal({y.value})": slope for y, slope in system.diagonal.items()}
    for chain in system.chains:
        labels = chain.labels
        outputs |= {f"rate({labels[source]} -> {labels[to]})": r for (to, source), r in chain.rates.items()}
    return lines + listing(outputs, {node: name for name, node in equations.values.items()})


def _kernel(kernel: Kernel) -> list[str]:
    labels = [f"result({y.value})" for y in kernel.states]
    labels += [f"result {index}" for index in range(len(labels), len(kernel.updates))]
    lines = listing(dict(zip(labels, kernel.updates)), kernel.names)
    for index, table in enumerate(kernel.tables):
        lines += ["", f"# table {index}"]
        lines += listing({f"column {c}": column for c, column in enumerate(table.columns)}, kernel.names)
    return lines


class Dump:
    """Passes each record through, and writes it to the next numbered file if there is a folder."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder, self._count = folder, 0
        self._unheaded = folder is not None and bool(_UNHEADED.match(_first_line(folder / "01-model.txt")))

    def __call__(self, stage: str, record: _Record) -> _Record:
        if self._folder is not None:
            self._count += 1
            lines: list[str]
            if isinstance(record, Model):
                lines = _model(record)
            else:
                lines = _system(record) if isinstance(record, System) else _kernel(record)
            path = self._folder / f"{self._count:02}-{stage}.txt"
            if os.path.exists(path) and not self._unheaded and _first_line(path) != _HEADING:
                raise Error(
                    f"cannot write {path}: it exists, and cellml-compile did not write it\n"
                    "  Move it away, or choose another folder with --dump."
                )
            with replacing(path) as draft:
                draft.write_text(
                    "\n".join([_HEADING, *lines]) + "\n", encoding="utf-8", errors="backslashreplace"
                )
        return record
