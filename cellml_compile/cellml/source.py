"""A `Source` is one CellML file, parsed: from disk or from an archive, named by the user or by an import."""

from __future__ import annotations

import hashlib
import os
import re
import unicodedata
from dataclasses import dataclass, field, replace
from urllib.parse import unquote, urljoin

from lxml import etree

from cellml_compile.cellml.archive import Archive
from cellml_compile.cellml.encoding import decode
from cellml_compile.cellml.files import ZIP_SIGNATURES, near_files, read_file
from cellml_compile.cellml.xmltree import Element, parse
from cellml_compile.errors import CellMLError, Diagnostic, Place, did_you_mean, printable
from cellml_compile.resources import bundled_models

NAMESPACES = {version: f"http://www.cellml.org/cellml/{version}#" for version in ("1.0", "1.1", "2.0")}

_URL = re.compile(r"(?:[A-Za-z][A-Za-z0-9+.-]+:|//)")  # One letter before the colon is a Windows drive.
_LOCAL_URL = re.compile(r"file:(?://(?:localhost)?(?=/)|(?!//))(?:/(?=[A-Za-z]:))?", re.IGNORECASE)
_OTHER_ROOTS = {
    "html": (
        "an HTML page",
        "The page about the model was saved, not the model. Use its Download or Raw link.",
    ),
    "sbml": ("an SBML model", "Convert it to CellML first, for example with Myokit or Antimony."),
    "sedml": (
        "a SED-ML description of a simulation",
        "Name the CellML file that its <model source=...> gives. `run` follows the SED-ML itself.",
    ),
    "omexmanifest": ("the manifest of a COMBINE archive", "Name the .omex file, or a CellML file in it."),
    "neuroml": ("a NeuroML model", ""),
    "rdf": ("RDF metadata", "Name the CellML file that it describes."),
    "svg": ("an SVG picture", ""),
}


@dataclass(frozen=True)
class _Origin:
    """Where a file came from, which decides where its imports are looked for."""

    name: str
    file: str
    sha256: str
    downloads: str
    """The folder in which the user keeps copies of files that are imported by URL."""
    url: str = ""
    archive: Archive | None = None
    member: str = ""
    opened: dict[str, Source] = field(default_factory=dict)
    """By key, the files of this model that are parsed already, however many imports name them."""

    @property
    def key(self) -> str:
        return f"{self.file}/{self.member}" if self.member else self.file


@dataclass(frozen=True, eq=False, repr=False)
class Source:
    """The XML of one model."""

    name: str
    """For messages: the path as the user gave it, or as an import continues it."""
    root: Element
    """The `model` element, with no comments or processing instructions."""
    version: str
    key: str
    """Equal for two sources exactly when they are the same file."""
    file: str
    """The absolute path of the file on disk, which may be an archive."""
    sha256: str
    forgiven: tuple[Diagnostic, ...]
    """Faults against XML that cannot change the mathematics, such as a wrongly declared encoding."""
    warnings: tuple[Diagnostic, ...]
    """What the user should hear of before a run."""
    _origin: _Origin
    _lines: dict[Element, int]

    def place(self, element: Element) -> Place:
        """The line on which an element of this file begins."""
        return Place(self.name, self._lines.get(element, 0))

    def open_relative(self, href: str, place: Place) -> Source:
        """The file that an import at `place` names."""
        return _open_import(self._origin, href.strip(), place)


def open_source(path: str) -> Source:
    """The CellML file at `path`, or the model of the COMBINE archive there."""
    place = Place(path)
    if not os.path.exists(path):
        if _URL.match(path) and "://" in path:
            raise CellMLError.at(place, "a model is never fetched by URL", "Download it, and name the file.")
        hint = near_files(path) or did_you_mean(path.removesuffix(".cellml"), bundled_models())
        hint = hint or "`cellml-compile models` lists the bundled models."
        raise CellMLError.at(place, "there is no such file, and no bundled model of that name", hint)
    return _open_file(path, place, "this", os.path.join(os.path.dirname(path), "downloads"), {})


def open_member(archive: Archive, member: str, file: str, sha256: str) -> Source:
    """A CellML file of the archive that `file` holds."""
    downloads = os.path.join(os.path.dirname(archive.name), "downloads")
    return _open_member(_Origin(archive.name, file, sha256, downloads), archive, member)


def is_url(href: str) -> bool:
    """Or a URN."""
    return bool(_URL.match(href))


def _open_file(
    path: str, place: Place, subject: str, downloads: str, opened: dict[str, Source], url: str = ""
) -> Source:
    file = os.path.realpath(path)
    if file not in opened:
        data = read_file(path, place, subject)
        origin = _Origin(path, file, hashlib.sha256(data).hexdigest(), downloads, url, opened=opened)
        opened[file] = (
            _open_archive(data, origin) if data.startswith(ZIP_SIGNATURES) else _parse(data, origin)
        )
    return opened[file]


