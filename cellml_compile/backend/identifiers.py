"""Text from a model, made harmless for C."""

from __future__ import annotations

import math
import re
from functools import lru_cache

import numpy as np

_UNSAFE = re.compile(r"[^A-Za-z0-9 _.,:=+'()^-]")


def comment(text: object) -> str:
    """Text that cannot end a comment or a line, or form a trigraph."""
    return _UNSAFE.sub("_", str(text))[:200]


def string_literal(text: str) -> str:
    """A C string with the text's UTF-8 bytes, in which nothing can end it or form a trigraph."""
    harmless = re.sub(
        rb'[^ -~]|["\\?#]', lambda found: b"\\%03o" % found[0][0], text.encode(errors="replace")
    )
    return f'"{harmless.decode()}"'


def literal(value: float, single: bool = False) -> str:
    """A double that reads back exactly, or the nearest float."""
    if single and not math.isnan(value):
        with np.errstate(over="ignore"):
            value = float(f"{np.float32(value):.9g}") if abs(value) > 1.2e-38 else 0.0
    if not math.isfinite(value):
        return (
            "-" * (value < 0) + ("" if single else "(double)") + ("NAN" if math.isnan(value) else "INFINITY")
        )
    return repr(float(value)) + "f" * single


@lru_cache(maxsize=8192)
def _stem(name: str) -> str:
    component, _, variable = (re.sub(r"[^A-Za-z0-9]", "_", part)[:60] for part in name.rpartition("."))
    return f"{component if component[:1].isalpha() else 'c' + component}__{variable}"


class Identifiers:
    """Distinct names within one function.

    `component.variable` becomes `component__variable`. No keyword, and no name of the C library or of the
    templates, starts with a letter and has two underscores in a row.
    """

    def __init__(self) -> None:
        self._taken: set[str] = set()
        self._counts: dict[str, int] = {}

    def variable(self, name: str) -> str:
        unique = stem = _stem(name)
        while unique in self._taken:
            unique = self.temporary(stem + "_")
        self._taken.add(unique)
        return unique

    def temporary(self, stem: str) -> str:
        self._counts[stem] = self._counts.get(stem, 0) + 1
        return f"{stem}{self._counts[stem]}"
