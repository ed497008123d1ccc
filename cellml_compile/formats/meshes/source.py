"""Reads a file of numbers from start to end, in text or binary, and knows the line of each fault."""

from __future__ import annotations

import codecs
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cellml_compile.errors import UsageError, printable
from cellml_compile.runtime.arrays import Array

_BYTES_AT_ONCE = 1 << 20
_COMMENT = re.compile(rb"#[^\n]*")
_CUT_SHORT = "Is it cut short? Copy or export it again."


def contents(path: Path) -> bytes:
    """The bytes of a file. Text that an editor or a shell saved in another form becomes plain UTF-8."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    head = data[:1000]
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", errors="replace").encode()
    elif head.startswith(b"version https://git-lfs"):
        raise UsageError(f"{path} is only a pointer to a file in Git LFS\n  Run git lfs pull.")
    elif head.startswith((b"\x1f\x8b", b"PK\x03\x04")):
        raise UsageError(f"{path} is an archive\n  Unpack it.")
    if b"\r" in head and b"\n" not in head:
        data = data.replace(b"\r", b"\n")
    if not (data := data.removeprefix(codecs.BOM_UTF8)) or data.isspace():
        raise UsageError(f"{path} is empty")
    return data


def cut_short(place: object, within: str) -> UsageError:
    return UsageError(f"{place}: the file ends {within}\n  {_CUT_SHORT}")


@dataclass(frozen=True)
class Rows:
    """Lines of numbers, which need not be equally long."""

    values: Array
    lengths: NDArray[np.int64]
    offsets: NDArray[np.int64]
    """Where in the file each line starts."""

    def column(self, index: int) -> Array:
        """NaN where a line is too short."""
        places = np.minimum(np.cumsum(self.lengths) - self.lengths + index, len(self.values) - 1)
        return np.where(self.lengths > index, self.values[places], np.nan)

    def columns(self, chosen: NDArray[Any], first: int, count: int) -> Array:
        starts = (np.cumsum(self.lengths) - self.lengths)[chosen]
        return np.asarray(self.values[starts[:, None] + np.arange(first, first + count)])


class Source:
    """In text, blank lines and what follows a `#` are passed over."""

    def __init__(self, path: Path, data: bytes | None = None) -> None:
        self.path, self.data = path, contents(path) if data is None else data
        self.at = self._last = 0

    def line_number(self, offset: int | None = None) -> int:
        return 1 + self.data.count(b"\n", 0, self.at if offset is None else offset)

    def fault(self, message: str, offset: int | None = None) -> UsageError:
        """At an offset, or else in the last line that `line` gave."""
        offset = self._last if offset is None else int(offset)
        is_unfinished = self.data.find(b"\n", offset) < 0
        advice = f"\n  {_CUT_SHORT}" if is_unfinished and "\n" not in message else ""
        return UsageError(f"{self.path}:{self.line_number(offset)}: {message}{advice}")

    def ended(self, within: str) -> UsageError:
        return cut_short(f"{self.path}:{self.line_number(len(self.data) - 1)}", within)

    def line(self, comments: bool = True) -> str:
        """The next that holds anything, or nothing at the end."""
        while self.at < len(self.data):
            self._last, self.at = self.at, self.data.find(b"\n", self.at) + 1 or len(self.data)
            line = self.data[self._last : self.at].decode(errors="replace")
            if line := (line.partition("#")[0] if comments else line).strip(" \t\r\n\x1a"):
                return line
        return ""

    def peek(self) -> list[str]:
        """The words of the next line, which stays the next."""
        words = self.line().split()
        self.at = self._last if words else self.at
        return words

    def counts(self, what: str, least: int = 1, most: int = 1) -> list[int]:
        """A line of whole numbers, filled up with zeros."""
        if not (line := self.line()):
            raise self.ended(f"before {what}")
        words = line.split()
        if "BIN" in words:
            raise self.fault("this is Chaste's binary form\n  Export it as text.")
        if not least <= len(words) <= most or not all(re.fullmatch(r"[0-9]{1,18}(\.0*)?", w) for w in words):
            raise self.fault(f"this line should give {what}, and is {line[:60]!r}")
        return [int(word.partition(".")[0]) for word in words] + [0] * (most - len(words))

    def finish(self, count: int, what: str) -> None:
        if self.line():
            raise self.fault(
                f"the file goes on after the {count} {what} that it declares\n  Correct the count."
            )

    def binary(self, count: int, kind: DTypeLike, what: str) -> NDArray[Any]:
        size = int(count) * np.dtype(kind).itemsize
        if not 0 <= size <= len(self.data) - self.at:
            raise cut_short(self.path, f"within its {what}, after {len(self.data)} bytes")
        self.at += size
        return np.frombuffer(self.data, kind, int(count), self.at - size)

    def rows(self, count: int | None, what: str, words: Mapping[bytes, bytes] = {}) -> Iterator[Rows]:
        """So many lines, or all that are left, in batches. `words` are replaced by numbers of their length."""
        done = 0
        while done != count and self.at < len(self.data):
            size = _BYTES_AT_ONCE if count is None else min(_BYTES_AT_ONCE, 64 * (count - done))
            text = self.data[self.at : self.data.find(b"\n", self.at + size) + 1 or None].replace(
                b"\x1a", b" "
            )
            text = _COMMENT.sub(lambda comment: b" " * len(comment[0]), text)
            letters = np.frombuffer(b" " + text, np.uint8)
            starts = np.flatnonzero((letters[1:] > 32) & (letters[:-1] <= 32))
            edges = np.append(np.flatnonzero(letters == 10), len(text))
            edges = np.append(0, edges)
            lengths = np.diff(np.searchsorted(starts, edges))
            filled = np.flatnonzero(lengths)[: None if count is None else count - done]
            end = int(edges[filled[-1] + 1]) if len(filled) else len(text)
            if len(filled):
                values = self._numbers(text[:end], int(lengths[filled].sum()), what, words)
                yield Rows(values, lengths[filled], self.at + edges[filled])
            self.at, done = self.at + end, done + len(filled)
        if count is not None and done < count:
            raise self.ended(f"after {done} of its {count} {what}")

    def _numbers(self, text: bytes, count: int, what: str, words: Mapping[bytes, bytes]) -> Array:
        for word, number in words.items():
            text = text.replace(word, number) if word[:1] in text else text
        is_whole = not text.translate(None, b"0123456789 \t\r\n")  # Those are read three times as fast.
        values = _parsed(text, np.int64 if is_whole else float)
        if len(values) == count and np.isfinite(values).all():
            return values.astype(float, copy=False)
        bad = next(
            word
            for word in re.finditer(rb"[^ \t\r\n]+", text)
            if len(value := _parsed(word[0], float)) != 1 or not np.isfinite(value[0])
        )
        shown, advice = printable(repr(bad[0][:30].decode(errors="replace"))), ""
        if re.search(rb"[,;]", bad[0]):
            advice = "\n  Put spaces between numbers, and write them with a decimal point."
        elif words and bad[0].isalpha() and len(bad[0]) > 1:
            advice = f"\n  The types of element are {b', '.join(words).decode()}."
        raise self.fault(f"{shown}, among the {what}, is no finite number{advice}", self.at + bad.start())

    def require(self, rows: Rows, sound: NDArray[np.bool_], message: str) -> None:
        """`message` may have a place for the line's length."""
        if not sound.all():
            row = int(np.argmin(sound))
            raise self.fault(message.format(length=rows.lengths[row]), rows.offsets[row])

    def table(self, count: int | None, width: int, what: str, whole: int = 0) -> Array:
        """Lines of one length, each of which starts with so many whole numbers."""
        parts = [np.empty((0, width))]
        for rows in self.rows(count, what):
            self.require(
                rows,
                rows.lengths == width,
                f"this line has {{length}} numbers, where the {what} have {width}",
            )
            parts.append(rows.values.reshape(-1, width))
            self.require(rows, are_whole(parts[-1][:, :whole]), f"the numbers of {what} must be whole")
        return np.concatenate(parts)


def are_whole(values: NDArray[Any]) -> NDArray[np.bool_]:
    """For each row, whether it has only whole numbers that fit an index."""
    return np.asarray(((values == np.rint(values)) & (np.abs(values) < 2**31 - 1)).all(axis=1))


def _parsed(text: bytes, kind: DTypeLike) -> NDArray[Any]:
    """Too few numbers, if a word is none."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # Older versions of numpy warn, and stop there.
        try:
            return np.fromstring(text + b" 0", kind, sep=" ")[:-1]
        except ValueError:
            return np.empty(0)
