"""Names that CellML 2.0 allows, for variables and for units, and the definitions of those units."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

from lxml import etree

from cellml_compile.model.units import PREFIXES, STANDARD_UNITS, Units

CELLML = "http://www.cellml.org/cellml/2.0#"
_BUILT_IN = {name: x for name, x in STANDARD_UNITS.items() if name not in ("celsius", "liter", "meter")}
_MISLEADING = ("becquerel", "gray", "katal", "lux", "sievert")
_PREFIX_OF = {power: prefix for prefix, power in PREFIXES.items()}


def identifier(text: str) -> str:
    """The text itself, if it is one."""
    for sign, word in (("'", "_prime"), ("/", "_per_"), ("^-", "_minus")):
        text = text.replace(sign, word)
    name = re.sub(r"[^A-Za-z0-9_]+", "_", text)
    return name if name[:1].isalpha() else f"x{name}"


class Namespace:
    """Hands out identifiers that differ from each other, and from those that are `reserved`."""

    def __init__(self, reserved: Iterable[str] = ()) -> None:
        self._taken = set(reserved)

    def fresh(self, wanted: str) -> str:
        name, number = identifier(wanted), 1
        while name in self._taken:
            name = f"{identifier(wanted)}_{(number := number + 1)}"
        self._taken.add(name)
        return name

    def all(self, wanted: Iterable[str]) -> dict[str, str]:
        """Those that are identifiers already come first, and so stay as they are."""
        return {
            name: self.fresh(name) for name in sorted(dict.fromkeys(wanted), key=lambda x: x != identifier(x))
        }


def _key(units: Units) -> tuple[object, ...]:
    """The same for units that differ by rounding. CellML 2.0 has no offsets."""
    scale = math.log10(abs(units.multiplier)) + units.decades
    return round(scale, 11), *((base, round(power, 9)) for base, power in units.dimension)


class UnitsWriter:
    """Defines each units once, from built-in ones."""

    def __init__(self) -> None:
        self.elements: list[etree._Element] = []
        self._names = Namespace(_BUILT_IN)
        self._declared = {(name, _key(units)): name for name, units in _BUILT_IN.items()}
        self._any = {_key(Units()): "dimensionless"}
        self._bases = {base: base for units in _BUILT_IN.values() for base, _ in units.dimension}

    def declared(self, name: str, units: Units) -> str:
        """The name of a variable's units, which is the model's own where that is possible."""
        if (key := (name, _key(units))) not in self._declared:
            is_base = units in (Units(((name, 1.0),)), Units(((f"{name}?", 1.0),)))
            self._declared[key] = self._base(units.dimension[0][0]) if is_base else self._define(name, units)
        self._any.setdefault(key[1], self._declared[key])
        return self._declared[key]

    def any(self, units: Units, spelt: str) -> str:
        """A name for a number's units."""
        return self._any.get(_key(units)) or self.declared(spelt, units)

    def _base(self, base: str) -> str:
        if base not in self._bases:
            self._bases[base] = self._names.fresh(base.removesuffix("?"))
            self.elements.append(etree.Element(f"{{{CELLML}}}units", name=self._bases[base]))
        return self._bases[base]

    def _define(self, wanted: str, units: Units) -> str:
        alike = (name for name, each in _BUILT_IN.items() if each.dimension == units.dimension)
        whole = next((name for name in alike if name not in _MISLEADING), None)
        terms = [{"units": whole or "dimensionless"}]
        decades = units.decades - _BUILT_IN[whole or "dimensionless"].decades
        if power := round(decades):
            terms[0]["prefix"] = _PREFIX_OF.get(power, str(power))
        if (multiplier := units.multiplier * 10 ** (decades - power)) != 1:
            terms[0]["multiplier"] = repr(multiplier)
        for base, exponent in () if whole else units.dimension:
            terms.append({"units": self._base(base), "exponent": f"{exponent:.15g}"})
        element = etree.Element(f"{{{CELLML}}}units", name=(name := self._names.fresh(wanted)))
        for term in terms:
            etree.SubElement(element, f"{{{CELLML}}}unit", term)
        self.elements.append(element)
        return name
