"""The rows that are finished, and the file that keeps them for a run that is interrupted."""

from __future__ import annotations

import hashlib
import json
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cellml_compile.errors import AccuracyWarning, UsageError, printable, warn
from cellml_compile.files import replacing
from cellml_compile.formats.npz_files import opened_npz
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.protocols import Clamp, Pacing, Pulse
from cellml_compile.studies.population.experiment import Experiment

_FORMAT, _VERSION = "cellml-compile population", 2
_SAVE_SECONDS = 1.0
_SAVE_SHARE = 0.02
"""The most of a run's time that goes into saving."""
_ADVICE = "To start afresh, delete it or give --restart; or write this run under another name."
_SINCE_2 = {
    "set of cells": ("start",),
    "pacing": ("for", "protocol"),
    "choice of results": ("integrals", "kept", "points"),
}
"""What version 1 could not be asked for."""


def _digest(parts: Sequence[Pacing | Pulse | Clamp]) -> str:
    listed = [
        [type(part).__name__, {key: x for key, x in vars(part).items() if x is not None}] for part in parts
    ]
    return hashlib.sha256(json.dumps(listed, default=np.ndarray.tolist, sort_keys=True).encode()).hexdigest()


def _job(experiment: Experiment, cells: Array) -> dict[str, dict[str, Any]]:
    """What the results depend on, as JSON that does not change with the release. A later one may add keys."""
    manifest, pacing = experiment.stepper.description, experiment.pacing
    job = {
        "model": {"sha256": manifest.sources or [manifest.library_sha256], "units": manifest.units},
        "method": {"name": manifest.method, "tables": manifest.tables, "precision": manifest.precision},
        "option": manifest.options,
        "set of cells": {
            "names": [*experiment.constants, *experiment.states],
            "sha256": hashlib.sha256(cells.astype("<f8").tobytes()).hexdigest(),
            "start": experiment.start or None,
        },
        "pacing": {"beats": experiment.beats, "steady": experiment.steady, "for": experiment.duration}
        | {"protocol": _digest(experiment.parts) if experiment.parts else None}
        | {key: getattr(pacing, key, None) for key in ("period", "start", "duration", "amplitude")},
        "step or tolerance": {key: getattr(experiment.last, key) for key in ("dt", "rtol", "atol")}
        | {"by_trial": experiment.by_trial, "checks": experiment.checks},
        "choice of biomarkers": {
            "columns": experiment.fields,
            "threshold": experiment.threshold,
            "calcium": experiment.calcium,
        },
        "choice of results": experiment.extras.described(),
    }
    plain: dict[str, dict[str, Any]] = json.loads(json.dumps(job))
    return plain


class ResumeFile:
    def __init__(self, experiment: Experiment, cells: Array, path: Path | None) -> None:
        self.rows = np.full((len(cells), experiment.width), np.nan)
        manifest = experiment.stepper.description
        self._path, self._job = path, _job(experiment, cells)
        self._build, self._variables = manifest.library_sha256, list(manifest.variables)
        self._culprit = experiment.fields.index("culprit")
        self.lacking: list[str] = []
        """The columns that are left out of the results, as the release that began the run did not measure them."""
        self.notes: list[str] = []
        self._due, self._unsaved = time.monotonic() + _SAVE_SECONDS, False
        if path is not None and os.path.lexists(path):
            self._read(path)

    def missing(self) -> np.ndarray[tuple[int], np.dtype[np.intp]]:
        """The cells that have no status yet."""
        return np.flatnonzero(np.isnan(self.rows[:, 0]))

    def enter(self, members: np.ndarray[tuple[int], np.dtype[np.intp]], rows: Array) -> None:
        self.rows[members], self._unsaved = rows, True

    def save_if_due(self) -> None:
        if (began := time.monotonic()) >= self._due and self._unsaved:
            self.save()
            self._due = began + max(_SAVE_SECONDS, (time.monotonic() - began) / _SAVE_SHARE)

    def save(self) -> None:
        if self._path is None or not self._unsaved:
            return
        with replacing(self._path) as draft, draft.open("wb") as stream:
            about = json.dumps(
                {
                    "job": self._job,
                    "build": self._build,
                    "variables": self._variables,
                    "lacking": self.lacking,
                }
            )
            np.savez(stream, format=_FORMAT, version=_VERSION, about=about, rows=self.rows)
            stream.flush()
            os.fsync(stream.fileno())
        self._unsaved = False

    def _read(self, path: Path) -> None:
        with opened_npz(path, _FORMAT, _VERSION, "population's progress", _ADVICE) as saved:
            version, about, rows = int(saved["version"]), json.loads(str(saved["about"])), saved["rows"]
        if version == 1:
            self._upgrade(about)
        self._require_same_job(path, about["job"])
        self.rows[:, : rows.shape[1]], self.lacking = rows, about["lacking"]
        if self.lacking:
            self.notes.append(
                f"note: {path} was begun by an earlier release, so the results have its columns, without "
                f"{', '.join(self.lacking)}. To measure those too, delete it or give --restart."
            )
        places = {name: at for at, name in enumerate(self._variables)}
        moved = np.array([places.get(name, np.nan) for name in about["variables"]])
        named = ~np.isnan(culprits := self.rows[:, self._culprit])
        culprits[named] = moved[culprits[named].astype(int)]
        if about["build"] != self._build and len(self.missing()):
            text = (
                f"{path} was written with another release, C compiler or kind of processor. The cells that are "
                "left may differ slightly from what that would have given."
            )
            if version < _VERSION:  # An upgrade alone must not stop a program that takes warnings for errors.
                self.notes.append(f"note: {text}")
            else:
                warn(text, AccuracyWarning)

    def _upgrade(self, about: dict[str, Any]) -> None:
        """The rows of version 1 end before `cycle_length`."""
        job, columns = about["job"], self._job["choice of biomarkers"]["columns"]
        cut = columns.index("cycle_length")
        if job["choice of biomarkers"]["columns"] == columns[:cut]:
            job["choice of biomarkers"]["columns"] = columns
        for what, keys in _SINCE_2.items():
            job[what] = job.get(what, {}) | dict.fromkeys(keys)
        about["lacking"] = columns[cut:]

    def _require_same_job(self, path: Path, job: dict[str, dict[str, Any]]) -> None:
        for what, settings in job.items():
            for key, value in settings.items():
                if value != self._job.get(what, {}).get(key):
                    was = (
                        ""
                        if key in ("sha256", "protocol")
                        else printable(f" ({key} was {json.dumps(value):.200})")
                    )
                    raise UsageError(
                        f"{path} holds the progress of a run with another {what}{was}\n  {_ADVICE}"
                    )
