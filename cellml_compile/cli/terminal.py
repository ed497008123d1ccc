"""Messages and progress on standard error, and tables on standard output."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from cellml_compile.errors import printable
from cellml_compile.log import LOGGER

_QUIET_SECONDS = 1.0
_LOG_SECONDS = 5.0


def tell(message: str) -> None:
    """Print to standard error. A model's text cannot drive the terminal."""
    print("\n".join(map(printable, message.split("\n"))), file=sys.stderr, flush=True)


class _Teller(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage())


@contextmanager
def telling_stages() -> Iterator[None]:
    """Show the log."""
    handler, level = _Teller(), LOGGER.level
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.INFO)
    try:
        yield
    finally:
        LOGGER.setLevel(level)
        LOGGER.removeHandler(handler)


def table(rows: Iterable[Sequence[object]], indent: str = "") -> str:
    """Rows with their columns aligned, never wrapped or cut, so that they can be searched."""
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return "\n".join(indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """A function to call with the share that is done. A short job shows nothing, and a log gets plain lines."""
    due = time.monotonic() + _QUIET_SECONDS
    bars: list[Callable[[float], None]] = []

    def update(share: float) -> None:
        nonlocal due
        if bars:
            bars[0](share)
        elif share >= 1 or time.monotonic() < due:
            return
        elif sys.stderr.isatty():
            bars.append(_bar(label, stack))
        else:
            due = time.monotonic() + _LOG_SECONDS
            tell(f"{label}: {share:.0%}")

    with ExitStack() as stack:
        yield update


def _bar(label: str, stack: ExitStack) -> Callable[[float], None]:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    bar = stack.enter_context(Progress(console=Console(stderr=True), transient=True, redirect_stdout=False))
    task = bar.add_task(escape(printable(label)), total=1)
    return lambda share: bar.update(task, completed=share)
