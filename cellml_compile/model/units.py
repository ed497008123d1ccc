"""Units, reduced to base units, and conversions between them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from cellml_compile.cellml import numbers
from cellml_compile.cellml.document import Component, Document, Imported, UnitsDefinition, UnitTerm
from cellml_compile.cellml.imports import ImportedFiles
from cellml_compile.errors import CellMLError, Diagnostic, Place, did_you_mean
from cellml_compile.expr.node import Node
from cellml_compile.model.parts import Variable

MAX_UNITS_DEPTH = 100
_MOST_SPELLINGS = 40


@dataclass(frozen=True)
class Conversion:
    """`factor * x + offset`."""

    factor: float = 1.0
    offset: float = 0.0

    def __call__(self, x: Node) -> Node:
        return self.factor * x + self.offset


@dataclass(frozen=True)
class Units:
    """A value `x` in these units is `multiplier * 10**decades * (x - offset)` in base units.

    The power of ten is kept apart so that conversions between prefixes are exact.
    """

    dimension: tuple[tuple[str, float], ...] = ()
    """Base units and their exponents, sorted."""
    multiplier: float = 1.0
    decades: float = 0.0
    offset: float = 0.0

    def __mul__(self, other: Units) -> Units:
        dimension = _collected(self.dimension + other.dimension)
        return Units(dimension, self.multiplier * other.multiplier, self.decades + other.decades)

    def __pow__(self, exponent: float) -> Units:
        dimension = _collected((base, power * exponent) for base, power in self.dimension)
        return Units(dimension, _power(self.multiplier, exponent), self.decades * exponent)

    def __truediv__(self, other: Units) -> Units:
        return self * other**-1

    def conversion_to(self, other: Units) -> Conversion | None:
        """What turns a value in these units into one in the other's. None if their dimensions differ."""
        if self == other:
            return Conversion()
        if _rounded(self.dimension) != _rounded(other.dimension):
            return None
        factor = self.multiplier / other.multiplier * _power(10.0, self.decades - other.decades)
        if math.isclose(factor, float(f"{factor:.0e}"), rel_tol=1e-15):
            factor = float(f"{factor:.0e}")
        return Conversion(factor, other.offset - factor * self.offset)

    def __str__(self) -> str:
        scale = self.multiplier * _power(10.0, self.decades)
        bases = [base if power == 1 else f"{base}^{power:g}" for base, power in self.dimension]
        return " ".join(([] if math.isclose(scale, 1) else [f"{scale:g}"]) + (bases or ["dimensionless"]))


def loose_factor(first: Units, second: Units) -> float | None:
    """How many of the second make one of the first. None if their dimensions differ."""
    # Files write a third as 0.333, so exponents and scales are compared loosely.
    ratio = first / second
    if any(abs(power) > 0.01 for _, power in ratio.dimension):
        return None
    conversion = Units((), ratio.multiplier, ratio.decades).conversion_to(Units())
    return conversion.factor if conversion else None


def agree(first: Units, second: Units) -> bool:
    if first == second:
        return True
    factor = loose_factor(first, second)
    return factor is not None and math.isclose(factor, 1, rel_tol=1e-6)


class Spelling:
    """Names units after those of some variables, if one or two will do, or else in base units. The first win."""

    def __init__(self, variables: Iterable[Variable]) -> None:
        self._names = {str(Units()): ("dimensionless", Units())}
        for each in variables:
            if each.meaning:
                self._names.setdefault(str(each.meaning), (each.units, each.meaning))

    def __call__(self, units: Units) -> str:
        candidates = [(units, "")]
        for name, each in islice(self._names.values(), 1, _MOST_SPELLINGS):
            name = name if name.isidentifier() else f"({name})"
            candidates += [(units * each, f"/{name}"), (units / each, f"*{name}")]
        ranks = {key: rank for rank, key in enumerate(self._names)}
        found = [
            (bool(tail), ranks[key], key, tail) for head, tail in candidates if (key := str(head)) in ranks
        ]
        if not found:
            return str(units)
        *_, key, tail = min(found, key=lambda each: each[:2])
        return (self._names[key][0] + tail).replace("dimensionless/", "1/")


def _power(base: float, exponent: float) -> float:
    try:
        return math.pow(base, exponent)
    except (OverflowError, ValueError):
        return math.nan


def _collected(powers: Iterable[tuple[str, float]]) -> tuple[tuple[str, float], ...]:
    totals: dict[str, float] = {}
    for base, power in powers:
        totals[base] = totals.get(base, 0.0) + power
    return tuple(sorted((base, power) for base, power in totals.items() if abs(power) > 1e-9))


