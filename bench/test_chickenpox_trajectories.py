"""Row 6: chickenpox with a life table and a contact matrix, for 50 years after vaccination begins.

MCKENDRICK_DATA names a folder with ssa_female_2017.csv and polymod_uk_8.csv. Without it the tables are made up.
The errors of both sides are from the solution of the partial differential equations, so those of the peers are
mostly the price of one-year groups.
"""

import os
from pathlib import Path

import numpy as np
import pytest
from peers import chickenpox_groups as peer
from peers.measures import error_over_peak

import mckendrick as mk

VALUES = np.linspace(0.05, 1, 64)  # the rate of vaccination in the second year of life
EDGES, RTOL = np.array([0, 5, 18, 30, 40, 50, 60, 70]), 1e-4
CHECKED = slice(None, None, 9)  # the points whose errors are measured, and on which SciPy is timed


@pytest.fixture(scope="module")
def tables():
    if folder := os.environ.get("MCKENDRICK_DATA"):
        dying = np.loadtxt(Path(folder, "ssa_female_2017.csv"), delimiter=",", skiprows=5, usecols=2)[:100]
        return -np.log1p(-dying), np.loadtxt(Path(folder, "polymod_uk_8.csv"), delimiter=",")
    ages, bands = np.arange(100), np.arange(len(EDGES))
    contacts = 2 * np.exp(-np.abs(bands[:, None] - bands) / 3 - bands / 8) + np.diag([0, 7, 2.5, 1, 1, 0.5, 0, 0])
    return 2e-4 + 5e-3 * (ages == 0) + 2.5e-5 * np.exp(0.096 * ages), contacts


@pytest.fixture(scope="module")
def sweep(tables):
    model = mk.Model(
        ages={"a": 100},
        compartments=["S(a)", "E(a)", "I(a)", "R(a)"],
        infected=["E", "I"],
        parameters={"psi": 0, "mu": mk.Bands(range(100), tables[0]), "C": mk.ContactMatrix(tables[1], EDGES)},
        flows=[
            mk.Inflow("S", 1),
            mk.Infection("S", "E", f"365*{peer.Q}*contact(C, I, S + E + I + R)"),
            mk.Transition("E", "I", peer.SIGMA),
            mk.Transition("I", "R", peer.GAMMA),
            mk.Transition("S", "R", "where(a < 1, 0, where(a < 2, psi, 0))"),
            *(mk.Outflow(name, "mu") for name in "SEIR"),
        ],
    )
    start = mk.endemic(model)
    return lambda values, rtol: mk.sweep(model, {"psi": values}, ["I"], t=peer.TIMES, initial=start, rtol=rtol)["I"]


@pytest.fixture(scope="module")
def error(sweep):
    exact = sweep(VALUES[CHECKED], RTOL / 100)
    return lambda result: error_over_peak(result if len(result) == len(exact) else result[CHECKED], exact)


def test_mckendrick(race, sweep, error):
    race(row="6", name="mckendrick", run=lambda: sweep(VALUES, RTOL), points=len(VALUES), error=error, limit=RTOL)


@pytest.mark.parametrize("name", ["diffrax", "solve_ivp"])
def test_peer(race, tables, error, name):
    groups = peer.Groups(*tables, EDGES)
    solve, values = (groups.with_diffrax, VALUES) if name == "diffrax" else (groups.with_scipy, VALUES[CHECKED])
    race(row="6", name=name, run=lambda: solve(values, RTOL), points=len(values), error=error, limit=None)
