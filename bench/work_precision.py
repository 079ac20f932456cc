"""Draws docs/figures/work_precision.png: time against true error for a sweep of 100-year SEI trajectories.

python bench/work_precision.py [picture.png]
"""

import sys
import timeit
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from peers import sei_trajectories as peer
from peers.measures import error_over_peak

import mckendrick as mk

VALUES = np.linspace(0.02, 0.2, 512)
SOME = {"NumPy": 8, "Numba": 8, "JAX": 4}  # the slower peers are timed on every n-th point
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
STEPS = ((2, 3), (2, 3, 4), (3, 4, 5), (3, 4, 6, 7), (3, 4, 6, 7, 8), (4, 6, 8, 10, 12))  # a year, for the peers
PICTURE = Path(__file__).resolve().parents[1] / "docs" / "figures" / "work_precision.png"


def ours(rtol):
    model = mk.models.sei(**peer.MODEL)
    return lambda: mk.sweep(model, {"b": VALUES}, ["I"], t=range(101), initial={"I": peer.FIRST}, rtol=rtol)["I"]


def peer_run(name, steps):
    return partial(peer.romberg, peer.SOLVERS[name], VALUES[:: -SOME.get(name, 1)].copy(), steps)


def measure(run, exact):
    """The error, and milliseconds a point. The first run, which compiles, is not timed."""
    return error_over_peak(run(), exact), timeit.timeit(run, number=1) / len(exact) * 1e3


def main(picture=PICTURE):
    exact = peer.romberg(peer.with_c, VALUES, (6, 8, 12, 16, 24))
    contenders = {"mckendrick": [(ours(rtol), exact) for rtol in TOLERANCES]}
    for name in peer.SOLVERS:
        contenders[f"{name}, for this model"] = [(peer_run(name, x), exact[:: -SOME.get(name, 1)]) for x in STEPS]
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.add_subplot(xlabel="largest true error, over the peak", ylabel="milliseconds a point")
    for (name, runs), marker in zip(contenders.items(), "osD^v", strict=True):
        errors, times = np.transpose([measure(*run) for run in runs])
        print(name, *(f"{error:.1e}: {time:.2f} ms" for error, time in zip(errors, times, strict=True)), sep="; ")
        axes.loglog(errors, times, marker=marker, linewidth=2.5 if name == "mckendrick" else 1, label=name)
    axes.set_title(f"{len(VALUES)} SEI trajectories of 100 years")
    axes.invert_xaxis()
    axes.grid(alpha=0.3)
    axes.legend()
    Path(picture).parent.mkdir(exist_ok=True)
    figure.savefig(picture, dpi=130)


if __name__ == "__main__":
    main(*sys.argv[1:])
