"""How the cost grows with threads and points, the memory of a long sweep, and the time of the import."""

import os
import subprocess
import sys
import timeit

import numpy as np
import pytest
from peers import sei_steady

import mckendrick as mk

MODEL = mk.models.sei(**sei_steady.MODEL)
WORK = {
    "row 1": (1024, {"outputs": ["I"], "t": range(101), "initial": {"I": 0.01}}),
    "row 4": (20_000, {"outputs": ["r0", "endemic.I"]}),
}


def seconds(count, settings, threads, rounds=4):
    def run():
        assert (mk.sweep(MODEL, {"b": np.linspace(0.03, 0.2, count)}, threads=threads, **settings).status == "ok").all()

    return min(timeit.repeat(run, number=1, repeat=rounds))


def printed(script):
    """The number that a new process prints. It may keep bytecode, as an installed package has."""
    environment = {name: x for name, x in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    return float(
        subprocess.run([sys.executable, "-c", script], capture_output=True, check=True, env=environment).stdout
    )


@pytest.mark.parametrize("row", WORK)
def test_threads_and_points(note, row):
    count, settings = WORK[row]
    one, two = seconds(count, settings, 1), seconds(count, settings, 2)
    note(f"{row}: two threads give {one / two:.2f} times one (target: at least 1.8)")
    note(f"{row}: ten times the points take {seconds(10 * count, settings, 2, 1) / two:.1f} times as long (at most 11)")


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_memory(note):
    grown = printed(f"""
import numpy as np, mckendrick as mk
def peak(): return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
model, points = mk.models.sei(**{sei_steady.MODEL!r}), {{"b": np.linspace(0.01, 0.2, 1_000_000)}}
before = peak()
result = mk.sweep(model, points, ["r0", "endemic.I"])
kept = result["r0"].nbytes + result["endemic.I"].nbytes + result.status.nbytes
print((1024 * (peak() - before) - kept) / 1e6)
""")
    note(f"a million points of row 4 need {grown:.0f} MB beyond their results (target: under 200)")
    assert grown < 200


@pytest.mark.parametrize("statement", ["import mckendrick", "from mckendrick import models, r0, sweep"])
def test_import(note, statement):
    script = f"""
from time import perf_counter as now
start = now(); import numpy, scipy.linalg; middle = now(); {statement}
print((now() - middle) / (middle - start))
"""
    share = np.median([printed(script) for _ in range(7)])
    note(f"`{statement}` adds {share:.1%} to importing NumPy and scipy.linalg")
    assert share < 0.2 or statement != "import mckendrick"
