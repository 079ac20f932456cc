"""A refusal in place of an allocation that the system would grant, and later kill the process for."""

from __future__ import annotations

import os
import sys

from ..errors import ModelError


def machine_memory() -> int:
    known = "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ())
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else sys.maxsize


def require_memory(size: int, what: str, advice: str) -> None:
    """Refuse `size` bytes if this machine does not have them."""
    if size > machine_memory():
        raise ModelError(f"{what} would need {size // 10**9:,} GB of memory, more than this machine has. {advice}")
