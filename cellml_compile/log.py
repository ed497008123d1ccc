"""Tells each stage of the work and its time, to the logger `cellml_compile` at the level INFO."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

LOGGER = logging.getLogger("cellml_compile")
_subject: ContextVar[str] = ContextVar("subject", default="")


def note(what: str, subject: str = "") -> None:
    LOGGER.info("%s", ": ".join(filter(None, (subject or _subject.get(), what))))


@contextmanager
def stage(what: str, subject: str = "") -> Iterator[None]:
    """Tell, when it ends, how long a stage took. Stages within it have its subject, as threads build side by side."""
    token, began, outcome = _subject.set(subject or _subject.get()), time.perf_counter(), "failed after"
    try:
        yield
        outcome = "took"
    finally:
        note(f"{what} {outcome} {time.perf_counter() - began:.3f} s")
        _subject.reset(token)
