"""A line on standard error that shows a long call is still at work.

A public call is wrapped in `reporting`. Inner loops call `tick`, which does nothing
outside such a call, or in its first few seconds.
"""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass

_QUIET_SECONDS = 3.0
_SECONDS_BETWEEN_UPDATES = 1.0


@dataclass
class _Report:
    task: str
    began: float
    due: float
    stage: str = ""
    width: int = 0

    def show(self, text: str, end: str = "") -> None:
        with suppress(AttributeError, OSError, ValueError):  # there may be no standard error
            sys.stderr.write(f"\r{text:{self.width}}{end}")
            sys.stderr.flush()
        self.width = len(text)


_current: ContextVar[_Report | None] = ContextVar("lsir_progress", default=None)


def is_wanted() -> bool:
    """Whether the environment allows progress to be shown."""
    return os.environ.get("LSIR_PROGRESS") != "0"


@contextmanager
def reporting(task: str, *, show: bool = True) -> Iterator[None]:
    """Report on `task` if it runs long. Inside another such call, that one reports."""
    if _current.get() is not None:
        yield
        return
    show, now = show and is_wanted(), time.monotonic()
    report = _Report(task, now, now + _QUIET_SECONDS if show else float("inf"))
    token = _current.set(report)
    try:
        yield
    finally:
        _current.reset(token)
        if report.width:
            report.show("", end="\r")


def tick(stage: str | None = None) -> None:
    """Update the line if that is due. `stage` replaces what it says is being done."""
    if (report := _current.get()) is None:
        return
    report.stage = stage or report.stage
    if (now := time.monotonic()) >= report.due:
        report.due = now + _SECONDS_BETWEEN_UPDATES
        parts = report.task, report.stage, f"{now - report.began:.0f} s"
        report.show("lsir: " + ", ".join(filter(None, parts)))
