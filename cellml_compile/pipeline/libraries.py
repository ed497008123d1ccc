"""The library and the stepper for a model and settled settings, from the cache or into it.

What is in the cache needs neither the stages nor their imports.
"""

from __future__ import annotations

import hashlib
import os
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from cellml_compile import log
from cellml_compile.backend import cache
from cellml_compile.backend.toolchain import find_toolchain
from cellml_compile.errors import BuildError
from cellml_compile.methods.registry import find_method
from cellml_compile.model.model import Model
from cellml_compile.pipeline.vectors import completed
from cellml_compile.runtime import cpu
from cellml_compile.runtime.builds import Sensed
from cellml_compile.runtime.library import Library
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.settings import DEFAULT_METHOD, Settings, read_settings


def built(model: Model, settings: Settings, dump: Path | None = None) -> Library:
    """With a folder to `dump` to, the stages run whatever the cache holds."""
    model = settings.cast(model)
    key = _key(model.path, model.identity(), settings)
    if dump is None and (library := _cached(key)):
        return library
    assert not find_method(settings.method, settings.options).searches, "the settings must be settled"
    with log.stage("the whole build", settings.name):
        from cellml_compile.pipeline import stages
        from cellml_compile.pipeline.dump import Dump

        toolchain = find_toolchain()
        build = partial(stages.build, model, settings, toolchain, cpu.chosen_target(), Dump(dump))
        return completed(cache.store(key, build), toolchain)


def stepper(model: Model, settings: Settings) -> Stepper:
    """It rebuilds the model that it was made from, whatever is done to the caller's since."""
    model = settings.cast(model)
    parts: dict[str, Any] = {name: dict(part) for name, part in vars(model).items() if isinstance(part, dict)}
    model, settings = replace(model, **parts), replace(settings, for_stepper=True)
    return Stepper(built(model, settings), partial(rebuild, model, settings))


def plain_stepper(model: Model, settings: Settings) -> Stepper:
    """With the method and its arithmetic alone, so that trials at any step and under any name share a build."""
    choices: dict[str, Any] = {
        key: getattr(settings, key) for key in ("options", "units", "tables", "precision")
    }
    return stepper(model, read_settings(model.path, settings.method, **choices))


def exact_stepper(model: Model, units: str = "standard") -> Stepper:
    """Under error control and without tables, to judge others by."""
    return stepper(model, read_settings(model.path, DEFAULT_METHOD, units=units, tables=False))


def digests_of(content: bytes) -> list[str]:
    """The identity of the model in a file that imports nothing."""
    return [hashlib.sha256(content).hexdigest()]


def is_built(name: str, content: bytes, settings: Settings) -> bool:
    key = _key(name, digests_of(content), replace(settings, for_stepper=True))
    return os.path.isdir(cache.cache_folder() / key)


def cached_stepper(name: str, content: bytes, settings: Settings) -> Stepper | None:
    """A file that imports nothing is found in the cache by its name and bytes, without being parsed."""
    settings = replace(settings, for_stepper=True)
    library = _cached(_key(name, digests_of(content), settings))
    return Stepper(library, partial(rebuild_from_bytes, name, content, settings)) if library else None


def _key(path: str, digests: Sequence[str], settings: Settings) -> str:
    settings = replace(settings, voltage_variable=None, stimulus_variable=None)  # They are in the digests.
    where = [cpu.machine(), cpu.chosen_target(), find_toolchain().identity()]
    return cache.cache_key(Path(path).name, digests, repr(settings), where)


def _cached(key: str) -> Library | None:
    folder = cache.cache_folder() / key
    if not os.path.isdir(folder):
        return None
    try:
        library = completed(folder, find_toolchain())
    except BuildError:
        cache.discard(key)
        return None
    log.note(f"found in the cache, at {folder}", library.manifest.name)
    return library


# Pickled steppers name these two functions, so they keep their places and signatures.


def rebuild(
    model: Model,
    settings: Settings,
    exposed: tuple[str, ...],
    clamped: tuple[str, ...],
    sensed: Sensed | None = None,
    device: bool = False,
) -> Library:
    return built(model, replace(settings, expose=exposed, clamp=clamped, sensed=sensed, device=device))


def rebuild_from_bytes(
    name: str,
    content: bytes,
    settings: Settings,
    exposed: tuple[str, ...],
    clamped: tuple[str, ...],
    sensed: Sensed | None = None,
    device: bool = False,
) -> Library:
    """Rebuild from the file as it was when it was compiled, whatever has become of it since."""
    settings = replace(settings, expose=exposed, clamp=clamped, sensed=sensed, device=device)
    if library := _cached(_key(name, digests_of(content), settings)):
        return library
    return built(_loaded(name, content), settings)


def _loaded(name: str, content: bytes) -> Model:
    from cellml_compile.model.load import load_model

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_bytes(content)
        with log.stage("load", name):
            return load_model(str(Path(folder, name)))


def source_of(builder: object) -> tuple[Model, Settings] | None:
    """What a stepper's means to rebuild were made from. None for those of a generated package."""
    if not isinstance(builder, partial):
        return None
    *source, settings = builder.args
    return settings.cast(source[0] if len(source) == 1 else _loaded(*source)), settings
