"""The worker threads, which all runs share. C code runs without the interpreter's lock."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any

from cellml_compile.runtime.library import Library

WAKING_SECONDS = 1e-4
"""Less work than this is not worth waking a thread for, unless more follows."""
_SHARING_SECONDS = 1e-5
"""Less than this is not worth handing to one that is awake."""
_SOON_SECONDS = 3e-4
"""A helper waits at least this long for the next job."""


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One per process, as threads do not survive a fork. Threads start only when they are needed."""
    return ThreadPoolExecutor(1024, "cellml-compile")


def _submit(*call: Any) -> Future[Any] | None:
    """None if the main thread has ended, after which the caller must do all the work."""
    try:
        return _pool(os.getpid()).submit(*call)
    except RuntimeError as error:
        if "cannot schedule" not in str(error):
            raise
    return None


class Crew:
    """The helpers of one thread. They stay in C for a moment after each job, so the next reaches them at once."""

    def __init__(self) -> None:
        self.process = os.getpid()
        self._memory: Any = None
        self._sent, self._ended = 0, 0.0

    @property
    def present(self) -> int:
        """The helpers that wait, or are on their way."""
        return self._sent and self._sent - int(self._memory[0])

    def run(self, library: Library, work: Any, job: Any, reports: Any, most: int, seconds: float) -> None:
        """Run a job of about so many seconds, with at most so many helpers. Ctrl-C waits for its end."""
        if self._memory is None:
            self._memory = library.ffi.new("int64_t[8]")
        helpers = min(most, int(seconds / _SHARING_SECONDS))
        if (present := self.present) < helpers:
            in_a_row = time.perf_counter() - self._ended < _SOON_SECONDS
            for _ in range(present, helpers if in_a_row else min(most, int(seconds / WAKING_SECONDS))):
                if _submit(self._serve, library):
                    self._sent += 1
        library.function("share")(self._memory, work, job, reports, helpers)
        self._ended = time.perf_counter()

    def _serve(self, library: Library) -> None:
        library.function("serve")(self._memory)


_own = threading.local()


def crew() -> Crew:
    """The calling thread's. A fork leaves its helpers behind."""
    found: Crew | None = getattr(_own, "crew", None)
    if found is None or found.process != os.getpid():
        found = _own.crew = Crew()
    return found


def share_work(work: Callable[[Any, Any], None], job: Any, reports: Sequence[Any]) -> None:
    """Run one job on a thread per report, the caller's among them. It is finished even if interrupted."""
    helpers = []
    try:
        for report in reports[1:]:
            if helper := _submit(work, job, report):
                helpers.append(helper)
    finally:
        try:
            work(job, reports[0])
        finally:
            _wait([helper for helper in helpers if not helper.cancel()])


def _wait(helpers: Sequence[Any]) -> None:
    try:
        for helper in helpers:
            helper.result()
    except KeyboardInterrupt:
        _wait(helpers)  # They still write to the caller's arrays.
        raise
