"""COMBINE archives (`.omex`): reads members in memory, and chooses the model."""

from __future__ import annotations

import io
import posixpath
import re
import unicodedata
import zipfile
import zlib
from urllib.parse import unquote

from lxml import etree

from cellml_compile.cellml import limits
from cellml_compile.cellml.encoding import decode
from cellml_compile.cellml.files import HEAD_BYTES
from cellml_compile.cellml.sedml import summary
from cellml_compile.cellml.xmltree import Element, parse
from cellml_compile.errors import CellMLError, Place

_HREF = "{http://www.w3.org/1999/xlink}href"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, NotImplementedError, OverflowError)
_CELLML_ROOT = re.compile(rb"<(?:[\w.-]+:)?model\s[^<>]*www\.cellml\.org/cellml/")
SEDML_ROOT = re.compile(rb"<(?:[\w.-]+:)?sedML[\s/>]")
_SEDML_FORMAT = re.compile(r"\bsed-?ml")
_UNPACK = "Unpack the archive (it is a zip file), and name the CellML file that you want."


class Archive:
    """A zip file that holds a model. Nothing is ever written to disk."""

    def __init__(self, data: bytes, name: str) -> None:
        self.name = name
        self._unpacked: dict[str, bytes] = {}
        if data.count(b"PK\x01\x02") > limits.MAX_MEMBERS:  # Counted first, as listing millions is slow.
            raise self._fault(f"the archive holds more than the limit of {limits.MAX_MEMBERS:,} files")
        try:
            self._zip = zipfile.ZipFile(io.BytesIO(data))
        except _DAMAGE as error:
            raise self._damaged(error) from None
        self._members: dict[str, zipfile.ZipInfo] = {}
        for info in self._zip.infolist():
            member = _normal(_file_name(info))
            if info.filename.endswith(("/", "\\")) or posixpath.basename(member).startswith("._"):
                continue  # A folder, or a resource fork that macOS added.
            if re.search(r"[\0-\x1f\x7f-\x9f]", member):
                continue  # Names reach messages, and macOS adds a file named "Icon\r".
            if self._members.setdefault(member, info).CRC != info.CRC:
                raise self._fault(f"the archive holds two different files named {member}", _UNPACK)

    def find(self, href: str, beside: str = "") -> str | None:
        """The member that `href` names, relative to the member `beside`."""
        for spelling in (unquote(href), href):
            member = _normal(posixpath.join(posixpath.dirname(beside), spelling))
            if member in self._members:
                return member
        return None

    def read(self, member: str) -> bytes:
        """The bytes of a member that `find` returned."""
        if member in self._unpacked:
            return self._unpacked[member]
        info = self._members[member]
        if info.flag_bits & 1:
            raise self._fault(f"{member} in the archive is protected by a password", _UNPACK)
        # Python puts no bound on what one read of another method unpacks.
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise self._fault(
                f"{member} in the archive is compressed by a method other than deflate", _UNPACK
            )
        if info.file_size > limits.MAX_BYTES:
            raise self._fault(f"{member} unpacks to more than the limit of {limits.MAX_BYTES >> 20} MiB")
        if info.file_size + sum(map(len, self._unpacked.values())) > limits.MAX_UNPACKED_BYTES:
            limit = limits.MAX_UNPACKED_BYTES >> 20
            raise self._fault(f"the archive unpacks to more than the limit of {limit} MiB")
        try:
            with self._zip.open(info) as file:
                self._unpacked[member] = file.read(info.file_size + 1)
        except _DAMAGE as error:
            raise self._damaged(error) from None
        return self._unpacked[member]

    def model(self) -> str:
        """The master CellML file, or else the one that SED-ML runs, or else the one that nothing imports."""
        formats, masters = self._manifest()
        models = [m for m in self._members if "cellml" in formats.get(m, "") or self._is_unlisted_model(m)]
        # A file with an odd name may be a spare copy, so it counts only where the archive points to it.
        odd = [m for m in sorted(self._members.keys() - models) if self._begins(m, _CELLML_ROOT)]
        scripts = self._scripts(formats, by_content=len(models) + len(odd) > 1)
        if not models and not odd:
            sbml = any("sbml" in kind for kind in formats.values())
            raise self._fault("the archive holds no CellML file" + (": its model is in SBML" if sbml else ""))
        chosen = [member for member in masters if member in models + odd]
        if not chosen:
            scripts = [member for member in masters if member in scripts] or scripts
            chosen = [m for script in scripts for m in self._run_by(script) if m in models + odd]
        models = models or odd
        if not chosen and len(models) > 1:
            imported = {other for member in models for other in self._imported_by(member)}
            chosen = [member for member in models if member not in imported]
        chosen = list(dict.fromkeys(chosen or models))
        if len(chosen) > 1:
            raise self._fault(
                f"the archive does not say which of its models to use: {', '.join(chosen[:10])}",
                f'Mark one alone with master="true" in manifest.xml. Or: {_UNPACK}',
            )
        return chosen[0]

    def scripts(self) -> list[str]:
        """Every SED-ML file."""
        return self._scripts(self._manifest()[0], by_content=True)

    def listed_scripts(self) -> list[str]:
        """The SED-ML files that the manifest lists, its masters first. With no manifest, all."""
        formats, masters = self._manifest()
        if not formats:
            return self.scripts()
        listed = [member for member, kind in formats.items() if _SEDML_FORMAT.search(kind)]
        return sorted(listed, key=lambda member: member not in masters)

    def changes(self) -> dict[str, list[str]]:
        """The SED-ML files that would alter the model, and how."""
        found = {}
        for script in self.scripts():
            try:
                found[script] = summary.changes_in(self._all_elements(script))
            except CellMLError:
                text = self.read(script).replace(b"\0", b"")
                found[script] = [tag for tag in summary.CHANGES if tag.encode() in text]
        return {script: changes for script, changes in found.items() if changes}

    def _scripts(self, formats: dict[str, str], by_content: bool) -> list[str]:
        return [
            member
            for member in self._members
            if _SEDML_FORMAT.search(formats.get(member, ""))
            or member.lower().endswith(".sedml")
            or (by_content and self._begins(member, SEDML_ROOT))
        ]

    def _begins(self, member: str, root: re.Pattern[bytes]) -> bool:
        """Whether a member is XML with such a root. One that cannot be read is data, and of no concern."""
        info = self._members[member]
        if info.flag_bits & 1 or info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            return False
        try:
            with self._zip.open(info) as file:
                head = file.read(256)
                return _is_xml(head) and has_root(head + file.read(HEAD_BYTES), root)
        except _DAMAGE:
            return False

    def _manifest(self) -> tuple[dict[str, str], list[str]]:
        """The last part of each listed member's format, and the members marked as master."""
        formats: dict[str, str] = {}
        masters: list[str] = []
        # Zipping a folder, rather than its contents, puts everything one level down.
        manifests = [m for m in self._members if posixpath.basename(m).lower() == "manifest.xml"]
        if not manifests:
            return formats, masters
        manifest = min(manifests, key=len)
        for entry in self._elements(manifest, "content"):
            location = entry.get("location", "").strip()
            member = self.find(location.lstrip("/"), manifest)
            kind = entry.get("format", "").lower().rpartition("/")[2]
            is_master = entry.get("master", "").strip().lower() in ("true", "1")
            if member is not None:
                formats[member] = kind
                masters += [member] * is_master
            elif is_master and ("cellml" in kind or _SEDML_FORMAT.search(kind)):
                raise self._fault(f"the manifest's master file, {location[:200]}, is not in the archive")
        return formats, masters

    def _is_unlisted_model(self, member: str) -> bool:
        if member.lower().endswith(".xml") and self._members[member].file_size <= limits.MAX_BYTES:
            return bool(_CELLML_ROOT.search(self.read(member)[:HEAD_BYTES].replace(b"\0", b"")))
        return member.lower().endswith(".cellml")

    def _run_by(self, script: str) -> list[str]:
        entries = self._elements(script, "model")
        derived = {entry.get("id") for entry in entries}
        members = []
        for entry in entries:
            source = entry.get("source", "").strip()
            member = self.find(source, script) or self.find(source)
            if member:
                members.append(member)
            elif source.lstrip("#") not in derived:
                raise self._fault(
                    f"{script} runs the model {source[:200]}, which is not in the archive", _UNPACK
                )
        return members

    def _imported_by(self, member: str) -> list[str | None]:
        return [self.find(entry.get(_HREF, "").strip(), member) for entry in self._elements(member, "import")]

    def _elements(self, member: str, local_name: str) -> list[Element]:
        return [each for each in self._all_elements(member) if etree.QName(each).localname == local_name]

    def _all_elements(self, member: str) -> list[Element]:
        name = f"{self.name}/{member}"
        return list(parse(decode(self.read(member), name)[0], name).lines)

    def _fault(self, message: str, hint: str = "") -> CellMLError:
        return CellMLError.at(Place(self.name), message, hint)

    def _damaged(self, error: Exception) -> CellMLError:
        return self._fault(f"the zip archive is damaged or cut short: {error}", "Download it again.")


def _is_xml(head: bytes) -> bool:
    return head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n").startswith(b"<")


def has_root(head: bytes, root: re.Pattern[bytes]) -> bool:
    """Whether a file that begins so is XML with such a root."""
    first = re.search(rb"<[A-Za-z_]", re.sub(rb"(?s)<!--.*?(?:-->|$)", b"", head.replace(b"\0", b"")))
    return bool(_is_xml(head) and first and root.match(first.string, first.start()))


def _file_name(info: zipfile.ZipInfo) -> str:
    """Many tools write names in UTF-8 and do not set the flag that says so."""
    try:
        return info.filename if info.flag_bits & 0x800 else info.filename.encode("cp437").decode()
    except UnicodeError:
        return info.filename


def _normal(path: str) -> str:
    return unicodedata.normalize("NFC", posixpath.normpath(path.replace("\\", "/")))
