"""Reads a file from disk, if it is a regular one of a sane size."""

from __future__ import annotations

import difflib
import os
import stat
from contextlib import suppress

from cellml_compile.cellml import limits
from cellml_compile.errors import CellMLError, Place

ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")
HEAD_BYTES = 100_000
MODEL_SUFFIXES = (".cellml", ".xml", ".omex", ".mmt", ".sedml")


def read_file(path: str, place: Place, subject: str) -> bytes:
    """The bytes at `path`. A fault is reported at `place`, and calls the file `subject`."""
    try:
        mode = os.stat(path).st_mode
        if stat.S_ISDIR(mode):
            models = [name for name in _names_in(path) if name.lower().endswith(MODEL_SUFFIXES)]
            hint = f"Name a file in it, such as {os.path.join(path, models[0])}." if models else ""
            raise CellMLError.at(place, f"{subject} is a folder, not a file", hint)
        if not stat.S_ISREG(mode):  # Reading a pipe or a device might never end.
            message = f"{subject} is a pipe, a socket or a device, not a regular file"
            raise CellMLError.at(place, message, "Save the model to a file first.")
        with open(path, "rb") as file:
            head = file.read(4)
            limit = limits.MAX_ARCHIVE_BYTES if head in ZIP_SIGNATURES else limits.MAX_BYTES
            size = os.fstat(file.fileno()).st_size
            if size > limit:
                raise CellMLError.at(place, f"{subject} is larger than the limit of {limit >> 20} MiB")
            return head + file.read(size)
    except OSError as error:
        raise CellMLError.at(place, f"{subject} cannot be read: {error.strerror}") from None


def head_of(path: str) -> bytes:
    """A file's first bytes. Nothing if there is any trouble, which is left for `read_file` to explain."""
    with suppress(OSError, ValueError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return file.read(HEAD_BYTES)
    return b""


def may_hold_sedml(path: str) -> bool:
    """A first look, which needs no parser. A path that is no file may lead into an archive."""
    head = head_of(path)
    return not head or head.startswith(ZIP_SIGNATURES) or b"sedML" in head.replace(b"\0", b"")


def near_files(path: str, but: str = "") -> str:
    """A sentence with the files that a mistyped `path` may have meant, or nothing."""
    folder, name = os.path.split(path)
    names = [other for other in _names_in(folder) if other.lower().endswith(MODEL_SUFFIXES) and other != but]
    # Suffixes are left out of the comparison, or every model would be near every other.
    by_stem = {os.path.splitext(other)[0]: other for other in names}
    near = difflib.get_close_matches(os.path.splitext(name)[0].lower(), [s.lower() for s in by_stem])
    matches = [os.path.join(folder, other) for stem, other in by_stem.items() if stem.lower() in near]
    return f"Did you mean {' or '.join(matches[:3])}?" if matches else ""


def _names_in(folder: str) -> list[str]:
    try:
        return sorted(os.listdir(folder or "."))
    except (OSError, ValueError):
        return []
