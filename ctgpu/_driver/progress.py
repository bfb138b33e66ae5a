"""The progress of a long stage, in the log and to a caller who draws it."""

from __future__ import annotations

from collections.abc import Callable
from datetime import timedelta
from time import perf_counter

from ctgpu._driver.log import Log

OnProgress = Callable[[str, float, float], None]
"""Takes the name of a stage, the work that is done, and all its work."""

_WIDTH = 20
_QUIET = 5.0
"""The fewest seconds between two lines of the log."""


class Meter:
    """Logs a bar with the time left, at most once for each of its marks."""

    def __init__(
        self, stage: str, done: float, total: float, log: Log, listener: OnProgress | None
    ) -> None:
        self.stage, self.done, self.total = stage, done, total
        self.log, self.listener = log, listener
        self._first, self._marks = done, 0
        self._start = self._shown = perf_counter()
        self.advance(0)

    def advance(self, work: float) -> None:
        """Note some more work."""
        self.done += work
        if self.listener is not None:
            self.listener(self.stage, self.done, self.total)
        now, share = perf_counter(), self.done / self.total if self.total else 1.0
        marks = int(_WIDTH * share)
        if work and marks > self._marks and now - self._shown > _QUIET:
            self._marks, self._shown = marks, now
            left = (now - self._start) * (self.total - self.done) / (self.done - self._first)
            self.log.note(
                f"  {self.stage} [{'#' * marks:.<{_WIDTH}}] {share:4.0%}, "
                f"{timedelta(seconds=round(left))} left"
            )
