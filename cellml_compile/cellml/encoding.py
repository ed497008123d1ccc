"""Turns the bytes of a saved file into XML text, or says what they are instead.

Names and numbers in CellML are ASCII, so the choice among code pages that extend ASCII cannot change the
mathematics. That makes it safe to read a file whose declaration is wrong or missing.
"""

from __future__ import annotations

import codecs
import re

from cellml_compile.errors import CellMLError, Diagnostic, Place

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_UNMARKED = (
    (re.compile(rb"(?:[\t-~]\0\0\0){2}"), "utf-32-le"),
    (re.compile(rb"(?:\0\0\0[\t-~]){2}"), "utf-32-be"),
    (re.compile(rb"(?:[\t-~]\0){4}"), "utf-16-le"),
    (re.compile(rb"(?:\0[\t-~]){4}"), "utf-16-be"),
)
_EXPORT = "Export the model as CellML from the program that made it."
_SIGNATURES = (
    (b"\x1f\x8b", "compressed with gzip", "Unpack it first, for example with gunzip."),
    (b"BZh9", "compressed with bzip2", "Unpack it first, for example with bunzip2."),
    (b"\xfd7zXZ", "compressed with xz", "Unpack it first, for example with unxz."),
    (b"PK\x03\x04", "a zip archive", "Unpack it, and name the CellML file in it."),
    (b"%PDF", "a PDF document", ""),
    (b"\x89PNG", "a PNG image", ""),
    (b"{\\rtf", "a rich-text (RTF) document", "Save it as plain text."),
    (b"version https://git-lfs", "a Git LFS pointer", "Fetch the real file with `git lfs pull`."),
    (b"[[model]]", "a Myokit model", _EXPORT),
    (b"def model ", "in OpenCOR's CellML Text format", "Paste it into OpenCOR's editor and save it there."),
)
_DECLARATION = re.compile(r"<\?xml\s[^<>]*\?>", re.IGNORECASE)
_DECLARED = re.compile(r"""\s*<\?xml\s[^<>]*?encoding\s*=\s*["']([A-Za-z][\w.-]{0,40})["']""", re.ASCII)
_CODE_PAGE = re.compile(r"ascii|iso8859|cp\d|mac-|koi8|shift_jis|euc_|gb|big5|tis-")
_ASCII = bytes(range(32, 127))
_RESAVE = "It is read all the same, but other programs may refuse it. "


def decode(data: bytes, name: str) -> tuple[str, list[Diagnostic]]:
    """The text with its XML declaration blanked out, and the faults against XML that were forgiven."""
    text, fault = _decode(data, name)
    faults = []
    if fault:
        hint = _RESAVE + 'Save it as UTF-8, and declare encoding="UTF-8".'
        faults.append(Diagnostic(Place(name, 1), fault, hint))
    text = text.lstrip("\ufeff").rstrip("\0\x1a \t\r\n")  # DOS editors end a file with Ctrl-Z.
    start = len(text) - len(text.lstrip())
    _refuse_other_than_xml(text[start : start + 1000], name)
    declaration = _DECLARATION.match(text, start)
    if declaration and start:
        hint = _RESAVE + "Delete the blank space before <?xml."
        faults.append(Diagnostic(Place(name, 1), "the XML declaration is not at the start of the file", hint))
    if declaration:
        start = declaration.end()
    return re.sub(r"[^\r\n]", " ", text[:start]) + text[start:], faults


def plain_text(data: bytes) -> str:
    """The text of a file that declares no encoding, or of its first bytes. Only its ASCII can be relied on."""
    return data.decode(_wide_codec(data) or "utf-8", "replace").lstrip("\ufeff").rstrip("\0\x1a")


def _wide_codec(data: bytes) -> str | None:
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    return marked or next((codec for pattern, codec in _UNMARKED if pattern.match(data)), None)


def _decode(data: bytes, name: str) -> tuple[str, str]:
    """The text, and what is wrong with its declared encoding, if anything."""
    if wide := _wide_codec(data):
        family = wide[:6].upper()
        try:
            text = data.decode(wide)
        except UnicodeDecodeError as error:
            message = f"the file begins as {family} text, but byte {error.start} is not valid {family}"
            raise CellMLError.at(Place(name), message, "It may be cut short or damaged.") from None
        declared = _declared(text.lstrip("\ufeff"))
        agrees = not declared or "ucs" in declared.lower() or _codec(declared).startswith(wide[:6])
        return text, "" if agrees else f"the file is in {family}, but declares the encoding {declared}"

    data = data.removeprefix(codecs.BOM_UTF8)
    for signature, kind, hint in _SIGNATURES:
        if data.startswith(signature):
            raise CellMLError.at(Place(name), f"this is not a CellML file: it is {kind}", hint)
    declared = _declared(data[:1000].decode("latin-1"))
    codec = _codec(declared or "utf-8")
    is_code_page = bool(_CODE_PAGE.match(codec)) and _ASCII.decode(codec, "replace") == _ASCII.decode()
    # Text in a code page is almost never valid UTF-8 by chance, whereas editors do leave stale declarations.
    for candidate in ("utf-8", codec) if is_code_page else ("utf-8",):
        try:
            text = data.decode(candidate)
        except UnicodeDecodeError:
            continue
        agrees = is_code_page or codec == "utf-8"
        return text, "" if agrees else f"the file is in UTF-8, but declares the encoding {declared}"
    fault = f"the file is not in {declared}, which it declares" if declared else "the file is not in UTF-8"
    try:
        return data.decode("cp1252"), fault
    except UnicodeDecodeError:
        return data.decode("latin-1"), fault


def _declared(text: str) -> str:
    match = _DECLARED.match(text[:1000])
    return match[1] if match else ""


def _codec(label: str) -> str:
    """Python's name for an encoding, or nothing if it knows none."""
    try:
        return codecs.lookup(label).name
    except LookupError:
        return ""


def _refuse_other_than_xml(head: str, name: str) -> None:
    hint = ""
    if not head:
        message, hint = "the file is empty", "If it was downloaded, download it again."
    elif re.search(r"[\0-\x08]", head[:100]):
        message = "this is not a CellML file: it holds binary data"
    elif re.match(r"(?is)(?:<\?.*?\?>\s*|<!--.*?-->\s*){0,2}<(?:!doctype\s+html|html|head|body)[\s>]", head):
        message = "this is not a CellML file: it is an HTML page"
        hint = "The page about the model was saved, not the model. Use its Download or Raw link."
    elif not head.startswith("<"):
        message = "this is not a CellML file: it is text, but does not begin as XML"
        hint = "A CellML file begins with <?xml or <model. Delete anything before that."
    else:
        return
    raise CellMLError.at(Place(name), message, hint)
