"""The models of a SED-ML file, with its changes made."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from cellml_compile.cellml import numbers
from cellml_compile.cellml.imports import ImportedFiles
from cellml_compile.cellml.sedml import targets
from cellml_compile.cellml.sedml.reader import read_models
from cellml_compile.cellml.sedml.records import Calculation, ModelChange, ModelEntry, Target
from cellml_compile.cellml.sedml.script import Script
from cellml_compile.cellml.sedml.summary import changes_in
from cellml_compile.cellml.source import Source
from cellml_compile.errors import CellMLError, Diagnostic, Place, did_you_mean
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.node import const, symbol
from cellml_compile.expr.walk import symbol_names
from cellml_compile.model.flat import FlatModel, listed
from cellml_compile.model.flatten import flatten
from cellml_compile.model.graphs import reachable
from cellml_compile.model.model import Alias, Model

Solve = Callable[[FlatModel, str, str, Mapping[str, str]], Model]


@dataclass
class _Changed:
    """A file's XML as it has been changed, and the values that are to be set once its imports are resolved."""

    source: Source
    values: dict[str, tuple[float, Place]]


class ScriptModels:
    """Each is read when it is first needed."""

    def __init__(self, script: Script, solve: Solve) -> None:
        self.script, self.entries, self._solve = script, read_models(script), solve
        self._built: dict[str, tuple[Source, Model]] = {}
        self._open: list[str] = []

    def __getitem__(self, key: str) -> Model:
        if key not in self._built:
            changed = self._changed(key)
            self._built[key] = changed.source, self._model(changed)
        return self._built[key][1]

    def find(self, key: str, target: Target) -> Alias:
        """The variable of a model that a target names, and the conversion to the units that it has there."""
        model = self[key]
        return _named(target, self._built[key][0], model)

    def only(self, wanted: str) -> Model:
        """The model with this id, or with none the one that the tasks run."""
        root, place = self.script.tree.root, Place(self.script.name)
        used = [task.get("modelReference", "").strip() for task in root.iter("{*}task")]
        keys = [wanted] if wanted else [key for key in self.entries if key in used] or list(self.entries)
        if len(keys) > 1:
            hint = f"Name one, as in {self.script.name}#{keys[0]}"
            raise CellMLError.at(place, f"this SED-ML file runs several models: {listed(keys)}", hint)
        if keys[0] not in self.entries:
            raise CellMLError.at(
                place, f"there is no model {wanted}", f"The models are {listed([*self.entries])}."
            )
        model, script = self[keys[0]], self.script
        model = replace(model, path=script.name, sources={script.file: script.sha256, **model.sources})
        if later := changes_in(root.iter("{*}setValue")):
            message = f"the changes that repeated tasks make are not applied: {listed(later)}"
            warning = Diagnostic(place, message, "`cellml-compile run` follows them.", "warning")
            return replace(model, warnings=(*model.warnings, warning))
        return model

    def _changed(self, key: str) -> _Changed:
        entry = self.entries[key]
        if key in self._open or len(self._open) > 100:
            raise CellMLError.at(entry.place, f"the model {key} is made from itself, or from over 100 others")
        self._open.append(key)
        base = entry.source.removeprefix("#")
        is_derived = base in self.entries and (base != key or entry.source.startswith("#"))
        changed = self._changed(base) if is_derived else _Changed(self._source(entry), {})
        for change in entry.changes:
            self._apply(change, changed, key)
        self._open.pop()
        return changed

    def _source(self, entry: ModelEntry) -> Source:
        if entry.language and "cellml" not in entry.language.lower() and not entry.language.endswith(":xml"):
            raise CellMLError.at(entry.place, f"the model is in {entry.language[:80]}, and not in CellML")
        return self.script.open_model(entry.source, entry.place)

    def _apply(self, change: ModelChange, changed: _Changed, key: str) -> None:
        root, text = changed.source.root, change.value
        if change.calculation:
            text = repr(self._computed(change.calculation, changed, key, change.target.place))
        is_value = targets.split_attribute(change.target)[1] in ("", "initial_value")
        if is_value and (value := numbers.real(text)) is not None:
            name = targets.variable_name(change.target, root)
            changed.values.pop(name, None)  # The order counts, as two names may be connected.
            changed.values[name] = value, change.target.place
        else:
            for name in targets.change_xml(change, text, root):
                changed.values.pop(name, None)

    def _computed(self, calculation: Calculation, changed: _Changed, key: str, place: Place) -> float:
        """From the values at the start of each model, which for its own is as it has been changed so far."""
        given = {}
        for name, each in calculation.references.items():
            if each.target is None or each.degree or each.reduction or each.model not in ("", *self.entries):
                raise CellMLError.at(
                    each.place, "a computed change can use only the variables of the file's models"
                )
            if each.model in ("", key):
                found = _named(each.target, changed.source, model := self._model(changed))
            else:
                model, found = self[each.model], self.find(each.model, each.target)
            given[symbol(name)] = found.factor * value_at(model, found.target) + found.offset
        if not math.isfinite(value := float(evaluate([calculation.formula], given)[0])):
            raise CellMLError.at(place, f"this change gives {value}")
        return value

    def _model(self, changed: _Changed) -> Model:
        library = ImportedFiles(changed.source)
        flat = flatten(library)
        for name, (value, place) in changed.values.items():
            _set(flat, name, value, place)
        sources = {each.source.file: each.source.sha256 for each in library.documents.values()}
        # It is no longer what those files hold. The SED-ML is not among them, so a new time course needs no build.
        return replace(self._solve(flat, library.main.name, changed.source.name, sources), as_read="")


def value_at(model: Model, name: str, given: Mapping[str, Any] | None = None) -> float:
    """A variable's value, in the file's units. Time, states and constants that are not given are as at the start."""
    definitions = {**model.equations, **model.initial}
    values: dict[str, Any] = {model.time or "": 0.0, **(given or {})}
    pending = [name]
    while name not in values:
        used = symbol_names([definition := definitions[pending[-1]]])
        if missing := [other for other in used if other not in values]:
            pending.append(missing[0])
        else:
            (values[pending.pop()],) = evaluate(
                [definition], {symbol(other): values[other] for other in used}
            )
    return float(values[name])


def _named(target: Target, source: Source, model: Model) -> Alias:
    name = targets.variable_name(target, source.root)
    return _lookup(name, model.variables, model.aliases, target.place)


def _lookup(name: str, variables: Mapping[str, object], aliases: Mapping[str, Alias], place: Place) -> Alias:
    if name not in variables and name not in aliases:
        raise CellMLError.at(
            place, f"the model has no variable {name}", did_you_mean(name, [*variables, *aliases])
        )
    return Alias(name) if name in variables else aliases[name]


def _set(flat: FlatModel, name: str, value: float, place: Place) -> None:
    """A state's initial value, or a constant's value, in place of its equation if it has one."""
    found = _lookup(name, flat.quantities, flat.aliases, place)
    quantity = flat.quantities[found.target]
    uses = {each.subject: symbol_names([each.right]) for each in flat.equations if each.subject}
    if found.target == flat.time or (
        found.target in uses
        and not reachable([found.target], uses).isdisjoint([flat.time, *flat.derivatives])
    ):
        raise CellMLError.at(
            place, f"{name} changes during a run, so it cannot be set. Only constants and states can."
        )
    if quantity.initial is None:
        flat.equations[:] = [each for each in flat.equations if each.subject != found.target]
    initial = const((value - found.offset) / found.factor)
    flat.quantities[found.target] = replace(quantity, initial=initial, missing_input="")
