"""Writes what a run ends with: its maps and its pictures. The first rank writes, and all take part."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import numpy as np

from cellml_compile.errors import UsageError
from cellml_compile.files import replacing
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.output import picture
from cellml_compile.tissue.output.checkpoint import writing
from cellml_compile.tissue.output.folder import Folder
from cellml_compile.tissue.output.frames import Frames
from cellml_compile.tissue.output.ownership import MAPS
from cellml_compile.tissue.output.sample_files import SampleFile
from cellml_compile.tissue.output.views import view_of
from cellml_compile.tissue.output.whole_maps import beat_count, maps_of, space_of
from cellml_compile.tissue.run import TissueRun

_MOST_DRAWN = 20_000


def write_results(run: TissueRun, folder: Folder) -> None:
    run.ranks.on_first(folder.list_frames)
    _write_maps(run, folder)
    if run.config.output.beats:
        _write_beats(run, folder)
    if run.config.output.picture or run.config.output.animation:
        voltage = run.loop.domain.gathered(run.watched("before"), np.float32)
        run.ranks.on_first(lambda: _draw(run, folder, voltage.reshape(run.config.geometry.shape)))


def _write_maps(run: TissueRun, folder: Folder) -> None:
    """The arrays take their places last, since the file for ParaView is what shows that a run wrote them."""
    stored: dict[str, Array] = {}

    def store(name: str, values: Array) -> None:
        with writing(path := folder.path / f"{name}.npy"):
            np.save(draft := drafts.enter_context(replacing(path)), values.reshape(run.config.geometry.shape))
            stored[name] = np.load(draft, mmap_mode="r")

    def finish() -> None:
        folder.files.write_maps(folder.path, stored)
        stored.clear()
        drafts.close()

    with ExitStack() as drafts:
        for name, values in maps_of(run):
            run.ranks.on_first(partial(store, name, values))
        run.ranks.on_first(finish)


def _write_beats(run: TissueRun, folder: Folder) -> None:
    """In doubles, as floats cannot tell neighbours' times apart late in a run."""
    numbers = range(1, beat_count(run) + 1)
    for number in numbers:
        maps = dict(maps_of(run, number - 1))
        run.ranks.on_first(partial(folder.write_member, "beat", number, maps, "<f8"))
    run.ranks.on_first(lambda: folder.write_index("beat", {number: number for number in numbers}))


def _traces(run: TissueRun, file: SampleFile, columns: Sequence[int]) -> dict[str, Array]:
    """Enough of them to draw."""
    stride = 1 + run.loop.step // run.config.output.probe_steps // _MOST_DRAWN
    return {file.labels[at]: values for at, values in zip(columns, file.read(columns, stride).T)}


def _draw(run: TissueRun, folder: Folder, voltage: Array) -> None:
    output, view = run.config.output, view_of(space_of(run), np.isfinite(voltage))
    frames = partial(Frames, folder.index("frame"), type(folder.files))
    if output.picture:
        maps = {name: np.load(folder.path / f"{name}.npy", mmap_mode="r") for name in MAPS}
        sampled = {
            "potential (mV)": (folder.probes, run.potentials),
            "pseudo-ECG (mV)": (folder.ecg, range(len(folder.ecg.labels))),
        }
        traces = {label: _traces(run, *each) for label, each in sampled.items() if each[0].is_wanted}
        snapshot = picture.Snapshot(run.time, voltage)
        with suppress(UsageError):  # Frames may have been moved away to save room.
            snapshot = picture.liveliest(view, snapshot, frames()) if output.frame_steps else snapshot
        picture.draw(folder.path / "tissue.png", Path(run.config.name).name, view, maps, snapshot, traces)
    if output.animation and folder.frame_numbers():
        picture.animate(folder.path / "tissue.gif", view, frames())
