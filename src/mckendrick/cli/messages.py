"""What the command says on stderr, and how a signal stops it."""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

FAILED = 1  # the exit status
STOPS = (signal.SIGINT, signal.SIGTERM)


def say(message: str) -> None:
    sys.stderr.write(f"mckendrick: {message}\n")  # in one piece, since other processes may share the log
    sys.stderr.flush()


class Stopped(BaseException):
    """Unwinds the command after a signal. `advice` tells what was kept."""

    def __init__(self, number: int) -> None:
        self.cause, self.status, self.advice = signal.Signals(number).name, 128 + number, ""

    def __str__(self) -> str:
        return f"stopped by {self.cause}. {self.advice}".strip()


def stopping_on_signals() -> AbstractContextManager[None]:
    """The first signal raises `Stopped`. A second ends the process at once, which a store also survives."""

    def stop(number: int, _: Any) -> None:
        for each in STOPS:
            if signal.getsignal(each) is stop:
                signal.signal(each, signal.SIG_DFL)
        raise Stopped(number)

    return _handled_by(stop)


def ending_on_signals() -> AbstractContextManager[None]:
    """A signal ends the process at once. A handler in Python would not run while the process waits inside MPI."""
    return _handled_by(signal.SIG_DFL)


@contextmanager
def _handled_by(handler: Any) -> Iterator[None]:
    main = threading.current_thread() is threading.main_thread()
    before = {x: signal.signal(x, handler) for x in STOPS if main and signal.getsignal(x) not in (signal.SIG_IGN, None)}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)
