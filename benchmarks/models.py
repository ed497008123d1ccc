"""Finds the public files in the folders that the user names."""

from __future__ import annotations

from collections import Counter
from pathlib import Path

from benchmarks.needs import Missing

SOURCES = {
    "models": "the cardiac models: git clone https://github.com/Chaste/cellml",
    "physiome": "CellML files from models.physiomeproject.org, such as those in "
    "https://github.com/Biosimulant/models-physiology",
    "cor": "three more of Marsh's models: git clone https://github.com/agarny/COR",
    "conformance": "the conformance set: git clone https://github.com/MichaelClerx/cellml-validation",
}
"""Each option that names a folder, and where to get what it holds."""
SHORT_NAMES = {
    "luo-rudy": "luo_rudy_1991",
    "ten-tusscher": "ten_tusscher_model_2006_epi",
    "ohara-rudy": "ohara_rudy_2011_endo",
    "iyer": "iyer_2004",
    "bondarenko": "bondarenko_szigeti_bett_kim_rasmusson_2004_apical",
    "winslow": "winslow_model_1999",
    "jafri": "jafri_rice_winslow_model_1998",
}

folders: dict[str, Path] = {}
"""By option. The entry point fills it."""


def hint(source: str) -> str:
    return f"--{source} FOLDER takes {SOURCES[source]}"


def files(source: str) -> list[Path]:
    """Every CellML file in a source's folder, at any depth."""
    if source not in folders:
        raise Missing(f"no folder is named. {hint(source)}")
    if not (folder := folders[source]).is_dir():
        raise Missing(f"{folder} is not a folder. {hint(source)}")
    if not (found := sorted(path for path in folder.rglob("*.cellml") if path.is_file())):
        raise Missing(f"{folder} holds no .cellml file. {hint(source)}")
    return found


def cardiac_models() -> dict[str, Path]:
    """Those of the fullest subfolder. A clone's others hold models that were set aside."""
    found = files("models")
    [(fullest, _)] = Counter(path.parent for path in found).most_common(1)
    return {path.stem: path.absolute() for path in found if path.parent == fullest}


def model_path(name: str) -> Path:
    stem = SHORT_NAMES.get(name, name)
    if (path := cardiac_models().get(stem)) is None:
        raise Missing(f"{folders['models']} has no {stem}.cellml. {hint('models')}")
    return path


def named_path(source: str, name: str) -> Path:
    """Copies of these files often have a suffix after their name."""
    found = [path for path in files(source) if f"{path.stem}_".startswith(f"{name}_")]
    if not found:
        raise Missing(f"{folders[source]} has no {name}.cellml. {hint(source)}")
    return min(found, key=lambda path: len(path.stem))
