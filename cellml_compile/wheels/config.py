"""Reads the hook's table in pyproject.toml."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cellml_compile.errors import UsageError, did_you_mean
from cellml_compile.export.python_package import CLASSES
from cellml_compile.methods.registry import base_named
from cellml_compile.resources import bundled_models
from cellml_compile.runtime.hooks import HOOKS
from cellml_compile.settings import Settings, read_settings

TABLE = "tool.hatch.build.hooks.cellml-compile"
_HATCH_KEYS = (
    "dependencies",
    "enable-by-default",
    "require-runtime-dependencies",
    "require-runtime-features",
)
_MODEL_KEYS = (
    "model",
    "method",
    "options",
    "units",
    "tables",
    "expose",
    "expose_annotated",
    "precision",
    "dt",
    "tolerance",
    "voltage_variable",
    "stimulus_variable",
    "define",
)


@dataclass(frozen=True)
class ListedModel:
    """One stepper of the generated package."""

    path: str
    bundled: bool
    settings: Settings
    define: Mapping[str, object]


def fault(key: str, message: str) -> UsageError:
    """An error in the hook's table, or with a `key` such as ".models" in one below it."""
    return UsageError(f"pyproject.toml: error: [{TABLE}{key}]: {message}")


def _check_keys(key: str, table: Mapping[str, Any], known: Collection[str]) -> None:
    for name in table:
        if name not in known:
            raise fault(
                key,
                f"unknown key {name!r}. {did_you_mean(name, known) or 'The keys are ' + ', '.join(known) + '.'}",
            )


def read_output(root: Path, table: Mapping[str, Any]) -> Path:
    """The folder of the generated package, relative to the project."""
    _check_keys("", table, ("output", "models", *_HATCH_KEYS))
    output = table.get("output")
    if not isinstance(output, str):
        raise fault("", 'output must name the folder of the generated package, as in "src/heart/models"')
    if root.resolve() not in (root / output).resolve().parents:
        raise fault("", f"output must be a folder inside the project, not {output!r}")
    folder = (root / output).resolve().relative_to(root.resolve())
    if not folder.name.isidentifier():
        raise fault("", f"output must end in a name that Python can import, not {folder.name!r}")
    return folder


def read_members(root: Path, table: Mapping[str, Any]) -> list[ListedModel]:
    models = table.get("models")
    if not isinstance(models, Mapping) or not models:
        raise fault(".models", 'list at least one model, as in luo_rudy = { model = "luo_rudy.cellml" }')
    lowered: dict[str, str] = {}
    for name in models:
        if name in CLASSES:
            raise fault(f".models.{name}", f"the package needs the name {name} for a class")
        if lowered.setdefault(name.lower(), name) != name:
            raise fault(f".models.{name}", f"it differs from {lowered[name.lower()]} only in case")
    return [_read_member(root, name, entry) for name, entry in models.items()]


def _read_member(root: Path, name: str, entry: Any) -> ListedModel:
    key = f".models.{name}"
    if isinstance(entry, Mapping):
        _check_keys(key, entry, _MODEL_KEYS)
    if not isinstance(entry, Mapping) or not isinstance(entry.get("model"), str):
        raise fault(key, 'give a table with the path of a model, as in { model = "luo_rudy.cellml" }')
    choices = dict(entry)
    given, define = choices.pop("model"), choices.pop("define", {})
    if not isinstance(define, Mapping):
        raise fault(key, 'define must be a table of formulas, as in define = { "ikr.g" = "g / 2" }')
    if not isinstance(choices.get("expose", []), list):
        raise fault(key, 'expose must be a list of names, as in expose = ["ina.g_Na"]')
    bundled = not os.path.isfile(root / given) and given in bundled_models()
    # A frontend builds in a copy of the project, so a relative path says most in a message.
    here = Path(given) if root.samefile(".") else root / given
    path = str(bundled_models()[given] if bundled else here)
    try:
        return ListedModel(path, bundled, read_settings(path, name=name, **choices), _dotted(define))
    except UsageError as error:
        raise fault(key, str(error)) from None


def _dotted(table: Mapping[str, Any]) -> dict[str, Any]:
    """TOML reads the dot of a name without quotes as a table."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        inner = (
            {f"{key}.{name}": x for name, x in value.items()} if isinstance(value, Mapping) else {key: value}
        )
        if twice := flat.keys() & inner.keys():
            raise UsageError(f"{min(twice)} is defined twice")
        flat |= inner
    return flat


def check_dependencies(members: Sequence[ListedModel], declared: Collection[str]) -> None:
    """A wheel must ask for what its steppers import. `declared` holds the project's normalised names."""
    bases = filter(None, (base_named(member.settings.method) for member in members))
    needed = ["numpy", "cffi", *sorted({HOOKS[base.hooks].distribution for base in bases if base.hooks})]
    if missing := [name for name in needed if name not in declared]:
        raise UsageError(
            f"pyproject.toml: error: [project]: dependencies must list {' and '.join(missing)}, "
            "which the steppers need when they run"
        )
