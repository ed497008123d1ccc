"""Imports: the files that a model reads, and one instance of a component for each use of it."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from cellml_compile.cellml.document import Component, Document, Imported, Link
from cellml_compile.cellml.reader import read_document
from cellml_compile.cellml.source import Source
from cellml_compile.errors import CellMLError, Place, did_you_mean

MAX_FILES = 1000
MAX_IMPORT_DEPTH = 64
MAX_INSTANCES = 50_000
MAX_EXPANDED_ELEMENTS = 2_000_000
_Trail = tuple[tuple[Document, str], ...]


class ImportedFiles:
    """A model's file and those that it imports. Each is read once, when it is first needed."""

    def __init__(self, source: Source) -> None:
        self.main = read_document(source)
        self.documents = {source.key: self.main}
        self._by_href: dict[tuple[Document, str], Document] = {}

    def open(self, importer: Document, imported: Imported) -> Document:
        """The file that an import names."""
        key = (importer, imported.href)
        if key not in self._by_href:
            if len(self._by_href) >= MAX_FILES:
                raise CellMLError.at(imported.place, f"the model imports more than {MAX_FILES} files")
            source = importer.source.open_relative(imported.href, imported.place)
            if source.key not in self.documents:
                self.documents[source.key] = read_document(source)
            self._by_href[key] = self.documents[source.key]
        return self._by_href[key]

    def importers(self, document: Document) -> list[Document]:
        """The files that have been found to import one."""
        return list(dict.fromkeys(key[0] for key, found in self._by_href.items() if found is document))


@dataclass(eq=False)
class Instance:
    """One use of a component, under a name that is unique in the model."""

    name: str
    component: Component
    document: Document
    imported: bool


@dataclass(frozen=True)
class Connection:
    """A link, with the instances at its two ends."""

    first: Instance
    second: Instance
    link: Link


def expand(library: ImportedFiles) -> tuple[list[Instance], list[Connection]]:
    """Every instance, in the order of declaration, and the connections between them.

    An imported component brings the components that it encapsulates, and the connections among them. These
    keep their names, unless one is taken: then it becomes `<imported name>_<name>`.
    """
    expansion = _Expansion(library)
    main = library.main
    named = expansion.include(main, list(main.components), ())
    for link in main.links:
        for name, _ in (link.first, link.second):
            if name not in named:
                message = f"a connection names the component {name}, which does not exist"
                raise CellMLError.at(link.place, message, did_you_mean(name, named))
    _make_names_unique(expansion.instances, named, expansion.importers)
    return expansion.instances, expansion.connections


class _Expansion:
    def __init__(self, library: ImportedFiles) -> None:
        self.library = library
        self.instances: list[Instance] = []
        self.connections: list[Connection] = []
        self.importers: dict[Instance, Instance] = {}
        """For an instance that came along with an imported one, that one."""
        self._elements = 0
        self._links: dict[Document, dict[str, list[Link]]] = {}
        self._positions: dict[Document, dict[str, int]] = {}

    def include(self, document: Document, names: list[str], trail: _Trail) -> dict[str, Instance]:
        """New instances of some of a file's components. `trail` holds the imports that led here."""
        groups: dict[int, dict[str, Imported]] = {}
        for name in names:
            if isinstance(entry := document.components[name], Imported):
                groups.setdefault(entry.group, {})[name] = entry
        named: dict[str, Instance] = {}
        for name in names:
            entry = document.components[name]
            if isinstance(entry, Component):
                named[name] = Instance(name, entry, document, imported=bool(trail))
                self.instances.append(named[name])
            elif name not in named:
                named |= self._import(document, groups[entry.group], trail)
            self._count(entry.place, 1 if isinstance(entry, Imported) else entry.size)
        for name in names:
            for link in self._links_from(document).get(name, ()):
                self._count(link.place, 1)
                if link.second[0] in named:
                    self.connections.append(Connection(named[name], named[link.second[0]], link))
        return named

    def _import(self, importer: Document, entries: dict[str, Imported], trail: _Trail) -> dict[str, Instance]:
        """The instances for a group of imported components, under their new names."""
        first = next(iter(entries.values()))
        document = self.library.open(importer, first)
        step = (document, ", ".join(entry.target for entry in entries.values()))
        if step in trail:
            cycle = [f"{name} in {file.source.name}" for file, name in (*trail[trail.index(step) :], step)]
            raise CellMLError.at(first.place, f"the imports form a cycle: {' -> '.join(cycle)}")
        if len(trail) >= MAX_IMPORT_DEPTH:
            raise CellMLError.at(first.place, f"imports are nested more than {MAX_IMPORT_DEPTH} deep")
        heads = {entry.target: entry.target for entry in entries.values()}
        for entry in entries.values():
            self._add_descendants(document, entry, heads)
        if document not in self._positions:
            self._positions[document] = {name: index for index, name in enumerate(document.components)}
        named = self.include(
            document, sorted(heads, key=self._positions[document].__getitem__), (*trail, step)
        )
        self.importers |= {named[name]: named[head] for name, head in heads.items() if name != head}
        for name, entry in entries.items():
            named[entry.target].name = name
        return {name: named[entry.target] for name, entry in entries.items()}

    def _add_descendants(self, document: Document, entry: Imported, heads: dict[str, str]) -> None:
        """Map all that an imported component encapsulates to that component."""
        if entry.target not in document.components:
            message = f"{document.source.name} has no component {entry.target}"
            raise CellMLError.at(entry.place, message, did_you_mean(entry.target, document.components))
        pending = [entry.target]
        while pending:
            children = document.children.get(pending.pop(), ())
            self._count(entry.place, len(children))
            for child in children:
                if child not in document.components:
                    message = f"{document.source.name} encapsulates {child}, but has no such component"
                    raise CellMLError.at(entry.place, message, did_you_mean(child, document.components))
                if child not in heads:
                    heads[child] = entry.target
                    pending.append(child)

    def _links_from(self, document: Document) -> dict[str, list[Link]]:
        if document not in self._links:
            self._links[document] = {}
            for link in document.links:
                self._links[document].setdefault(link.first[0], []).append(link)
        return self._links[document]

    def _count(self, place: Place, elements: int) -> None:
        self._elements += elements
        if len(self.instances) > MAX_INSTANCES or self._elements > MAX_EXPANDED_ELEMENTS:
            limits = f"The limits are {MAX_INSTANCES:,} components and {MAX_EXPANDED_ELEMENTS:,} elements."
            raise CellMLError.at(place, "the model is too large once its imports are expanded", limits)


def _make_names_unique(
    instances: list[Instance], main: dict[str, Instance], importers: dict[Instance, Instance]
) -> None:
    """Qualify each name that several instances share, but for the main file's own."""
    uses = Counter(instance.name for instance in instances)
    taken = set(main) | {name for name, count in uses.items() if count == 1}
    clashes: Counter[str] = Counter()
    for instance, importer in reversed(importers.items()):  # Outer imports come first.
        if uses[instance.name] > 1:
            name = wanted = f"{importer.name}_{instance.name}"
            while name in taken:
                clashes[wanted] += 1
                name = f"{wanted}_{clashes[wanted] + 1}"
            instance.name = name
            taken.add(name)
