"""Builds an adaptive method's loop for many cells, which a first build leaves out until a run needs it."""

from __future__ import annotations

import hashlib
from pathlib import Path

from cellml_compile import log
from cellml_compile.backend.toolchain import Toolchain
from cellml_compile.errors import BuildError
from cellml_compile.pipeline.plain_library import plain_library
from cellml_compile.runtime.library import Library


def completed(folder: Path, toolchain: Toolchain) -> Library:
    """The library in a folder, with the means to build the rest of it, whatever becomes of the folder."""
    library = Library(folder)
    manifest = library.manifest
    if rest := manifest.deferred:
        try:
            source = (folder / f"{manifest.name}.c").read_bytes()
        except OSError:
            source = b""
        if hashlib.sha256(source).hexdigest() != rest.source_sha256:
            raise BuildError(f"the C in {folder} is missing or damaged\n  Compile the model again.")

        def build_rest() -> Path:
            with log.stage("the loop for many cells", manifest.name):
                return plain_library(
                    rest.source_sha256, lambda: source, toolchain, manifest.target, rest.parts
                )

        library.build_rest = build_rest
    return library
