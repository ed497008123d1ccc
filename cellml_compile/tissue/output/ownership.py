"""Tells the files that a run wrote in a folder from a user's own of the same names, by what they hold."""

from __future__ import annotations

import json
import os
import re
import shutil
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from cellml_compile.errors import Error
from cellml_compile.tissue.output import picture
from cellml_compile.tissue.output.checkpoint import is_checkpoint, read_header
from cellml_compile.tissue.output.frames import FORMATS

CHECKPOINTS = ("checkpoint", "checkpoint.previous", "checkpoint.draft")
MAPS = ("activation", "repolarisation", "duration", "velocity")
RESULTS = (
    *(f"{name}.npy" for name in MAPS),
    *("tissue.png", "tissue.gif", "frames.pvd", "frames.xdmf", "beats.pvd", "beats.xdmf"),
    *("maps.xdmf", "maps.vti", "maps.bin", "mesh.bin", "summary.json"),
)
"""Each before any that vouches for it, which is the order to remove them in."""
SAMPLES = {"probes.csv": "probe", "ecg.csv": "ecg"}
"""Each with what a checkpoint's notes call it."""
SERIES = ("frame", "beat")
MEMBER = re.compile(r"(frame|beat)_(\d+)\.(?:vti|bin)")
"""Of a series, in the folder `frames` or `beats`."""
SUMMARY_FORMAT = "cellml-compile tissue summary"
_PIECE = 1 << 22


def _beginning(path: Path, size: int = 4096) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


def marker(samples: Path) -> Path:
    """An empty file that is there from before the samples are begun until a summary has their checksum."""
    return samples.with_name(f".{samples.stem}-open")


def checksum(path: Path, length: int) -> tuple[int, int]:
    """How many bytes a file has, up to `length`, and their CRC-32."""
    count = crc = 0
    with suppress(FileNotFoundError), path.open("rb") as file:
        while piece := file.read(min(length - count, _PIECE)):
            count, crc = count + len(piece), zlib.crc32(piece, crc)
    return count, crc


def _summary(folder: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, RecursionError):
        if (folder / "summary.json").is_file():
            content = json.loads(_beginning(folder / "summary.json", _PIECE))
            return content if isinstance(content, dict) and content.get("format") == SUMMARY_FORMAT else {}
    return {}


def _is_map(path: Path) -> bool:
    """Whether it has the values that the maps for ParaView show."""
    values = np.lib.format.open_memmap(path, mode="r")
    for files in FORMATS:
        with suppress(OSError, ValueError, KeyError):
            shown = files.read(path.with_name(f"maps{files.suffix}"))[path.stem]
            if values.dtype == float and values.shape == shown.shape:
                pairs = zip(np.atleast_2d(values.T), np.atleast_2d(shown.T))
                if all(np.array_equal(a.astype(np.float32), b, equal_nan=True) for a, b in pairs):
                    return True
    return False


def _is_samples(path: Path, heading: bytes) -> bool:
    folder, start = path.parent, _beginning(path, len(heading) + 4096)
    if not b"time,".startswith(start[:5].rstrip()):
        return False
    if marker(path).exists():
        return True
    if (key := f"{path.stem}_crc32") in (summary := _summary(folder)):
        return bool(checksum(path, path.stat().st_size)[1] == summary[key])
    if path.name != "probes.csv":
        return False
    # The first release left only a checkpoint to tell by, or a summary, or neither if it was killed early.
    for name in CHECKPOINTS[:2]:
        with suppress(Error, KeyError):
            notes = read_header(folder / name)["folder"]
            length = notes["probe_bytes"]
            return length > 0 and checksum(path, length) == (length, notes["probe_crc32"])
    if not summary and not start.startswith(heading):
        return False
    time, *values = start.split(b"\n")[1].decode().split(",")
    return time == f"{float(time):.12g}" and all(value == repr(float(value)) for value in values)


def is_a_runs(path: Path, heading: bytes) -> bool:
    """Whether a run wrote this file, which has a name that runs use. `heading` is that of this run's probes."""
    with suppress(OSError, ValueError, EOFError, IndexError):
        if not path.is_file():
            return False
        if path.name in CHECKPOINTS:
            before = path.with_name(CHECKPOINTS[1])  # It vouches for a checkpoint that is damaged.
            is_vouched = (
                path.name == CHECKPOINTS[0] and before.is_file() and is_checkpoint(_beginning(before))
            )
            return is_vouched or is_checkpoint(_beginning(path))
        if path.name in SAMPLES:
            return _is_samples(path, heading)
        if path.suffix == ".json":
            return bool(_summary(path.parent))
        if path.suffix == ".png":
            summary = _summary(path.parent)
            return picture.is_drawn(
                _beginning(path), unsigned=bool(summary) and "probes_crc32" not in summary
            )
        if path.suffix == ".gif":
            return picture.is_animated(_beginning(path))
        if path.suffix == ".npy":
            return _is_map(path)
        return any(files.is_written(_beginning(path)) for files in FORMATS)
    return False


def remove_drafts(folder: Path) -> None:
    """Those that a killed run left, and none of another command."""
    for draft in folder.glob(".draft-*"):
        with suppress(OSError):
            if (names := os.listdir(draft)) and all(n in RESULTS or MEMBER.fullmatch(n) for n in names):
                shutil.rmtree(draft)
