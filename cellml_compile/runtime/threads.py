"""The worker threads, which all runs share. C code runs without the interpreter's lock."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One per process, as threads do not survive a fork. Threads start only when they are needed."""
    return ThreadPoolExecutor(1024, "cellml-compile")


def share_work(work: Callable[[Any, Any], None], job: Any, reports: Sequence[Any]) -> None:
    """Run one job on a thread per report, the caller's among them. It is finished even if interrupted."""
    helpers = []
    try:
        for report in reports[1:]:
            helpers.append(_pool(os.getpid()).submit(work, job, report))
    except RuntimeError as error:
        if "cannot schedule" not in str(error):  # The main thread has ended. This one does all the work.
            raise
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
