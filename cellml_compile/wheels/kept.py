"""Finds the models that would be lost if the generated package were replaced or removed."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from cellml_compile.errors import Error
from cellml_compile.model.load import load_model
from cellml_compile.runtime.packaged import SOURCES


def _inputs(root: Path, table: Mapping[str, Any]) -> Iterator[Path]:
    """The models that the hook's table names, and their imports, however faulty the rest may be."""
    models = table.get("models")
    for entry in models.values() if isinstance(models, Mapping) else ():
        if isinstance(entry, Mapping) and isinstance(entry.get("model"), str):
            yield (path := root / entry["model"])
            with suppress(Error):
                yield from map(Path, load_model(str(path)).sources)


def _edited_copies(folder: Path) -> Iterator[Path]:
    for record in sorted(folder.glob(f"*/{SOURCES}")):
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            for name, digest in json.loads(record.read_bytes())["sha256"].items():
                copy = record.parent / "model" / name
                if copy.is_file() and hashlib.sha256(copy.read_bytes()).hexdigest() != digest:
                    yield copy


def model_at_risk(root: Path, folder: Path, table: Mapping[str, Any]) -> str | None:
    """The first such file in the package's folder, and why it matters."""
    for path in _inputs(root, table) if folder.is_dir() else ():
        if path.is_file() and folder.resolve() in path.resolve().parents:
            return f"{path} is being compiled"
    return next((f"{copy} has been edited" for copy in _edited_copies(folder)), None)