def _rounded(dimension: tuple[tuple[str, float], ...]) -> list[tuple[str, float]]:
    return [(base, round(power, 9)) for base, power in dimension]


def _si(kilogram: int = 0, metre: int = 0, second: int = 0, ampere: int = 0, **others: int) -> Units:
    powers = {"kilogram": kilogram, "metre": metre, "second": second, "ampere": ampere, **others}
    return Units(_collected(powers.items()))


STANDARD_UNITS = {
    "ampere": _si(ampere=1),
    "becquerel": _si(second=-1),
    "candela": _si(candela=1),
    "celsius": replace(_si(kelvin=1), offset=-273.15),
    "coulomb": _si(0, 0, 1, 1),
    "dimensionless": _si(),
    "farad": _si(-1, -2, 4, 2),
    "gram": replace(_si(kilogram=1), decades=-3),
    "gray": _si(0, 2, -2),
    "henry": _si(1, 2, -2, -2),
    "hertz": _si(second=-1),
    "joule": _si(1, 2, -2),
    "katal": _si(second=-1, mole=1),
    "kelvin": _si(kelvin=1),
    "kilogram": _si(kilogram=1),
    "liter": replace(_si(metre=3), decades=-3),
    "litre": replace(_si(metre=3), decades=-3),
    "lumen": _si(candela=1),
    "lux": _si(metre=-2, candela=1),
    "meter": _si(metre=1),
    "metre": _si(metre=1),
    "mole": _si(mole=1),
    "newton": _si(1, 1, -2),
    "ohm": _si(1, 2, -3, -2),
    "pascal": _si(1, -1, -2),
    "radian": _si(),
    "second": _si(second=1),
    "siemens": _si(-1, -2, 3, 2),
    "sievert": _si(0, 2, -2),
    "steradian": _si(),
    "tesla": _si(1, 0, -2, -1),
    "volt": _si(1, 2, -3, -1),
    "watt": _si(1, 2, -3),
    "weber": _si(1, 2, -2, -1),
}
MILLIVOLT = replace(STANDARD_UNITS["volt"], decades=-3)
MILLISECOND = replace(STANDARD_UNITS["second"], decades=-3)
_MOLAR = STANDARD_UNITS["mole"] / STANDARD_UNITS["litre"]


def variable_in(name: str, units_name: str, units: Units, place: Place) -> Variable:
    """The record of a variable that has these units."""
    changes = map(units.conversion_to, (_MOLAR, MILLIVOLT))
    molar, millivolts = (change.factor if change else None for change in changes)
    return Variable(name, units_name, not units.dimension, place, molar, millivolts, units)


PREFIXES = {
    **{"yotta": 24, "zetta": 21, "exa": 18, "peta": 15, "tera": 12, "giga": 9, "mega": 6, "kilo": 3},
    **{"hecto": 2, "deka": 1, "deca": 1, "deci": -1, "centi": -2, "milli": -3, "micro": -6, "nano": -9},
    **{"pico": -12, "femto": -15, "atto": -18, "zepto": -21, "yocto": -24},
}


