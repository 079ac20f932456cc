"""The compiled kernels: one module for each folder of cext/, in the build that suits this processor."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import PathFinder

from ..errors import McKendrickError
from .processor import supported_level

_FOLDER = os.path.dirname(__file__)
_RUNNABLE = ("baseline", "avx2", "avx512")[: supported_level() + 1]
LEVELS = tuple(x for x in _RUNNABLE if PathFinder.find_spec("common", [os.path.join(_FOLDER, x)]))  # those built
if not LEVELS:
    raise ImportError(f"the kernels were not built for any level that this processor runs: {', '.join(_RUNNABLE)}")
LEVEL = os.environ.get("MCKENDRICK_SIMD", "").lower().replace("-", "") or LEVELS[-1]
if LEVEL not in LEVELS:
    raise McKendrickError(f"MCKENDRICK_SIMD is {LEVEL!r}, but this processor and build run only {', '.join(LEVELS)}")

# The modules import each other as kernels.common and so on, whichever level they were built for.
__path__.append(os.path.join(_FOLDER, LEVEL))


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
