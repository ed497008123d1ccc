"""Ontology terms, marks and ranges from RDF. Metadata cannot change the mathematics, so nothing here is an error."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from cellml_compile.cellml.document import Element

HAS_TERM, MODIFIABLE, DERIVED = "term", "modifiable-parameter", "derived-quantity"
"""The marks of a variable. The last two are PyCml's predicates (Cooper, Spiteri and Mirams, 2015)."""
ROLE = "role-"
"""How the marks in `model/role_marks.py` begin."""

_ANNOTATING_ID = re.compile(r"\w+\.\w+\.is\.(.+)")
_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
_IS = "{http://biomodels.net/biology-qualifiers/}is"
_PYCML = "{https://chaste.comlab.ox.ac.uk/cellml/ns/pycml#}"
_IDS = ("{http://www.cellml.org/metadata/1.0#}id", "{http://www.cellml.org/metadata/1.1#}id", "id")


def annotating_id(component: str, variable: str, words: Iterable[str]) -> str:
    """CellML 2.0 allows no RDF, so a saved file has a variable's terms and marks in its id, where they fit."""
    fitting = (word for word in dict.fromkeys(words) if re.fullmatch(r"[\w-]+", word, re.ASCII))
    return ".".join([component, variable, "is", *fitting])


def _words_in_ids(root: Element, marks: bool) -> Iterator[tuple[str, str]]:
    for variable in root.iter("{*}variable"):
        found = _ANNOTATING_ID.fullmatch(variable.get("id", ""))
        for word in found[1].split(".") if found else ():
            if marks == (word in (MODIFIABLE, DERIVED) or word.startswith(ROLE)):
                yield variable.get("id", ""), word


def terms_by_id(root: Element) -> dict[str, list[str]]:
    """The terms that each id is said to be, by `bqbiol:is`. A term is the fragment of its address."""
    terms: dict[str, list[str]] = {}
    for key, term in _words_in_ids(root, marks=False):
        terms.setdefault(key, []).append(term)
    for statement in root.iter(_IS):
        subject = statement.getparent()
        about = "" if subject is None else subject.get(f"{_RDF}about", "")
        for element in statement.iter():
            address = element.get(f"{_RDF}resource") or element.get(f"{_RDF}about") or ""
            term = address.partition("#")[2].strip()
            if term and "#" in about and not address.startswith(("#", "rdf:")):
                terms.setdefault(about.partition("#")[2], []).append(term)
    return terms


def marks_by_id(root: Element, terms: dict[str, list[str]]) -> dict[str, list[str]]:
    """The marks of each id. RDF may write a predicate as an element, or as an attribute of its subject."""
    marks = {key: [HAS_TERM] for key in terms}
    for key, mark in _words_in_ids(root, marks=True):
        marks.setdefault(key, []).append(mark)
    for subject in root.iter(f"{_RDF}Description"):
        for mark in (MODIFIABLE, DERIVED):
            said = [subject.get(_PYCML + mark), *(each.text for each in subject.iterchildren(_PYCML + mark))]
            about = subject.get(f"{_RDF}about", "").partition("#")[2]
            if about and any((word or "").strip().lower() in ("yes", "true") for word in said):
                marks.setdefault(about, []).append(mark)
    return marks


def terms_of(element: Element, terms: dict[str, list[str]]) -> tuple[str, ...]:
    """The terms, or the marks, that annotate an element."""
    if not terms:
        return ()
    return tuple(dict.fromkeys(term for key in _IDS for term in terms.get(element.get(key, ""), ())))


def limits_by_id(root: Element) -> dict[str, list[tuple[bool, Element]]]:
    """Each id's `range-low` and `range-high` statements, after whether they are upper limits."""
    limits: dict[str, list[tuple[bool, Element]]] = {}
    for statement in root.iter(f"{_PYCML}range-low", f"{_PYCML}range-high"):
        subject = statement.getparent()
        if subject is not None and (about := subject.get(f"{_RDF}about", "").partition("#")[2]):
            limits.setdefault(about, []).append((statement.tag == f"{_PYCML}range-high", statement))
    return limits


def limits_of(element: Element, limits: dict[str, list[tuple[bool, Element]]]) -> list[tuple[bool, Element]]:
    """The statements about an element's range."""
    return [limit for key in _IDS for limit in limits.get(element.get(key, ""), ())] if limits else []
