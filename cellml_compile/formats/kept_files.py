"""The file of a population's final states and traces, and a later population's start from it."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cellml_compile.errors import UsageError, printable
from cellml_compile.files import replacing
from cellml_compile.formats.npz_files import opened_npz
from cellml_compile.formats.state_files import load_state
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.manifest import Manifest
from cellml_compile.runtime.stepper import Stepper

FORMAT, VERSION = "cellml-compile kept results", 1
OWN_NAMES = ("format", "version", "model", "state_names", "units")


def _state_units(manifest: Manifest) -> dict[str, str]:
    return {name: manifest.variables[name].units for name in manifest.states}


def save_kept(path: Path, manifest: Manifest, kept: Mapping[str, Array], units: Mapping[str, str]) -> None:
    """As NumPy's `.npz`. `units` are those of the traces and their time."""
    about = FORMAT, VERSION, manifest.model, manifest.states, json.dumps({**_state_units(manifest), **units})
    with replacing(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        for name, value in (
            *zip(OWN_NAMES, about),
            *kept.items(),
        ):  # `savez` takes some names as its options.
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, np.asarray(value))


def load_start(path: Path, stepper: Stepper) -> Array:
    """The one state in a state file, or a row per cell from a file of kept results."""
    if path.suffix != ".npz" and not zipfile.is_zipfile(path):
        return load_state(path, stepper)
    advice = "Run the population again, with --keep state."
    with opened_npz(path, FORMAT, VERSION, "population's kept results", advice) as saved:
        names, units = saved["state_names"].tolist(), json.loads(str(saved["units"]))
        theirs = {name: units[name] for name in names}
        states: Array | None = saved["state"].reshape(-1, len(names)) if "state" in saved else None
    if states is None:
        raise UsageError(f"{path} holds no states. {advice}")
    ours = _state_units(stepper.description)
    for name in (name for name in ours | theirs if ours.get(name) != theirs.get(name)):
        fault = f"it {'has' if name in theirs else 'lacks'} {name}"
        fault += f" in {theirs[name]}, not {ours[name]}" if name in ours and name in theirs else ""
        raise UsageError(
            f"{path} does not hold the states of {stepper.description.file}: {printable(fault):.200}\n"
            "  Give the model and the --units that it was saved with."
        )
    return states[:, [names.index(name) for name in ours]]
