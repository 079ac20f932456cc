"""The first `r0`, `stability` and `continuation` of SEIR with a life table and 16 or 85 contact bands.

The peer is a yardstick: the eigenvalues of a 400 by 400 matrix on one thread, which is what one stability check of the
same model in 100 age groups costs. Each of our rounds builds a model with a new matrix, so it includes the planning.

MCKENDRICK_DATA names a folder with ssa_female_2017.csv, prem2021_belgium.csv and mistry_uk_85.csv. Without it the
tables are made up.
"""

import itertools
import os
from pathlib import Path

import numpy as np
import pytest
from peers import childhood_feedback as peer
from threadpoolctl import threadpool_limits

import mckendrick as mk

FILES = {16: "prem2021_belgium.csv", 85: "mistry_uk_85.csv"}
EDGES = {16: np.arange(0, 80, 5), 85: np.arange(85)}
ROUNDS = itertools.count()


def tables(bands):
    """The death rate in each year of age, and the contact matrix."""
    ages, edges = np.arange(100), EDGES[bands]
    if folder := os.environ.get("MCKENDRICK_DATA"):
        deaths = mk.read_life_table(Path(folder, "ssa_female_2017.csv")).values[:100]
        return deaths, mk.read_contact_matrix(Path(folder, FILES[bands]), edges=edges).values
    gap, at_school = np.abs(edges[:, None] - edges), (edges >= 5) & (edges < 20)
    contacts = np.exp(-gap / 20 - edges / 60) + np.exp(-gap / 3) * (1 + 3 * np.outer(at_school, at_school))
    return 2e-4 + 5e-3 * (ages == 0) + 2.5e-5 * np.exp(0.096 * ages), contacts * 20 / bands


def new_model(deaths, contacts):
    matrix = mk.ContactMatrix(contacts * (1 + 1e-15 * next(ROUNDS)), EDGES[len(contacts)])  # which no cache has seen
    return mk.Model(
        ages={"a": 100},
        compartments=["S(a)", "E(a)", "I(a)", "R(a)"],
        infected=["E", "I"],
        parameters={"C": matrix, "mu": mk.Bands(range(100), deaths), "q": peer.Q},
        flows=[
            mk.Inflow("S", 1e4),
            mk.Infection("S", "E", "365*q*contact(C, I, S + E + I + R)"),
            mk.Transition("E", "I", peer.SIGMA),
            mk.Transition("I", "R", peer.GAMMA),
            *(mk.Outflow(name, "mu") for name in "SEIR"),
        ],
    )


@pytest.mark.parametrize("bands", FILES)
def test_r0(race, bands):
    data = tables(bands)
    exact = peer.r0(*data, EDGES[bands])
    race(f"r0, {bands} bands", "mckendrick", lambda: mk.r0(new_model(*data)), 1, lambda x: abs(x / exact - 1), 1e-8)


@pytest.mark.parametrize("bands", FILES)
def test_stability(race, bands):
    data = tables(bands)

    def run():
        state = mk.endemic(model := new_model(*data))
        return state, mk.stability(model, state).roots[0]

    def error(result):
        state, root = result
        return peer.distance_to_root(*data, EDGES[bands], mk.force_of_infection(state, EDGES[bands]), root)

    race(f"stability, {bands} bands", "mckendrick", run, 1, error, 1e-6)


@pytest.mark.parametrize("bands", FILES)
def test_continuation(race, bands):
    data = tables(bands)
    threshold = peer.Q / peer.r0(*data, EDGES[bands])

    def run():
        return mk.continuation(new_model(*data), "q", (0.001, 0.2)).bifurcations[0].value

    race(f"continuation, {bands} bands", "mckendrick", run, 1, lambda x: abs(x / threshold - 1), 1e-6, rounds=2)


@pytest.mark.parametrize("bands", FILES)
@pytest.mark.parametrize("call", ["r0", "stability", "continuation"])
def test_eigenvalues(race, call, bands):
    matrix = np.random.default_rng(0).normal(size=(400, 400))
    with threadpool_limits(1):
        race(
            row=f"{call}, {bands} bands",
            name="400 eigenvalues",
            run=lambda: np.linalg.eigvals(matrix),
            points=1,
            error=lambda roots: abs(roots.sum() / matrix.trace() - 1),
            limit=1e-8,
        )
