"""Everything that is wrong with a file: errors against the specification, and warnings about its meaning."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace

from cellml_compile.cellml.document import Component
from cellml_compile.cellml.imports import ImportedFiles
from cellml_compile.cellml.reader import read_document
from cellml_compile.cellml.rules.connections import headed_connections
from cellml_compile.cellml.rules.context import File
from cellml_compile.cellml.source import Source, open_source
from cellml_compile.cellml.validate import validate
from cellml_compile.errors import CellMLError, Diagnostic, Place, printable
from cellml_compile.model.dimensions import check_dimensions, known_units
from cellml_compile.model.load import build_model, load_model
from cellml_compile.model.mmt.read import is_mmt
from cellml_compile.model.units import Units, UnitsTable


def check_file(path: str | os.PathLike[str], changes: Mapping[str, str] | None = None) -> list[Diagnostic]:
    """Every fault of a file and of its imports, by file and line, safe to print.

    The file is valid CellML if none is an error. Mismatched units inside equations, and whatever keeps the
    model from being solved, are warnings. What `Model.edit` has to say of the `changes` comes last.
    """
    faults = _faults(path)
    if changes and all(fault.severity != "error" for fault in faults):
        model = load_model(os.fspath(path))
        faults += [_safe(fault) for fault in model.edit(changes).warnings if fault not in model.warnings]
    return faults


def _faults(path: str | os.PathLike[str]) -> list[Diagnostic]:
    try:
        if is_mmt(os.fspath(path)):  # Myokit holds it to its own rules.
            return [_safe(fault) for fault in load_model(os.fspath(path)).warnings]
        source = open_source(os.fspath(path))
    except CellMLError as error:
        return [_safe(fault) for fault in error.diagnostics]
    files = validate(source)
    faults = [fault for file in files for fault in file.faults]
    mismatches: list[Diagnostic] = []
    if library := _library(files):
        table = UnitsTable(library)
        for file in files:
            faults += _check_connections(file, library, table)
            if document := library.documents.get(file.source.key):
                mismatches += check_dimensions(document, table)
    # The loader stumbles over many of the faults above, and would only say them again in other words.
    said = {fault.place for fault in faults} | {fault.message for fault in faults}
    faults += [fault for fault in _obstacles(source) if fault.place not in said and fault.message not in said]
    order = {file.source.name: -index for index, file in enumerate(files)}
    faults = sorted(faults + mismatches, key=lambda fault: (order.get(fault.place.file, 1), fault.place.line))
    return [_safe(fault) for fault in dict.fromkeys(faults)]


def _safe(fault: Diagnostic) -> Diagnostic:
    place = Place(printable(fault.place.file), fault.place.line)
    return Diagnostic(place, printable(fault.message), printable(fault.hint), fault.severity)


def _library(files: list[File]) -> ImportedFiles | None:
    """The files that the reader accepts. The rules have said what is wrong with the others."""
    try:
        library = ImportedFiles(files[-1].source)
    except CellMLError:
        return None
    for file in files[:-1]:
        with contextlib.suppress(CellMLError):
            library.documents[file.source.key] = read_document(file.source)
    return library


def _check_connections(file: File, library: ImportedFiles, table: UnitsTable) -> Iterator[Diagnostic]:
    """Connected variables need units that convert. Only CellML 2.0 makes that a matter of validity."""

    def end(component: str, variable: str) -> tuple[str, Units] | None:
        home = file.components.get(component)
        document = library.documents.get(home.file.source.key) if home else None
        entry = document.components.get(home.name) if home and document else None
        if document is None or not isinstance(entry, Component) or variable not in entry.variables:
            return None
        name = entry.variables[variable].units
        units = known_units(table, name, document, entry)
        return (f"{component}.{variable} in {name}", units) if units else None

    for connection, head in headed_connections(file):
        for link in file.find(connection, "map_variables"):
            first, second = (
                end(head.get(f"component_{n}", ""), link.get(f"variable_{n}", "")) for n in (1, 2)
            )
            if first and second and first[1].conversion_to(second[1]) is None:
                yield Diagnostic(
                    file.source.place(link),
                    f"{first[0]} is connected to {second[0]}, and the units do not convert",
                    f"In base units these are {first[1]} and {second[1]}.",
                    "error" if file.version == "2.0" else "warning",
                )


def _obstacles(source: Source) -> list[Diagnostic]:
    """What keeps the model from being solved, or else what the loader forgave."""
    try:
        return list(build_model(source, source.name).warnings)
    except CellMLError as error:
        return [replace(fault, severity="warning") for fault in error.diagnostics]
