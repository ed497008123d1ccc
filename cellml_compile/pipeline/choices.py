"""Remembers what a search chose for settings that were open, so that it need not run again."""

from __future__ import annotations

import hashlib
import json
import pickle
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from cellml_compile import log
from cellml_compile.backend import cache
from cellml_compile.errors import warn
from cellml_compile.runtime import cpu
from cellml_compile.settings import Settings

_FILE = "choice.json"


def _key(path: str, digests: Sequence[str], settings: Settings, protocol: object) -> str:
    asked = replace(settings, name="", expose=(), clamp=(), hold_voltage=False, expose_annotated=False)
    asked = replace(asked, voltage_variable=None, stimulus_variable=None)  # They are in the digests.
    paced = None if protocol is None else hashlib.sha256(pickle.dumps(protocol)).hexdigest()
    return cache.cache_key(_FILE, Path(path).name, digests, repr(asked), paced, cpu.chosen_target())


def recalled(path: str, digests: Sequence[str], settings: Settings, protocol: object) -> Settings | None:
    """The result of an earlier search, if the cache has it."""
    if found := _read(_key(path, digests, settings, protocol), settings):
        log.note("the choice of a search was found in the cache", settings.name)
    return found


def _read(key: str, settings: Settings) -> Settings | None:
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


def remember(
    path: str, digests: Sequence[str], asked: Settings, protocol: object, chosen: Settings, caution: str
) -> Settings:
    """Keep a choice, and what a user must be told of it. Where two searches ran at once, both get the first's."""
    choice: dict[str, Any] = {"method": chosen.method, "options": dict(chosen.options), "dt": chosen.dt}

    def write(folder: Path) -> None:
        (folder / _FILE).write_text(json.dumps(choice | {"caution": caution}), encoding="utf-8")

    key = _key(path, digests, asked, protocol)
    cache.store(key, write)
    return _read(key, asked) or replace(asked, **choice, tolerance=None)
