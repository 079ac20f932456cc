"""Times each contender, checks its error, and prints the ratios of throughput at the end."""

import platform
import time
from collections import defaultdict
from typing import NamedTuple

import pytest

from mckendrick import kernels

OURS = "mckendrick"
# Row: the ratio to reach. Row 2 is the work of row 1 against another peer.
TARGETS = {
    "1": 3,
    "2": 0.67,
    "3": 3,
    "4": 50,
    "5": 10,
    "6": 10,
    "single r0": 1,
    "single endemic": 1,
    "seasonal r0": 100,
}
APPLIED_TARGETS = {"sweep": 0.33, "rough sweep": 0.33, "single call": 0.2}  # by what follows the comma in a row's name
TARGETS |= {"likelihood": 1, "fit": 5, "gradient": 1, "gradient with ages": 1}
TARGETS |= {"r0, 16 bands": 2, "stability, 16 bands": 1 / 3, "continuation, 16 bands": 1 / 20}
TARGETS |= {"r0, 85 bands": 1 / 3, "stability, 85 bands": 1 / 20, "continuation, 85 bands": 1 / 150}
SHARED = {"2": "1"}


class Entry(NamedTuple):
    seconds: float  # for one point, in the best round
    error: float


_rows = defaultdict(dict)
_notes = []


@pytest.fixture
def race(benchmark):
    """`run` computes `points` points; `error` measures its result. The first run, which compiles, is not timed."""

    def enter(row, name, run, points, error, limit, rounds=None):
        benchmark.group = f"row {row}"
        start, result = time.perf_counter(), run()
        rounds, measured = rounds or (5 if time.perf_counter() - start < 3 else 2), float(error(result))
        assert limit is None or measured <= limit, f"{name} has the error {measured:.2g}, above {limit:g}"
        benchmark.pedantic(run, rounds=rounds)
        benchmark.extra_info.update(points=points, error=measured)
        _rows[row][name] = Entry(benchmark.stats.stats.min / points, measured)

    return enter


@pytest.fixture
def note():
    """Adds a line to the summary."""
    return _notes.append


def pytest_terminal_summary(terminalreporter):
    write = terminalreporter.write_line
    terminalreporter.section(f"throughput of {OURS} over that of each peer ({platform.machine()}, {kernels.LEVEL})")
    for row, entries in sorted(_rows.items()):
        ours = entries.get(OURS) or _rows.get(SHARED.get(row), {}).get(OURS)
        peers = {name: entry for name, entry in entries.items() if name != OURS}
        if not (ours and peers):
            continue
        write(f"row {row}")
        for name, entry in {OURS: ours, **peers}.items():
            ratio = "" if name == OURS else f"  ratio {entry.seconds / ours.seconds:.2f}"
            write(f"  {name:<24}{entry.seconds * 1e6:12.1f} µs a point  error {entry.error:.1e}{ratio}")
        ratio = min(entry.seconds for entry in peers.values()) / ours.seconds
        if target := TARGETS.get(row) or APPLIED_TARGETS.get(row.partition(", ")[2]):
            outcome = "met" if ratio >= target else "MISSED"
            write(f"  {ratio:.3g} times the fastest peer; the target of {target:.3g} is {outcome}")
    for line in _notes:
        write(line)
