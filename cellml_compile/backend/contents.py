"""The table of contents with which a generated file opens."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

_HEADING = re.compile(r"\n/\* ---- (.*?) -+(?: \*/)?(?=\n)")
"""How the templates open a section. No text of a model can begin a line."""


class Chapter(NamedTuple):
    line: int
    title: str


def with_opening(body: str, opening: Callable[[Sequence[Chapter]], str]) -> str:
    """The body, after an opening that lists its sections. That must take as many lines wherever they start."""
    sections, line, seen = [], 1, 0
    for heading in _HEADING.finditer(body):
        line, seen = line + body.count("\n", seen, heading.start(1)), heading.start(1)
        sections.append(Chapter(line, heading[1]))
    shift = opening(sections).count("\n")
    return opening([Chapter(line + shift, title) for line, title in sections]) + body
