"""The `Document` record: what one CellML file declares, with no name looked up yet."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from lxml import etree

from cellml_compile.cellml.source import Source
from cellml_compile.errors import Diagnostic, Place

Element = etree._Element


@dataclass(frozen=True)
class UnitTerm:
    """One `<unit>`: `multiplier * (10**prefix * units) ** exponent`. The numbers are kept as written."""

    units: str
    prefix: str
    exponent: str
    multiplier: str
    offset: str
    place: Place


@dataclass(frozen=True)
class UnitsDefinition:
    """A product of terms. With no terms, it is a new base unit."""

    name: str
    terms: tuple[UnitTerm, ...]
    place: Place


@dataclass(frozen=True)
class Declaration:
    """One `<variable>`. Its initial value is a number, the name of a variable, or absent."""

    name: str
    units: str
    initial: float | str | None
    input_interface: str
    """The attribute that says "in", in CellML 1.x. Empty for a variable that its component owns."""
    terms: tuple[str, ...]
    """The ontology terms that annotate it."""
    marks: tuple[str, ...]
    """Whether it has a term, is modifiable, or is a derived quantity. See `annotations.py`."""
    limits: tuple[float, float]
    """Its annotated range, infinite at an end that has no annotation."""
    place: Place


@dataclass(frozen=True)
class ResetRule:
    """One `<reset>`, with the MathML of its two values."""

    variable: str
    test_variable: str
    test_value: Element
    reset_value: Element
    order: int
    place: Place


@dataclass(frozen=True)
class ReactionChange:
    """The equation that a reaction's role implies: `delta = coefficient * rate`."""

    delta: str
    coefficient: float
    rate: str
    place: Place


@dataclass(frozen=True)
class Component:
    """One `<component>`. Its equations stay MathML, as each import of it gives their names a new meaning."""

    name: str
    variables: Mapping[str, Declaration]
    units: Mapping[str, UnitsDefinition]
    equations: tuple[Element, ...]
    changes: tuple[ReactionChange, ...]
    resets: tuple[ResetRule, ...]
    size: int
    """The number of XML elements in it."""
    place: Place


@dataclass(frozen=True)
class Link:
    """One `<map_variables>`. Each end is a component's name and a variable's."""

    first: tuple[str, str]
    second: tuple[str, str]
    place: Place


@dataclass(frozen=True)
class Imported:
    """A component or units that the file at `href` defines under the name `target`."""

    href: str
    target: str
    group: int
    """Equal for components that keep their connections to one another: those of one CellML 1.1 `<import>`."""
    place: Place


@dataclass(frozen=True, eq=False)
class Document:
    """One file. Components are in the order of declaration."""

    name: str
    source: Source
    units: Mapping[str, UnitsDefinition | Imported]
    components: Mapping[str, Component | Imported]
    links: tuple[Link, ...]
    children: Mapping[str, tuple[str, ...]]
    """The components that each one encapsulates."""
    warnings: tuple[Diagnostic, ...]
