"""Holding BLAS to one thread. A sweep already fills the CPUs, and threads would change the last bits of a solve."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any


class _Limit:
    """The limit is one setting for the whole process, so the first thread in sets it and the last out lifts it."""

    def __init__(self) -> None:
        self.lock, self.holders, self.undo = threading.Lock(), 0, ExitStack()


_limit = _Limit()
if hasattr(os, "register_at_fork"):  # the threads that hold it do not exist in a child
    os.register_at_fork(after_in_child=lambda: _Limit.__init__(_limit))


@lru_cache(maxsize=1)
def _libraries(modules: int) -> Any:
    """Finding them takes milliseconds. An import may bring another BLAS, so they are found again after any."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Without threadpoolctl this does nothing."""
    with _limit.lock:
        if not _limit.holders and (libraries := _libraries(len(sys.modules))) is not None:
            _limit.undo.enter_context(libraries.limit(limits=1))
        _limit.holders += 1
    try:
        yield
    finally:
        with _limit.lock:
            _limit.holders -= 1
            if not _limit.holders:
                _limit.undo.close()
