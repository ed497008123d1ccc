"""`load` and `compile`, which settles what the user left open, and then has the pipeline build."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from cellml_compile import log
from cellml_compile.errors import ModelWarning, UsageError, warn
from cellml_compile.methods.registry import find_method
from cellml_compile.model.model import Model, Role
from cellml_compile.pipeline import choices, libraries
from cellml_compile.resources import locate_model
from cellml_compile.roles import read_role, with_roles
from cellml_compile.runtime.protocols import Protocol, parts_of
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.search import settle
from cellml_compile.settings import DEFAULT_METHOD, Settings, is_auto, read_settings

# Steppers that earlier releases pickled look for these here.
_rebuild, _rebuild_from_bytes = libraries.rebuild, libraries.rebuild_from_bytes

_LARGEST_SHORTCUT = 1 << 26


def model_path(model: str | os.PathLike[str]) -> str:
    if not isinstance(model, (str, os.PathLike)):
        raise UsageError(f"a model is a path or the name of a bundled model, not {model!r:.60}")
    return locate_model(model)


def load(
    model: str | os.PathLike[str], *, voltage_variable: Role = None, stimulus_variable: Role = None
) -> Model:
    """Read a CellML file, a COMBINE archive, a Myokit file or a bundled model. Faults raise `CellMLError`.

    A SED-ML file gives the model that it runs, with its changes.
    `model` may also be a `myokit.Model`, or a tuple of one and its protocol, as `myokit.load` returns.

    `voltage_variable` and `stimulus_variable` name the membrane potential and the model's own stimulus current,
    which are otherwise found. `False` says that the model has none.
    """
    from cellml_compile.model.load import from_myokit, load_model
    from cellml_compile.model.mmt.read import from_objects, is_myokit

    voltage = read_role(voltage_variable, "voltage_variable")
    stimulus = read_role(stimulus_variable, "stimulus_variable")
    if is_myokit(model):
        loaded = with_roles(from_myokit(from_objects(model)), voltage, stimulus)
    else:
        path = model_path(model)
        with log.stage("load", Path(path).name):
            loaded = with_roles(load_model(path), voltage, stimulus)
    for fault in loaded.warnings:
        warn(str(fault), ModelWarning)
    return loaded


def compile(
    model: Model | str | os.PathLike[str],
    method: str = DEFAULT_METHOD,
    *,
    options: Mapping[str, object] | None = None,
    units: str = "standard",
    tables: bool | Mapping[str, object] = True,
    expose: Iterable[str] = (),
    precision: str = "double",
    dt: float | None = None,
    tolerance: float | None = None,
    protocol: Protocol | None = None,
    voltage_variable: Role = None,
    stimulus_variable: Role = None,
) -> Stepper:
    """Compile a model, or fetch it from the cache.

    Args:
        model: A `Model`, or whatever `load` reads.
        method: By default `"rosenbrock"`, which controls its error. `"auto"` chooses the cheapest fixed-step
            method and its step. Others are `"cvode"` and `BASE[+SOLVER]`, such as `"tmsd+be"`.
        options: The method's own, such as `{"multiple": 4}`.
        units: With `"standard"`, a model that has a membrane potential uses ms and mV. `"file"` converts nothing.
        tables: `False` turns lookup tables off. `{"range": (-100, 80), "spacing": 0.01}` lays them out, in mV;
            either key may be left out.
        expose: Constants to leave open for a value per cell, which saves a build when they are first set.
        precision: `"single"` computes each fixed step in floats, for speed. States stay doubles.
        dt: The step of runs that are given none.
        tolerance: The relative L2 error that `"auto"` may make; by default 0.01.
        protocol: What the trial runs of `"auto"` and of other searches follow, in place of the model's own beat.
        voltage_variable: As in `load`.
        stimulus_variable: As in `load`.
    """
    if not isinstance(model, (Model, str, os.PathLike)):
        model = load(model)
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
    if isinstance(model, Model):
        return _stepper(model, settings, protocol)
    told = 0
    if not (stepper := _from_cache(path, settings, protocol)):
        if not is_auto(method):
            find_method(method, options)  # A mistyped method is reported before any fault of the model.
        model = load(path)
        stepper, told = _stepper(model, settings, protocol), len(model.warnings)
    for fault in stepper.description.warnings[told:]:
        warn(fault, ModelWarning)
    return stepper


def needs_search(model: Model | str, settings: Settings) -> bool:
    """Whether a search has something to choose.

    Only settled settings are ever built, so for a cached model no method need be imported to tell.
    """
    if isinstance(model, Model):
        return settle.is_open(settings)
    without_step = replace(settings, dt=None)
    is_built = libraries.is_built(Path(model).name, _content(model, settings), without_step)
    return not is_built and settle.is_open(settings)


def _stepper(model: Model, settings: Settings, protocol: Protocol | None) -> Stepper:
    model = settings.cast(model)
    return libraries.stepper(model, settle.settled(model, settings, protocol))


def _from_cache(path: str, settings: Settings, protocol: Protocol | None) -> Stepper | None:
    """Without parsing the file."""
    content = _content(path, settings)
    known = choices.recalled(path, libraries.digests_of(content), settings, protocol)
    if not content or (known is None and protocol is not None):
        return None
    return libraries.cached_stepper(Path(path).name, content, known or settings)


def _content(path: str, settings: Settings) -> bytes:
    """The file's bytes. Nothing if roles change its model, or if there is any trouble, which `load` will explain."""
    if settings.voltage_variable is not None or settings.stimulus_variable is not None:
        return b""
    try:
        is_small = os.path.isfile(path) and os.path.getsize(path) < _LARGEST_SHORTCUT
        return Path(path).read_bytes() if is_small else b""
    except OSError:
        return b""
