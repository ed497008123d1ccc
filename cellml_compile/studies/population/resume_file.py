"""The rows that are finished, and the file that keeps them for a run that is interrupted."""

from __future__ import annotations

import hashlib
import json
import os
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from cellml_compile.errors import AccuracyWarning, Error, UsageError, printable, warn
from cellml_compile.files import replacing
from cellml_compile.runtime.arrays import Array
from cellml_compile.studies.population.experiment import Experiment

_FORMAT, _VERSION = "cellml-compile population", 1
_SAVE_SECONDS = 1.0
_SAVE_SHARE = 0.02
"""The most of a run's time that goes into saving."""
_ADVICE = "To start afresh, delete it or give --restart; or write this run under another name."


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
        },
        "pacing": {"beats": experiment.beats, "steady": experiment.steady}
        | {key: getattr(pacing, key, None) for key in ("period", "start", "duration", "amplitude")},
        "step or tolerance": {key: getattr(experiment.last, key) for key in ("dt", "rtol", "atol")}
        | {"by_trial": experiment.by_trial, "checks": experiment.checks},
        "choice of biomarkers": {
            "columns": experiment.fields,
            "threshold": experiment.threshold,
            "calcium": experiment.calcium,
        },
    }
    plain: dict[str, dict[str, Any]] = json.loads(json.dumps(job))
    return plain


class ResumeFile:
    def __init__(self, experiment: Experiment, cells: Array, path: Path | None) -> None:
        self.rows = np.full((len(cells), len(experiment.fields)), np.nan)
        manifest = experiment.stepper.description
        self._path, self._job = path, _job(experiment, cells)
        self._build, self._variables = manifest.library_sha256, list(manifest.variables)
        self._culprit = experiment.fields.index("culprit")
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
            about = json.dumps({"job": self._job, "build": self._build, "variables": self._variables})
            np.savez(stream, format=_FORMAT, version=_VERSION, about=about, rows=self.rows)
            stream.flush()
            os.fsync(stream.fileno())
        self._unsaved = False

    def _read(self, path: Path) -> None:
        try:
            with path.open("rb") as stream, np.lib.npyio.NpzFile(stream) as saved:
                if str(saved["format"]) != _FORMAT:
                    raise ValueError
                if (version := int(saved["version"])) != _VERSION:
                    raise Error(
                        f"{path} has version {version}, and this cellml-compile reads version {_VERSION}\n"
                        f"  Upgrade cellml-compile to go on from it. {_ADVICE}"
                    )
                about, rows = json.loads(str(saved["about"])), saved["rows"]
        except (PermissionError, IsADirectoryError) as error:
            raise Error(f"cannot read {path}: {error.strerror}") from None
        except (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile):
            raise Error(f"{path} is damaged, or holds no population's progress\n  {_ADVICE}") from None
        self._require_same_job(path, about["job"])
        self.rows[:] = rows
        places = {name: at for at, name in enumerate(self._variables)}
        moved = np.array([places.get(name, np.nan) for name in about["variables"]])
        named = ~np.isnan(culprits := self.rows[:, self._culprit])
        culprits[named] = moved[culprits[named].astype(int)]
        if about["build"] != self._build and len(self.missing()):
            warn(
                f"{path} was written with another release, C compiler or kind of processor. The cells that are "
                "left may differ slightly from what that would have given.",
                AccuracyWarning,
            )

    def _require_same_job(self, path: Path, job: dict[str, dict[str, Any]]) -> None:
        for what, settings in job.items():
            for key, value in settings.items():
                if value != self._job.get(what, {}).get(key):
                    was = "" if key == "sha256" else printable(f" ({key} was {json.dumps(value):.200})")
                    raise UsageError(
                        f"{path} holds the progress of a run with another {what}{was}\n  {_ADVICE}"
                    )
