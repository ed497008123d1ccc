"""Finds the data folders: inside the package when it is installed, beside it in a checkout."""

from __future__ import annotations

import os
from pathlib import Path

PACKAGE = Path(__file__).resolve().parent


def data_folder(name: str) -> Path:
    """The folder `templates` or `models_cellml`."""
    installed = PACKAGE / name
    return installed if installed.is_dir() else PACKAGE.parent / name


def licence_text() -> str:
    """This project's licence, which goes with every copy of the runtime."""
    if not (PACKAGE / "templates").is_dir():
        return (PACKAGE.parent / "LICENSE").read_text(encoding="utf-8")
    from importlib.metadata import distribution

    return distribution("cellml-compile").read_text("licenses/LICENSE") or ""


def bundled_models() -> dict[str, Path]:
    """The files of the bundled models, by name."""
    return {path.stem: path for path in sorted(data_folder("models_cellml").glob("*.cellml"))}


def locate_model(model: str | os.PathLike[str]) -> str:
    """The path of a model that is given by path or by bundled name. A file of that name comes first."""
    path = os.fspath(model)
    if os.path.isfile(path):
        return path
    return str(bundled_models().get(path.removesuffix(".cellml"), path))
