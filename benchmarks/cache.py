"""Keeps what is slow to make in the user's cache folder."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from cellml_compile.files import replacing


def folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "cellml-compile-benchmarks"


def digest(path: Path) -> str:
    """Knows a file by its content."""
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16]


def keep(path: Path, content: bytes) -> None:
    """Whole or not at all."""
    with replacing(path) as draft:
        draft.write_bytes(content)


def remembered(path: Path, make: Callable[[], Any]) -> Any:
    """The JSON at `path`, which is made first if it is absent or damaged."""
    with suppress(OSError, ValueError):
        return json.loads(path.read_bytes())
    keep(path, content := json.dumps(make()).encode())
    return json.loads(content)
