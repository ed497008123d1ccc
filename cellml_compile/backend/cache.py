"""The cache of built models.

An entry is built in a private folder and renamed into place, so it is whole or absent, and parallel builds
need no locks: the first rename wins and the others are dropped.
"""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

from cellml_compile.errors import BuildError
from cellml_compile.resources import PACKAGE, data_folder

MARKER = ".cellml-compile"
"""An empty file that tells an entry from anything else in the cache's folder."""


def cache_folder() -> Path:
    if chosen := os.environ.get("CELLML_COMPILE_CACHE"):
        return Path(chosen).expanduser().absolute()
    if sys.platform == "win32":
        base = os.environ.get("LOCALAPPDATA") or "~/AppData/Local"
    elif sys.platform == "darwin":
        base = "~/Library/Caches"
    else:
        base = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(os.path.expanduser(base), "cellml-compile").absolute()


@cache
def _own_code() -> str:
    digest = hashlib.sha256()
    for path in [*sorted(PACKAGE.rglob("*.py")), *sorted(data_folder("templates").glob("*.j2"))]:
        digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()


def cache_key(*ingredients: object) -> str:
    """A name for the result of this package's code on these ingredients."""
    return hashlib.sha256(json.dumps([_own_code(), *ingredients]).encode()).hexdigest()[:32]


def store(key: str, build: Callable[[Path], None]) -> Path:
    """Let `build` fill a folder, and make that the entry, unless another process has made it meanwhile."""
    root = cache_folder()
    try:
        root.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix="building-", dir=root) as private:
            folder = Path(private, key)
            folder.mkdir()
            build(folder)
            (folder / MARKER).touch()
            try:
                folder.rename(root / key)
            except OSError:
                if not (root / key).is_dir():
                    raise
    except OSError as error:
        raise BuildError(
            f"cannot write to the cache folder {root}: {error.strerror}\n  CELLML_COMPILE_CACHE picks another."
        ) from None
    return root / key


def discard(key: str) -> None:
    """Remove an entry."""
    shutil.rmtree(cache_folder() / key, ignore_errors=True)


def entries() -> list[Path]:
    """The builds and the results of searches, and nothing else that the cache's folder may hold."""
    signs = (MARKER, "manifest.json")  # The first release made no marker.
    return sorted(
        {path.parent for sign in signs for path in cache_folder().glob("[0-9a-f]" * 32 + f"/{sign}")}
    )
