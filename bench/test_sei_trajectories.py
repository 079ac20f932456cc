"""Rows 1 and 2: 512 trajectories of the SEI model over 100 years, to an error of 1e-6."""

import numpy as np
import pytest
from peers import sei_trajectories as peer
from peers.measures import error_over_peak

import mckendrick as mk

VALUES = np.linspace(0.02, 0.2, 512)  # R0 from 0.97 to 7.1
# Steps a year for the peers: with hindsight, the cheapest whose error is below 1e-6. C has a rougher exp.
STEPS = {"NumPy": (3, 4, 6, 7), "Numba": (3, 4, 6, 7), "JAX": (3, 4, 6, 7), "C": (3, 4, 6, 7, 8)}


@pytest.fixture(scope="module")
def error():
    exact = peer.romberg(peer.with_c, VALUES, (6, 8, 12, 16, 24))
    return lambda result: error_over_peak(result, exact)


def test_mckendrick(race, error):
    model = mk.models.sei(**peer.MODEL)

    def run():
        return mk.sweep(model, {"b": VALUES}, ["I"], t=range(101), initial={"I": peer.FIRST})["I"]

    race(row="1", name="mckendrick", run=run, points=len(VALUES), error=error, limit=1e-6)


@pytest.mark.parametrize("name", peer.SOLVERS)
def test_peer(race, error, name):
    def run():
        return peer.romberg(peer.SOLVERS[name], VALUES, STEPS[name])

    race(row="2" if name == "C" else "1", name=name, run=run, points=len(VALUES), error=error, limit=1e-6)