def _open_archive(data: bytes, origin: _Origin) -> Source:
    path = origin.name
    archive = Archive(data, path)
    member = archive.model()
    warnings = tuple(
        Diagnostic(
            Place(f"{path}/{script}"),
            "the changes that this SED-ML file makes to the model are not applied: "
            + printable(", ".join(changes[:10]) + f" and {len(changes) - 10} more" * (len(changes) > 10)),
            f"The model is used as its CellML file gives it. For the changed one, name {path}/{script}",
            "warning",
        )
        for script, changes in archive.changes().items()
    )
    return _open_member(origin, archive, member, warnings)


def _open_member(
    origin: _Origin, archive: Archive, member: str, warnings: tuple[Diagnostic, ...] = ()
) -> Source:
    inner = replace(origin, name=f"{archive.name}/{member}", url="", archive=archive, member=member)
    if inner.key not in origin.opened:
        origin.opened[inner.key] = _parse(archive.read(member), inner, warnings)
    return origin.opened[inner.key]


def _open_import(origin: _Origin, href: str, place: Place) -> Source:
    if not href or len(href) > 2000:
        raise CellMLError.at(place, "the import names no file", 'Give it xlink:href="other.cellml".')
    if _LOCAL_URL.match(href):
        href = _LOCAL_URL.sub("", href, count=1)
    elif _URL.match(href):
        return _open_download(origin, href, place)
    elif origin.url:
        try:
            return _open_download(origin, urljoin(origin.url, href), place)
        except ValueError:
            raise CellMLError.at(place, f"{href} cannot be joined to the URL {origin.url}") from None

    if origin.archive:
        member = origin.archive.find(href, origin.member)
        if member is None:
            hint = "Add it to the archive. An archive's imports are never looked for outside it."
            raise CellMLError.at(place, f"the imported file {href} is not in the archive", hint)
        return _open_member(origin, origin.archive, member)

    # A link's imports lie beside the file that it points to.
    folder = os.path.dirname(origin.file if os.path.islink(origin.name) else origin.name)
    spellings = [unquote(href), href, unquote(href).replace("\\", "/")]
    spellings += [unicodedata.normalize("NFC", spellings[2]), unicodedata.normalize("NFD", spellings[2])]
    paths = [os.path.join(folder, spelling) for spelling in spellings]
    for path in paths:
        if os.path.exists(path):
            return _open_file(_tidy(path), place, f"the import {href}", origin.downloads, origin.opened)
    wanted = os.path.normpath(paths[2])
    near = near_files(wanted, but=os.path.basename(place.file))
    hint = f"It was looked for at {wanted}. {near or 'Put it there, or correct xlink:href.'}"
    raise CellMLError.at(place, f"the imported file {href} does not exist", hint)


def _tidy(path: str) -> str:
    """`path` without `..`, unless a link to a folder makes that another file."""
    short = os.path.normpath(path)
    return short if os.path.realpath(short) == os.path.realpath(path) else path


def _open_download(origin: _Origin, url: str, place: Place) -> Source:
    """The user's copy of `url`. Its path repeats the URL, so that two files of one name are not confused."""
    parts = [unquote(part) for part in _URL.sub("", url.partition("#")[0], count=1).split("/") if part]
    parts = [re.sub(r"[^\w. +-]|^\.+$", lambda m: "".join(f"%{ord(c):02X}" for c in m[0]), p) for p in parts]
    path = os.path.join(origin.downloads, *parts)
    if not os.path.isfile(path):
        message = f"the import of {url} needs the network, which is never used"
        raise CellMLError.at(place, message, f"Download that file, and save it as {path}")
    return _open_file(path, place, f"the import {url}", origin.downloads, origin.opened, url)


def _parse(data: bytes, origin: _Origin, warnings: tuple[Diagnostic, ...] = ()) -> Source:
    text, forgiven = decode(data, origin.name)
    tree = parse(text, origin.name)
    return Source(
        name=origin.name,
        root=tree.root,
        version=_version(tree.root, Place(origin.name, tree.lines[tree.root])),
        key=origin.key,
        file=origin.file,
        sha256=origin.sha256,
        forgiven=tuple(forgiven),
        warnings=warnings,
        _origin=origin,
        _lines=tree.lines,
    )


def _version(root: Element, place: Place) -> str:
    tag = etree.QName(root)
    for version, namespace in NAMESPACES.items():
        if root.tag == f"{{{namespace}}}model":
            return version
    if tag.localname.lower() in _OTHER_ROOTS:
        kind, hint = _OTHER_ROOTS[tag.localname.lower()]
        raise CellMLError.at(place, f"this is not a CellML file: it is {kind}", hint)
    if tag.localname != "model":
        message = f"this is not a CellML file: its root element is <{tag.localname[:60]}>, not <model>"
        raise CellMLError.at(place, message)
    found = f"the namespace {tag.namespace}" if tag.namespace else "no namespace"
    near = [namespace for version, namespace in NAMESPACES.items() if version in (tag.namespace or "")]
    hint = f'Write <model xmlns="{near[0]}">.' if near else "Use one of " + ", ".join(NAMESPACES.values())
    raise CellMLError.at(place, f"<model> is in {found}, so it is not CellML 1.0, 1.1 or 2.0", hint)
