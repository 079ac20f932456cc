"""The compiled kernels of cext/, in the build that suits this processor."""

from __future__ import annotations

import enum
import importlib
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from ..errors import McKendrickError
from . import baseline

LEVELS = ("baseline", "avx2", "avx512")[: baseline.supported_level() + 1]
LEVEL = os.environ.get("MCKENDRICK_SIMD", "").lower().replace("-", "") or LEVELS[-1]
if LEVEL not in LEVELS:
    raise McKendrickError(f"MCKENDRICK_SIMD is {LEVEL!r}, but this processor runs only {', '.join(LEVELS)}")

if TYPE_CHECKING:
    compiled = baseline
else:
    compiled = importlib.import_module(f".{LEVEL}", __name__)


class Status(enum.IntEnum):
    """How a kernel ended for one point."""

    DONE = 0
    DIVERGED = 1
    NOT_FINITE = 2
    TOO_LONG = 3
    STIFF = 4
    NO_CONVERGENCE = 5


class Cancelled(BaseException):
    """Unwinds a worker thread whose results are no longer wanted."""


_thread = threading.local()


def poll() -> None:
    """Called by kernels many times a second. In the main thread, the call itself delivers Ctrl-C."""
    event = getattr(_thread, "cancel", None)
    if event is not None and event.is_set():
        raise Cancelled


@contextmanager
def cancelled_by(event: threading.Event) -> Iterator[None]:
    """Make the kernels on this thread stop soon after `event` is set."""
    _thread.cancel = event
    try:
        yield
    finally:
        _thread.cancel = None
