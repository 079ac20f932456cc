"""From the arguments to an exit status."""

from __future__ import annotations

import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence

from ..errors import McKendrickError, McKendrickWarning
from .messages import Stopped, say, stopping_on_signals

FAILED = 1
PIPE_CLOSED = 128 + getattr(signal, "SIGPIPE", 13)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line on `arguments`, by default those of the process, and return the exit status.

    Examples
    --------
    >>> main(["info"])
    mckendrick ...
    0
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may be a Greek letter, and the locale ASCII
    try:
        from .arguments import parser  # loads the kernels, which refuse a wrong MCKENDRICK_SIMD

        options = vars(parser().parse_args(arguments))
        command = options.pop("command")
        with stopping_on_signals(), warnings.catch_warnings():
            warnings.simplefilter("always", McKendrickWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            command(**options)
            sys.stdout.flush()
    except Stopped as stop:
        say(str(stop))
        return stop.status
    except McKendrickError as problem:
        say(f"error: {problem}")
        return FAILED
    except MemoryError:
        say("error: out of memory. For a sweep, --store keeps the results on disk.")
        return FAILED
    except OSError as problem:  # files have messages of their own, which leaves standard output
        _drop_unwritable_output()
        if isinstance(problem, BrokenPipeError):
            return PIPE_CLOSED
        say(f"error: {problem.filename or 'cannot write the output'}: {problem.strerror or problem}")
        return FAILED
    return 0


def _drop_unwritable_output() -> None:
    """Or else Python fails on it again at exit, with a message of its own."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
