"""Settles what a user left to the compiler: the method of `auto`, and options that need trial runs.

Each search is a function `choose(model, settings, protocol)`, which returns the settings with plain values in
place of the open ones. They are imported only when one must run.
"""

from __future__ import annotations

import shlex
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from cellml_compile import log
from cellml_compile.errors import UnknownNameError, UsageError
from cellml_compile.methods.options import REFORMULATE, States, option_text
from cellml_compile.methods.registry import find_method
from cellml_compile.model.model import Model
from cellml_compile.pipeline import choices
from cellml_compile.runtime.names import resolve
from cellml_compile.runtime.protocols import Protocol
from cellml_compile.settings import AUTO, Settings, is_auto


def is_open(settings: Settings) -> bool:
    """Whether a search has something to choose."""
    return _next_search(settings) is not None


def settled(model: Model, settings: Settings, protocol: Protocol | None = None) -> Settings:
    """Settings that leave nothing open. Trial runs follow `protocol`, or else the model's own beat."""
    chosen = settings if is_auto(settings.method) else _with_full_names(model, settings)
    if not is_open(chosen):
        if protocol is not None:
            raise UsageError(
                f"a protocol guides a search, and {settings.method} has nothing to search for here. "
                "Give the protocol to the run."
            )
        return chosen
    model = settings.cast(model)
    digests = model.identity()
    if earlier := choices.recalled(model.path, digests, settings, protocol):
        return earlier
    from cellml_compile.search import auto, partition, reductions, tmsd_groups

    searches: dict[str, auto.Choose] = {
        AUTO: partial(auto.choose, settle=settled),
        "groups": tmsd_groups.choose,
        "partition": partition.choose,
        "reductions": reductions.choose,
    }
    chosen = replace(chosen, expose=(), clamp=(), hold_voltage=False, expose_annotated=False)
    while name := _next_search(chosen):
        with log.stage(f"the search ({name})", settings.name):
            chosen = searches[name](model, chosen, protocol)
    caution = auto.caution(model, settings, protocol) if is_auto(settings.method) else ""
    return choices.remember(model.path, digests, settings, protocol, chosen, caution)


def report(settings: Settings) -> str:
    """What a search chose, as the flags that repeat it without the search."""
    words = ["--method", settings.method]
    for key, value in settings.options.items():
        words += ["--option", f"{key}={option_text(value)}"]
    words += [] if settings.dt is None else ["--dt", repr(settings.dt)]
    return f"chose {shlex.join(words)}"


def _next_search(settings: Settings) -> str | None:
    if is_auto(settings.method):
        return AUTO
    return next(iter(find_method(settings.method, settings.options).searches), None)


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
