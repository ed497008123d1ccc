"""An element of a SED-ML file, whose attributes are read with their faults explained."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from dataclasses import dataclass

from cellml_compile.cellml import numbers
from cellml_compile.cellml.mathml import local_name
from cellml_compile.cellml.sedml.records import Target
from cellml_compile.cellml.sedml.script import Script
from cellml_compile.cellml.xmltree import Element
from cellml_compile.errors import CellMLError, Diagnostic, Place, did_you_mean

_REMARKS = ("notes", "annotation")
_MOST_STEPS = 10**9


class NotFollowed(CellMLError):
    """Valid SED-ML that cannot be followed. What needs it is left out, with a warning."""


@dataclass(frozen=True)
class Item:
    element: Element
    script: Script

    @property
    def kind(self) -> str:
        return local_name(self.element)

    @property
    def place(self) -> Place:
        return self.script.place(self.element)

    def __str__(self) -> str:
        return f"the {self.kind} {self.text('id')[:80]}" if self.text("id") else f"<{self.kind}>"

    def fault(self, message: str, hint: str = "") -> CellMLError:
        return CellMLError.at(self.place, message, hint)

    def not_followed(self, what: str = "") -> NotFollowed:
        return NotFollowed(Diagnostic(self.place, f"{what or f'<{self.kind}>'} is not followed"))

    def text(self, name: str) -> str:
        return self.element.get(name, "").strip()

    def required(self, *spellings: str) -> str:
        """An attribute, which versions of SED-ML may spell differently."""
        if found := next(filter(None, map(self.text, spellings)), None):
            return found
        raise self.fault(f"{self} needs the attribute {spellings[0]}")

    def choice(self, name: str, known: Collection[str], what: str) -> str:
        """An attribute that holds the id of something else."""
        if (key := self.required(name)) not in known:
            raise self.fault(
                f"{self} names the {what} {key[:80]}, which does not exist", did_you_mean(key, known)
            )
        return key

    def number(self, *spellings: str) -> float:
        return self.finite(self.required(*spellings), f"the {spellings[0]} of {self}")

    def finite(self, text: str, what: str) -> float:
        if (value := numbers.real(text)) is None or not math.isfinite(value):
            raise self.fault(
                f"{what}, {text.strip()[:40]!r}, is not a finite number", "Write it as 2.5 or 1e-3."
            )
        return value

    def steps(self) -> int:
        """Both spellings count the intervals between points."""
        count = self.number("numberOfSteps", "numberOfPoints")
        if count != int(count) or not 0 <= count <= _MOST_STEPS:
            raise self.fault(
                f"{self} needs a whole number of steps, from 0 to {_MOST_STEPS:,}, not {count:g}"
            )
        return int(count)

    def flag(self, name: str) -> bool:
        if (word := self.text(name).lower()) not in ("", "true", "1", "false", "0"):
            raise self.fault(f"the {name} of {self} must be true or false, not {word[:40]!r}")
        return word in ("true", "1")

    def kisao(self, name: str) -> int | None:
        """The number of a term, as in KISAO:0000019."""
        found = re.search(r"(?i)kisao[:_]\s*(\d{1,9})$", self.text(name))
        return int(found[1]) if found else None

    def target(self) -> Target:
        prefixes = tuple((prefix, uri) for prefix, uri in self.element.nsmap.items() if prefix)
        return Target(self.required("target"), prefixes, self.place)

    def children(self, *kinds: str) -> list[Item]:
        """Those of these kinds, or else all that carry meaning."""
        every = [Item(child, self.script) for child in self.element]
        return [each for each in every if (each.kind in kinds if kinds else each.kind not in _REMARKS)]

    def listed(self, *lists: str) -> list[Item]:
        return [entry for each in self.children(*lists) for entry in each.children()]

    def by_id(self, *lists: str) -> dict[str, Item]:
        found: dict[str, Item] = {}
        for entry in self.listed(*lists):
            if found.setdefault(entry.required("id"), entry) is not entry:
                raise entry.fault(f"the id {entry.text('id')[:80]} is used twice", "Rename one.")
        return found

    def holds_only(self, *kinds: str) -> None:
        """What is misspelt or misplaced must not be passed over. Other namespaces are extensions."""
        namespace = self.element.tag.removesuffix(self.kind)
        for child in self.children():
            if child.kind not in kinds and child.element.tag == namespace + child.kind:
                raise child.fault(
                    f"<{child.kind}> cannot be inside <{self.kind}>", did_you_mean(child.kind, kinds)
                )
