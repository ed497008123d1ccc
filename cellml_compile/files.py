"""Writes a file or a folder whole or not at all, never over an input, and one run at a time."""

from __future__ import annotations

import os
import stat
import sys
import tempfile
import time
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from cellml_compile.errors import Error, UsageError

Inputs = Iterable[tuple[str, "str | os.PathLike[str] | None"]]
"""What each file is, such as "the protocol", and its path, or None if there is none."""

_ACCESS_LIST = "system.posix_acl_access"


def check_outputs(outputs: Mapping[str, Path | None], inputs: Inputs) -> None:
    """Refuse an output that is an input or another output, by whatever name or link. Keys say what each holds."""
    taken: dict[object, str] = {}
    for content, output in outputs.items():
        if output is None or _is_stream(output):
            continue
        if (other := taken.setdefault(_identity(output), content)) != content:
            raise UsageError(f"{output} cannot hold both {other} and {content}")
    for what, source in inputs:
        if source is not None and os.path.exists(source) and (lost := taken.get(_identity(source))):
            raise UsageError(f"{outputs[lost]} is {what}, and would be overwritten by {lost}")


def _identity(path: str | os.PathLike[str]) -> object:
    place = os.path.realpath(path)  # `missing/../file` is written as `file`, though it cannot be opened.
    with suppress(OSError):
        if (found := os.stat(place)).st_ino:
            return found.st_dev, found.st_ino
    return os.path.normcase(place)


def _is_stream(path: Path) -> bool:
    """Whether it is a pipe or a device, which is written to and cannot be replaced."""
    return os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))


@contextmanager
def _explained(target: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except FileExistsError as error:
        raise Error(f"cannot write {target}: {error.filename} is not a folder") from None
    except OSError as error:
        raise Error(f"cannot write {target}: {error.strerror or error}") from None


@contextmanager
def claimed(target: Path, wait: bool = False) -> Iterator[None]:
    """Keep other runs from an output. If one has it, this run is refused, or with `wait` takes its turn.

    The lock is the system's, on a hidden file beside the output, so it ends with the process however that ends.
    """
    with ExitStack() as stack:
        if not _is_stream(target):
            place = Path(os.path.realpath(target))
            lock = place.parent / f".claim-{zlib.crc32(os.fsencode(place.name)):08x}"
            with _explained(target):
                for folder in reversed([folder for folder in place.parents if not folder.exists()]):
                    stack.callback(_remove, folder)
                while (handle := _locked(lock)) is None:
                    if not wait:
                        raise Error(
                            f"another run is writing to {target}\n  Wait for it, or choose another name."
                        )
                    time.sleep(0.05)
            stack.callback(_release, lock, handle)
        yield


def _locked(lock: Path) -> int | None:
    """The open file, or None if another run holds it."""
    while True:
        lock.parent.mkdir(parents=True, exist_ok=True)
        try:
            handle = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        except PermissionError:
            if not lock.exists():
                raise
            handle = os.open(lock, os.O_RDONLY)  # Another user's.
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            os.close(handle)
            return None
        except OSError:  # Not every file system has locks.
            return handle
        with suppress(FileNotFoundError):  # Its last holder may have removed it since it was opened.
            if os.path.samestat(os.fstat(handle), os.stat(lock)):
                return handle
        os.close(handle)


def _release(lock: Path, handle: int) -> None:
    if sys.platform == "win32":  # It removes no file that is open.
        os.close(handle)
        _remove(lock)
    else:
        _remove(lock)
        os.close(handle)


def _remove(path: Path) -> None:
    """A file, or a folder if it is empty."""
    with suppress(OSError):
        path.rmdir() if path.is_dir() else path.unlink()


def keep_permissions(old: Path, new: Path) -> None:
    """Give `new` the owner, group and access rights of `old`, if that exists, as far as the system allows.

    In a folder, so too for everything that has a namesake in the old one.
    """
    try:
        was = os.stat(old)
    except OSError:
        return
    if new.is_dir() != stat.S_ISDIR(was.st_mode):
        return
    for inner in new.iterdir() if new.is_dir() else ():
        keep_permissions(old / inner.name, inner)
    if sys.platform != "win32":
        for owner, group in ((-1, was.st_gid), (was.st_uid, -1)):
            with suppress(OSError):
                os.chown(new, owner, group)
    with suppress(OSError):
        new.chmod(stat.S_IMODE(was.st_mode))
    if sys.platform == "linux":
        with suppress(OSError):
            os.setxattr(new, _ACCESS_LIST, os.getxattr(old, _ACCESS_LIST))


@contextmanager
def replacing(target: Path, folder: bool = False) -> Iterator[Path]:
    """A draft to write, which takes the place and the permissions of `target` if no error occurs.

    Missing parents are made.
    """
    with _explained(target):
        if not folder and target.is_dir():
            raise Error(f"cannot write {target}: it is a folder")
        if not folder and _is_stream(target):
            yield target
            return
        place = Path(os.path.realpath(target))
        place.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".draft-", dir=place.parent) as private:
            draft, old = Path(private, place.name), Path(private, f"{place.name}.old")
            yield draft
            keep_permissions(place, draft)
            try:
                if folder and place.exists():
                    place.rename(old)
                draft.replace(place)
            except BaseException:
                if old.exists() and not place.exists():
                    old.rename(place)
                raise
