"""The limits that Slurm and containers set through Linux's control groups, of version 1 or 2."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those above it, whose limits hold too.

    In a container the top folder is the container's own group, and the others need not exist.
    """
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and controller not in controllers.split(","):
                continue
            group = Path(path.lstrip("/"))
            for mount in {controllers, controller} if controllers else {""}:  # version 2 has one tree for all
                yield from (root / "sys/fs/cgroup" / mount / folder for folder in (group, *group.parents))


def _numbers(group: Path, *files: str) -> list[int]:
    """Empty if there is no limit: no such file, the word "max", or -1."""
    try:
        numbers = [int(word) for file in files for word in (group / file).read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


@cache
def group_memory(root: Path) -> int:
    """The lowest limit on memory, in bytes."""
    files = "memory.max", "memory.limit_in_bytes"
    limits = (x for group in _groups(root, "memory") for file in files for x in _numbers(group, file))
    return min(limits, default=sys.maxsize)


@cache
def group_cpus(root: Path) -> int:
    """The lowest quota of CPU time, rounded up to whole CPUs."""
    versions = ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")
    quotas = (_numbers(group, *files) for group in _groups(root, "cpu") for files in versions)
    return min((-(-x[0] // x[1]) for x in quotas if len(x) == 2), default=sys.maxsize)
