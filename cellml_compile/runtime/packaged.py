"""Opens a generated package: the widest of its libraries that runs here, and no compiler.

A package carries a copy of this runtime, so this module also runs under the package's own name.
"""

from __future__ import annotations

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from cellml_compile.errors import BuildError, Error, ModelWarning, UsageError, warn
from cellml_compile.runtime import cpu
from cellml_compile.runtime.builds import Sensed
from cellml_compile.runtime.library import Library
from cellml_compile.runtime.manifest import Manifest
from cellml_compile.runtime.schedules import SLOPED
from cellml_compile.runtime.stepper import Stepper

SOURCES = "sources.json"
ORIGINALS = "originals.json"
"""Beside a stepper in a project's source tree: the relative paths of its model's files, and their hashes."""
_UNEVEN_STIMULUS = "follow a stimulus that has ramps or formulas, or differs between cells"
_CHOICES = ("name", "method", "options", "units", "tables", "precision", "dt", "parameters")
_ROLES = ("voltage_variable", "stimulus_variable")


def widest_library(folder: Path) -> Library:
    """The library in the folder itself, unless a subfolder that is named after a target has a wider one."""
    targets = cpu.supported_targets()
    allowed = targets[: targets.index(cpu.chosen_target()) + 1]
    return Library(next((folder / t for t in reversed(allowed) if (folder / t).is_dir()), folder))


def _sources(folder: Path) -> Any:
    """The record of the model's files. A package runs without it."""
    with suppress(OSError, ValueError):
        return json.loads((folder / SOURCES).read_bytes())
    return None


def _warn_if_stale(folder: Path) -> None:
    """An editable install is not built again when a model is edited."""
    changed = []
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        for name, digest in json.loads((folder / ORIGINALS).read_bytes())["sha256"].items():
            path = Path(os.path.normpath(folder / name))
            if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() != digest:
                changed.append(path)
    if changed:
        warn(
            f"{changed[0]} has changed since {folder.name} was compiled from it. Install the project again.",
            ModelWarning,
        )


class Origin:
    """A package as it was when it was imported. It is the `Rebuild` of the package's stepper."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.manifest, self.sources = manifest, _sources(folder)
        self._place = self._relative(folder)

    def _relative(self, folder: Path) -> str:
        """The carried runtime moves with its package, so a pickle can find the package from it."""
        return os.path.relpath(folder, Path(__file__).resolve().parent)

    @property
    def folder(self) -> Path:
        return Path(__file__).resolve().parent.joinpath(self._place).resolve()

    def compiled(
        self, exposed: tuple[str, ...], clamped: tuple[str, ...], sensed: Sensed | None, device: bool
    ) -> Library:
        raise BuildError("that needs cellml-compile, in a release that reads this package")

    def __call__(
        self,
        exposed: tuple[str, ...],
        clamped: tuple[str, ...],
        sensed: Sensed | None = None,
        device: bool = False,
    ) -> Library:
        manifest = self.manifest
        missing = [name for name in exposed if name not in manifest.parameters]
        if not (missing or clamped or sensed or device) and (library := self._reopened()):
            return library
        try:
            return self.compiled(exposed, clamped, sensed, device)
        except (ImportError, OSError, ValueError, KeyError, TypeError, Error) as error:
            cause = f"It cannot rebuild itself here: {error}"
        if sensed or device:
            task = "give sensitivities" if sensed else "run on a device"
            raise UsageError(f"{manifest.name} must be rebuilt to {task}\n  {cause}")
        if clamped:
            task = f"clamp {clamped[0]}" if clamped[0] != SLOPED else _UNEVEN_STIMULUS
            raise UsageError(f"{manifest.name} must be rebuilt to {task}\n  {cause}")
        if missing:
            raise UsageError(
                f"{manifest.name} can set only what was exposed ({', '.join(manifest.parameters) or 'nothing'}), "
                f"not {', '.join(missing)}\n  Compile {manifest.file} again with --expose {missing[0]}.\n  {cause}"
            )
        raise BuildError(
            f"the package {manifest.name} that this stepper came from is not in {self.folder}\n  {cause}"
        )

    def _reopened(self) -> Library | None:
        """For a copy in another process: the package's library there, if it has the same model and choices."""
        with suppress(BuildError, KeyError, TypeError):
            library = widest_library(self.folder)
            if _sources(self.folder)["sha256"] == self.sources["sha256"] and all(
                getattr(library.manifest, choice) == getattr(self.manifest, choice)
                for choice in _CHOICES + _ROLES
            ):
                return library
        return None

    @classmethod
    def open(cls, init_file: str) -> Stepper:
        """The stepper of the package that has this `__init__.py`."""
        folder = Path(init_file).resolve().parent
        library = widest_library(folder)
        _warn_if_stale(folder)
        return Stepper(library, cls(folder, library.manifest))


open_package = Origin.open
