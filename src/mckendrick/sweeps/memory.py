"""A refusal in place of an allocation that the system would grant, and later kill the process for."""

from __future__ import annotations

import os
import sys
from pathlib import Path

from ..errors import ModelError
from .cgroups import group_memory


def machine_memory() -> int:
    """The bytes that this process may have: those of the machine, unless ``ulimit -v`` or a job's limit is lower."""
    if "SC_PHYS_PAGES" not in getattr(os, "sysconf_names", ()):
        return sys.maxsize
    import resource

    caps = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(cap for cap in (*caps, group_memory(Path("/"))) if cap > 0)


def require_memory(size: int, what: str, advice: str) -> None:
    """Refuse `size` bytes if this process cannot have them."""
    if size > machine_memory():
        needed = f"{size // 10**9:,}" if size >= 10**10 else f"{size / 10**9:.2g}"
        raise ModelError(f"{what} would need {needed} GB of memory, more than this machine or job has. {advice}")
