"""What a sweep tells its user: progress on stderr, and the points that failed."""

from __future__ import annotations

import datetime
import heapq
import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from .layout import OK, PENDING
from .points import Points

SHOWN = 3  # failed points in a message
DELAY = 0.5  # seconds before a bar appears
FIRST_PAUSE, LONGEST_PAUSE = 5.0, 300.0  # seconds between plain lines; each pause is twice the one before


class Tally:
    """Counts finished and failed points, and keeps the first few reasons."""

    def __init__(self, points: Points) -> None:
        self.points, self.finished, self.failed = points, 0, 0
        self.first: list[tuple[int, str]] = []

    def add(self, span: range, reasons: Mapping[int, str], pending: int = 0) -> None:
        self.finished += len(span) - pending
        self.failed += len(reasons)
        if reasons:
            self.first = heapq.nsmallest(SHOWN, self.first + [(span.start + row, why) for row, why in reasons.items()])

    def counts(self) -> dict[str, int]:
        return {OK: self.finished - self.failed, "failed": self.failed, PENDING: len(self.points) - self.finished}

    def failures(self) -> str:
        lines = [f"{self.failed:,} of {self.finished:,} points failed. They have NaN, and their reason in status:"]
        lines += [f"{self.points.describe(index)}: {why}" for index, why in self.first]
        return "\n  ".join(lines + [f"and {self.failed - SHOWN:,} more"] * (self.failed > SHOWN))


@contextmanager
def shown(progress: bool | None, finished: int, total: int) -> Iterator[Callable[[int], object]]:
    """A function to call with each number of newly finished points. `progress` is as for `sweep`."""
    if progress is not False and getattr(sys.stderr, "isatty", bool)():
        from tqdm import tqdm

        class Bar(tqdm):
            monitor_interval = 0  # its thread would outlive the sweep

        delay = 0 if progress else DELAY
        with Bar(total=total, initial=finished, unit=" points", delay=delay, miniters=1, **_missing_size()) as bar:
            yield bar.update
    else:
        yield _Lines(finished, total).update if progress else lambda count: None


def _missing_size() -> dict[str, Any]:
    """A terminal in a container may report a size of zero, on which tqdm draws nothing."""
    try:
        return {} if min(os.get_terminal_size(sys.stderr.fileno())) else {"ncols": 80, "nrows": 24}
    except (OSError, ValueError):
        return {}


class _Lines:
    """Progress for a log file."""

    def __init__(self, finished: int, total: int) -> None:
        self.before, self.finished, self.total = finished, finished, total
        self.start = self.last = time.monotonic()
        self.pause = FIRST_PAUSE
        self._print("")

    def update(self, count: int) -> None:
        self.finished += count
        now = time.monotonic()
        if self.finished == self.total:
            self._print(f" in {_duration(now - self.start)}")
        elif now >= self.last + self.pause:
            left = (now - self.start) * (self.total - self.finished) / (self.finished - self.before)
            self._print(f" in {_duration(now - self.start)}, about {_duration(left)} left")
            self.last, self.pause = now, min(2 * self.pause, LONGEST_PAUSE)

    def _print(self, timing: str) -> None:
        print(share_of(self.finished, self.total) + timing, file=sys.stderr, flush=True)


def share_of(finished: int, total: int) -> str:
    return f"{finished:,} of {total:,} points ({100 * finished // total if total else 100}%)"


def _duration(seconds: float) -> str:
    return str(datetime.timedelta(seconds=round(min(seconds, 1e12))))
