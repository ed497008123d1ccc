"""`load` and `compile`: the driver behind the cache. A cached model needs neither the driver nor its imports."""

from __future__ import annotations

import hashlib
import os
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from cellml_compile import searches
from cellml_compile.backend import cache
from cellml_compile.backend.toolchain import find_toolchain
from cellml_compile.errors import BuildError, ModelWarning, UsageError, warn
from cellml_compile.methods.registry import find_method
from cellml_compile.model.model import Model, Role
from cellml_compile.resources import locate_model
from cellml_compile.roles import read_role, with_roles
from cellml_compile.runtime import cpu
from cellml_compile.runtime.library import Library
from cellml_compile.runtime.protocols import Protocol, parts_of
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.settings import DEFAULT_METHOD, Settings, is_auto, read_settings

_LARGEST_SHORTCUT = 1 << 26


def model_path(model: str | os.PathLike[str]) -> str:
    if not isinstance(model, (str, os.PathLike)):
        raise UsageError(f"a model is a path or the name of a bundled model, not {model!r:.60}")
    return locate_model(model)


def load(
    model: str | os.PathLike[str], *, voltage_variable: Role = None, stimulus_variable: Role = None
) -> Model:
    """Read a CellML file, a COMBINE archive or a bundled model. Faults raise `CellMLError`.

    `voltage_variable` and `stimulus_variable` name the membrane potential and the model's own stimulus current,
    which are otherwise found. `False` says that the model has none.
    """
    from cellml_compile.model.load import load_model

    voltage = read_role(voltage_variable, "voltage_variable")
    stimulus = read_role(stimulus_variable, "stimulus_variable")
    loaded = with_roles(load_model(model_path(model)), voltage, stimulus)
    for fault in loaded.warnings:
        warn(str(fault), ModelWarning)
    return loaded


def compile(
    model: Model | str | os.PathLike[str],
    method: str = DEFAULT_METHOD,
    *,
    options: Mapping[str, object] | None = None,
    units: str = "standard",
    tables: bool = True,
    expose: Iterable[str] = (),
    precision: str = "double",
    dt: float | None = None,
    tolerance: float | None = None,
    protocol: Protocol | None = None,
    voltage_variable: Role = None,
    stimulus_variable: Role = None,
) -> Stepper:
    """Compile a model, or fetch it from the cache.

    `method` is adaptive, or `<base>[+<chain solver>]`, and `options` are its own. With `units="standard"`, a
    model that has a membrane potential uses ms and mV; `"file"` converts nothing. `tables=False` turns lookup
    tables off. `expose` names constants to leave open, which saves a rebuild when they are first set.
    `precision="single"` computes each fixed step in floats, for speed; states stay doubles. `dt` is the step
    of runs that are given none. `voltage_variable` and `stimulus_variable` are those of `load`.

    `method="auto"` chooses the cheapest fixed-step method and step whose relative L2 error meets `tolerance`
    (0.01). Such searches try the model's own beat, or `protocol`.
    """
    path = model.path if isinstance(model, Model) else model_path(model)
    settings = read_settings(
        path,
        method,
        options=options,
        units=units,
        tables=tables,
        expose=expose,
        precision=precision,
        dt=dt,
        tolerance=tolerance,
        voltage_variable=voltage_variable,
        stimulus_variable=stimulus_variable,
        check_method=False,
    )
    protocol = None if protocol is None else parts_of(protocol)
    is_file = not isinstance(model, Model)
    if not isinstance(model, Model):
        # A file that imports nothing is found in the cache by its bytes, without being parsed.
        content = _small_file(path) if voltage_variable is None and stimulus_variable is None else b""
        digests = [hashlib.sha256(content).hexdigest()]
        known = searches.recalled(path, digests, settings, protocol) or (protocol is None and settings)
        if known and content and (library := _cached(_key(path, digests, known))):
            for fault in library.manifest.warnings:
                warn(fault, ModelWarning)
            return Stepper(library, partial(_rebuild_from_bytes, Path(path).name, content, known))
        if not is_auto(method):
            find_method(method, options)  # A mistyped method is reported before any fault of the model.
        model = load(path)
    model = _copied(settings.cast(model))
    settings = searches.settled(model, settings, protocol)
    library = built(model, settings)
    if (
        is_file
    ):  # `load` has told the model's own. A search compiles one `Model` many times, and repeats none.
        for fault in library.manifest.warnings[len(model.warnings) :]:
            warn(fault, ModelWarning)
    return Stepper(library, partial(_rebuild, model, settings))


def built(model: Model, settings: Settings, dump: Path | None = None) -> Library:
    """The library for a model, from the cache or into it. With a folder to `dump` to, the stages run in any case."""
    model = settings.cast(model)
    settings = searches.settled(model, settings)
    key = _key(model.path, model.identity(), settings)
    if dump is None and (library := _cached(key)):
        return library
    from cellml_compile.pipeline import stages
    from cellml_compile.pipeline.dump import Dump

    build = partial(stages.build, model, settings, find_toolchain(), cpu.chosen_target(), Dump(dump))
    return Library(cache.store(key, build))


def _copied(model: Model) -> Model:
    """A stepper rebuilds the model that it was made from, whatever is done to the caller's since."""
    parts: dict[str, Any] = {name: dict(part) for name, part in vars(model).items() if isinstance(part, dict)}
    return replace(model, **parts)


def _key(path: str, digests: list[str], settings: Settings) -> str:
    settings = replace(settings, voltage_variable=None, stimulus_variable=None)  # They are in the digests.
    where = [cpu.machine(), cpu.chosen_target(), find_toolchain().identity()]
    return cache.cache_key(Path(path).name, digests, repr(settings), where)


def _cached(key: str) -> Library | None:
    folder = cache.cache_folder() / key
    if not os.path.isdir(folder):
        return None
    try:
        return Library(folder)
    except BuildError:
        cache.discard(key)
        return None


def _small_file(path: str) -> bytes:
    """Nothing if there is any trouble with the file, which `load` will explain."""
    try:
        return (
            Path(path).read_bytes()
            if os.path.isfile(path) and os.path.getsize(path) < _LARGEST_SHORTCUT
            else b""
        )
    except OSError:
        return b""


def _rebuild(model: Model, settings: Settings, exposed: tuple[str, ...], clamped: tuple[str, ...]) -> Library:
    return built(model, replace(settings, expose=exposed, clamp=clamped))


def _rebuild_from_bytes(
    name: str, content: bytes, settings: Settings, exposed: tuple[str, ...], clamped: tuple[str, ...]
) -> Library:
    """Rebuild from the file as it was when it was compiled, whatever has become of it since."""
    settings = replace(settings, expose=exposed, clamp=clamped)
    if library := _cached(_key(name, [hashlib.sha256(content).hexdigest()], settings)):
        return library
    from cellml_compile.model.load import load_model

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_bytes(content)
        return built(load_model(str(Path(folder, name))), settings)
