"""Takes a run to its end, with its output and checkpoints going to a folder."""

from __future__ import annotations

import signal
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from cellml_compile.errors import Error, UsageError
from cellml_compile.runtime.device.opencl import find_device
from cellml_compile.runtime.engine import Progress
from cellml_compile.tissue.assembly import described
from cellml_compile.tissue.cell_groups import keeps_solvers
from cellml_compile.tissue.configuration.geometry import Grid
from cellml_compile.tissue.output.checkpoint import previous, read_header
from cellml_compile.tissue.output.folder import CHECKPOINT, Folder
from cellml_compile.tissue.output.ownership import SUMMARY_FORMAT
from cellml_compile.tissue.output.results import write_results
from cellml_compile.tissue.output.whole_maps import beat_count
from cellml_compile.tissue.run import TissueRun, deferring

_SUMMARY_VERSION = 1
_CHECKPOINT_SECONDS = 10.0
_CHECKPOINT_SHARE = 0.03
"""Of the time, that checkpoints which go by the clock may take."""
_CVODE_CHECKPOINT_MS = 100.0


def _resumed(run: TissueRun, folder: Folder, resume: bool | None) -> dict[str, int] | None:
    """Reads the folder's checkpoint, if the run is to go on from it, and returns its notes on the folder."""
    path, anew = folder.path / CHECKPOINT, "--restart (in Python, resume=False) starts again."
    if resume is False:
        return None
    there = run.ranks.on_first(lambda: next((each for each in (path, previous(path)) if each.exists()), None))
    if there is None:
        return None
    try:
        header = run.ranks.on_first(lambda: read_header(there))
        if resume is None and header.get("finished"):
            return None
        is_ours = run.checkpoints.chose_otherwise(header) or not run.checkpoints.misfit(header)
        if header["step"] > run.config.solver.steps and is_ours:
            raise UsageError(
                f"the checkpoint {there} is at {header['time_ms']:g} ms, which is past the duration"
            )
        run.restore(there, header)
    except Error as error:
        raise type(error)(f"{error}\n  {anew}") from None
    notes: dict[str, int] = header.get("folder", {})  # One from `Tissue.save` has none.
    return notes


class _Keeper:
    """Decides when a checkpoint is written."""

    def __init__(self, run: TissueRun, folder: Folder) -> None:
        self._run, self._folder, self._written = run, folder, run.loop.step or -1
        solver, self.every = run.config.solver, run.config.output.checkpoint_steps
        # A checkpoint resets CVODE, so it may come only at a time that every run agrees on.
        self.any_time = not any(keeps_solvers(kind.stepper, solver) for kind in run.kinds)
        if self.every is None and not self.any_time:
            self.every = max(1, round(_CVODE_CHECKPOINT_MS / solver.dt))
        self._due = time.monotonic() + _CHECKPOINT_SECONDS

    def is_due(self) -> bool:
        if self.every is None:
            return self._run.ranks.firsts(time.monotonic() > self._due)
        return self.every > 0 and self._run.loop.step % self.every == 0

    def write(self, finished: bool = False) -> None:
        run, began = self._run, time.monotonic()
        if self.every != 0:
            notes = {"finished": finished, **run.notes(), "folder": self._folder.notes()}
            run.checkpoints.write(self._folder.path / CHECKPOINT, notes, self._written != run.loop.step)
            self._folder.keep_mode(self._folder.path / CHECKPOINT)
            self._written, now = run.loop.step, time.monotonic()
            self._due = now + max(_CHECKPOINT_SECONDS, (now - began) / _CHECKPOINT_SHARE)


def _steps(run: TissueRun, folder: Folder, keeper: _Keeper, progress: Progress) -> None:
    loop, end, frames = run.loop, run.config.solver.steps, run.config.output.frame_steps
    with deferring(signal.SIGINT, signal.SIGTERM) as caught:
        while loop.step < end:
            stops = [loop.step + every - loop.step % every for every in (frames, keeper.every) if every]
            folder.add_samples(run.next_slice(min([end, *stops])))
            if frames and loop.step % frames == 0:
                folder.add_frame()
            stopped = any(run.ranks.everyones(bool(caught)))
            if (keeper.is_due() and loop.step < end) or (stopped and keeper.any_time):
                keeper.write()
            if stopped:
                raise KeyboardInterrupt
            run.report(progress, loop.step / end)


def _summary(run: TissueRun, resumed_at: float | None) -> dict[str, Any]:
    config, loop, device = run.config, run.loop, run.config.solver.device
    times = loop.maps.activation[~np.isnan(loop.maps.activation)]
    own = (len(loop.domain.nodes), len(times), times.max(initial=-1), loop.seconds, loop.cell_seconds)
    cells, activated, last, seconds, in_cells = np.transpose(run.ranks.everyones(own))
    if not activated.any() and config.stimulus:
        positive = all(each.current > 0 and not each.extracellular for each in config.stimulus)
        run.tell(
            f"{config.name}: no node rose through {loop.threshold:g} mV. "
            + ("A current depolarises when it is negative." if positive else "Is the stimulus strong enough?")
        )
    return {
        "format": SUMMARY_FORMAT,
        "version": _SUMMARY_VERSION,
        "shape": list(config.geometry.shape),
        "spacing_mm": list(config.geometry.spacing) if isinstance(config.geometry, Grid) else None,
        "time_ms": float(f"{run.time:.12g}"),
        "resumed_at_ms": resumed_at,
        "cells": [described(kind, config.solver.dt) for kind in run.kinds],
        "nodes": int(cells.sum()),
        "activated": int(activated.sum()),
        "last_activation_ms": float(last.max()) if activated.any() else None,
        "beats": beat_count(run) if config.output.beats else None,
        "activation_mv": loop.threshold,
        "space": config.solver.space or "standard",
        "velocity_error": run.velocity.errors or None,
        "ranks": run.ranks.size,
        "threads": loop.threads,
        "device": device and find_device(device).name,
        "seconds": {"steps": float(seconds.mean()), "cells": None if device else float(in_cells.mean())},
        "warning": run.warning,
    }


def stream(
    run: TissueRun,
    path: Path,
    resume: bool | None,
    progress: Progress,
    on_begin: Callable[[float | None], None] | None = None,
) -> dict[str, Any]:
    """Returns the summary. `on_begin` is told the time from which the run resumes, if it does."""
    folder, output = Folder(path, run), run.config.output
    run.require_feasible(run.config.solver.steps)
    with ExitStack() as stack:
        folder.claim(stack)
        folder.survey()
        notes = _resumed(run, folder, resume)
        run.require_whole()
        resumed_at = float(f"{run.time:.12g}") if notes is not None else None
        if notes is None and run.loop.step >= run.config.solver.steps:
            raise UsageError(f"the tissue is at {run.time:g} ms, so nothing of its duration is left to run")
        with run.ranks.together():
            if on_begin:
                on_begin(resumed_at)
        folder.begin(notes)
        if not notes and run.loop.step % output.probe_steps == 0:
            folder.add_samples(run.sample_now())
        if not notes and output.frame_steps and run.loop.step % output.frame_steps == 0:
            folder.add_frame()
        keeper = _Keeper(run, folder)
        _steps(run, folder, keeper, progress)
        run.check_velocity()
        try:
            write_results(run, folder)
            summary = folder.write_summary(_summary(run, resumed_at))
        except Error:
            with suppress(Error):  # So that the steps need not be taken again.
                keeper.write()
            raise
        keeper.write(finished=True)
    return summary
