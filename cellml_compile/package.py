"""The two calls through which a generated package opens itself where the compiler is installed.

Packages of every release make them, so their names and signatures are kept. `export/python_package.py` writes them.
"""

from __future__ import annotations

import hashlib
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cellml_compile.errors import BuildError
from cellml_compile.runtime.builds import Sensed
from cellml_compile.runtime.library import Library
from cellml_compile.runtime.manifest import Manifest
from cellml_compile.runtime.packaged import SOURCES, Origin
from cellml_compile.runtime.stepper import Stepper

if TYPE_CHECKING:
    from cellml_compile.model.model import Model

SOURCES_FORMAT = 1


def can_open(init_file: str) -> bool:
    """Whether this release reads the package. If not, the package uses the runtime that it carries."""
    try:
        Manifest.read(Path(init_file).resolve().parent)
    except BuildError:
        return False
    return True


def open_package(init_file: str) -> Stepper:
    """The stepper of the package that has this `__init__.py`."""
    return _Rebuilding.open(init_file)


class _Rebuilding(Origin):
    """Compiles the package's copy of the model again, which a pickle takes along."""

    _contents: dict[str, bytes] | None = None

    def _relative(self, folder: Path) -> str:
        return str(folder)

    def _model_files(self) -> dict[str, bytes]:
        if self._contents is None:
            if self.sources is None:
                raise BuildError(f"{SOURCES} is missing or damaged")
            if self.sources["format"] != SOURCES_FORMAT:
                raise BuildError(f"{SOURCES} has format {self.sources['format']}, not {SOURCES_FORMAT}")
            digests = self.sources["sha256"]
            contents = {name: (self.folder / "model" / name).read_bytes() for name in digests}
            if any(hashlib.sha256(contents[name]).hexdigest() != digests[name] for name in digests):
                raise BuildError("its copy of the model has changed")
            self._contents = contents
        return self._contents

    def __getstate__(self) -> dict[str, Any]:
        # Only a rebuild needs the files, and it will say what is wrong with them.
        with suppress(BuildError, OSError, KeyError, TypeError):
            self._model_files()
        return vars(self)

    def _model(self) -> Model:
        from cellml_compile import compiler
        from cellml_compile.model.snapshot import restored

        files = self._model_files()
        if "snapshot" in self.sources:
            return restored(files[self.sources["snapshot"]])
        with tempfile.TemporaryDirectory() as folder:
            for name, content in files.items():
                Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
                Path(folder, name).write_bytes(content)
            model = compiler.load(
                Path(folder, self.sources["main"]),
                voltage_variable=self.manifest.voltage_variable,
                stimulus_variable=self.manifest.stimulus_variable,
            )
        if sorted(model.sources.values()) != sorted(self.sources["sha256"].values()):
            raise BuildError("a file that the model imports has changed")
        return model

    def compiled(
        self, exposed: tuple[str, ...], clamped: tuple[str, ...], sensed: Sensed | None, device: bool
    ) -> Library:
        from cellml_compile.pipeline import libraries
        from cellml_compile.settings import Settings

        model, manifest = self._model(), self.manifest
        choices = manifest.name, manifest.method, manifest.options, manifest.units, manifest.tables
        settings = Settings(
            *choices, exposed, manifest.precision, clamped, dt=manifest.dt, sensed=sensed, device=device
        )
        return libraries.built(model, settings)
