"""Saves a cell's state by name, and loads it again."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cellml_compile.errors import UsageError, printable
from cellml_compile.files import replacing
from cellml_compile.runtime import arrays
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.stepper import Stepper

if TYPE_CHECKING:
    from cellml_compile.runtime.manifest import Manifest

FORMAT = "cellml-compile state"
VERSION = 1


def save_state(path: str | os.PathLike[str], stepper: Stepper, state: ArrayLike) -> None:
    """Write one of `stepper`'s state vectors as JSON, with each state's name and units."""
    file, manifest = _checked(path, stepper)
    text = state_text(manifest, state)
    with replacing(file) as draft:
        draft.write_text(text, encoding="ascii")


def state_text(manifest: Manifest, state: ArrayLike) -> str:
    values = arrays.shaped(state, "the state", (len(manifest.states),)).tolist()
    states = {
        name: {"value": value, "units": manifest.variables[name].units}
        for name, value in zip(manifest.states, values)
    }
    content = {"format": FORMAT, "version": VERSION, "model": manifest.model, "states": states}
    return json.dumps(content, indent=2) + "\n"


def load_state(path: str | os.PathLike[str], stepper: Stepper) -> Array:
    """The state vector in a file, for `state=`. The file must have `stepper`'s states, in the same units."""
    file, manifest = _checked(path, stepper)
    content = _read(file)
    saved = content["states"]
    missing = [name for name in manifest.states if name not in saved]
    extra = [name for name in saved if name not in manifest.states]
    if missing or extra:
        faults = [f"{what} {_some(names)}" for what, names in (("lacks", missing), ("has", extra)) if names]
        raise UsageError(
            f"{file} does not hold the states of {manifest.file}: it {', and '.join(faults)}\n"
            f"  It was saved from the model {content.get('model')!r:.80}. Edits must leave the two the same states."
        )
    values = []
    for name in manifest.states:
        entry, units = saved[name], manifest.variables[name].units
        if not isinstance(entry, dict) or not {"value", "units"} <= entry.keys():
            raise UsageError(f'{file} is damaged: {name} needs a "value" and "units"')
        if entry["units"] != units:
            raise UsageError(
                f"{file} has {name} in {entry['units']!r:.60}, but this run has it in {units!r}\n"
                "  Compile the model with the choice of `units` that the state was saved under."
            )
        values.append(arrays.number(entry["value"], f"{file} is damaged: the value of {name}"))
    return np.array(values)


def _checked(path: object, stepper: object) -> tuple[Path, Manifest]:
    if not isinstance(path, (str, os.PathLike)) or not isinstance(stepper, Stepper):
        raise UsageError(f"expected a file's path and then a stepper, not {path!r:.60} and {stepper!r:.60}")
    return Path(path), stepper.description


def _some(names: list[str]) -> str:
    return printable(", ".join(names[:4])) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for key, value in pairs:
        if key in entries:
            raise ValueError(f"{key!r:.80} is given twice")
        entries[key] = value
    return entries


def _read(file: Path) -> dict[str, Any]:
    try:
        content = json.loads(file.read_bytes(), object_pairs_hook=_once_each)
    except OSError as error:
        raise UsageError(f"cannot read {file}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{file} is damaged, or is no state file: {error}") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise UsageError(f'{file} is no state file: it lacks "format": "{FORMAT}"')
    version = content.get("version")
    if type(version) is int and version > VERSION:
        raise UsageError(
            f"{file} has version {version}, and this cellml-compile reads version {VERSION}\n"
            "  Upgrade cellml-compile."
        )
    if version != VERSION or not isinstance(content.get("states"), dict):
        raise UsageError(f'{file} is damaged: it needs "version": {VERSION} and a mapping of "states"')
    return content
