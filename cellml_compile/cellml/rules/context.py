"""One file under validation: an index of what it declares, and the faults found so far.

The reader forgives and repairs, so the rules work on the XML itself.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field

from cellml_compile.cellml.rules.grammar import MATHML
from cellml_compile.cellml.source import NAMESPACES, Source
from cellml_compile.cellml.xmltree import Element
from cellml_compile.errors import Diagnostic, did_you_mean

# Looking for near names takes time for each pair of a fault and a name, so it stops after this much.
_SUGGESTION_BUDGET = 60_000


def split(tag: object) -> tuple[str, str]:
    """The namespace and the local name of a tag or an attribute."""
    namespace, _, local = str(tag).rpartition("}")
    return namespace[1:], local


def by_name(elements: Iterable[Element]) -> dict[str, Element]:
    """The first element of each name."""
    found: dict[str, Element] = {}
    for element in elements:
        if (name := element.get("name")) is not None:
            found.setdefault(name, element)
    return found


@dataclass(eq=False)
class ComponentScope:
    """A component where it is defined."""

    file: File
    element: Element
    name: str
    variables: dict[str, Element]
    units: dict[str, Element]

    def maths(self) -> list[Element]:
        """The `math` elements that hold its equations, those in reactions too."""
        roles = self.file.find(self.element, "reaction", "variable_ref", "role")
        return [
            math for parent in (self.element, *roles) for math in parent.iterchildren(f"{{{MATHML}}}math")
        ]

    def variable(self, element: Element, name: str | None, what: str) -> Element | None:
        """The variable that `element` refers to. An unknown name is reported as `what`."""
        if name is not None and name not in self.variables:
            message = f'{what} "{name}" is not a variable of the component {self.name}'
            hint = self.file.suggest(name, self.variables) or "Declare it there with a <variable>."
            self.file.error(element, message, hint)
        return None if name is None else self.variables.get(name)


@dataclass(eq=False)
class File:
    """A source with its names indexed. What it imports is indexed before it."""

    source: Source
    imports: dict[Element, File]
    """By `import` element, each file that could be opened."""
    faults: list[Diagnostic] = field(default_factory=list)
    parents: dict[str, str] = field(default_factory=dict)
    """The component that encapsulates each component. The rules of hierarchies fill it in."""

    def __post_init__(self) -> None:
        self.version = self.source.version
        self.namespace = NAMESPACES[self.version]
        self.root = self.source.root
        self._budget = _SUGGESTION_BUDGET
        self.units = by_name([*self.find(self.root, "units"), *self.find(self.root, "import", "units")])
        self.own_components = [
            ComponentScope(
                self,
                element,
                element.get("name", ""),
                by_name(self.find(element, "variable")),
                by_name(self.find(element, "units")),
            )
            for element in self.find(self.root, "component")
        ]
        self.components: dict[str, ComponentScope | None] = {}  # None if its import failed.
        for component in self.own_components:
            self.components.setdefault(component.name, component)
        for entry in self.find(self.root, "import"):
            known = self.imports[entry].components if entry in self.imports else {}
            for name, element in by_name(self.find(entry, "component")).items():
                self.components.setdefault(name, known.get(element.get("component_ref", "")))

    def find(self, parent: Element, *path: str) -> list[Element]:
        """The CellML elements reached from `parent` through children of these names."""
        found = [parent]
        for name in path:
            found = [child for each in found for child in each.iterchildren(f"{{{self.namespace}}}{name}")]
        return found

    def component(self, element: Element, attribute: str) -> str | None:
        """The name of the component that an attribute refers to. An unknown name is reported."""
        name = element.get(attribute)
        if name is None or name in self.components:
            return name
        message = f'{attribute}="{name}" is not a component of this model'
        self.error(element, message, self.suggest(name, self.components))
        return None

    def repeats(self, keyed: Iterable[tuple[object, Element]]) -> Iterator[tuple[Element, int]]:
        """Each element whose key came before, with the line where it did. A key of None never repeats."""
        lines: dict[object, int] = {}
        for key, element in sorted(keyed, key=lambda pair: self.line(pair[1])):
            if key in lines:
                yield element, lines[key]
            elif key is not None:
                lines[key] = self.line(element)

    def line(self, element: Element) -> int:
        return self.source.place(element).line

    def suggest(self, name: str, *known: Collection[str]) -> str:
        if name != name.strip() and any(name.strip() in names for names in known):
            return "Delete the spaces around it."
        self._budget -= sum(map(len, known))
        if self._budget < 0 or len(name) > 100:
            return ""
        return did_you_mean(name, (other for names in known for other in names))

    def error(self, element: Element, message: str, hint: str = "") -> None:
        self.faults.append(Diagnostic(self.source.place(element), message, hint))

    def warn(self, element: Element, message: str, hint: str = "") -> None:
        self.faults.append(Diagnostic(self.source.place(element), message, hint, "warning"))
