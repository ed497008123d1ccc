"""A run's folder: which files are its own, and those that grow as it goes. The first rank writes, and all take part."""

from __future__ import annotations

import json
import os
import stat
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cellml_compile.errors import Error, UsageError
from cellml_compile.files import check_outputs, replacing
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.configuration.geometry import Grid
from cellml_compile.tissue.output.checkpoint import writing
from cellml_compile.tissue.output.field_files import FieldFiles, Fields
from cellml_compile.tissue.output.ownership import (
    CHECKPOINTS,
    MAPS,
    MEMBER,
    RESULTS,
    SAMPLES,
    SERIES,
    is_a_runs,
    marker,
    remove_drafts,
)
from cellml_compile.tissue.output.sample_files import SampleFile
from cellml_compile.tissue.output.vtk import ImageFiles
from cellml_compile.tissue.output.whole_maps import space_of
from cellml_compile.tissue.output.xdmf import MeshFiles
from cellml_compile.tissue.run import TissueRun

CHECKPOINT = CHECKPOINTS[0]


class Folder:
    def __init__(self, path: Path, run: TissueRun) -> None:
        self.path, self._run, probed = path, run, len(run.labels)
        self.probes = SampleFile(path / "probes.csv", run.labels, range(probed))
        leads = range(probed, probed + len(run.leads.labels))
        self.ecg = SampleFile(path / "ecg.csv", ["time", *run.leads.labels], [0, *leads])
        self._samples = [file for file in (self.probes, self.ecg) if file.is_wanted]
        self._list_at = -np.inf
        self._earlier: list[Path] = []
        self._modes: dict[Path, int] = {}

    @cached_property
    def files(self) -> FieldFiles:
        """On the first rank alone, as are the methods for a series."""
        return ImageFiles(space) if isinstance(space := space_of(self._run), Grid) else MeshFiles(space)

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

    def _is_needed(self, path: Path) -> bool:
        config, files = self._run.config, self.files
        output = config.output
        if member := MEMBER.fullmatch(path.name):
            is_due = output.frame_steps and int(member[2]) * output.frame_steps <= config.solver.steps
            is_wanted = is_due if member[1] == "frame" else output.beats
            return bool(is_wanted) and path == self.path / self._member(member[1], int(member[2]))
        names = ["summary.json", f"maps{files.suffix}", *files.shared, *(f"{name}.npy" for name in MAPS)]
        names += [file.path.name for file in self._samples]
        names += ["tissue.png"] * output.picture + ["tissue.gif"] * output.animation
        names += [self.index(series).name for series in self._series()]
        return path.name in names or (path.name in CHECKPOINTS[:2] and output.checkpoint_steps != 0)

    def _series(self) -> list[str]:
        output = self._run.config.output
        return [series for series, wanted in zip(SERIES, (output.frame_steps, output.beats)) if wanted]

    def survey(self) -> None:
        """Find what earlier runs wrote. Refuse to run if that would cost an input, or a file that none wrote."""
        run = self._run

        def work() -> None:
            for folder in (self.path / f"{series}s" for series in self._series()):
                if os.path.lexists(folder) and not folder.is_dir():
                    raise Error(f"cannot write {folder}: it is not a folder")
            there = [self.path / name for name in (*SAMPLES, *CHECKPOINTS, *RESULTS)]
            for series in SERIES:
                there += [p for p in self.path.glob(f"{series}s/{series}_*") if MEMBER.fullmatch(p.name)]
            there = list(filter(os.path.lexists, there))
            self._earlier = [path for path in there if is_a_runs(path, self.probes.heading.encode())]
            earlier = set(self._earlier)
            foreign = [path for path in there if path not in earlier and self._is_needed(path)]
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
        kept = [*CHECKPOINTS[:2]] * (notes is not None) + [*SAMPLES] * bool(notes)

        def work() -> None:
            for path in self._earlier:
                self._modes[path] = stat.S_IMODE(path.stat().st_mode)
            for file in self._samples if notes else ():
                file.rewind(notes or {})
            for path in self._earlier:
                member = MEMBER.fullmatch(path.name)
                if path.name not in kept and not (member and member[1] == "frame" and int(member[2]) <= last):
                    path.unlink(missing_ok=True)
            for folder in (self.path, *(self.path / f"{series}s" for series in SERIES)):
                remove_drafts(folder)
            for file in () if notes else self._samples:
                file.begin()
                self.keep_mode(file.path, stat.S_IWUSR)
            self.files.begin(self.path)

        with writing(self.path):
            run.ranks.on_first(work)

    def keep_mode(self, path: Path, more: int = 0) -> None:
        """Give a new file the permissions of the one that `begin` removed. Only the first rank knows any."""
        if path in self._modes:
            with suppress(OSError):
                path.chmod(self._modes.pop(path) | more)

    def add_samples(self, rows: Array) -> None:
        def work() -> None:
            for file in self._samples:
                file.add(rows)

        if len(rows) and self._samples:
            self._run.ranks.on_first(work)

    def _member(self, series: str, number: int) -> str:
        return f"{series}s/{series}_{number:06}{self.files.suffix}"

    def index(self, series: str) -> Path:
        return self.path / f"{series}s{self.files.index_suffix}"

    def write_member(self, series: str, number: int, fields: Fields, dtype: str = "<f4") -> None:
        self.files.write(path := self.path / self._member(series, number), fields, dtype)
        self.keep_mode(path)

    def write_index(self, series: str, times: Mapping[int, float]) -> None:
        self.files.write_index(self.index(series), [(t, self._member(series, n)) for n, t in times.items()])

    def add_frame(self) -> None:
        run, gathered = self._run, self._run.loop.domain.gathered
        fields = {"voltage": gathered(run.watched("before"), np.float32)}
        if run.loop.elliptic:
            fields["extracellular"] = gathered(run.loop.extracellular(), np.float32)
        fields |= {name: gathered(run.values(name), np.float32) for name in run.config.output.record or ()}

        def work() -> None:
            self.write_member("frame", run.loop.step // run.config.output.frame_steps, fields)
            if time.monotonic() > self._list_at:
                self.list_frames()

        run.ranks.on_first(work)

    def frame_numbers(self) -> range:
        every = self._run.config.output.frame_steps
        return range(self._first_frame, self._run.loop.step // every + 1) if every else range(0)

    def list_frames(self) -> None:
        """A long list is written again less often."""
        config, began = self._run.config, time.monotonic()
        if every := config.output.frame_steps:
            self.write_index("frame", {n: n * every * config.solver.dt for n in self.frame_numbers()})
            self._list_at = began + max(1, 50 * (time.monotonic() - began))

    def notes(self) -> dict[str, int]:
        """What a checkpoint must say of the folder."""

        def work() -> dict[str, int]:
            self.list_frames()
            ecg = self.ecg.notes() if self.ecg.is_wanted else {}
            return {**self.probes.notes(), "first_frame": self._first_frame, **ecg}

        return self._run.ranks.on_first(work)

    def write_summary(self, summary: Mapping[str, Any]) -> dict[str, Any]:
        """Returns it with the checksums of the samples."""

        def work() -> dict[str, Any]:
            whole = {**summary, **self.probes.seal(), **self.ecg.seal()}
            with replacing(self.path / "summary.json") as draft:
                draft.write_text(json.dumps(whole, indent=2) + "\n", encoding="ascii")
            with writing(self.path):
                for name in SAMPLES:
                    marker(self.path / name).unlink(missing_ok=True)
            for name in RESULTS:
                self.keep_mode(self.path / name)
            return whole

        return self._run.ranks.on_first(work)
