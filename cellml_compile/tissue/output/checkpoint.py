"""A tissue's whole state in one file, whose bytes do not depend on the ranks that wrote it.

The file is a line that names the format and its version, a line of JSON, tables of little-endian doubles with a
row per node, and the SHA-256 of all that. Version 2 adds `Part`s, and a file with none is still of version 1.
"""

from __future__ import annotations

import dataclasses
import hashlib
import itertools
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from cellml_compile import __version__
from cellml_compile.errors import Error, printable
from cellml_compile.files import keep_permissions
from cellml_compile.runtime.stepper import builds_of
from cellml_compile.tissue.assembly import CellKind, described
from cellml_compile.tissue.configuration.config import Config
from cellml_compile.tissue.loop import Loop
from cellml_compile.tissue.output.checkpoint_parts import Beats, Owed, Part, Sleep, Table
from cellml_compile.tissue.output.row_order import fill_rows, send_rows
from cellml_compile.tissue.setting import Setter

VERSION = 2
_FORMAT = b"cellml-compile tissue checkpoint "
_DIGEST_BYTES = 32
_PIECE = 1 << 22


def _plain(value: Any) -> Any:
    """As JSON, with a hash for each array and file. What is None is left out, so that a field can be added."""
    if dataclasses.is_dataclass(value):
        fields = [field for field in dataclasses.fields(value) if field.compare]
        return {f.name: _plain(getattr(value, f.name)) for f in fields if getattr(value, f.name) is not None}
    if isinstance(value, np.ndarray):
        digest = hashlib.sha256()
        for part in np.array_split(value, min(len(value), 1 + value.size // _PIECE)):
            digest.update(np.ascontiguousarray(part, dtype="<f8").data)
        return digest.hexdigest()
    if isinstance(value, Path):
        return hashlib.sha256(value.read_bytes()).hexdigest()
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    return list(map(_plain, value)) if isinstance(value, (list, tuple)) else value


def _fingerprints(config: Config, methods: Sequence[str]) -> dict[str, str]:
    """A method that the configuration leaves out counts as that of `methods`, which has one for each kind."""
    cells = iter([replace(cell, method=cell.method or method) for cell, method in zip(config.cells, methods)])
    cell = next(cells)
    regions = tuple(replace(each, cell=next(cells)) if each.cell else each for each in config.region)
    parts = _plain(replace(config, cell=cell, region=regions))
    parts = {config.geometry.table: parts.pop("geometry"), **parts}
    parts["model"] = [
        cell.given.digest() if cell.given else _plain(Path(cell.model)) for cell in config.cells
    ]
    texts = {name: json.dumps(part, sort_keys=True, default=str) for name, part in parts.items()}
    return {name: hashlib.sha256(text.encode()).hexdigest()[:16] for name, text in texts.items()}


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise Error(f"cannot write {path}: {error.strerror or error}") from None


def previous(path: Path) -> Path:
    return path.with_name(f"{path.name}.previous")


def is_checkpoint(beginning: bytes) -> bool:
    """Whether a file begins as one does, however soon it was cut short."""
    return _FORMAT.startswith(beginning[: len(_FORMAT)])


def _damaged(path: Path, cause: str) -> Error:
    hint = f"\n  The one before it is {previous(path)}: put that in its place to go on from there."
    return Error(f"the checkpoint {path} is damaged: {cause}{hint * previous(path).is_file()}")


def _checked(path: Path, file: BinaryIO) -> dict[str, Any]:
    first = file.readline(80)
    if not first.startswith(_FORMAT) or not (version := first[len(_FORMAT) :].strip()).isdigit():
        raise _damaged(path, "it does not begin as a checkpoint does")
    if int(version) > VERSION:
        raise Error(
            f"the checkpoint {path} has version {int(version)}, and this cellml-compile reads version {VERSION}\n"
            "  Upgrade cellml-compile."
        )
    digest, left = hashlib.sha256(first), os.fstat(file.fileno()).st_size - len(first) - _DIGEST_BYTES
    while left > 0 and (piece := file.read(min(left, _PIECE))):
        digest.update(piece)
        left -= len(piece)
    if file.read() != digest.digest():
        raise _damaged(path, "it is cut short, or its checksum does not match")
    file.seek(len(first))
    header: dict[str, Any] = json.loads(file.readline())
    return header | {"offset": file.tell()}


def read_header(path: Path) -> dict[str, Any]:
    """Of a file that is whole."""
    try:
        with path.open("rb") as file:
            return _checked(path, file)
    except OSError as error:
        raise Error(f"cannot read the checkpoint {path}: {error.strerror}") from None
    except ValueError:
        raise _damaged(path, "its header is no JSON") from None


class Checkpoints:
    """Writes and reads those of one tissue. All ranks take part."""

    def __init__(self, config: Config, loop: Loop, kinds: Sequence[CellKind], setter: Setter) -> None:
        self._config, self._loop, self._ranks = config, loop, (ranks := loop.domain.ranks)
        self._tables = [Table.whole(loop.domain.nodes, 5, loop.maps.rows, loop.maps.set_rows)]
        for kind in kinds:
            width, group = (
                len(kind.stepper.state_names) + builds_of(kind.stepper).base.carry_size,
                kind.group,
            )
            own = group and Table(group.nodes, width, group.rows, group.set_rows)
            self._tables.append(own or Table.of(loop.domain.nodes[:0], np.empty((0, width))))
        if elliptic := loop.elliptic:
            self._tables.append(Table.whole(elliptic.free, 5, elliptic.history, elliptic.set_history))
        self._parts: dict[str, Part] = {
            "beats": Beats(loop),
            "set": setter,
            "owed": Owed(loop),
            "sleep": Sleep(loop),
        }
        counts = np.sum(ranks.everyones([len(table.nodes) for table in self._tables]), axis=0)
        self._about = {
            "release": __version__,
            "cells": json.loads(json.dumps([described(kind, config.solver.dt) for kind in kinds])),
            "builds": ranks.firsts([kind.stepper.description.library_sha256 for kind in kinds]),
            "configuration": ranks.on_first(
                lambda: _fingerprints(config, [kind.stepper.method for kind in kinds])
            ),
            "activation_mv": loop.threshold,
            "tables": [[int(rows), table.width] for rows, table in zip(counts, self._tables)],
        }

    def _all_tables(self, notes: Mapping[str, Any]) -> Iterator[Table]:
        yield from self._tables
        for name, note in notes.items():
            yield from self._parts[name].tables(note)

    def write(self, path: Path, notes: Mapping[str, object], keep_previous: bool) -> None:
        """The file is replaced only by one that is whole and on the disk."""
        loop, drafts = self._loop, (path.with_name(f"{path.name}.draft{n or ''}") for n in itertools.count())
        header = {"step": loop.step, "time_ms": loop.step * self._config.solver.dt, **self._about, **notes}
        if parts := {name: note for name, part in self._parts.items() if (note := part.note()) is not None}:
            header["parts"] = parts
        digest, files = hashlib.sha256(), list[BinaryIO]()

        def put(content: Any) -> None:
            content = content.astype("<f8", copy=False) if isinstance(content, np.ndarray) else content
            digest.update(content)
            files[0].write(content)

        def begin() -> None:
            draft = next(each for each in drafts if not os.path.lexists(each))
            files.append(draft.open("xb"))
            stack.callback(_discard, files[0], draft)
            put(b"%s%d\n%s\n" % (_FORMAT, VERSION if parts else 1, json.dumps(header).encode()))

        def finish() -> None:
            files[0].write(digest.digest())
            files[0].flush()
            os.fsync(files[0].fileno())
            files[0].close()
            keep_permissions(path, draft := Path(files[0].name))
            if keep_previous and path.is_file():
                _keep(path)
            draft.replace(path)

        with writing(path), ExitStack() as stack:
            self._ranks.on_first(begin)
            for table in self._all_tables(parts):
                send_rows(loop.domain, table, put)
            self._ranks.on_first(finish)
        for group in loop.groups:
            group.forget_solvers()

    def _changed(self, header: Mapping[str, Any]) -> list[str]:
        old, new = header["configuration"], self._about["configuration"]
        cells, methods = self._config.cells, [cell["method"] for cell in header["cells"]]
        if len(methods) == len(cells) and any(cell.method is None for cell in cells):
            new = self._ranks.on_first(lambda: _fingerprints(self._config, methods))
        return [name for name in {**old, **new} if old.get(name) != new.get(name)]

    def _has_same_cells(self, header: Mapping[str, Any]) -> bool:
        return header["tables"] == self._about["tables"] and all(
            map(_agree, header["cells"], self._about["cells"])
        )

    def chose_otherwise(self, header: Mapping[str, Any]) -> bool:
        """Whether it is of this configuration, but a search or a default gave its cells another method or step."""
        return not self._changed(header) and not self._has_same_cells(header)

    def misfit(self, header: Mapping[str, Any]) -> str | None:
        """Why a checkpoint is not one of this tissue."""
        theirs, ours = (
            ", ".join(f"{cell['model']} under {cell['method']}" for cell in about["cells"])
            for about in (header, self._about)
        )
        changed = self._changed(header)
        is_open = any(cell.method in (None, "auto") for cell in self._config.cells)
        if theirs != ours and not (is_open and changed):
            return f"it has {printable(theirs)}, and this run has {printable(ours)}"
        if changed:
            return f"the {' and the '.join(changed)} of {self._config.name} changed since"
        return None if self._has_same_cells(header) else "its cells have other states, steps or options"

    def require_fit(self, path: Path, header: Mapping[str, Any]) -> None:
        if cause := self.misfit(header):
            raise Error(f"the checkpoint {path} is of another tissue: {cause}")

    def cautions(self, path: Path, header: Mapping[str, Any]) -> Iterator[str]:
        """How a run that goes on from a checkpoint differs from one that was never stopped."""
        if header["builds"] != self._about["builds"]:
            yield (
                f"{path} was written with another build of the model, so the run goes on to rounding and not bit "
                "for bit. A file that the model imports, the compiler or the processor has changed."
            )
        old, new = header.get("activation_mv", self._config.output.threshold), self._loop.threshold
        if old != new and header["step"] > self._config.output.map_from:
            yield (
                f"the maps in {path} have the threshold {old:g} mV, and this run has {new:g} mV, so their times "
                f"up to {header['time_ms']:g} ms may be missing or differ. Start again to mend that."
            )

    def read(self, path: Path, header: Mapping[str, Any]) -> None:
        """One that fits. Each rank reads its own rows."""
        offset, notes = header["offset"], header.get("parts", {})
        for table in self._all_tables(notes):
            offset = fill_rows(self._loop.domain, table, path, offset)
        for name, part in self._parts.items():
            part.restored(notes.get(name))
        self._loop.go_to(header["step"])
        if self._loop.elliptic:
            self._loop.elliptic.recall()


def _agree(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    """A later release may have more options."""
    options = all(new["options"].get(name, value) == value for name, value in old["options"].items())
    return options and all(
        old.get(key) == new.get(key) for key in ("method", "states", "step_ms", "long_step")
    )


def _discard(file: BinaryIO, draft: Path) -> None:
    with suppress(OSError):
        file.close()
    draft.unlink(missing_ok=True)


def _keep(path: Path) -> None:
    """With a link, there is no moment at which `path` is missing."""
    previous(path).unlink(missing_ok=True)
    try:
        os.link(path, previous(path))
    except OSError:
        path.replace(previous(path))
