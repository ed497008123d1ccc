"""A run's folder: its probes, frames and maps. The first rank writes, and all take part."""

from __future__ import annotations

import csv
import json
import os
import stat
import time
import zlib
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from cellml_compile.errors import Error, UsageError
from cellml_compile.files import check_outputs, replacing
from cellml_compile.formats.csv_output import csv_line
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue import picture, vtk
from cellml_compile.tissue.checkpoint import writing
from cellml_compile.tissue.ownership import (
    CHECKPOINTS,
    FRAME,
    MAPS,
    PROBES,
    PROBES_OPEN,
    RESULTS,
    checksum,
    is_a_runs,
    remove_drafts,
)
from cellml_compile.tissue.run import TissueRun

CHECKPOINT = CHECKPOINTS[0]
_MOST_DRAWN = 20_000


class Folder:
    def __init__(self, path: Path, run: TissueRun) -> None:
        self.path, self._run = path, run
        self._probes, self._frames = path / PROBES, path / "frames"
        self._length = self._checksum = 0
        self._listed, self._heading = -np.inf, csv_line(run.labels)
        self._earlier: list[Path] = []
        self._modes: dict[Path, int] = {}

    def claim(self, stack: ExitStack) -> None:
        """Make the folder, and keep other runs out of it until the stack closes."""

        def work() -> None:
            with writing(self.path):
                if self.path.exists() and not self.path.is_dir():
                    raise Error(f"cannot write {self.path}: it is not a folder")
                self.path.mkdir(parents=True, exist_ok=True)
            with suppress(ImportError, OSError):  # Not every system has locks.
                import fcntl

                stack.callback(os.close, handle := os.open(self.path, os.O_RDONLY))
                try:
                    fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    raise Error(f"another run is writing to {self.path}") from None

        self._run.ranks.on_first(work)

    def survey(self) -> None:
        """Find what earlier runs wrote. Refuse to run if that would cost an input, or a file that none wrote."""
        run, output = self._run, self._run.config.output
        names = ["summary.json", "maps.vti", *(f"{name}.npy" for name in MAPS)]
        names += [PROBES] * bool(output.probes) + ["tissue.png"] * output.picture
        names += ["frames.pvd"] * bool(output.frame_steps) + [*CHECKPOINTS[:2]] * (
            output.checkpoint_steps != 0
        )

        def is_needed(path: Path) -> bool:
            if frame := FRAME.fullmatch(path.name):
                is_due = output.frame_steps and int(frame[1]) * output.frame_steps <= run.config.solver.steps
                return bool(is_due) and path == self._frame(int(frame[1]))
            return path.name in names

        def work() -> None:
            if output.frame_steps and os.path.lexists(self._frames) and not self._frames.is_dir():
                raise Error(f"cannot write {self._frames}: it is not a folder")
            there = [self.path / name for name in (PROBES, *CHECKPOINTS, *RESULTS)]
            there += [path for path in self._frames.glob("*") if FRAME.fullmatch(path.name)]
            there = list(filter(os.path.lexists, there))
            self._earlier = [path for path in there if is_a_runs(path, self._heading.encode())]
            earlier = set(self._earlier)
            foreign = [path for path in there if path not in earlier and is_needed(path)]
            inputs = list(run.inputs()) if earlier or foreign else []
            try:
                for path in [*foreign, *earlier]:
                    check_outputs({"the run's output": path}, inputs)
            except UsageError as error:
                raise UsageError(f"{error}\n  Choose another folder for the output.") from None
            if foreign:
                listed = ", ".join(str(path.relative_to(self.path)) for path in foreign[:6])
                raise UsageError(
                    f"{self.path} holds files that this run would overwrite, and that are not as a run wrote them: "
                    f"{listed}{', ...' * (len(foreign) > 6)}\n"
                    "  Move them away, or choose another folder for the output."
                )

        with writing(self.path):
            run.ranks.on_first(work)

    def begin(self, notes: Mapping[str, int] | None) -> None:
        """Remove what was written after the checkpoint that has these notes, or with None all of an earlier run."""
        run, every = self._run, self._run.config.output.frame_steps
        self._first_frame = notes["first_frame"] if notes else -(-run.loop.step // max(every, 1))
        last = run.loop.step // every if notes and every else -1
        kept = [*CHECKPOINTS[:2]] * (notes is not None) + [PROBES] * bool(notes)

        def work() -> None:
            for path in self._earlier:
                self._modes[path] = stat.S_IMODE(path.stat().st_mode)
            if notes:
                self._rewind_probes(notes["probe_bytes"], notes["probe_crc32"])
            if notes and self._length:
                (self.path / PROBES_OPEN).touch()
            for path in self._earlier:
                if path.name not in kept and not (
                    (frame := FRAME.fullmatch(path.name)) and int(frame[1]) <= last
                ):
                    path.unlink(missing_ok=True)
            for folder in (self.path, self._frames):
                remove_drafts(folder)
            if not notes and len(run.labels) > 1:
                (self.path / PROBES_OPEN).touch()
                self._append(self._heading)
                self.keep_mode(self._probes, stat.S_IWUSR)

        with writing(self.path):
            run.ranks.on_first(work)

    def keep_mode(self, path: Path, more: int = 0) -> None:
        """Give a new file the permissions of the one that `begin` removed. Only the first rank knows any."""
        if path in self._modes:
            with suppress(OSError):
                path.chmod(self._modes.pop(path) | more)

    def _frame(self, number: int) -> Path:
        return self._frames / f"frame_{number:06}.vti"

    def _rewind_probes(self, length: int, crc: int) -> None:
        if not length:
            return
        if checksum(self._probes, length) != (length, crc):
            raise Error(
                f"{self._probes} is missing or has changed since the checkpoint, so the run cannot go on"
            )
        self._length, self._checksum = length, crc
        os.truncate(self._probes, length)

    def _append(self, text: str) -> None:
        with writing(self._probes), self._probes.open("ab") as file:
            file.write(content := text.encode())
        self._length, self._checksum = self._length + len(content), zlib.crc32(content, self._checksum)

    def add_samples(self, rows: Array) -> None:
        if len(rows) and rows.shape[1] > 1:
            rows = rows[:, : len(self._run.labels)]
            line = ",".join(["%.12g"] + ["%r"] * (rows.shape[1] - 1)) + "\n"
            self._run.ranks.on_first(lambda: self._append(line * len(rows) % tuple(rows.ravel().tolist())))

    def add_frame(self) -> None:
        run = self._run
        fields = {"voltage": run.loop.domain.gathered(run.watched("before"), np.float32)}
        if run.loop.elliptic:
            fields["extracellular"] = run.loop.extracellular()

        def work() -> None:
            number = run.loop.step // run.config.output.frame_steps
            vtk.write_image(self._frame(number), run.config.grid, fields)
            self.keep_mode(self._frame(number))
            if time.monotonic() > self._listed + 1:
                self.list_frames()

        run.ranks.on_first(work)

    def list_frames(self) -> None:
        """On the first rank alone."""
        if every := self._run.config.output.frame_steps:
            numbers = range(self._first_frame, self._run.loop.step // every + 1)
            frames = [(n * every * self._run.config.solver.dt, f"frames/frame_{n:06}.vti") for n in numbers]
            vtk.write_collection(self.path / "frames.pvd", frames)
            self._listed = time.monotonic()

    def notes(self) -> dict[str, int]:
        """What a checkpoint must say of the folder. The probes are on the disk before it does."""

        def work() -> dict[str, int]:
            self.list_frames()
            if self._length:
                with writing(self._probes), self._probes.open("ab") as file:
                    os.fsync(file.fileno())
            return {
                "probe_bytes": self._length,
                "probe_crc32": self._checksum,
                "first_frame": self._first_frame,
            }

        return self._run.ranks.on_first(work)

    def write_maps(self) -> None:
        """The arrays take their places last, since maps.vti is what shows that a run wrote them."""
        with ExitStack() as stack:
            drafts = {name: self._write_map(name, stack) for name in MAPS}
            self._run.ranks.on_first(lambda: self._show_maps(drafts))
            self._run.ranks.on_first(stack.close)
        self._run.ranks.on_first(self._draw)

    def _write_map(self, name: str, drafts: ExitStack) -> Path:
        run, path, files = self._run, self.path / f"{name}.npy", []

        def begin() -> Path:
            draft = drafts.enter_context(replacing(path))
            files.append(stack.enter_context(draft.open("wb")))
            header = {
                "descr": np.dtype(float).str,
                "fortran_order": False,
                "shape": run.config.geometry.shape,
            }
            np.lib.format.write_array_header_1_0(files[0], header)
            return draft

        with writing(path), ExitStack() as stack:
            draft = run.ranks.on_first(begin)
            whole = run.loop.domain.gathered(run.watched(name))
            run.ranks.on_first(lambda: files[0].write(whole.data))
            run.ranks.on_first(stack.close)
        return draft

    def _show_maps(self, drafts: Mapping[str, Path]) -> None:
        self.list_frames()
        maps = {name: np.load(draft, mmap_mode="r") for name, draft in drafts.items()}
        vtk.write_image(self.path / "maps.vti", self._run.config.grid, maps)

    def _draw(self) -> None:
        config = self._run.config
        if config.output.picture:
            maps = {name: np.load(self.path / f"{name}.npy", mmap_mode="r") for name in MAPS}
            if all(np.isnan(plane).all() for plane in np.atleast_2d(maps["repolarisation"])):
                del maps["repolarisation"]
            picture.draw(self.path / "tissue.png", Path(config.name).name, config.grid, maps, self._traces())

    def _traces(self) -> dict[str, Array]:
        """Enough of the potentials to draw."""
        run = self._run
        if not self._length:
            return {}
        stride = 1 + run.loop.step // run.config.output.probe_steps // _MOST_DRAWN
        with self._probes.open(encoding="utf-8", newline="") as file:
            next(reader := csv.reader(file))
            rows = [
                [float(row[at]) for at in run.potentials] for n, row in enumerate(reader) if n % stride == 0
            ]
        return {run.labels[at]: values for at, values in zip(run.potentials, np.transpose(rows))}

    def write_summary(self, summary: Mapping[str, Any]) -> dict[str, Any]:
        """Returns it with the checksum of the probes."""

        def work() -> dict[str, Any]:
            whole = {**summary, "probes_crc32": self._checksum if self._length else None}
            with replacing(self.path / "summary.json") as draft:
                draft.write_text(json.dumps(whole, indent=2) + "\n", encoding="ascii")
            with writing(self.path):
                (self.path / PROBES_OPEN).unlink(missing_ok=True)
            for name in RESULTS:
                self.keep_mode(self.path / name)
            return whole

        return self._run.ranks.on_first(work)