class UnitsTable:
    """The meaning of each name of units, in the files of a library.

    A name that nothing defines stands for a base unit of its own, so it converts to nothing else. It is
    listed in `undefined`. With `lenient`, a file that lacks a name may take it from the files around it, as older
    tools allow, and that is listed in `borrowed`.
    """

    def __init__(self, library: ImportedFiles, lenient: bool = False) -> None:
        self._library, self._lenient = library, lenient
        self._lent: dict[tuple[Document, str], Units | None] = {}
        self.borrowed: list[Diagnostic] = []
        self._known: dict[int, Units] = {}
        self._open: dict[int, str] = {}
        self.undefined: dict[str, Diagnostic] = {}

    def resolve(self, name: str, document: Document, component: Component | None, place: Place) -> Units:
        """The units that a name means in a component, or at the top of a file. `place` is its use."""
        entry: UnitsDefinition | Imported
        if component is not None and name in component.units:
            entry = component.units[name]
        elif name in document.units:
            entry, component = document.units[name], None
        else:
            return (
                STANDARD_UNITS.get(name)
                or self._borrow(name, document, place)
                or self._unknown(name, document, place)
            )
        if id(entry) not in self._known:
            self._enter(name, entry)
            try:
                self._known[id(entry)] = self._reduce(entry, document, component)
            finally:
                del self._open[id(entry)]
        return self._known[id(entry)]

    def _enter(self, name: str, entry: UnitsDefinition | Imported) -> None:
        if id(entry) in self._open:
            cycle = list(self._open.values())[list(self._open).index(id(entry)) :]
            raise CellMLError.at(entry.place, f"units are defined in a cycle: {' -> '.join([*cycle, name])}")
        if len(self._open) >= MAX_UNITS_DEPTH:
            raise CellMLError.at(entry.place, f"units are defined more than {MAX_UNITS_DEPTH} deep")
        self._open[id(entry)] = name

    def _borrow(self, name: str, document: Document, place: Place) -> Units | None:
        """The meaning in the nearest importers that have one, or else in any other file, if they all agree."""
        if not self._lenient or (document, name) in self._lent:
            return self._lent.get((document, name))
        self._lent[document, name] = None
        for files in self._around(document):
            scopes: list[tuple[Document, Component | None]] = [(f, None) for f in files if name in f.units]
            parts = [
                (f, part) for f in files for part in f.components.values() if isinstance(part, Component)
            ]
            scopes = scopes or [(file, part) for file, part in parts if name in part.units]
            meanings = []
            with suppress(CellMLError):
                meanings = [self.resolve(name, *scope, place) for scope in scopes]
            if meanings and all(each.conversion_to(meanings[0]) == Conversion() for each in meanings):
                message = f"the units {name} are not defined in this file"
                hint = f"Those of {Path(scopes[0][0].source.name).name} are used. Import them, to be sure."
                self.borrowed.append(Diagnostic(place, message, hint, "warning"))
                self._lent[document, name] = meanings[0]
            if scopes:
                break
        return self._lent[document, name]

    def _around(self, document: Document) -> Iterator[list[Document]]:
        seen, files = {document}, [document]
        while files := [up for file in files for up in self._library.importers(file) if up not in seen]:
            seen.update(files := list(dict.fromkeys(files)))
            yield files
        yield [file for file in self._library.documents.values() if file not in seen]

    def _unknown(self, name: str, document: Document, place: Place) -> Units:
        if name not in self.undefined:
            message = f"the units {name} are not defined" if name else "a variable has no units"
            hint = did_you_mean(name, [*document.units, *STANDARD_UNITS]) if len(self.undefined) < 10 else ""
            self.undefined[name] = Diagnostic(place, message, hint, "warning")
        return Units(((f"{name}?", 1.0),))

    def _reduce(
        self, entry: UnitsDefinition | Imported, document: Document, component: Component | None
    ) -> Units:
        if isinstance(entry, Imported):
            other = self._library.open(document, entry)
            if entry.target not in other.units and entry.target not in STANDARD_UNITS:
                message = f"{other.source.name} has no units {entry.target}"
                raise CellMLError.at(entry.place, message, did_you_mean(entry.target, other.units))
            return self.resolve(entry.target, other, None, entry.place)
        if not entry.terms:
            return STANDARD_UNITS.get(entry.name) or Units(((entry.name, 1.0),))
        terms = [_scaled(self.resolve(t.units, document, component, t.place), t) for t in entry.terms]
        product = math.prod(terms[1:], start=terms[0])
        return _usable(product, entry.place)


def _usable(units: Units, place: Place) -> Units:
    if not 1e-150 < abs(units.multiplier * _power(10.0, units.decades)) < 1e150:
        raise CellMLError.at(place, "the scale of these units is zero, or too far from one to convert")
    return units


def _scaled(units: Units, term: UnitTerm) -> Units:
    """One term. The exponent applies to the prefix, but not to the multiplier."""

    def number(attribute: str, text: str, hint: str = "") -> float:
        value = numbers.real(text)
        if value is None or not math.isfinite(value):
            raise CellMLError.at(term.place, f"{text!r} is not a valid {attribute}", hint)
        return value

    if (prefix := PREFIXES.get(term.prefix, numbers.real(term.prefix))) is None:
        prefix = number("prefix", term.prefix, did_you_mean(term.prefix, PREFIXES))
    exponent, multiplier = number("exponent", term.exponent), number("multiplier", term.multiplier)
    scaled = _usable(Units(multiplier=multiplier) * (Units(decades=prefix) * units) ** exponent, term.place)
    if exponent != 1:
        return scaled
    inherited = units.offset and units.offset / multiplier * _power(10.0, -prefix)
    return replace(scaled, offset=number("offset", term.offset) + inherited)
