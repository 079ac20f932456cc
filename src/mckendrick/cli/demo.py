"""``mckendrick demo``: how much vaccination stops a childhood infection."""

from __future__ import annotations

import time
from pathlib import Path

import numpy as np

import mckendrick as mk

from .. import kernels
from ..arrays import Array
from ..errors import unknown
from ..extras import require
from ..sweeps.files import explained
from ..sweeps.tables import require_writable
from ..sweeps.threads import thread_count

COVERAGE = np.arange(50) / 50
RISK = np.arange(20, 81) / 1000  # of infection in one contact
ROWS, COLUMNS = slice(None, None, 5), slice(None, None, 15)  # of the grid, that the table shows
PER = 100_000

INTRODUCTION = """\
Vaccination against a childhood infection
An SEIR model over ages 0 to 100, with illustrative death rates and contacts. A share
of children, the coverage, is vaccinated at age 1. q is the risk of infection per contact.
"""


def childhood_infection() -> mk.Model:
    """Time is in years, and contacts are per day."""
    return mk.Model(
        ages={"a": 100},
        compartments=["S(a)", "E(a)", "I(a)", "R(a)"],
        infected=["E", "I"],
        parameters={
            "coverage": 0,
            "q": 0.05,
            "C": mk.ContactMatrix([[2.5, 1.5, 4.8], [0.5, 9, 6], [0.4, 1.5, 9]], edges=[0, 5, 20]),
            "mu": "0.0005 + 2e-5*exp(0.1*a)",
            "sigma": 26,
            "gamma": 52,
        },
        flows=[
            mk.Inflow("S", 1),
            mk.Transition("S", "R", "where(1 <= a < 2, -log(1 - coverage), 0)"),
            mk.Infection("S", "E", "365*q*contact(C, I, S + E + I + R)"),
            mk.Transition("E", "I", "sigma"),
            mk.Transition("I", "R", "gamma"),
            *(mk.Outflow(name, "mu") for name in "SEIR"),
        ],
    )


def demo(figure: str | None) -> None:
    if figure is not None:
        _check_figure(figure)
    print(INTRODUCTION, flush=True)
    model, start = childhood_infection(), time.perf_counter()
    found = mk.sweep(model, mk.grid(coverage=COVERAGE, q=RISK), ["r0", "endemic.I"])
    seconds = time.perf_counter() - start
    people = sum(mk.disease_free(model).values())  # the infection kills nobody, so this is the same at every point
    r0, prevalence = found["r0"], PER * found["endemic.I"] / people
    print(_table(r0, prevalence))
    print(f"\n{r0.size:,} points in {seconds:.1f} s (threads: {thread_count()}, SIMD: {kernels.LEVEL}).")
    if figure is not None:
        _save_map(mk.SweepResult(found.points, None, {"r0": r0, "prevalence": prevalence}, found.status), figure)
        print(f"Saved {figure}.")


def _table(r0: Array, prevalence: Array) -> str:
    def line(label: str, cells: list[str]) -> str:
        return label.rjust(11) + "".join(cell.rjust(14) for cell in cells)

    lines = [f"R0 with vaccination, and in brackets the infectious per {PER:,} people in the steady state\n"]
    lines.append(line("coverage", [f"q = {q:g}" for q in RISK[COLUMNS]]))
    for coverage, numbers, shares in zip(COVERAGE[ROWS], r0[ROWS, COLUMNS], prevalence[ROWS, COLUMNS], strict=True):
        lines.append(line(f"{coverage:.0%}", [f"{x:.2f} ({y:4.1f})" for x, y in zip(numbers, shares, strict=True)]))
    enough = [COVERAGE[column < 1] for column in r0[:, COLUMNS].T]
    lines.append("\n" + line("R0 < 1 from", [f"{x[0]:.0%}" if x.size else "never" for x in enough]))
    return "\n".join(lines)


def _check_figure(path: str) -> None:
    formats = require("matplotlib.backend_bases", "plot").FigureCanvasBase.get_supported_filetypes()
    if (ending := Path(path).suffix[1:].lower()) not in formats:
        raise unknown(f"file type of {path}:", ending, formats)
    require_writable(path)


def _save_map(result: mk.SweepResult, path: str) -> None:
    from matplotlib.figure import Figure

    from ..plot import parameter_map

    figure = Figure(figsize=(6.4, 4.2), layout="constrained")  # not pyplot, which may look for a display
    ax = parameter_map(result, "prevalence", label=f"infectious per {PER:,} people", ax=figure.add_subplot())
    ax.set(xlabel="coverage at age 1", ylabel="risk of infection per contact")
    ax.set_title("Vaccination against a childhood infection")
    with explained(path, "write the file"):
        figure.savefig(Path(path).expanduser(), dpi=150)
