"""Has Myokit parse a `.mmt` file, or check a model that it holds. A file's script is never run."""

from __future__ import annotations

import hashlib
import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cellml_compile.cellml.encoding import plain_text
from cellml_compile.cellml.files import head_of, read_file
from cellml_compile.errors import CellMLError, Diagnostic, Place, UsageError, printable
from cellml_compile.model.flat import FlatModel, listed
from cellml_compile.model.mmt import translate
from cellml_compile.model.model import Model

_FIRST_SECTION = re.compile(r"(?:[ \t]*(?:#.*)?\n)*[ \t]*\[\[(?:model|protocol|script)\]\]")


@dataclass(frozen=True)
class MyokitModel:
    name: str
    path: str
    sources: Mapping[str, str]
    flat: FlatModel
    unitless: frozenset[str]
    """The variables that declare no units, which Myokit allows."""

    def doubts(self, model: Model) -> list[Diagnostic]:
        """What the user should hear of the scale, once the membrane potential is known."""
        wanted = {model.time: "ms", model.voltage: "mV"} if model.knows_scale else {}
        if not (missing := [name for name in wanted if name and name in self.unitless]):
            return []
        message = f"no units are given for {listed(missing)}"
        hint = f"The numbers are taken for {listed([wanted[name] for name in missing])}. Add units with `in [...]`."
        return [Diagnostic(model.variables[missing[0]].place, message, hint, "warning")]


def is_mmt(path: str) -> bool:
    """By content, whatever the file's name."""
    return bool(_FIRST_SECTION.match(_lines_of(head_of(path))))


def is_myokit(given: object) -> bool:
    """Whether it is a `myokit.Model`, or a tuple that begins with one, as `myokit.load` returns."""
    first = given[0] if isinstance(given, tuple) and given else given
    return any(
        f"{kind.__module__.partition('.')[0]}.{kind.__name__}" == "myokit.Model"
        for kind in type(first).__mro__
    )


def _lines_of(data: bytes) -> str:
    return re.sub(r"\r\n?", "\n", plain_text(data))


def read_mmt(path: str) -> MyokitModel:
    try:
        import myokit
    except ImportError:
        message = "this is a Myokit model, and reading it needs Myokit"
        raise CellMLError.at(
            Place(path), message, "Install it: pip install 'cellml-compile[myokit]'"
        ) from None
    data = read_file(path, Place(path), "this")
    lines = [f"{line}\n" for line in _lines_of(data).split("\n")]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They tell of what later releases of Myokit will drop.
            model, protocol, _ = myokit.parse(lines)
    except myokit.ParseError as error:
        cause = f"{error.name}: {error.desc}" if error.desc else error.name
        raise CellMLError.at(Place(path, error.line), printable(cause)) from None
    except (myokit.MyokitError, ArithmeticError, RecursionError, StopIteration, ValueError) as error:
        raise CellMLError.at(Place(path), printable(f"Myokit cannot read this file: {error}")) from None
    if model is None:
        raise CellMLError.at(Place(path), "this Myokit file has no [[model]] section")
    sources = {os.path.realpath(path): hashlib.sha256(data).hexdigest()}
    return _translated(model, protocol, model.name() or Path(path).stem, path, sources)


def from_objects(given: Any) -> MyokitModel:
    """The caller's model is neither changed nor kept."""
    import myokit

    parts: Any = (*given, None) if isinstance(given, tuple) else (given, None)
    model, protocol = parts[:2]
    if protocol is not None and not isinstance(protocol, myokit.Protocol):
        raise UsageError(
            f"a Myokit model goes with a myokit.Protocol or None, not {protocol!r:.60}\n"
            "  For a time series, give the run a Clamp of the paced variable."
        )
    model, name = model.clone(), model.name() or "model"
    path = re.sub(r"[^\w.-]+", "_", name)[:100] + ".mmt"
    try:
        model.validate()
    except myokit.MyokitError as error:
        raise CellMLError.at(Place(path), printable(f"Myokit finds the model not valid: {error}")) from None
    return _translated(model, protocol, name, path, {})


def _translated(model: Any, protocol: Any, name: str, path: str, sources: Mapping[str, str]) -> MyokitModel:
    unitless = frozenset(each.qname() for each in model.variables(deep=True) if not translate.has_units(each))
    return MyokitModel(printable(name), path, sources, translate.flatten(model, protocol, path), unitless)
