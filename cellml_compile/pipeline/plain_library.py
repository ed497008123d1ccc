"""Libraries in the cache that have no manifest: the tissue's loop, and the later part of a model's."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from cellml_compile.backend import cache
from cellml_compile.backend.toolchain import LIBRARY_SUFFIX, Toolchain
from cellml_compile.runtime import cpu

_SOURCE, _CHECKSUM, _LIBRARY = "source.c", "sha256", f"library{LIBRARY_SUFFIX}"


def _digest(folder: Path) -> bytes:
    return hashlib.sha256((folder / _LIBRARY).read_bytes()).digest()


def _is_whole(folder: Path) -> bool:
    with suppress(OSError):
        return _digest(folder) == (folder / _CHECKSUM).read_bytes()
    return False


def plain_library(
    identity: str, source: Callable[[], bytes], toolchain: Toolchain, target: str, parts: Mapping[str, int]
) -> Path:
    """The library's file, which is built if it is absent or damaged. `identity` stands for the source."""

    def build(folder: Path) -> None:
        (folder / _SOURCE).write_bytes(source())
        toolchain.build(folder / _SOURCE, folder / _LIBRARY, target, parts)
        (folder / _CHECKSUM).write_bytes(_digest(folder))

    key = cache.cache_key(identity, cpu.machine(), target, toolchain.identity())
    if not _is_whole(folder := cache.cache_folder() / key):
        if folder.exists() and not _is_whole(folder):  # Another process may just have built it.
            cache.discard(key)
        cache.store(key, build)
    return folder / _LIBRARY
