"""Reads back the frames of a tissue's run, or the maps of its beats."""

from __future__ import annotations

import operator
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from cellml_compile.errors import UsageError, did_you_mean, printable
from cellml_compile.runtime.arrays import Array, read_only, require_memory
from cellml_compile.tissue.output.field_files import FieldFiles
from cellml_compile.tissue.output.vtk import ImageFiles
from cellml_compile.tissue.output.xdmf import MeshFiles

FORMATS: tuple[type[FieldFiles], ...] = (ImageFiles, MeshFiles)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UsageError(f"cannot read {error.filename or path}: {error.strerror}") from None
    except ValueError as error:
        raise UsageError(f"cannot read {path}: {error}") from None


class Frames:
    """Made by `load_frames`. Files are read only when they are asked for.

    `frames["voltage"]` is one field in all frames, with the frame as its first axis. `frames[3]` is a dict of one
    frame's fields, and a loop gives each in turn.
    """

    def __init__(self, index: Path, files: type[FieldFiles]) -> None:
        with _reading(index):
            entries = files.read_index(index)
        if not entries:
            raise UsageError(f"{index} lists no {index.stem}")
        self._files, self._paths = files, [index.parent / file for _, file in entries]
        self.time: Array = read_only(np.array([time for time, _ in entries]))
        """Of each frame, in ms. Of beats, their numbers from 1."""
        self.names: list[str] = list(self._mapped(0))
        """Of the fields."""

    @cached_property
    def points(self) -> Array:
        """Each node's x, y and z in mm: a field with one more axis."""
        with _reading(self._paths[0]):
            return read_only(self._files.read_points(self._paths[0]))

    def _mapped(self, number: int) -> dict[str, NDArray[Any]]:
        with _reading(path := self._paths[number]):
            return self._files.read(path)

    @overload
    def __getitem__(self, key: str) -> NDArray[Any]: ...
    @overload
    def __getitem__(self, key: int) -> dict[str, NDArray[Any]]: ...
    def __getitem__(self, key: str | int) -> NDArray[Any] | dict[str, NDArray[Any]]:
        if not isinstance(key, str):
            return {name: np.array(x, order="C") for name, x in self._mapped(operator.index(key)).items()}
        if key not in self.names:
            hint = did_you_mean(key, self.names) or f"They have {printable(', '.join(self.names))}."
            raise UsageError(f"the frames have no {key!r}. {hint}\n  output.record adds a variable to them.")
        first = self._mapped(0)[key]
        require_memory(len(self) * first.nbytes / 8, f"{key} in {len(self)} frames", "Read one at a time.")
        series = np.empty((len(self), *first.shape), first.dtype)
        for number, path in enumerate(self._paths):
            if np.shape(values := self._mapped(number).get(key, ())) != first.shape:
                raise UsageError(f"{path} is of another run than {self._paths[0].name}")
            series[number] = values
        return series

    def __iter__(self) -> Iterator[dict[str, NDArray[Any]]]:
        return (self[number] for number in range(len(self)))

    def __len__(self) -> int:
        return len(self._paths)

    def __repr__(self) -> str:
        return f"<Frames: {len(self)} of {', '.join(self.names)}, from {self.time[0]:g} to {self.time[-1]:g}>"


def load_frames(path: str | os.PathLike[str]) -> Frames:
    """The frames in the folder of a tissue's run, which may still be going. `FOLDER/beats` gives its beats."""
    if not isinstance(path, (str, os.PathLike)):
        raise UsageError(f"expected the folder of a tissue's run, not {path!r:.60}")
    given = Path(path)
    for files in FORMATS:
        names = [given / f"frames{files.index_suffix}", Path(f"{given}{files.index_suffix}"), given]
        for index in names:
            if index.suffix == files.index_suffix and index.is_file():
                return Frames(index, files)
    raise UsageError(
        f"{given} holds no frames of a tissue\n"
        '  A run writes them if its [output] has frames, as in frames = "5 ms"; or beats = true.'
    )
