"""The rows that are finished, and the file that keeps them for a run that is interrupted."""

from __future__ import annotations

import hashlib
import os
import time
import zipfile
from pathlib import Path

import numpy as np

from cellml_compile.errors import Error, UsageError
from cellml_compile.files import replacing
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.internals import manifest_of
from cellml_compile.studies.population.experiment import Experiment

_FORMAT, _VERSION = "cellml-compile population", 1
_SAVE_SECONDS = 1.0
_SAVE_SHARE = 0.02
"""The most of a run's time that goes into saving."""
_ADVICE = "To start afresh, delete it or give --restart; or write this run under another name."


def _identity(experiment: Experiment, cells: Array) -> dict[str, str]:
    """A digest of each thing that the results depend on."""
    parts = {
        "model, method or build": manifest_of(experiment.stepper).digest().encode(),
        "set of cells": repr((experiment.constants, experiment.states)).encode() + cells.tobytes(),
        "pacing, tolerance or choice of biomarkers": repr(vars(experiment) | {"stepper": 0}).encode(),
    }
    return {what: hashlib.sha256(content).hexdigest() for what, content in parts.items()}


class Ledger:
    def __init__(self, experiment: Experiment, cells: Array, path: Path | None) -> None:
        self.rows = np.full((len(cells), len(experiment.fields)), np.nan)
        self._path, self._identity = path, _identity(experiment, cells)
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
            np.savez(
                stream, format=_FORMAT, version=_VERSION, job=list(self._identity.values()), rows=self.rows
            )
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
                job, rows = saved["job"].tolist(), saved["rows"]
        except (PermissionError, IsADirectoryError) as error:
            raise Error(f"cannot read {path}: {error.strerror}") from None
        except (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile):
            raise Error(f"{path} is damaged, or holds no population's progress\n  {_ADVICE}") from None
        for what, digest in self._identity.items():
            if digest not in job:
                raise UsageError(f"{path} holds the progress of a run with another {what}\n  {_ADVICE}")
        self.rows[:] = rows
