"""From the arguments to an exit status."""

from __future__ import annotations

import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ..errors import McKendrickError, McKendrickWarning
from .engines import abort_ranks
from .messages import FAILED, Stopped, say, stopping_on_signals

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
        options = _options(sys.argv[1:] if arguments is None else arguments)
        command = options.pop("command")
        with stopping_on_signals(), warnings.catch_warnings():
            warnings.simplefilter("always", McKendrickWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            status = command(**options)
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
    return status or 0


def _options(arguments: Sequence[str]) -> dict[str, Any]:
    try:
        from .arguments import parser  # loads NumPy and the kernels, which one node may lack or refuse
    except Exception as problem:
        if "--mpi" in arguments:
            abort_ranks(problem)
        raise
    return vars(parser().parse_args(arguments))


def _drop_unwritable_output() -> None:
    """Or else Python fails on it again at exit, with a message of its own."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
