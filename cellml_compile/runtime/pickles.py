"""How a stepper travels to another process: as the place of its library, and the means to build one."""

from __future__ import annotations

import pickle
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from cellml_compile.errors import BuildError
from cellml_compile.runtime import cpu
from cellml_compile.runtime.builds import Builds
from cellml_compile.runtime.library import Library

_FORMAT = b"1"


def pack(builds: Builds) -> bytes:
    library = builds.base
    manifest = library.manifest
    where = str(library.folder), manifest.digest(), cpu.chosen_target()
    return _FORMAT + b":" + pickle.dumps((*where, tuple(manifest.parameters), builds.rebuild))


@lru_cache(maxsize=16)
def unpack(packed: bytes) -> Builds:
    """A worker that gets one stepper with each task loads it, and fills its tables, once."""
    version, _, body = packed.partition(b":")
    if version != _FORMAT:
        raise BuildError(
            f"the stepper was pickled in format {version.decode()}, and this cellml-compile reads format "
            f"{_FORMAT.decode()}\n  Install the same release in every process."
        )
    folder, digest, target, exposed, rebuild = pickle.loads(body)
    if target == cpu.chosen_target():
        with suppress(BuildError):
            if (library := Library(Path(folder))).manifest.digest() == digest:
                library.build_rest = lambda: rebuild(exposed, ()).build_rest()
                return Builds(library, rebuild)
    return Builds(rebuild(exposed, ()), rebuild)
