"""A CSV file of samples that grows as a run goes, and that a checkpoint can take back. For the first rank."""

from __future__ import annotations

import csv
import os
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from cellml_compile.errors import Error
from cellml_compile.formats.csv_output import csv_line
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.output.checkpoint import writing
from cellml_compile.tissue.output.ownership import SAMPLES, checksum, marker


class SampleFile:
    def __init__(self, path: Path, labels: Sequence[str], columns: Sequence[int]) -> None:
        """It takes these `columns` of each row of samples, time first. With no others it is not written."""
        self.path, self.labels, self.heading = path, labels, csv_line(labels)
        self.is_wanted, self._columns, self._key = len(labels) > 1, columns, SAMPLES[path.name]
        self._length = self._checksum = 0

    def begin(self) -> None:
        if self.is_wanted:
            marker(self.path).touch()
            self._append(self.heading)

    def rewind(self, notes: Mapping[str, int]) -> None:
        """To where it was when it gave these notes."""
        if not (length := notes.get(f"{self._key}_bytes")):
            return
        if checksum(self.path, length) != (length, notes[f"{self._key}_crc32"]):
            raise Error(
                f"{self.path} is missing or has changed since the checkpoint, so the run cannot go on"
            )
        self._length, self._checksum = length, notes[f"{self._key}_crc32"]
        marker(self.path).touch()
        os.truncate(self.path, length)

    def _append(self, text: str) -> None:
        with writing(self.path), self.path.open("ab") as file:
            file.write(content := text.encode())
        self._length, self._checksum = self._length + len(content), zlib.crc32(content, self._checksum)

    def add(self, rows: Array) -> None:
        if self.is_wanted:
            line = ",".join(["%.12g"] + ["%r"] * (len(self._columns) - 1)) + "\n"
            self._append(line * len(rows) % tuple(rows[:, self._columns].ravel().tolist()))

    def notes(self) -> dict[str, int]:
        """For a checkpoint. The samples are on the disk before it is."""
        if self._length:
            with writing(self.path), self.path.open("ab") as file:
                os.fsync(file.fileno())
        return {f"{self._key}_bytes": self._length, f"{self._key}_crc32": self._checksum}

    def seal(self) -> dict[str, int | None]:
        """For the summary."""
        return {f"{self.path.stem}_crc32": self._checksum if self._length else None}

    def read(self, columns: Sequence[int], stride: int = 1) -> Array:
        """Some columns of every so many rows."""
        with self.path.open(encoding="utf-8", newline="") as file:
            next(reader := csv.reader(file))
            values = (float(row[at]) for n, row in enumerate(reader) if n % stride == 0 for at in columns)
            return np.fromiter(values, float).reshape(-1, len(columns))
