"""A run's folder: its probes, frames and maps. The first rank writes, and all take part."""

from __future__ import annotations

import csv
import io
import json
import os
import re
import shutil
import time
import zlib
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from cellml_compile.errors import Error
from cellml_compile.files import replacing
from cellml_compile.runtime.arrays import Array
from cellml_compile.studies.tissue import picture, vtk
from cellml_compile.studies.tissue.checkpoint import previous, writing
from cellml_compile.studies.tissue.run import Run

CHECKPOINT = "checkpoint"
_MAPS = ("activation", "repolarisation")
_RESULTS = ("summary.json", "activation.npy", "repolarisation.npy", "maps.vti", "tissue.png")
_FRAME = re.compile(r"frame_(\d+)\.vti")
_MOST_DRAWN = 20_000


class Folder:
    def __init__(self, path: Path, run: Run) -> None:
        self.path, self._run = path, run
        self._probes, self._frames = path / "probes.csv", path / "frames"
        self._length = self._checksum = 0
        self._listed = -np.inf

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

    def begin(self, notes: Mapping[str, int] | None) -> None:
        """Remove what was written after the checkpoint that has these notes, or with None all of an earlier run."""
        run, every = self._run, self._run.config.output.frame_steps
        self._first_frame = notes["first_frame"] if notes else -(-run.loop.step // max(every, 1))

        def work() -> None:
            if notes:
                self._rewind_probes(notes["probe_bytes"], notes["probe_crc32"])
            earlier = [self._probes]
            earlier += [previous(self.path / CHECKPOINT), self.path / CHECKPOINT] if notes is None else []
            last = run.loop.step // every if notes and every else -1
            frames = [
                p for p in self._frames.glob("*") if (n := _FRAME.fullmatch(p.name)) and int(n[1]) > last
            ]
            results = [self.path / name for name in (*_RESULTS, "frames.pvd")]
            for path in [*([] if notes else earlier), *results, *frames]:
                path.unlink(missing_ok=True)
            for draft in [*self.path.glob(".draft-*"), *self._frames.glob(".draft-*")]:
                shutil.rmtree(draft, ignore_errors=True)
            if not notes and len(run.labels) > 1:
                csv.writer(text := io.StringIO(), lineterminator="\n").writerow(run.labels)
                self._append(text.getvalue())

        with writing(self.path):
            run.ranks.on_first(work)

    def _rewind_probes(self, length: int, checksum: int) -> None:
        with suppress(FileNotFoundError), self._probes.open("rb") as file:
            while piece := file.read(min(length - self._length, 1 << 22)):
                self._length, self._checksum = self._length + len(piece), zlib.crc32(piece, self._checksum)
        if (self._length, self._checksum) != (length, checksum):
            raise Error(
                f"{self._probes} is missing or has changed since the checkpoint, so the run cannot go on"
            )
        if length:
            os.truncate(self._probes, length)

    def _append(self, text: str) -> None:
        with writing(self._probes), self._probes.open("ab") as file:
            file.write(content := text.encode())
        self._length, self._checksum = self._length + len(content), zlib.crc32(content, self._checksum)

    def add_samples(self, rows: Array) -> None:
        if len(rows) and rows.shape[1] > 1:
            line = ",".join(["%.12g"] + ["%r"] * (rows.shape[1] - 1)) + "\n"
            self._run.ranks.on_first(lambda: self._append(line * len(rows) % tuple(rows.ravel().tolist())))

    def add_frame(self) -> None:
        run = self._run
        fields = {"voltage": run.gathered(run.watched("before"), np.float32)}
        if run.loop.elliptic:
            fields["extracellular"] = run.loop.extracellular()

        def work() -> None:
            number = run.loop.step // run.config.output.frame_steps
            vtk.write_image(self._frames / f"frame_{number:06}.vti", run.config.grid, fields)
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
        for name in _MAPS:
            self._write_map(name)
        self._run.ranks.on_first(self._show_maps)

    def _write_map(self, name: str) -> None:
        run, path, files = self._run, self.path / f"{name}.npy", []

        def begin() -> None:
            files.append(stack.enter_context(stack.enter_context(replacing(path)).open("wb")))
            header = {"descr": np.dtype(float).str, "fortran_order": False, "shape": run.config.grid.shape}
            np.lib.format.write_array_header_1_0(files[0], header)

        with writing(path), ExitStack() as stack:
            run.ranks.on_first(begin)
            run.ranks.funnel(iter([run.watched(name)]), lambda piece: files[0].write(piece.data))
            run.ranks.on_first(stack.close)

    def _show_maps(self) -> None:
        config = self._run.config
        self.list_frames()
        maps = {name: np.load(self.path / f"{name}.npy", mmap_mode="r") for name in _MAPS}
        vtk.write_image(self.path / "maps.vti", config.grid, maps)
        if config.output.picture:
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

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        def work() -> None:
            with replacing(self.path / "summary.json") as draft:
                draft.write_text(json.dumps(summary, indent=2) + "\n", encoding="ascii")

        self._run.ranks.on_first(work)
