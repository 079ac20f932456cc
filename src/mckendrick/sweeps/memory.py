"""A refusal in place of an allocation that the system would grant, and later kill the process for."""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from ..errors import ModelError


def machine_memory() -> int:
    """The bytes that this process may have: those of the machine, unless ``ulimit -v`` or a job's limit is lower."""
    if "SC_PHYS_PAGES" not in getattr(os, "sysconf_names", ()):
        return sys.maxsize
    import resource

    caps = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(cap for cap in (*caps, group_memory(Path("/"))) if cap > 0)


@cache
def group_memory(root: Path) -> int:
    """The lowest limit on this process's control group or one above it. Slurm and containers set these."""
    lowest = sys.maxsize
    with suppress(OSError, IndexError):
        group = Path((root / "proc/self/cgroup").read_text().split("0::/")[1].strip())
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # no such file, or the word "max"
                lowest = min(lowest, int((root / "sys/fs/cgroup" / folder / "memory.max").read_text()))
    return lowest


def require_memory(size: int, what: str, advice: str) -> None:
    """Refuse `size` bytes if this process cannot have them."""
    if size > machine_memory():
        needed = f"{size // 10**9:,}" if size >= 10**10 else f"{size / 10**9:.2g}"
        raise ModelError(f"{what} would need {needed} GB of memory, more than this machine or job has. {advice}")
