"""Settles what a user left to the compiler: the method of `auto`, and options that need trial runs.

Each search is a function `choose(model, settings, protocol)` in `search`, which returns the settings with plain
values in place of the open ones. Its result is cached.
"""

from __future__ import annotations

import hashlib
import importlib
import json
import pickle
import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from cellml_compile.backend import cache
from cellml_compile.errors import UnknownNameError, UsageError, warn
from cellml_compile.methods.options import REFORMULATE, States, option_text
from cellml_compile.methods.registry import find_method
from cellml_compile.model.model import Model
from cellml_compile.runtime import cpu
from cellml_compile.runtime.names import resolve
from cellml_compile.settings import Settings, is_auto

_SEARCHES = {
    ("partitioned", "stiff"): "partition",
    ("partitioned", "multiple"): "partition",
    ("tmsd", "groups"): "tmsd_groups",
}
"""The study that fills in an option of a base method."""
_FILE = "choice.json"


def _key(path: str, digests: Sequence[str], settings: Settings, protocol: object) -> str:
    asked = replace(settings, name="", expose=(), clamp=(), hold_voltage=False)
    asked = replace(asked, voltage_variable=None, stimulus_variable=None)  # They are in the digests.
    paced = None if protocol is None else hashlib.sha256(pickle.dumps(protocol)).hexdigest()
    return cache.cache_key(_FILE, Path(path).name, digests, repr(asked), paced, cpu.chosen_target())


def recalled(path: str, digests: Sequence[str], settings: Settings, protocol: object) -> Settings | None:
    """The result of an earlier search, if the cache has it."""
    key = _key(path, digests, settings, protocol)
    try:
        chosen = json.loads((cache.cache_folder() / key / _FILE).read_bytes())
        caution = chosen.pop("caution")
        found = replace(settings, **chosen, tolerance=None)
    except OSError:
        return None
    except (ValueError, TypeError, KeyError, AttributeError):
        cache.discard(key)
        return None
    if caution:
        warn(caution, UserWarning)
    return found


def _with_full_names(model: Model, settings: Settings) -> Settings:
    """Options that list states, checked, and with the name that each state has in the model."""
    method, file = find_method(settings.method, settings.options), Path(model.path).name
    aliases = {name: (alias.target, 1.0, 0.0) for name, alias in model.aliases.items()}
    options: dict[str, Any] = dict(settings.options)
    for option in method.offered:
        if not isinstance(option, States) or option.name not in method.options.keys() & settings.options:
            continue
        seen: set[str] = set()

        def full_name(name: str, option: States = option, seen: set[str] = seen) -> str:
            if option is REFORMULATE and name == "...":
                return name
            try:
                state = resolve(name, model.variables, aliases, file).variable
            except UnknownNameError as error:
                raise UnknownNameError(f"option {option.name}: {error}") from None
            if state not in model.rates and option is not REFORMULATE:
                raise UsageError(f"option {option.name}: {state} is not a state of {file}")
            if state in seen:
                raise UsageError(f"option {option.name} names {state} twice")
            seen.add(state)
            return state

        options[option.name] = option.renamed(method.options[option.name], full_name)
    return replace(settings, options=options)


def _next_study(settings: Settings) -> str | None:
    if is_auto(settings.method):
        return "auto"
    method = find_method(settings.method, settings.options)
    open_ones = [(method.base.name, o.name) for o in method.offered if o.name not in method.options]
    if (method.base.name, REFORMULATE.name) in open_ones:
        return "reductions"
    return next((_SEARCHES[option] for option in open_ones if option in _SEARCHES), None)


def is_open(settings: Settings) -> bool:
    """Whether a search has something to choose. For most methods the name tells, and none need be imported."""
    base = str(settings.method).lower().partition("+")[0].strip()
    may_be = bool(settings.options) or base in ("auto", *(name for name, _ in _SEARCHES))
    return may_be and _next_study(settings) is not None


def settled(model: Model, settings: Settings, protocol: object = None) -> Settings:
    """Settings that leave nothing open. Trial runs follow `protocol`, or else the model's own beat."""
    chosen = settings if is_auto(settings.method) else _with_full_names(model, settings)
    if not _next_study(chosen):
        if protocol is not None:
            raise UsageError(
                f"a protocol guides a search, and {settings.method} has nothing to search for here. "
                "Give the protocol to the run."
            )
        return chosen
    model = settings.cast(model)
    digests = model.identity()
    if earlier := recalled(model.path, digests, settings, protocol):
        return earlier
    chosen = replace(chosen, expose=(), clamp=(), hold_voltage=False)
    while study := _next_study(chosen):
        chosen = importlib.import_module(f"{__package__}.search.{study}").choose(model, chosen, protocol)
    choice: dict[str, Any] = {"method": chosen.method, "options": dict(chosen.options), "dt": chosen.dt}
    auto = is_auto(settings.method) and importlib.import_module(f"{__package__}.search.auto")
    text = json.dumps(choice | {"caution": auto.caution(model, settings, protocol) if auto else ""})
    key = _key(model.path, digests, settings, protocol)

    def write(folder: Path) -> None:
        (folder / _FILE).write_text(text, encoding="utf-8")

    cache.store(key, write)
    # Where two searches ran at once, both take the result of the first.
    return recalled(model.path, digests, settings, protocol) or replace(settings, **choice, tolerance=None)


def report(settings: Settings) -> str:
    """What a search chose, as the flags that repeat it without the search."""
    words = ["--method", settings.method]
    for key, value in settings.options.items():
        words += ["--option", f"{key}={option_text(value)}"]
    words += [] if settings.dt is None else ["--dt", repr(settings.dt)]
    return f"chose {shlex.join(words)}"
