"""A `Script` is one SED-ML file, parsed: from disk or from an archive. It finds the files that it names."""

from __future__ import annotations

import hashlib
import os
import re
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from cellml_compile.cellml.archive import SEDML_ROOT, Archive, has_root
from cellml_compile.cellml.encoding import decode
from cellml_compile.cellml.files import ZIP_SIGNATURES, head_of, near_files, read_file
from cellml_compile.cellml.mathml import local_name
from cellml_compile.cellml.source import Source, is_url, open_member, open_source
from cellml_compile.cellml.xmltree import Element, Tree, parse
from cellml_compile.errors import CellMLError, Diagnostic, Place, did_you_mean


@dataclass(frozen=True, eq=False)
class Script:
    name: str
    """For messages. That of a member is `ARCHIVE/MEMBER`, by which a user can name it too."""
    tree: Tree
    file: str
    sha256: str
    """Of the file on disk, which may be an archive."""
    archive: Archive | None = None
    member: str = ""

    def place(self, element: Element) -> Place:
        return Place(self.name, self.tree.lines.get(element, 0))

    def open_model(self, href: str, place: Place) -> Source:
        """Parsed afresh, so that changes to it touch no other model."""
        found = self._find(href, place, "model")
        return (
            open_member(self.archive, found, self.file, self.sha256) if self.archive else open_source(found)
        )

    def read_data(self, href: str, place: Place) -> tuple[str, bytes]:
        """The file on disk that holds the data, and the data."""
        found = self._find(href, place, "data")
        return (
            (self.file, self.archive.read(found)) if self.archive else (found, read_file(found, place, href))
        )

    def _find(self, href: str, place: Place, what: str) -> str:
        """A member, or a path."""
        if is_url(href) and not re.match(r"(?i)file:(?!//[^/])", href):
            where = "Add it to the archive" if self.archive else "Save it beside this file"
            message = f"the {what} {href[:200]} is named by a URL or URN, and is never fetched"
            raise CellMLError.at(place, message, f'{where}, and give its file name as source="...".')
        href = re.sub(r"(?i)^file:(//)?", "", href)
        if self.archive:
            if member := self.archive.find(href, self.member) or self.archive.find(href.lstrip("/")):
                return member
            raise CellMLError.at(place, f"the {what} {href[:200]} is not in the archive")
        folder = os.path.dirname(self.file if os.path.islink(self.name) else self.name)
        paths = [
            os.path.join(folder, each) for each in (href, unquote(href), unquote(href).replace("\\", "/"))
        ]
        if path := next(filter(os.path.exists, paths), None):
            return path
        hint = f"It was looked for at {paths[-1]}. {near_files(paths[-1], but=os.path.basename(self.name))}"
        raise CellMLError.at(place, f"the {what} {href[:200]} does not exist", hint.strip())


def named_script(path: str) -> Script | None:
    """The SED-ML file at `path`, whatever its suffix, or at `ARCHIVE/MEMBER`. None if the path is neither."""
    if has_root(head_of(path), SEDML_ROOT):
        data = read_file(path, Place(path), "this")
        return Script(path, _tree(data, path), os.path.realpath(path), hashlib.sha256(data).hexdigest())
    for folder in () if os.path.exists(path) else Path(path).parents:
        if head_of(str(folder)).startswith(ZIP_SIGNATURES):
            archive, sha256 = _open_archive(str(folder))
            wanted, known = Path(path).relative_to(folder).as_posix(), archive.scripts()
            if (member := archive.find(wanted)) not in known:
                hint = did_you_mean(wanted, known) or f"It holds {', '.join(known[:10]) or 'none'}."
                raise CellMLError.at(Place(str(folder)), f"the archive holds no SED-ML file {wanted}", hint)
            return _member(archive, str(member), sha256)
    return None


def script_to_run(path: str) -> tuple[Script | None, list[Diagnostic]]:
    """`named_script`, or an archive's first that the manifest lists, masters first. The warnings name the others."""
    if not head_of(path).startswith(ZIP_SIGNATURES):
        return named_script(path), []
    archive, sha256 = _open_archive(path)
    listed, warnings = archive.listed_scripts(), []
    for other in archive.scripts():
        if other not in listed[:1]:
            cause = "another comes first" if other in listed else "the manifest does not list it as one"
            message = f"this SED-ML file is not followed, as {cause}"
            warnings.append(
                Diagnostic(Place(f"{path}/{other}"), message, "To run it, give this path.", "warning")
            )
    return _member(archive, listed[0], sha256) if listed else None, warnings


def _open_archive(path: str) -> tuple[Archive, str]:
    data = read_file(path, Place(path), "this")
    return Archive(data, path), hashlib.sha256(data).hexdigest()


def _member(archive: Archive, member: str, sha256: str) -> Script:
    name = f"{archive.name}/{member}"
    return Script(
        name, _tree(archive.read(member), name), os.path.realpath(archive.name), sha256, archive, member
    )


def _tree(data: bytes, name: str) -> Tree:
    tree = parse(decode(data, name)[0], name)
    if local_name(tree.root) != "sedML":
        raise CellMLError.at(Place(name), f"this is not SED-ML: its root is <{local_name(tree.root)[:60]}>")
    return tree
