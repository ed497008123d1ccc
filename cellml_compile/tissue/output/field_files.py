"""How whole fields are kept in files: the part that a grid's format and a mesh's have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

from numpy.typing import NDArray

from cellml_compile.errors import printable
from cellml_compile.runtime.arrays import Array

Fields = Mapping[str, NDArray[Any]]
Entries = Sequence[tuple[float, str]]
"""Of a series: each one's time, and the path of its file from the index."""


def quoted(name: str) -> str:
    """For an attribute in XML, which cannot hold every character."""
    return "".join(f"&#{ord(c)};" if c in '<>&"' or ord(c) > 126 else c for c in printable(name))


class FieldFiles(ABC):
    """A file has the fields of one moment, with NaN where they have no value. An index lists a series for ParaView.

    A file that is damaged raises `ValueError`.
    """

    suffix: ClassVar[str]
    index_suffix: ClassVar[str]
    shared: ClassVar[tuple[str, ...]] = ()
    """The files that every run writes, besides that of its maps."""

    def begin(self, folder: Path) -> None:  # noqa: B027
        """Write what all files of a run refer to."""

    @abstractmethod
    def write(self, path: Path, fields: Fields, dtype: str = "<f4") -> None: ...

    def write_maps(self, folder: Path, maps: Fields) -> None:
        self.write(folder / f"maps{self.suffix}", maps)

    @abstractmethod
    def write_index(self, path: Path, entries: Entries) -> None: ...

    @staticmethod
    @abstractmethod
    def is_written(beginning: bytes) -> bool:
        """Whether a file begins as one of these does."""

    @staticmethod
    @abstractmethod
    def read(path: Path) -> dict[str, NDArray[Any]]:
        """The fields, in their shape. They are mapped rather than read."""

    @staticmethod
    @abstractmethod
    def read_index(path: Path) -> Entries: ...

    @staticmethod
    @abstractmethod
    def read_points(path: Path) -> Array:
        """Those of a file of a series: the fields' shape, and then x, y and z."""
